"""Bayesian regularisation of unknown functions, with the strength chosen by the evidence of the observations.

The linearised model is d = A c + noise, where the noise has variance σ² in every row. The coefficients c have
independent Gaussian priors,

    c_i ~ N(0, (σ s_i / λ)²),    s_i = rate^degree_i,

so they are expected to decay geometrically with their degree, as those of any analytic function do. The
posterior mean is then the Tikhonov solution, which minimises |A c - d|² + λ² Σ (c_i / s_i)². Parameters of
degree zero get so wide a prior that they are free.

The decay rate, the strength λ and the noise σ are weighed by the evidence, which is the likelihood that they
give to d (MacKay, Neural Computation 4, 1992). Exact observations thus leave a function free, and noisy ones
keep it smooth. With the singular value decomposition A diag(s) = U diag(w) Vᵀ, and up to a constant,

    -2 log evidence = ν log σ² + Q / σ² + Σ log v_j,    v_j = 1 + w_j² / λ²,    Q = Σ (Uᵀd)_j² / v_j.

Here U is square, with w_j = 0 beyond the last singular value, and ν is the number of observations less the number
of free parameters. The sum of logarithms leaves out the largest singular values, which belong to those parameters.
For each rate and strength the noise takes its most likely value, σ² = Q / ν, subject to a lower limit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.precision import SMALLEST_NORMAL

_DECAY_RATES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
"""These decay rates are tried. Each costs one singular value decomposition."""

_RELATIVE_STRENGTHS = np.logspace(-13, 2, 61)
"""These values of λ are tried, as multiples of the largest effect that a regularised coefficient has on d."""

_MIN_NOISE_FRACTION = 0.2
"""The noise is taken to be at least this fraction of the present misfit. Far from the answer the linearisation
is no more accurate than that, and must not be fitted more closely."""

_FREE_PRIOR_WIDTH = 1e6
"""The prior allows a free parameter this many times the largest effect of a regularised one."""


@dataclass(frozen=True)
class Posterior:
    """A Posterior gives the mean and the covariance of the parameters, in the parameters' own units."""

    mean: Array
    """The mean has shape (parameters,)."""
    covariance_root: Array
    """This matrix L has a row for each parameter, and the covariance is L Lᵀ."""


@dataclass(frozen=True)
class _FitsAtOneRate:
    """_FitsAtOneRate holds the Tikhonov solutions at one decay rate, for every strength λ."""

    scores: Array
    """The scores are -2 log evidence; shape (strengths,)."""
    means: Array
    """The posterior means have shape (strengths, parameters)."""
    covariance_root: Array
    """This root of the covariance is that of the most likely strength; shape (parameters, parameters)."""


def posterior(matrix: Array, data: Array, degrees: Array, observation_count: int, misfit: float) -> Posterior:
    """Return the posterior of c, averaged over decay rates and strengths with the evidence as the weight.

    Unlike the single best choice, the average changes smoothly from one Gauss-Newton step to the next.

    Args:
        matrix: This is A, of shape (rows, parameters).
        data: This is d, of shape (rows,).
        degrees: Each parameter has this polynomial degree, which is zero for a constant; shape (parameters,).
        observation_count: This many of the rows are observations. Any others come from equations.
        misfit: The residual has this norm at the present parameters.
    """
    # The factor R of [A d] = QR poses the same least-squares problem, in one more row than there are parameters.
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, data]), mode="r"))
    triangle = np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))
    min_noise_variance = (_MIN_NOISE_FRACTION * misfit) ** 2 / observation_count
    fits = [
        _fit_at_rate(triangle, degrees, rate, observation_count, min_noise_variance) for rate in _DECAY_RATES
    ]

    scores = np.array([fit.scores for fit in fits])
    means = np.array([fit.means for fit in fits])
    weights = np.exp((scores.min() - scores) / 2)
    weights /= weights.sum()
    mean = np.einsum("rs,rsp->p", weights, means)

    # The covariance is that of the most likely fit, plus the scatter of all the fits about their average.
    most_likely = fits[int(weights.sum(axis=1).argmax())]
    scatter_root = (np.sqrt(weights)[:, :, None] * (means - mean)).reshape(-1, len(mean)).T
    return Posterior(mean, np.hstack([most_likely.covariance_root, scatter_root]))


def _fit_at_rate(
    triangle: Array, degrees: Array, rate: float, observation_count: int, min_noise_variance: float
) -> _FitsAtOneRate:
    """Evaluate the formulas of the module's docstring, given the square factor R of the QR decomposition of [A d]."""
    matrix = triangle[:, :-1]
    data = triangle[:, -1]
    is_free = degrees == 0
    free_count = is_free.sum()

    column_norms = np.linalg.norm(matrix, axis=0)
    prior_scales = rate**degrees
    largest_effect = (column_norms * prior_scales)[~is_free].max() or 1.0
    nonzero_norms = np.where(column_norms > 0, column_norms, 1)
    prior_scales[is_free] = _FREE_PRIOR_WIDTH * largest_effect / nonzero_norms[is_free]

    u, singular_values, v_transposed = np.linalg.svd(matrix * prior_scales)
    rotated_data = u.T @ data  # The last entry is the part of d that no parameter can fit.
    squared_strengths = (largest_effect * _RELATIVE_STRENGTHS)[:, None] ** 2
    relative_variances = 1 + np.append(singular_values, 0) ** 2 / squared_strengths
    quadratic_forms = (rotated_data**2 / relative_variances).sum(axis=1)
    redundancy = max(observation_count - free_count, 1)
    noise_variances = np.maximum(quadratic_forms / redundancy, min_noise_variance) + SMALLEST_NORMAL
    log_determinants = np.log(relative_variances[:, free_count:]).sum(axis=1)
    scores = redundancy * np.log(noise_variances) + quadratic_forms / noise_variances + log_determinants

    directions = prior_scales[:, None] * v_transposed.T
    denominators = singular_values**2 + squared_strengths
    best = scores.argmin()
    return _FitsAtOneRate(
        scores=scores,
        means=(singular_values * rotated_data[:-1] / denominators) @ directions.T,
        covariance_root=directions * np.sqrt(noise_variances[best] / denominators[best]),
    )
