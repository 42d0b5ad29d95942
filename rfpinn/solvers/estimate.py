"""The error of a solution, from the correction that a richer, independently drawn basis makes to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion, Space, Trial, field_values
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.rows import CONDITION, CONTINUITY, EQUATION, OBSERVED, Rows
from rfpinn.physics.system import System
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.work import Candidate, Work


@dataclass
class Moments:
    """Weighted sums over some part of the region, for each field. Parts add up."""

    weight: float
    first: Array
    second: Array
    """Of the distance from the field's offset."""
    error: Array
    """Of the squared error."""

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.weight + other.weight,
            self.first + other.first,
            self.second + other.second,
            self.error + other.error,
        )

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.maximum(self.second / self.weight - (self.first / self.weight) ** 2, 0))

    @property
    def rms_error(self) -> Array:
        return np.sqrt(self.error / self.weight)


def compare(
    work: Work, values: Array, richer: Array, weights: Array, by_box: Array, margin: float
) -> Moments:
    """The error is the difference times the margin. It is raised, up to six differences, by the error that
    every box counted alike would give: users look at the layers and fronts, however thin those are.
    """
    centred = values - work.scales.offsets[:, None]
    total = float(weights.sum())
    mean = centred @ weights / total
    # Summed about the mean, so that a flat field far from its offset has no spread from cancellation.
    second = (centred - mean[:, None]) ** 2 @ weights + mean**2 * total
    squares = (values - richer) ** 2
    plain = squares @ weights
    return Moments(
        total,
        mean * total,
        second,
        np.maximum(margin**2 * plain, np.minimum(squares @ by_box * total / by_box.sum(), 36 * plain)),
    )


def yardsticks(work: Work, moments: Moments) -> tuple[Array, Array]:
    """What each field's error is relative to, and which fields are flat.

    It is the field's spread about its mean, so that an offset hides nothing. A field that is constant
    to within its own error, and far below its natural size, is measured against that size instead.
    """
    natural, deviation = work.scales.natural, moments.deviation
    rounding = 1e-15 * np.abs(work.scales.offsets) + 3e-8 * np.abs(moments.first / moments.weight)
    negligible = np.minimum(1e-8 * natural, 30 * moments.rms_error + 1e-13 * natural)
    flat = (deviation <= np.maximum(negligible, rounding)) & work.scales.may_be_flat
    return np.where(flat, np.maximum(natural, deviation), np.maximum(deviation, 1e-100 * natural)), flat


def check_system(work: Work, space: Space, rows: Sequence[Rows]) -> System:
    """Rows weighted differently from the solve they check.

    Where rows contradict one another, least squares settles on a compromise that depends on their
    weights. With the same weights, two bases would agree on the same wrong answer.
    """
    system = work.system(space, rows, {CONDITION: work.rng.uniform(1, 3)})
    direction = work.rng.standard_normal(work.region.dim)
    system.tilt = 0.7 * direction / np.abs(direction).sum() / (space.hi.max(axis=0) - space.lo.min(axis=0))
    return system


def margin(fitted: float, before: float, after: float) -> float:
    """How much to enlarge a correction, from the solution's residual on its own points, on the check's, and the check's own.

    If the richer basis does little better, the two solutions share most of their error. If it does
    worse, as an unlucky draw can, the difference is mostly its own error.
    """
    if not min(fitted, before) > 0:
        return 1.5
    return (1.5 + 2.5 * min(after / min(fitted, before), 1.0) ** 2) * min(
        max(2 * before / (after or 1.0), 0.05), 1.0
    )


def residual_floor(before: float, after: float) -> float:
    """A residual that will not go away is an error, whatever the correction says.

    A small one is mostly peaks at corners, which say little about the error, and counts for less.
    Nor has it shown that it will not go away if the check was simply the worse draw.
    """
    stays = after > 0.5 * before and (after < 1.05 * before or before > 1e-3)
    return before * (2.0 if stays else 0.2) * min(max(before / 1e-3, 0.15), 1.0)


def rounding_floor(work: Work, solution: Expansion) -> float:
    """What the rounding of coordinates and offsets does to the fields, relative to their sizes."""
    space, sizes = solution.space, work.scales.sizes
    lever = (np.maximum(np.abs(space.lo), np.abs(space.hi)) * space.frequencies()).max(axis=1)
    if len(lever) > 1:  # a patch's first mode is its constant
        lever = lever * np.minimum(
            np.linalg.norm(solution.coefficients[:, :, 1:] / sizes[:, None], axis=(1, 2)), 1
        )
    volumes = ((space.hi - space.lo) / (work.region.hi - work.region.lo)).prod(axis=1)
    return 5e-17 * float(np.sqrt(volumes @ lever**2 / volumes.sum()) + np.abs(solution.offsets / sizes).max())


def hidden_errors(work: Work, space: Space, trial: Trial) -> Array:
    """For each box, what the data too narrow for its points could do to the solution."""
    hidden, region = np.zeros(len(space.lo)), work.region
    reach = (space.frequencies() * (region.hi - region.lo)).min(axis=1)
    for rows in work.landmarks:
        nodes = replace(rows.nodes, owners=space.locate(rows.nodes.points))
        inside = ((space.lo[nodes.owners] <= nodes.points) & (nodes.points <= space.hi[nodes.owners])).all(
            axis=1
        )
        nodes = nodes[inside & (nodes.weights * reach[nodes.owners] < 1)]
        if len(nodes):
            probe = replace(rows, nodes=replace(nodes, weights=(nodes.weights * reach[nodes.owners]) ** 2))
            system = System(space, [probe], work.scales)
            owners = system.per_row(lambda block: block.nodes.owners).astype(int)
            np.maximum.at(hidden, owners, np.nan_to_num(np.abs(system.linearise(trial).residual), posinf=0))
    return hidden


def unknowns_error(work: Work, trial: Trial, richer: Trial, stderr: Sequence[float | None]) -> float:
    """The relative change of the unknowns that their standard errors do not hide, on the scale of tol.

    A weak unknown is less accurate than the fields. It may be off by 3 tol, or by up to 100 tol below 1e-5.
    """
    change = np.abs(trial.unknowns - richer.unknowns)
    counted = [
        each is not None and each < 20 * moved or not work.separate
        for each, moved in zip(stderr, change, strict=True)
    ]
    relative = change / np.maximum(np.abs(trial.unknowns), 1e-3 * work.unknown_sizes)
    return float(relative[counted].max(initial=0)) / min(max(1e-5 / work.tol, 3), 100)


def worst_place(work: Work, newton: Newton, residual: Array) -> str:
    """Where a weighted residual is largest, and of what."""
    system, best = newton.system, (-1.0, "")
    residual = system.balanced(residual, undo=True)
    texts = {
        id(operator): each.text
        for operator, each in zip(work.physics.conditions, work.problem.conditions, strict=True)
    }
    for block, rows in zip(system.blocks, system.slices, strict=True):
        sizes = np.abs(residual[rows].reshape(-1, len(block.nodes))) / np.sqrt(block.nodes.weights)
        if block.kind != OBSERVED and sizes.max() > best[0]:
            formula, point = np.unravel_index(sizes.argmax(), sizes.shape)
            text = (
                work.problem.equation_texts[formula]
                if block.kind == EQUATION
                else texts.get(id(block.operator))
            )
            what = (
                f"of '{' '.join(text.split())}'"
                if text
                else "between patches"
                if block.kind == CONTINUITY
                else "between windows"
            )
            best = (
                float(sizes.max()),
                f"the residual is largest near {work.problem.describe(block.nodes.points[point])}, {what}",
            )
    return max(newton.team.gather(best))[1]


@dataclass
class Assessment:
    candidate: Candidate
    moments: Moments
    sizes: Array


def assess(
    work: Work, trial: Trial, fitted: float, check: Newton, weights: tuple[Array, Array], hidden: float
) -> Assessment:
    """Judge `trial`, whose residual on its own points was `fitted`, by the richer solve that started from it."""
    before, after = check.level(check.first_residual), check.level()
    patched = not isinstance(check.system.space, RidgeBasis)
    values, richer = (
        check.system.interior_values(each)
        if patched
        else field_values(each, work.gauge.points, work.physics.fields)
        for each in (trial, check.trial)
    )
    moments = compare(work, values, richer, *weights, margin(fitted, before, after))
    sizes, flat = yardsticks(work, moments)
    floor = (
        max(
            residual_floor(before, after) / (10 if patched else 1),
            hidden,
            check.refused,
            rounding_floor(work, check.solution),
        )
        * (work.scales.sizes / sizes).min()
    )
    stderr: list[float | None] = []
    warnings = flat_warnings(work, flat, sizes)
    if check.sensitivity is not None:
        stderr, tangled = check.sensitivity.errors(check.residual, list(work.problem.unknowns))
        warnings += tangled
    estimate = max(
        float((moments.rms_error / sizes).max()),
        floor,
        unknowns_error(work, trial, check.trial, stderr),
        1e-16,
    )
    moved = trial.unknowns - check.trial.unknowns
    stderr = [each and float(np.hypot(each, change)) for each, change in zip(stderr, moved, strict=True)]
    candidate = Candidate(
        trial,
        estimate if np.isfinite(estimate) else np.inf,
        {},
        worst_place(work, check, check.first_residual),
        stderr,
        warnings,
    )
    return Assessment(candidate, moments, sizes)


def flat_warnings(work: Work, flat: Array, sizes: Array) -> list[str]:
    return [
        f"{name} is constant to within its error, which is therefore relative to {size:.3g} and not to its spread"
        for name, is_flat, size in zip(work.problem.fields, flat, sizes, strict=True)
        if is_flat
    ]


def learn_scales(work: Work, assessment: Assessment) -> float:
    """Once a solution is roughly right, its own sizes and unknowns are better than the first guesses.

    Returns the factor by which this changes scaled residuals.
    """
    before = work.scales.sizes
    if (assessment.candidate.estimate or 0) < 0.3:
        work.scales = replace(
            work.scales, sizes=assessment.sizes, unknowns=assessment.candidate.trial.unknowns
        )
    return float(np.exp(np.log(before / work.scales.sizes).mean()))
