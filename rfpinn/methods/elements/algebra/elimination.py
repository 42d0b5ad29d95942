"""This module factorises a matrix that is given element by element.

Static condensation first eliminates the DOFs that belong to a single element. That leaves the Schur complement on
the skeleton, which holds the traces and whatever else the elements share. The skeleton is solved in one of two ways:

- A multifrontal LU factorisation in nested dissection order is the default.
- An enriched space in three or more dimensions uses two-level GMRES. Its coarse level is the skeleton of the base
  space, which is already factorised. The solve is rough, which is enough for an error estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rfpinn.arrays import Array
from rfpinn.methods.elements.space.dof_map import DofMap
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.condensation import CondensedBatch, CondensedSolver, condense
from rfpinn.numerics.linalg.multifrontal import MultifrontalLU
from rfpinn.numerics.linalg.two_level import TwoLevelSolver
from rfpinn.numerics.threads import parallel_map

_MIN_ITERATIVE_FLOPS = 3e9
"""A skeleton whose factorisation takes fewer operations is factorised, since iterating would take longer."""

_MIN_ITERATIVE_DIMENSION = 3
"""In fewer dimensions, factorising the skeleton is faster than iterating at any size."""


@dataclass(frozen=True)
class Elimination:
    """An Elimination is a factorised matrix, together with the numbering of its rows and columns."""

    dof_map: DofMap
    solver: CondensedSolver

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a right-hand side. Both have shape (DOFs,)."""
        return self.solver.solve(rhs)


def eliminate(
    dof_map: DofMap,
    matrices: Callable[[int], Array],
    clock: Clock,
    base: Elimination | None = None,
    condenser: Callable[[Array, int], tuple[CondensedBatch, Array]] = condense,
) -> Elimination:
    """Condense each element, and prepare a solver for the skeleton.

    Args:
        dof_map: This map numbers the rows and the columns.
        matrices: Given the index of a batch, this function returns its element matrices, with shape (elements, rows,
            local DOFs). They are dropped as soon as they are condensed, so all batches are never in memory at once.
        clock: The work raises `OutOfTime` if this clock runs out.
        base: This is the elimination of the same problem on the same mesh at lower degrees, if there is one.
        condenser: The default condenses square matrices. `condense_least_squares` condenses the normal equations of
            rectangular ones.
    """
    batches = dof_map.space.batches

    def condense_batch(batch_index: int) -> tuple[CondensedBatch, Array]:
        _check_if_single_process(clock)
        interior_count = sum(batches[batch_index].mode_counts)
        return condenser(matrices(batch_index), interior_count)

    flops = sum(len(indices) * indices.shape[1] ** 3 for indices in dof_map.indices)
    condensed, schur_complements = zip(*parallel_map(condense_batch, range(len(batches)), flops), strict=True)
    solve_skeleton = _skeleton_solver(dof_map, schur_complements, clock, base)
    return Elimination(dof_map, CondensedSolver(condensed, dof_map.dissection.indices, solve_skeleton))


def _skeleton_solver(
    dof_map: DofMap, schur_complements: Sequence[Array], clock: Clock, base: Elimination | None
) -> Callable[[Array], Array]:
    """Return a function that solves with the assembled Schur complements."""

    def factorise() -> Callable[[Array], Array]:
        return MultifrontalLU(dof_map.dissection, schur_complements, clock.check).solve

    if base is None or not _suits_iteration(dof_map):
        return factorise()

    def solve_coarse(rhs: Array) -> Array:
        _check_if_single_process(clock)
        return base.solver.solve_shared(rhs)

    return TwoLevelSolver(
        matrices=schur_complements,
        indices=dof_map.dissection.indices,
        block_labels=dof_map.skeleton_faces,
        coarse_unknowns=dof_map.base_skeleton_indices(base.dof_map) - dof_map.space.size,
        solve_coarse=solve_coarse,
        factorise=factorise,
    ).solve


def _suits_iteration(dof_map: DofMap) -> bool:
    """Return whether the skeleton is expensive to factorise, and has no DOF that all elements share."""
    if any(block.is_shared for block in dof_map.blocks):
        return False
    return dof_map.dim >= _MIN_ITERATIVE_DIMENSION and dof_map.dissection.flops >= _MIN_ITERATIVE_FLOPS


def _check_if_single_process(clock: Clock) -> None:
    """Check the clock, unless that is a collective call, which all processes would have to make in step."""
    if clock.communicator.size == 1:
        clock.check()
