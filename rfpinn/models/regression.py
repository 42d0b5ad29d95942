"""Random feature regression fits data (x_i, y_i) with no PDE, as in section 2.2 of Liao's paper.

The N features are z_k(x) = sqrt(2 / N) cos(ω_k · x + b_k), drawn as `random_features.py` describes. With the
feature matrix A_ik = z_k(x_i) and the ridge parameter λ, the coefficients c minimise

    |A c - y|² + λ |c|².

The singular value decomposition A = U diag(s) Vᵀ gives them as c = V diag(s / (s² + λ)) Uᵀ y.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rfpinn.arrays import Array
from rfpinn.errors import InputError, require_choice, require_count, require_positive
from rfpinn.models.random_features import FEATURE_MAPS, KERNELS, assign_phases, kernel_frequencies

_SINGULAR_VALUE_CUTOFF = 1e-14
"""A singular value below this fraction of the largest is mostly rounding error, and is treated as zero."""


def feature_map(
    dim: int,
    features: int,
    *,
    sigma: float = 1.0,
    kernel: str = "gaussian",
    kind: str = "cosine",
    seed: int = 0,
) -> Callable[[ArrayLike], Array]:
    """Return a random map z from an array of shape (points, dim) to one of shape (points, features).

    As the number of features grows, z(x) · z(y) tends to exp(-sigma² |x - y|² / 2) for the "gaussian" kernel,
    and to exp(-sigma |x - y|₁) for the "laplace" kernel. `kind` is "cosine" for cosines with random phases,
    or "fourier" for pairs of a cosine and a sine.
    """
    require_count("dim", dim, optional=False)
    require_count("features", features, optional=False)
    require_positive("sigma", sigma, optional=False)
    require_choice("kernel", kernel, KERNELS)
    require_choice("kind", kind, FEATURE_MAPS)

    rng = np.random.default_rng(seed)
    frequencies = sigma * kernel_frequencies(kernel, features, dim, rng)
    weights, phases = assign_phases(frequencies, features, kind, rng)

    def features_at(x: ArrayLike) -> Array:
        points = _as_points(x)
        if points.shape[1] != dim:
            raise InputError(f"expected points with {dim} coordinates, not {points.shape[1]}")
        return np.sqrt(2 / features) * np.cos(points @ weights.T + phases)

    return features_at


def regress(
    x: ArrayLike,
    y: ArrayLike,
    features: int,
    *,
    ridge: float = 0.0,
    sigma: float = 1.0,
    kernel: str = "gaussian",
    kind: str = "cosine",
    seed: int = 0,
) -> Callable[[ArrayLike], Array]:
    """Fit random features to the values `y` at the points `x`, and return the fitted function.

    `x` has shape (points, dim), or (points,) in one dimension. `y` has shape (points,) or (points, outputs).
    The coefficients c minimise |A c - y|² + ridge |c|², where A holds the features at the points. With
    `ridge=0` that is least squares, or the minimum-norm interpolant if the features outnumber the points.
    The other arguments are those of `feature_map`.
    """
    require_positive("ridge", ridge, allow_zero=True, optional=False)
    points = _as_points(x)
    values = np.asarray(y, dtype=float)
    has_matching_rows = len(points) > 0 and values.shape[:1] == (len(points),)
    if not (has_matching_rows and np.isfinite(points).all() and np.isfinite(values).all()):
        raise InputError("x and y must hold the same number of rows, all finite")

    features_at = feature_map(points.shape[1], features, sigma=sigma, kernel=kernel, kind=kind, seed=seed)
    left_vectors, singular_values, right_vectors = np.linalg.svd(features_at(points), full_matrices=False)
    kept = singular_values > _SINGULAR_VALUE_CUTOFF * singular_values[0]
    damped_inverses = singular_values[kept] / (singular_values[kept] ** 2 + ridge)
    coefficients = (right_vectors[kept].T * damped_inverses) @ (left_vectors[:, kept].T @ values)

    def predict(new_points: ArrayLike) -> Array:
        return features_at(new_points) @ coefficients

    return predict


def _as_points(x: ArrayLike) -> Array:
    """Return a float array with one point in each row. A flat array is taken as points on a line."""
    points = np.asarray(x, dtype=float)
    return points.reshape(-1, 1) if points.ndim < 2 else points
