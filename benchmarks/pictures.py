"""This script draws the pictures of solutions in the docs. `make pictures` runs it."""

from __future__ import annotations

import re
from pathlib import Path

from PIL import Image

import rfpinn

_DOCS = Path(__file__).parents[1] / "docs"

_TOL = 1e-3
"""A smaller error would not show in a picture."""

_PAPER_PROBLEMS = {
    "elliptic": ("elliptic", {}),
    "poisson": ("poisson", {}),
    "allen_cahn": ("allen_cahn", {"a": 10}),
    "advection": ("advection_diffusion", {}),
}
"""This maps the picture of each problem in Liao's paper to the built-in problem and its parameters."""


def _shrink(path: Path) -> None:
    """Reduce a picture to a palette of 256 colours, which keeps the repository small."""
    with Image.open(path) as picture:
        picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def draw(name: str, problem: rfpinn.Problem) -> rfpinn.Solution:
    """Solve the problem, draw it as docs/images/NAME.png, and return the solution."""
    solution = rfpinn.solve(problem, _TOL)
    path = _DOCS / "images" / f"{name}.png"
    solution.plot(path)
    _shrink(path)
    print(name, repr(solution), flush=True)
    return solution


def main() -> None:
    gallery = (_DOCS / "gallery.md").read_text(encoding="utf-8")
    files = {Path(link).stem: _DOCS / link for link in re.findall(r"\]\(([^)]+\.yaml)\)", gallery)}
    solutions = {
        name: draw(name, rfpinn.Problem.from_file(files[name]))
        for name in re.findall(r"\]\(images/(\w+)\.png\)", gallery)
    }
    solutions["cooled_plate"].plot_diagnostics(_DOCS / "images/diagnostics.png")
    _shrink(_DOCS / "images/diagnostics.png")
    for name, (pde, parameters) in _PAPER_PROBLEMS.items():
        draw(name, rfpinn.Problem.from_file(_DOCS.parent / "conf/pde" / f"{pde}.yaml", parameters=parameters))


if __name__ == "__main__":
    main()
