"""Local features on a mesh: one checked solve, and where it says to refine."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion, Trial
from rfpinn.models.patches import Modes, Patches, draw_modes, multi_indices
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.rows import CARRIED, EQUATION, OBSERVED, Rows
from rfpinn.problem.interfaces import distinct, find_breaks
from rfpinn.solvers import reasons
from rfpinn.solvers.estimate import Assessment, assess, check_system, hidden_errors, learn_scales
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.resources import memory_limit
from rfpinn.solvers.start import begin, finish
from rfpinn.solvers.uniqueness import free_mode
from rfpinn.solvers.work import Outcome, Work

_MOST_FIRST_BOXES = 4096


def mode_count(work: Work, tol: float) -> int:
    """More modes for more digits, and fewer in more dimensions, where each one costs more."""
    digits = -math.log10(tol)
    order = max(len(key[1]) for key in work.physics.equations.keys)
    count = {1: 10 + digits, 2: 5.5 + digits, 3: 3 + 1.35 * digits, 4: 4 + 0.5 * digits}[work.region.dim]
    return min(max(round(count), order + 3), {1: 22, 2: 16, 3: 12, 4: 8}[work.region.dim]) + max(order - 2, 0)


def draw_pair(work: Work, count: int) -> tuple[Modes, Modes]:
    """The modes to solve with, and richer, independent ones to check with."""
    return Modes(draw_modes(count, work.stream(0, 4, count))), Modes(draw_modes(count + 2, work.stream(0, 5, count)))


def breaks_of(work: Work) -> dict[int, list[float]]:
    """Where boxes have to meet: at jumps and kinks of the data, at the ends of places, and at the faces of box shapes."""
    region, problem = work.region, work.problem
    clauses = [clause for each in problem.conditions for clause in each.place]
    found = find_breaks([*problem.formulas, *(test for clause in clauses for test in clause.tests)], region)
    for axis in range(region.dim):
        levels = [clause.fixed[axis] for clause in clauses if list(clause.fixed) == [axis]]
        corners = corners_of(work)[axis]
        found[axis] = distinct([*found.get(axis, ()), *levels, *(corners if len(corners) <= 6 else ())], region, axis)
    while math.prod(len(levels) + 1 for levels in found.values()) > _MOST_FIRST_BOXES and not work.physics.has_interfaces:
        found = {axis: levels[1::2] for axis, levels in found.items()}
    return found


def corners_of(work: Work) -> list[Array]:
    region = work.region
    levels = [[level for name in region.used for level in region.shapes[name].corners(axis)] for axis in range(region.space_dim)]
    return [np.array(distinct(each, region, axis)) for axis, each in enumerate(levels)] + [np.zeros(0)] * (region.span is not None)


@dataclass
class Attempt:
    solve: Newton
    check: Newton
    assessment: Assessment
    needs: Array
    """By box and axis, the local error that splitting there would address, relative to the fields' sizes."""
    residuals: Array
    weights: Array
    free: Expansion | None

    def peaks(self) -> Array:
        """For each box, the point at which its residual is largest."""
        system = self.check.system
        owners = system.per_row(lambda block: block.nodes.owners).astype(int)
        sizes = np.abs(system.balanced(self.check.first_residual, undo=True)) * system.per_row(lambda block: (block.kind == EQUATION) / np.sqrt(block.nodes.weights))
        order = np.lexsort((sizes, owners))
        rows = order[np.searchsorted(owners[order], np.arange(system.shape[0]), side="right") - 1]
        return np.column_stack([system.per_row(lambda block, axis=axis: block.nodes.points[:, axis])[rows] for axis in range(system.space.lo.shape[1])])


def attempt(work: Work, mesh: Mesh, modes: tuple[Modes, Modes], start: Trial | None, carried: Trial | None = None, patience: int = 20, probe: bool = True) -> Attempt:
    """Solve on the mesh, then correct the solution once with the richer modes."""
    spaces = [Patches(mesh.frame_lo, mesh.frame_hi, each, work.region.space_dim) for each in modes]
    rows = [mesh.rows(work.physics, space) for space in spaces]
    if carried is not None:
        for each, space in zip(rows, spaces, strict=True):
            each.append(carrying(mesh.opening(work.physics, space.modes.count + 2), carried))
    solve = finish(work, begin(work, work.system(spaces[0], rows[0], {CARRIED: 1.0}), start), patience)
    fitted, solution = solve.level(), solve.solution
    del solve.factor
    check = begin(work, check_system(work, spaces[1], rows[1]), solution)
    system, nodes = check.system, rows[1][0].nodes
    hidden = hidden_errors(work, spaces[1], solution)
    weights = nodes.weights * mesh.volumes[nodes.owners]
    assessment = assess(work, solution, fitted, check, weights, float((hidden * np.sqrt(system.volumes)).max()))

    owners = system.per_row(lambda block: block.nodes.owners).astype(int)
    facing = system.per_row(lambda block: block.sides[-1].owners).astype(int)
    squares = system.balanced(check.first_residual, undo=True) ** 2 * system.per_row(lambda block: block.kind != OBSERVED)
    residuals = np.sqrt((np.bincount(owners, squares, len(mesh)) + np.bincount(facing, squares, len(mesh))) / 2)

    # The roughest modes show how much a box misses, and along which axis.
    indices = spaces[1].indices
    rough = indices.sum(axis=1) >= modes[0].count
    energies = (system.scaled(check.solution).reshape(system.shape)[:, :, rough] ** 2).sum(axis=1)
    shares = indices[rough] ** 2 / (indices[rough] ** 2).sum(axis=1, keepdims=True)
    by_axis = energies @ shares + 1e-60
    tails = np.sqrt(energies.sum(axis=1))
    # In a cut box the modes also describe the empty part, so there only the residual is to be trusted.
    local = np.where(mesh.cut, residuals / 10, np.maximum(tails, np.minimum(residuals / 30, 10 * tails)))
    leaning = np.sqrt(by_axis / by_axis.max(axis=1, keepdims=True))
    blind = mesh.cut | (hidden > local)
    leaning[blind, : work.region.space_dim] = 1
    needs = np.maximum(local, hidden)[:, None] * leaning
    return Attempt(solve, check, assessment, needs, residuals, weights, free_mode(work, check) if probe else None)


def carrying(opening: Rows, previous: Trial) -> Rows:
    return replace(opening, targets=formula_values(opening.operator, previous, opening.nodes.points))


def marks_for(mesh: Mesh, needs: Array, volumes: Array, share: float) -> Array:
    """Which boxes to split along which axes: those within `share` of the worst."""
    needs = needs * mesh.has_room()
    local = needs.max(axis=1)
    # Between the box's share of the L2 error and its error as such, which is what pollutes other boxes.
    weighted = local * volumes**0.3
    return (weighted > share * weighted.max())[:, None] & (needs > 0.55 * local[:, None])


def split_toward(work: Work, mesh: Mesh, marks: Array, peaks: Array, depth: int) -> Mesh:
    """Split the marked boxes, then the part of each that holds its peak, `depth` times in all."""
    corners, chosen = corners_of(work), marks.any(axis=1)
    axes, peaks = marks[chosen], peaks[chosen]
    mesh = mesh.split(marks, corners)
    for _ in range(depth - 1):
        marks = np.zeros_like(mesh.lo, dtype=bool)
        box, peak = np.nonzero(((mesh.lo[:, None] <= peaks) & (peaks < mesh.hi[:, None])).all(axis=2))
        marks[box] = axes[peak]
        mesh = mesh.split(marks & mesh.has_room(), corners)
    return mesh


def fits_in_memory(work: Work, boxes: int, modes: Modes) -> bool:
    width = work.physics.fields * len(multi_indices(modes.count, work.region.dim))
    blocks = {1: 8, 2: 10 + 2 * math.log2(boxes + 1), 3: 12 + boxes ** (1 / 2), 4: 16 + boxes ** (2 / 3)}[work.region.dim]
    return 8 * boxes * width**2 * blocks < min(memory_limit(), 2**33)


@dataclass
class Refinement:
    """Refines one mesh over the whole region until the estimate meets tol."""

    start: Expansion | None
    mesh: Mesh | None = None
    estimates: list[float] = field(default_factory=list)
    boxes: list[int] = field(default_factory=list)
    tails: list[float] = field(default_factory=list)
    depth: int = 1
    failures: int = 0
    """Rounds in a row in which Gauss-Newton did not settle."""
    free: int = 0

    def step(self, work: Work) -> Outcome:
        mesh = self.mesh or first_mesh(work, breaks_of(work), range(work.region.dim))
        modes = draw_pair(work, mode_count(work, work.tol))
        tried = attempt(work, mesh, modes, self.start)
        candidate, level = tried.assessment.candidate, tried.check.level()
        candidate.settings = {"features": tried.solve.system.space.width, "patches": len(mesh)}
        self.free = 0 if tried.free is None else self.free + 1
        if tried.free is not None:
            candidate.estimate = max(candidate.estimate or 0.0, 1.0)
        self.start = tried.check.solution if level < 0.03 and not tried.solve.struggled else None
        self.mesh = mesh
        if work.problem.observations is not None and not work.separate and self.start is not None:
            work.separate = True
            return Outcome(f"{len(mesh)} patches")
        estimate = candidate.estimate or 0.0
        outcome = Outcome(f"{len(mesh)} patches", estimate, candidate)
        if estimate <= work.tol:
            return outcome
        learn_scales(work, tried.assessment)
        self.failures = self.failures + 1 if tried.solve.struggled or tried.check.refused > 1 else 0
        self.estimates.append(estimate)
        self.boxes.append(len(mesh))
        self.tails.append(float(tried.needs.max()) / max(level, 1e-300))
        slow = len(self.estimates) > 1 and estimate > 0.15**self.depth * self.estimates[-2]
        marks = marks_for(mesh, tried.needs, tried.check.system.volumes, 0.3 if slow else 0.03)
        # A slow fall from a few small boxes is a singularity or a layer, which needs many halvings in one spot.
        focused = slow and tried.check.system.volumes[marks.any(axis=1)].sum() < 0.3
        self.depth = int(np.clip(math.log(estimate / work.tol) / 2, 1, 3)) if focused else 1
        self.mesh = split_toward(work, mesh, marks, tried.peaks(), self.depth)
        if tried.free is not None and self.free >= 2:
            outcome.reason = reasons.not_unique(work, tried.free, level < 1e-3)
        elif not fits_in_memory(work, len(self.mesh), modes[1]):
            outcome.reason = reasons.MEMORY
        else:
            outcome.reason = self._stall(level, tried.solve.system.shape) or reasons.STALL * (not marks.any())
        return outcome

    def _stall(self, level: float, shape: tuple[int, ...]) -> str:
        """One bad round is no stall: near a corner or a layer the error can rise before it falls."""
        best = 0
        for index, estimate in enumerate(self.estimates):
            best = index if estimate < 0.6 * self.estimates[best] else best
        rounds, growth = len(self.estimates) - 1 - best, self.boxes[-1] / self.boxes[best]
        if rounds >= 3 and level < 1e-12:
            return reasons.ROUNDING
        if rounds >= 2 and all(ratio < 1e-2 for ratio in self.tails[-3:]) and self.tails[-1] < max(0.3 * self.tails[-3], 1e-11):
            return reasons.NO_SOLUTION  # every box is resolved, and the residual stays
        if self.failures >= 5 and self.boxes[-1] >= 8 * self.boxes[-self.failures]:
            return reasons.NO_SOLUTION
        if rounds >= 30 or rounds >= 5 and growth > 4 and math.prod(shape) > 30_000:
            return reasons.STALL
        return ""


def first_mesh(work: Work, breaks: dict[int, list[float]], axes: range) -> Mesh:
    """Boxes that meet at the breaks, halved until they can follow the frequencies in the data."""
    mesh, region = Mesh.cut_at(work.region, breaks), work.region
    waves = np.maximum(np.minimum(work.scales.frequencies, 100) / (0.3 * mode_count(work, work.tol)), 1.5)
    while len(mesh) < 64:
        marks = ((mesh.frame_hi - mesh.frame_lo) * waves > region.hi - region.lo) & np.isin(np.arange(region.dim), axes)
        if not marks.any():
            break
        mesh = mesh.split(marks, corners_of(work))
    return mesh
