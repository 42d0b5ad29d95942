"""This package draws random problems whose solution is known, or which are known to have no unique one.

`benchmarks.calibration` solves them. Read `case.py` first; each other file draws one or more families of problems.
Tests and published figures identify a problem by its seed and index, so the order of the random draws must not
change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.generated import (
    corners,
    dimensions,
    evolutions,
    kinds,
    manufactured,
    narrow,
    numbers,
    systems,
    well_posedness,
)
from benchmarks.generated.case import Case, Rng

FAMILIES: dict[str, tuple[Callable[[Rng], Case], int]] = {
    "manufactured": (manufactured.draw, 6),
    "systems": (systems.draw_system, 2),
    "inverse": (systems.draw_inverse, 1),
    "material jumps": (corners.draw_jump, 1),
    "corners": (corners.draw_corner, 2),
    "narrow data": (narrow.draw, 3),
    "switched data": (evolutions.draw_switched, 1),
    "decay and regrowth": (evolutions.draw_regrowth, 1),
    "hard to start": (well_posedness.draw_hard_to_start, 1),
    "no solution or many": (well_posedness.draw_ill_posed, 2),
    "outputs": (numbers.draw_outputs, 2),
    "eigenvalues": (numbers.draw_eigenvalues, 1),
    "curved materials and shapes": (kinds.draw_curved, 1),
    "sources and tables": (kinds.draw_source, 1),
    "complex, nonlocal, families": (kinds.draw_kind, 1),
    "many dimensions": (dimensions.draw, 2),
}
"""This maps each family to the function that draws a problem, and to its number of problems in one cycle."""

_CYCLE = [name for name, (_, count) in FAMILIES.items() for _ in range(count)]
"""Successive indices go through the families in this order, again and again."""


def family_of(index: int) -> str:
    return _CYCLE[index % len(_CYCLE)]


def draw_case(index: int, seed: int) -> Case:
    """Return the problem with this index, which depends on nothing but the index and the seed."""
    draw, _ = FAMILIES[family_of(index)]
    return draw(np.random.default_rng([seed, index]))
