"""Local features on a mesh: one solve, its check, and what they say about refining."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.memory import memory_limit
from rfpinn.models.expansion import Expansion, Trial
from rfpinn.models.patches import Patches, multi_indices
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.rows import EQUATION, OBSERVED, Rows
from rfpinn.solvers.estimate import Assessment, assess, check_system, hidden_errors, worst_place
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.start import begin, finish
from rfpinn.solvers.work import Work

CHECK_MODES = 2
"""How many more modes the check has: one even and one odd."""


def mode_count(work: Work) -> int:
    """More modes for more digits, and fewer in more dimensions, where each one costs more."""
    digits = -math.log10(work.accuracy)
    order = max(len(key[1]) for key in work.physics.equations.keys)
    count = {1: 10 + digits, 2: 5.5 + digits, 3: 2.5 + 1.35 * digits, 4: 3 + digits}[work.region.dim]
    return min(max(round(count), order + 3), {1: 22, 2: 16, 3: 12, 4: 8}[work.region.dim]) + max(order - 2, 0)


def first_mesh(work: Work) -> Mesh:
    """Fine enough to follow the frequencies in the data."""
    count = mode_count(work)
    mesh = work.layout.first_mesh(np.maximum(np.minimum(work.scales.frequencies, 100) / (0.3 * count), 1.5))
    return work.layout.toward_outflows(mesh, work.physics, work.scales.rest, count)


def fits_in_memory(work: Work, boxes: int) -> bool:
    width = work.physics.fields * len(multi_indices(mode_count(work) + CHECK_MODES, work.region.dim))
    blocks = {1: 8, 2: 10 + 2 * math.log2(boxes + 1), 3: 12 + boxes ** (1 / 2), 4: 16 + boxes ** (2 / 3)}[
        work.region.dim
    ]
    return 8 * boxes * width**2 * blocks < min(memory_limit(), 2**33)


@dataclass
class Attempt:
    mesh: Mesh
    solution: Expansion
    fitted: float
    """The solution's residual on its own points."""
    struggled: bool
    last: Newton
    """The check; or the solve itself, if that was plainly too coarse to be worth checking."""
    residual: Array
    """The solution's residual in the rows of `last`."""
    hidden: Array
    assessment: Assessment | None = None

    def __post_init__(self) -> None:
        system = self.last.system
        owners, facing = (
            system.per_row(lambda block, side=side: block.sides[side].owners).astype(int) for side in (0, -1)
        )
        self._owners, self._plain = owners, system.balanced(self.residual, undo=True)
        squares = self._plain**2 * system.per_row(lambda block: block.kind != OBSERVED)
        self.residuals = np.sqrt(
            (np.bincount(owners, squares, len(self.mesh)) + np.bincount(facing, squares, len(self.mesh))) / 2
        )
        # The roughest modes show how much a box misses, and along which axis.
        assert isinstance(system.space, Patches)
        indices, energies = (
            system.space.indices,
            (system.scaled(self.last.solution).reshape(system.shape) ** 2).sum(axis=1),
        )
        bands = (system.space.modes.count - 1 - indices.sum(axis=1)) // CHECK_MODES
        rough = indices[bands == 0] ** 2
        by_axis = energies[:, bands == 0] @ (rough / rough.sum(axis=1, keepdims=True)) + 1e-60
        tails = np.sqrt(by_axis.sum(axis=1))
        if system.space is self.solution.space:  # the modes that a check would add, by extrapolation
            tails *= np.minimum(tails / np.sqrt(energies[:, bands == 1].sum(axis=1) + 1e-60), 1)
        # In a cut box the modes also describe the empty part, so there only the residual is to be trusted.
        local = np.where(
            self.mesh.cut, self.residuals / 10, np.maximum(tails, np.minimum(self.residuals / 30, 10 * tails))
        )
        leaning = np.sqrt(by_axis / by_axis.max(axis=1, keepdims=True))
        leaning[self.mesh.cut, : self.mesh.region.space_dim] = 1
        leaning[self.hidden > local] = 1
        self.needs = np.maximum(local, self.hidden)[:, None] * leaning
        """By box and axis, the local error that splitting there would address, relative to the fields' sizes."""
        self.roughness = float(np.sqrt(system.volumes @ self.needs.max(axis=1) ** 2))

    def marks(self, share: float, axes: int, one_axis: bool = False) -> Array:
        """Which boxes to split along which of the first `axes` axes: those within `share` of the worst."""
        needs = self.needs * self.mesh.has_room() * (np.arange(self.needs.shape[1]) < axes)
        local = needs.max(axis=1)
        # Between the box's share of the L2 error and its error as such, which is what pollutes other boxes.
        weighted = local * self.last.system.volumes**0.3
        return (weighted > share * weighted.max())[:, None] & (
            needs > (0.999 if one_axis and needs.shape[1] > 2 else 0.55) * local[:, None]
        )

    def peaks(self) -> Array:
        """For each box, the point at which the equations' residual is largest."""
        system = self.last.system
        sizes = np.abs(self._plain) * system.per_row(
            lambda block: (block.kind == EQUATION) / np.sqrt(block.nodes.weights)
        )
        order = np.lexsort((sizes, self._owners))
        rows = order[np.searchsorted(self._owners[order], np.arange(len(self.mesh)), side="right") - 1]
        axes = range(self.mesh.region.dim)
        return np.column_stack(
            [system.per_row(lambda block, axis=axis: block.nodes.points[:, axis])[rows] for axis in axes]
        )

    def worst(self, work: Work) -> str:
        return (
            self.assessment.candidate.worst
            if self.assessment
            else worst_place(work, self.last, self.residual)
        )


def attempt(
    work: Work,
    mesh: Mesh,
    start: Trial | None,
    hopeless: float,
    carried: Trial | None = None,
    patience: int = 20,
) -> Attempt:
    """Solve on the mesh. Unless its roughness exceeds `hopeless`, correct the solution once with richer modes."""

    def discretise(count: int) -> tuple[Patches, list[Rows]]:
        space = Patches(mesh.frame_lo, mesh.frame_hi, work.modes(count), work.region.space_dim, mesh.cut)
        rows = mesh.rows(work.physics, space)
        if carried is not None:
            opening = mesh.opening(work.physics, count + 2)
            rows.append(
                replace(opening, targets=formula_values(opening.operator, carried, opening.nodes.points))
            )
        return space, rows

    solve = finish(work, begin(work, work.system(*discretise(mode_count(work))), start), patience)
    solution = solve.solution
    hidden = hidden_errors(work, solution.space, solution)
    tried = Attempt(mesh, solution, solve.level(), solve.struggled, solve, solve.residual, hidden)
    if tried.roughness > hopeless:
        return tried
    fitted, struggled = tried.fitted, tried.struggled
    del solve, tried  # their factorisation is as large as the one to come
    check = begin(work, check_system(work, *discretise(mode_count(work) + CHECK_MODES)), solution)
    assessment = assess(
        work,
        solution,
        fitted,
        check,
        gauss_weights(work, check, mesh),
        float((hidden * np.sqrt(check.system.volumes)).max()),
    )
    return Attempt(mesh, solution, fitted, struggled, check, check.first_residual, hidden, assessment)


def gauss_weights(work: Work, newton: Newton, mesh: Mesh) -> tuple[Array, Array]:
    """The weights of the interior points by volume, and with every box alike; in the first instants, by volume again."""
    nodes, region = newton.system.rows[0].nodes, work.region
    by_volume = nodes.weights * mesh.volumes[nodes.owners]
    early = work.physics.evolves and mesh.hi[0, -1] - region.lo[-1] < (region.hi - region.lo)[-1] / 50
    return by_volume, by_volume if early else nodes.weights
