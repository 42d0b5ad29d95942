"""The largest eigenvalues of an operator, with their multiplicities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from rfpinn.arrays import Array, Rng

_SPARE = 2
"""Eigenvalues beyond those that are needed, so that no close pair is parted."""
_GLANCE = 1e-3
"""Accuracy that is enough to see that an eigenvalue is too small to be wanted."""
_MOST_RESTARTS = 300
_ZERO = 1e-13
"""Of the largest eigenvalue."""


def outer_pairs(
    apply: Callable[[Array], Array],
    start: Array,
    count: int,
    least: Callable[[Array], float],
    accuracy: float,
    rng: Rng,
) -> tuple[Array, Array]:
    """At least `count` that are not zero, if there are so many, and all above the `least` modulus that those set.

    Arnoldi's method sees one vector of each eigenspace. So what it has found is projected out, and it starts
    again from a random vector, until nothing new is large enough.
    """
    size, is_complex = len(start), np.iscomplexobj(start)
    basis, images = np.zeros((2, size, 0), dtype=start.dtype)

    def deflated(vector: Array) -> Array:
        image = apply(vector.ravel() - basis @ (basis.conj().T @ vector.ravel()))
        return image - basis @ (basis.conj().T @ image)

    def arnoldi(wanted: int, tolerance: float, first: Array) -> tuple[Array, Array]:
        operator = LinearOperator((size, size), deflated, dtype=start.dtype)
        try:
            return eigs(
                operator, min(wanted, size - 2), v0=deflated(first), tol=tolerance, maxiter=_MOST_RESTARTS
            )
        except ArpackNoConvergence as short:
            raise np.linalg.LinAlgError from short

    found, vectors = arnoldi(count + _SPARE, accuracy, start)
    floor = _ZERO * np.abs(found).max()
    while True:
        vectors = vectors[:, np.abs(found) > floor]
        new = orth(vectors if is_complex else np.hstack([vectors.real, vectors.imag]), rcond=np.sqrt(_ZERO))
        new = np.linalg.qr(new - basis @ (basis.conj().T @ new))[0]
        basis, images = np.hstack([basis, new]), np.column_stack([images, *map(apply, new.T)])
        values, mixtures = np.linalg.eig(basis.conj().T @ images)
        wanted = max(least(values), floor) if len(values) >= count else floor
        if not new.size or len(values) >= size - 2:
            return values, basis @ mixtures
        found, vectors = arnoldi(1, _GLANCE, rng.standard_normal(size).astype(start.dtype))
        if np.abs(found[0]) * (1 + 2 * _GLANCE) < wanted:
            return values, basis @ mixtures
        found, vectors = arnoldi(1 + _SPARE, accuracy, rng.standard_normal(size).astype(start.dtype))
