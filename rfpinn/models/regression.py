"""Plain random feature regression (Liao, section 2.2)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rfpinn.arrays import Array
from rfpinn.errors import InputError, require_choice, require_count, require_positive
from rfpinn.models.random_features import FEATURE_MAPS, KERNELS, kernel_frequencies, with_phases


def feature_map(
    dim: int,
    features: int,
    *,
    sigma: float = 1.0,
    kernel: str = "gaussian",
    kind: str = "cosine",
    seed: int = 0,
) -> Callable[[ArrayLike], Array]:
    """A map z from (points, dim) to (points, features) for which z(x) . z(y) tends to the kernel.

    That is exp(-sigma^2 |x - y|^2 / 2) for `gaussian`, and exp(-sigma |x - y|_1) for `laplace`.
    """
    require_count("dim", dim, optional=False)
    require_count("features", features, optional=False)
    require_positive("sigma", sigma, optional=False)
    require_choice("kernel", kernel, KERNELS)
    require_choice("kind", kind, FEATURE_MAPS)
    rng = np.random.default_rng(seed)
    weights, phases = with_phases(sigma * kernel_frequencies(kernel, features, dim, rng), features, kind, rng)

    def features_of(x: ArrayLike) -> Array:
        points = _as_rows(x)
        if points.shape[1] != dim:
            raise InputError(f"expected points with {dim} coordinates, not {points.shape[1]}")
        return np.sqrt(2 / features) * np.cos(points @ weights.T + phases)

    return features_of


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
    """Minimise |Ac - y|^2 + ridge |c|^2 and return the fitted function.

    With `ridge=0` this is least squares, or the min-norm interpolant if features outnumber points.
    """
    require_positive("ridge", ridge, zero=True, optional=False)
    points, values = _as_rows(x), np.asarray(y, dtype=float)
    if (
        values.shape[:1] != (len(points),)
        or not len(points)
        or not (np.isfinite(points).all() and np.isfinite(values).all())
    ):
        raise InputError("x and y must hold the same number of rows, all finite")
    features_of = feature_map(points.shape[1], features, sigma=sigma, kernel=kernel, kind=kind, seed=seed)
    left, singular, right = np.linalg.svd(features_of(points), full_matrices=False)
    kept = singular > 1e-14 * singular[0]
    coefficients = (right[kept].T * (singular[kept] / (singular[kept] ** 2 + ridge))) @ (
        left[:, kept].T @ values
    )
    return lambda new: features_of(new) @ coefficients


def _as_rows(x: ArrayLike) -> Array:
    points = np.asarray(x, dtype=float)
    return points.reshape(-1, 1) if points.ndim < 2 else points
