"""Choosing the frequencies of global features: from their number, the last fit, and held-out residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import lambertw

from rfpinn.arrays import Array, Rng
from rfpinn.methods.context import Context
from rfpinn.methods.features.fitting import Learned, make_fit
from rfpinn.methods.features.gauss_newton import iterate
from rfpinn.methods.features.request import FeatureRequest
from rfpinn.methods.features.starting import begin
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.model import LOW_DIMENSION, Spectrum
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.physics.collocation import Points
from rfpinn.physics.scaling import Scales
from rfpinn.verify.estimate import EPSILON

_RATE, _RATE_SLOPE, _RATE_DEGREES = 0.62, 0.0025, 80
"""At degree p and radius r, a band fits waves to (r/p)^(rate p). The rate was measured, and falls up to that degree."""
_HALF_BAND_DEGREE = 60
"""At this degree a band may be half as wide as the degree, and still fit smooth functions. Measured likewise."""
_NEXT_GAIN, _WIDE_GAIN = 300.0, 30.0
"""Over the residual reached: what the next band aims for, and what one wider than that must still promise."""
_BEST_ACCURACY = 1e-13
"""What a fit with no tolerance aims for: rounding, with the features' large coefficients."""
_BAND_MARGIN = 1.05
_HIGH_RADIUS, _HIGH_COUNT, _HIGH_GROWTH, _ISOTROPY = 4.0, 200, 0.2, 0.4
"""In high dimension, from the paper's Poisson problem: the radius times the dimension at that count, its power of the
count, and the share of frequencies that ignore the covariance."""
_GRADIENT_POINTS = 512
"""Enough for a covariance, unless the dimension is of the same order."""
_FLAT = 1e-4
"""Of its size: a field with a smaller spread has no say in the frequencies."""
_TUNING_STEPS, _TUNING_FACTORISATIONS, _TUNING_POWERS = 12, 6, 6
"""Bounds on the cost of cross-validation: for each fit, and in steps from the default."""


def _density(dim: int) -> float:
    """Independent waves on [-1, 1]^dim with frequencies in the unit ball."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / math.pi**dim


def degree_of(count: int, dim: int) -> float:
    """The highest frequency that `count` features could follow, with no accuracy to spare."""
    return (count / _density(dim)) ** (1 / dim)


def count_of(degree: float, dim: int) -> int:
    return 2 * math.ceil(_density(dim) * degree**dim / 2)


def _rate(degrees: Array) -> Array:
    return _RATE - _RATE_SLOPE * np.minimum(degrees, _RATE_DEGREES)


def band_radii(count: int, needed: Array, accuracy: float, reached: float = 1.0) -> Array:
    """The widest band in which `count` features can represent everything to `accuracy`.

    A narrower band wastes features, which become dependent; a wider one cannot even fit smooth functions. Too few features
    for the accuracy get a band toward the `needed` one instead, as long as that beats what was `reached`.
    """
    stretch = degree_for(needed, accuracy)
    degrees = degree_of(count, len(needed)) * stretch / np.exp(np.log(stretch).mean())
    widest = np.minimum(
        degrees**2 / (degrees + _HALF_BAND_DEGREE), degrees * (reached / _WIDE_GAIN) ** (2 / degrees)
    )
    return np.maximum(degrees * accuracy ** (1 / (_rate(degrees) * degrees)), np.minimum(needed, widest))


def degree_for(radii: Array, accuracy: float) -> Array:
    """The degree along each axis at which a band of these radii reaches the accuracy."""
    degrees = radii
    for _ in range(3):
        digits = -math.log(accuracy) / _rate(degrees)
        degrees = digits / lambertw(digits / radii).real
    return degrees


def needed_radii(frequencies: Array) -> Array:
    """The band for a function with these typical frequencies along each axis."""
    return np.minimum(np.linalg.norm(frequencies), 2 * frequencies) * _BAND_MARGIN + 1


def _gradients(context: Context, scales: Scales, trial: DiscreteFunction) -> Array:
    """Of shape (fields, points, axes), on coordinates scaled to [-1, 1], each field over its own spread."""
    region, fields = context.problem.region, context.physics.fields
    points = (
        context.validation.even_points[:_GRADIENT_POINTS]
        if region.dim < _HIGH_COUNT
        else context.validation.even_points
    )
    keys = [
        (index, axes) for index in range(fields) for axes in [(), *((axis,) for axis in range(region.dim))]
    ]
    found = np.array(list(map(trial.derivatives(points, keys).get, keys))).reshape(fields, region.dim + 1, -1)
    spreads = np.maximum(found[:, 0].std(axis=1), _FLAT * scales.sizes)
    return np.nan_to_num(found[:, 1:].swapaxes(1, 2) * (region.hi - region.lo) / 2 / spreads[:, None, None])


def needed_by(context: Context, scales: Scales, trial: DiscreteFunction) -> Array:
    """The band for a solution, widened toward the data's."""
    typical = np.sqrt((_gradients(context, scales, trial) ** 2).mean(axis=1)).max(axis=0)
    return needed_radii(np.maximum(typical, np.minimum(scales.frequencies, 2 * typical)))


def first_spectrum(context: Context, count: int) -> Spectrum:
    """With no tolerance, the accuracy is the best that the features can reach on the band of the data."""
    dim = context.problem.region.dim
    if dim > LOW_DIMENSION:
        return Spectrum(np.full(dim, _HIGH_RADIUS / dim))
    return Spectrum(band_radii(count, needed_radii(context.scales.frequencies), _BEST_ACCURACY))


def next_spectrum(
    context: Context,
    scales: Scales,
    count: int,
    needed: Array,
    reached: float,
    latest: DiscreteFunction | None,
) -> Spectrum:
    """For a search that has `reached` a residual with its `latest` fit."""
    dim = context.problem.region.dim
    if dim <= LOW_DIMENSION:
        accuracy = max(min(context.tol / 10, (reached + EPSILON) / _NEXT_GAIN), EPSILON)
        return Spectrum(band_radii(count, needed, accuracy, reached + EPSILON))
    radii = first_spectrum(context, count).radii * (count / _HIGH_COUNT) ** _HIGH_GROWTH
    slopes = np.zeros((1, dim)) if latest is None else _gradients(context, scales, latest).reshape(-1, dim)
    if not slopes.any():
        return Spectrum(radii)
    outer = slopes.T @ slopes
    return Spectrum(radii, outer / outer.trace(), _ISOTROPY)


def cross_validate(
    context: Context,
    request: FeatureRequest,
    learned: Learned,
    count: int,
    spectrum: Spectrum,
    rng: Rng,
    start: DiscreteFunction | None = None,
    ratio: float = 2.0,
    least_ridge: float = 0.0,
) -> float:
    """The factor on the spectrum that gives the smallest residual on held-out points."""
    given, enough = (each.for_features(count, context.physics) for each in (request.points, Points()))
    assert given.interior and enough.interior
    rows = context.sampler.rows(enough if given.interior > 4 * enough.interior else given, rng)
    seed = rng.integers(2**32)

    def score(power: int) -> float:
        scaled = replace(spectrum, radii=spectrum.radii * ratio**power)
        basis = request.model.draw(context.problem.region, count, scaled, np.random.default_rng(seed))
        fit = replace(make_fit(context, learned, basis, rows), least_ridge=least_ridge)
        try:
            now = begin(fit, start)
            if start is None:
                now = iterate(fit, now, _TUNING_STEPS, _TUNING_FACTORISATIONS)
        except Breakdown:
            return math.inf
        return context.validation.holdout.score(now.trial)

    return ratio ** _descend(score)


def _descend(score: Callable[[int], float]) -> float:
    """Walk downhill on the integers, then place the minimum by a parabola through the logarithms."""
    scores = {power: score(power) for power in (0, -1, 1)}
    while True:
        best = min(scores, key=scores.__getitem__)
        untried = [
            power for power in (best - 1, best + 1) if power not in scores and abs(power) <= _TUNING_POWERS
        ]
        if not untried:
            break
        scores[untried[0]] = score(untried[0])
    left, middle, right = (
        np.log(scores.get(best + step, np.inf) + np.finfo(float).tiny) for step in (-1, 0, 1)
    )
    offset = (left - right) / (2 * (left - 2 * middle + right))
    return best + (float(offset) if np.isfinite(offset) else 0.0)
