"""Linear solves on patches: condense inside each box, and then solve for what couples the boxes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from rfpinn.arrays import Array
from rfpinn.methods.elements.space.dof_map import DofMap
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.condensation import Condensed, CondensedSolver, condense
from rfpinn.numerics.linalg.multifrontal import FrontalLU
from rfpinn.numerics.linalg.two_level import TwoLevel
from rfpinn.numerics.threads import side_by_side

_CHEAP_FLOPS = 3e9
"""A skeleton that costs less is factorised outright, as is any in a plane: iterating on it would take longer."""


@dataclass(frozen=True)
class Elimination:
    unknowns: DofMap
    solver: CondensedSolver

    def solve(self, rhs: Array) -> Array:
        return self.solver.solve(rhs)


def eliminate(
    unknowns: DofMap,
    matrices: Callable[[int], Array],
    clock: Clock,
    poorer: Elimination | None = None,
    condenser: Callable[[Array, int], tuple[Condensed, Array]] = condense,
) -> Elimination:
    """`matrices` gives one batch's element matrices, which are dropped as soon as they are condensed.

    With the elimination of the same problem at lower degrees, the skeleton needs no factorisation of its own.
    """
    batches = unknowns.space.batches

    def condensed(index: int) -> tuple[Condensed, Array]:
        if clock.communicator.size == 1:
            clock.check()
        return condenser(matrices(index), sum(batches[index].sizes))

    flops = sum(len(each) * each.shape[1] ** 3 for each in unknowns.indices)
    inner, schurs = zip(*side_by_side(condensed, range(len(batches)), flops), strict=True)
    dissection = unknowns.dissection

    def factorised() -> Callable[[Array], Array]:
        return FrontalLU(dissection, schurs, clock.check).solve

    is_local = not any(each.is_shared for each in unknowns.blocks)
    if poorer is None or not is_local or unknowns.dim < 3 or dissection.flops < _CHEAP_FLOPS:
        solve_shared = factorised()
    else:
        groups, low = unknowns.skeleton_pieces, unknowns.low_traces(poorer.unknowns) - unknowns.space.size

        def coarse(rhs: Array) -> Array:
            if clock.communicator.size == 1:
                clock.check()
            return poorer.solver.solve_shared(rhs)

        solve_shared = TwoLevel(schurs, dissection.indices, groups, low, coarse, factorised).solve
    return Elimination(unknowns, CondensedSolver(inner, dissection.indices, solve_shared))
