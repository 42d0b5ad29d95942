"""A composed config as plain values: completed if it is a user's own, and with no key that does nothing."""

from __future__ import annotations

import re
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfpinn.cli.groups import CONF, GROUPS, options
from rfpinn.errors import InputError, suggestion

_MERGED = ("data", "trainer")
"""Groups that have one option, of which a user's own config need name only some keys."""


def defaults() -> dict[str, Any]:
    """The top-level keys, and each group's default option."""
    base = _read("config")
    for group, option in (
        pair for each in base.pop("defaults") if isinstance(each, dict) for pair in each.items()
    ):
        if group in GROUPS and group != "experiment":
            base[group] = _read(f"{group}/{option}") if option else {}
    del base["hydra"]
    return base


def _read(name: str) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))
    return dict(values)


def plain_values(config: DictConfig, removed: list[str]) -> dict[str, Any]:
    """`removed` are the keys that the command line deleted."""
    config = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", "rows")])
    values: Any = OmegaConf.to_container(config, resolve=True)
    known, text = defaults(), str(OmegaConf.to_container(config))
    for key in values.keys() - known.keys():
        if not re.search(
            rf"\$\{{[^}}]*\b{re.escape(key)}\b", text
        ):  # one that others refer to acts through them
            raise InputError(f"unknown key '{key}'{suggestion(key, known)}")
    del known["rows"]
    for key, default in known.items():
        if key in ("logger", "callbacks") and (key in removed or values.get(key, default) is None):
            values[key] = {}
        elif key in removed and key in GROUPS:
            raise InputError(f"a run needs a {key}, so it cannot be removed")
        elif key in GROUPS and not isinstance(values.get(key, default), dict):
            raise InputError(
                f"'{key}' is a group of settings, such as {key}={options(key)[0]} chooses from the defaults list"
            )
        elif key in _MERGED or key == "model" and "_target_" not in values.get(key, {}):
            values[key] = default | values.get(key, {})
        else:
            values.setdefault(key, default)
    return dict(values)


def choices_of(values: dict[str, Any], chosen: dict[str, Any]) -> dict[str, str]:
    """The names of the problem, model and solver. A config without a defaults list has chosen none."""
    names = {"pde": re.sub(r".*[/\\]|\.ya?ml$", "", str(values["pde"].get("_file_", "problem")))}
    for group in ("model", "solver"):
        target = values[group].get("_target_")
        matches = (
            each
            for each in options(group)
            if _read(f"{group}/{each}").get(group, _read(f"{group}/{each}")).get("_target_") == target
        )
        names[group] = chosen.get(group) or next(matches, "module")
    return names | ({"pde": chosen["pde"]} if chosen.get("pde") else {})
