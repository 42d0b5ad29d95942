"""Choosing the frequencies of global features: from their number, the last fit, and held-out residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import lambertw

from rfpinn.arrays import Array
from rfpinn.models.expansion import Trial
from rfpinn.models.model import LOW_DIMENSION, Spectrum
from rfpinn.solvers.newton import Breakdown
from rfpinn.solvers.start import begin
from rfpinn.solvers.work import Work


def _density(dim: int) -> float:
    """Independent waves on [-1, 1]^dim with frequencies in the unit ball."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / math.pi**dim


def degree_of(count: int, dim: int) -> float:
    """The highest frequency that `count` features could follow, with no accuracy to spare."""
    return (count / _density(dim)) ** (1 / dim)


def count_of(degree: float, dim: int) -> int:
    return 2 * math.ceil(_density(dim) * degree**dim / 2)


def _rate(degrees: Array) -> Array:
    return 0.62 - 0.0025 * np.minimum(degrees, 80)


def band_radii(count: int, needed: Array, accuracy: float, reached: float = 1.0) -> Array:
    """The widest band in which `count` features can represent everything to `accuracy`.

    At degree p and radius r that error is about (r/p)^(0.5 p), as measured. A narrower band wastes
    features, which become dependent; a wider one cannot even fit smooth functions. Too few features
    for the accuracy get a band toward the `needed` one instead, as long as that beats what was `reached`.
    """
    stretch = degree_for(needed, accuracy)
    degrees = degree_of(count, len(needed)) * stretch / np.exp(np.log(stretch).mean())
    widest = np.minimum(degrees**2 / (degrees + 60), degrees * (reached / 30) ** (2 / degrees))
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
    return np.minimum(np.linalg.norm(frequencies), 2 * frequencies) * 1.05 + 1


def gradients(work: Work, trial: Trial) -> Array:
    """Of shape (fields, points, axes), on coordinates scaled to [-1, 1], each field over its own spread."""
    region, points = work.region, work.gauge.points[: 512 if work.region.dim < 200 else None]
    keys = [
        (index, axes)
        for index in range(work.physics.fields)
        for axes in [(), *((axis,) for axis in range(region.dim))]
    ]
    found = np.array(list(map(trial.derivatives(points, keys).get, keys))).reshape(
        work.physics.fields, region.dim + 1, -1
    )
    spreads = np.maximum(found[:, 0].std(axis=1), 1e-4 * work.scales.sizes)
    return np.nan_to_num(found[:, 1:].swapaxes(1, 2) * (region.hi - region.lo) / 2 / spreads[:, None, None])


def first_spectrum(work: Work, count: int) -> Spectrum:
    """With no tolerance, the accuracy is the best that the features can reach on the band of the data."""
    if work.region.dim > LOW_DIMENSION:
        return Spectrum(np.full(work.region.dim, 4 / work.region.dim))
    return Spectrum(band_radii(count, needed_radii(work.scales.frequencies), 1e-13))


def with_covariance(work: Work, spectrum: Spectrum, trial: Trial) -> Spectrum:
    slopes = gradients(work, trial).reshape(-1, work.region.dim)
    outer = slopes.T @ slopes
    return (
        replace(spectrum, covariance=outer / outer.trace(), isotropy=0.4) if outer.trace() > 0 else spectrum
    )


def cross_validate(
    work: Work, count: int, spectrum: Spectrum, start: Trial | None, ratio: float = 2.0
) -> float:
    """The factor on the spectrum that gives the smallest residual on held-out points."""
    points = work.points.for_features(count, work.physics)
    auto = type(points)().for_features(count, work.physics)
    assert points.interior and auto.interior
    rows = work.scatter.rows(auto if points.interior > 4 * auto.interior else points, work.rng)
    seed = work.rng.integers(2**32)

    def score(power: int) -> float:
        scaled = replace(spectrum, radii=spectrum.radii * ratio**power)
        space = work.model.draw(work.region, count, scaled, np.random.default_rng(seed))
        try:
            newton = begin(work, work.system(space, rows), start)
            return work.holdout.score((newton.run(12, 6) if start is None else newton).trial)
        except Breakdown:
            return math.inf

    return ratio ** _descend(score)


def _descend(score: Callable[[int], float]) -> float:
    """Walk downhill on the integers, then place the minimum by a parabola through the logarithms."""
    scores = {power: score(power) for power in (0, -1, 1)}
    while True:
        best = min(scores, key=scores.__getitem__)
        untried = [power for power in (best - 1, best + 1) if power not in scores and abs(power) <= 6]
        if not untried:
            break
        scores[untried[0]] = score(untried[0])
    left, middle, right = (np.log(scores.get(best + step, np.inf) + 1e-300) for step in (-1, 0, 1))
    offset = (left - right) / (2 * (left - 2 * middle + right))
    return best + (float(offset) if np.isfinite(offset) else 0.0)
