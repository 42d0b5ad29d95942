"""The error of global features, from the correction that a richer, independently drawn set makes to them."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.features.direction import Fit
from rfpinn.methods.features.gauss_newton import Iterate
from rfpinn.models.expansion import DiscreteFunction, Expansion, field_values
from rfpinn.physics.rows import CONDITION, EQUATION, OBSERVED
from rfpinn.verify.estimate import EPSILON, Candidate, ErrorScales, Moments, with_unknowns
from rfpinn.verify.residual_floor import residual_floor

_CONDITION_WEIGHTS, _TILT = (1.0, 3.0), 0.7
"""A check weighs its conditions by a factor from this range, and one corner of the region e^tilt times the opposite."""
_MARGINS = (1.5, 4.0)
"""On a correction: when the richer basis lowers the residual a lot, and when not at all. From the calibration."""
_LEAST_SHARE = 0.05
"""Of a correction: what counts even if the check was a far worse draw than the solution."""


def other_weights(rng: Rng, extent: Array) -> tuple[dict[str, float], Array]:
    """An emphasis and a tilt for the rows of a check.

    Where rows contradict one another, least squares settles on a compromise that depends on their
    weights. With the same weights, two bases would agree on the same wrong answer.
    """
    emphasis, direction = {CONDITION: rng.uniform(*_CONDITION_WEIGHTS)}, rng.standard_normal(len(extent))
    return emphasis, _TILT * direction / np.abs(direction).sum() / extent


def margin(fitted: float, before: float, after: float) -> float:
    """How much to enlarge a correction, from the solution's residual on its own points, on the check's, and the check's own.

    If the richer basis does little better, the two solutions share most of their error. If it does
    worse, as an unlucky draw can, the difference is mostly its own error.
    """
    least, most = _MARGINS
    if not min(fitted, before) > 0:
        return least
    shared = min(after / min(fitted, before), 1.0)
    return (least + (most - least) * shared**2) * float(np.clip(2 * before / (after or 1.0), _LEAST_SHARE, 1))


def _rounding_floor(solution: Expansion, sizes: Array) -> float:
    """What the rounding of coordinates and offsets does to the fields, relative to their sizes."""
    basis = solution.basis
    lever = (np.maximum(np.abs(basis.lo), np.abs(basis.hi)) * basis.frequencies()).max()
    return EPSILON / 2 * float(lever + np.abs(solution.offsets / sizes).max())


def worst_place(fit: Fit, residual: Array) -> str:
    """Where a weighted residual is largest, and of what."""
    system, physics, best = fit.system, fit.physics, (-1.0, "")
    for chunk, rows in zip(system.chunks, system.slices, strict=True):
        sizes = np.abs(residual[rows].reshape(-1, len(chunk.nodes))) / np.sqrt(chunk.nodes.weights)
        if chunk.kind != OBSERVED and sizes.max() > best[0]:
            formula, point = np.unravel_index(sizes.argmax(), sizes.shape)
            if chunk.kind == EQUATION:
                text = physics.problem.equation_texts[formula]
            else:
                text = physics.problem.conditions[physics.conditions.index(chunk.operator)].text
            place = physics.problem.describe(chunk.nodes.points[point])
            best = float(sizes.max()), f"the residual is largest near {place}, of '{' '.join(text.split())}'"
    return max(system.communicator.gather(best))[1]


def assess(
    trial: DiscreteFunction, fitted: float, residual: Array, check: Iterate, points: Array, hidden: float
) -> tuple[Candidate, ErrorScales]:
    """Judge `trial`, whose residual was `fitted` on its own points and is `residual` on those of the check."""
    fit, scales, problem = check.fit, check.fit.system.scales, check.fit.physics.problem
    before, after = fit.system.level(residual), check.level()
    values, richer = (field_values(each, points, len(problem.components)) for each in (trial, check.trial))
    moments = Moments.at_points(values, richer, scales.offsets, margin(fitted, before, after))
    error_scales = ErrorScales.of(moments, scales)
    floor = max(
        residual_floor(before, after), hidden, check.refused, _rounding_floor(check.solution, scales.sizes)
    )
    estimate = max(error_scales.relative(moments), floor * float((scales.sizes / error_scales.sizes).min()))
    candidate = Candidate(
        trial,
        estimate,
        {},
        worst_place(fit, residual),
        (),
        error_scales.warnings(problem.component_names),
        richer=check.trial,
    )
    if check.direction.sensitivity is not None:
        errors = check.direction.sensitivity.errors(check.residual, check.trial.unknowns)
        is_joint = fit.observation_weight == 1
        candidate = with_unknowns(problem, candidate, check.trial.unknowns, errors, fit.accuracy, is_joint)
    return candidate, error_scales
