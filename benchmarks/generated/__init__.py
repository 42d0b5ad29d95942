"""Random problems with known solutions, or known to have no single one, for testing the verdict."""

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
    "hard to start": (well_posedness.draw_delicate, 1),
    "no solution or many": (well_posedness.draw_hopeless, 2),
    "outputs": (numbers.draw_outputs, 2),
    "eigenvalues": (numbers.draw_eigenvalues, 1),
    "curved materials and shapes": (kinds.draw_curved, 1),
    "sources and tables": (kinds.draw_source, 1),
    "complex, nonlocal, families": (kinds.draw_kind, 1),
    "many dimensions": (dimensions.draw, 2),
}
"""Each with its number of places in every turn."""
_TURNS = [name for name, (_, places) in FAMILIES.items() for _ in range(places)]


def family_of(index: int) -> str:
    return _TURNS[index % len(_TURNS)]


def draw_case(index: int, seed: int) -> Case:
    return FAMILIES[family_of(index)][0](np.random.default_rng([seed, index]))
