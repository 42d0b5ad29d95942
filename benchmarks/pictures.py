"""The pictures of solutions in the docs. `make pictures` draws them again."""

from __future__ import annotations

import re
from pathlib import Path

from PIL import Image

import rfpinn

_DOCS, _TOL = Path(__file__).parents[1] / "docs", 1e-3
_PAPER = {
    "elliptic": ("elliptic", {}),
    "poisson": ("poisson", {}),
    "allen_cahn": ("allen_cahn", {"a": 10}),
    "advection": ("advection_diffusion", {}),
}


def _shrink(path: Path) -> None:
    """A palette keeps the repository small."""
    with Image.open(path) as picture:
        picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def draw(name: str, problem: rfpinn.Problem) -> rfpinn.Solution:
    solution, path = rfpinn.solve(problem, _TOL), _DOCS / "images" / f"{name}.png"
    solution.plot(path)
    _shrink(path)
    print(name, repr(solution), flush=True)
    return solution


def main() -> None:
    gallery = (_DOCS / "gallery.md").read_text(encoding="utf-8")
    files = {Path(each).stem: _DOCS / each for each in re.findall(r"\]\(([^)]+\.yaml)\)", gallery)}
    solutions = {
        name: draw(name, rfpinn.Problem.from_file(files[name]))
        for name in re.findall(r"\]\(images/(\w+)\.png\)", gallery)
    }
    solutions["cooled_plate"].plot_diagnostics(_DOCS / "images/diagnostics.png")
    _shrink(_DOCS / "images/diagnostics.png")
    for name, (pde, parameters) in _PAPER.items():
        draw(name, rfpinn.Problem.from_file(_DOCS.parent / "conf/pde" / f"{pde}.yaml", parameters=parameters))


if __name__ == "__main__":
    main()
