"""The materials into which the curved or slanted jumps of some formulas divide a region."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import jump_tests
from rfpinn.formula.expression import Expr, leaves
from rfpinn.formula.program import Program
from rfpinn.geometry.region import Region
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.problem.interfaces import comparisons, is_curved_interface
from rfpinn.problem.level_sets import is_plain, outline


class Materials:
    """Each pattern of signs of the switches is one material."""

    def __init__(self, switches: Iterable[Expr], region: Region) -> None:
        self.switches, dim = list(switches), region.shape_dim
        outlines = [outline(each, region.lo[:dim], region.hi[:dim]) for each in self.switches]
        self.surfaces = Surfaces.join(dim, [surfaces for surfaces, _ in outlines])
        self.seams = [seam for _, seams in outlines for seam in seams]
        self._program = Program(self.switches)
        # A bit for each would not last for a hundred inclusions, and random keys never clash in practice.
        self._keys = np.random.default_rng(0).integers(2**62, size=len(self.switches))

    def labels(self, points: Array) -> Array:
        labels = np.zeros(len(points), dtype=np.int64)
        for key, values in zip(self._keys, self._program.run(self._program.bind(points), {}), strict=True):
            labels ^= key * (values < 0)
        return labels


def curved_jumps(tests: Iterable[Expr], region: Region) -> list[Expr]:
    return [each for each in dict.fromkeys(comparisons(tests)) if is_curved_interface(each, region)]


def materials_of(equations: Iterable[Expr], region: Region, order: int) -> Materials | None:
    """Boxes must follow a jump that a derivative crosses. They follow any other if that is cheap and their faces can."""
    equations = list(equations)
    crossed = curved_jumps((test for each in leaves(equations, "flux") for test in jump_tests(each)), region)
    others = (
        curved_jumps((test for each in equations for test in jump_tests(each)), region) if order <= 2 else []
    )
    switches = dict.fromkeys([*crossed, *(each for each in others if is_plain(each, region.shape_dim))])
    return Materials(switches, region) if switches else None
