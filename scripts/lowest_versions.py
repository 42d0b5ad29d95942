"""This script prints each lower bound in pyproject.toml as an exact pin, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def lowest_pins() -> list[str]:
    """Return `name==version` for each required or optional dependency that is written `name>=version`."""
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    requirements = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        requirements += extra
    pins = set()
    for requirement in requirements:
        if match := re.match(r"(?P<name>[\w-]+)>=(?P<version>[\d.]+)", requirement):
            pins.add(f"{match['name']}=={match['version']}")
    return sorted(pins)


if __name__ == "__main__":
    print("\n".join(lowest_pins()))
