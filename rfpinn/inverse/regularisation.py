"""How smooth an unknown function should be, from the evidence of the observations themselves.

Its coefficients are taken to be random, with a spread that falls geometrically with their degree, as those of any
analytic function do. That spread, its rate of fall and the noise are weighed by how likely they make the observations
(MacKay, Neural Computation 4, 1992). Exact readings then leave the function free, and noisy ones hold it smooth.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array

_RATES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_NOISE_RATIOS = np.logspace(-13, 2, 61)
"""Of the noise to the largest effect that the coefficients have."""
_LEAST_NOISE = 0.2
"""Of the present misfit. Far from the answer, the linearisation is no better than that, and must not be fitted closer."""
_FREE = 1e6
"""The spread of the unknowns that are not smoothed, as a multiple of those that are."""


@dataclass(frozen=True)
class Posterior:
    mean: Array
    root: Array
    """Times its transpose, the covariance."""


def posterior(effects: Array, data: Array, degrees: Array, readings: int, misfit: float) -> Posterior:
    """For `effects` times the unknowns = `data` + noise. Unknowns of degree zero are not smoothed."""
    triangle = np.asarray(np.linalg.qr(np.column_stack([effects, data]), mode="r"))
    triangle = np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))
    matrix, target, floor = triangle[:, :-1], triangle[:, -1], (_LEAST_NOISE * misfit) ** 2 / readings
    lengths, is_free = np.linalg.norm(matrix, axis=0), degrees == 0
    scores, means, roots = [], [], []
    for rate in _RATES:
        spreads = rate**degrees
        largest = (lengths * spreads)[~is_free].max() or 1.0
        spreads[is_free] = _FREE * largest / np.where(lengths > 0, lengths, 1)[is_free]
        left, singular, right = np.linalg.svd(matrix * spreads)
        along, ratios = left.T @ target, (largest * _NOISE_RATIOS)[:, None] ** 2
        variances = 1 + np.append(singular, 0) ** 2 / ratios
        squares = (along**2 / variances).sum(axis=1)
        spare = max(readings - is_free.sum(), 1)
        noises = np.maximum(squares / spare, floor) + np.finfo(float).tiny
        scores.append(
            spare * np.log(noises) + squares / noises + np.log(variances[:, is_free.sum() :]).sum(axis=1)
        )
        directions, damped, best = spreads[:, None] * right.T, singular**2 + ratios, scores[-1].argmin()
        means.append((singular * along[:-1] / damped) @ directions.T)
        roots.append(directions * np.sqrt(noises[best] / damped[best]))
    # An average, unlike the best choice, changes smoothly from one step to the next.
    weights = np.exp((np.min(scores) - np.array(scores)) / 2)
    weights /= weights.sum()
    mean = np.einsum("rn,rnk->k", weights, means)
    between = (np.sqrt(weights)[:, :, None] * (np.array(means) - mean)).reshape(-1, len(mean)).T
    return Posterior(mean, np.hstack([roots[int(weights.sum(axis=1).argmax())], between]))
