"""This module finds the eigenvalues of largest modulus of a linear operator A, with their multiplicities.

Arnoldi's method (ARPACK) sees only one vector of each eigenspace, so it can miss copies of a multiple
eigenvalue. It is therefore run repeatedly, with deflation. Let the orthonormal columns of Q span the
eigenvectors found so far. Each further run starts from a random vector and works on (I - QQᴴ) A (I - QQᴴ),
until that operator has no eigenvalue large enough to be wanted. The eigenpairs returned are the Ritz pairs
of QᴴAQ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from rfpinn.arrays import Array, Rng

_EXTRA_EIGENVALUES = 2
"""Each accurate run asks for this many more eigenvalues than it needs, so that no close pair is split."""

_SCREENING_ACCURACY = 1e-3
"""This relative accuracy is enough to see that the next eigenvalue is too small to be wanted."""

_MAX_RESTARTS = 300
"""ARPACK is taken to have failed if it needs more restarts than this."""

_ZERO_FRACTION = 1e-13
"""An eigenvalue counts as zero if its modulus is below this fraction of the largest."""


def dominant_eigenpairs(
    apply: Callable[[Array], Array],
    start: Array,
    count: int,
    min_modulus: Callable[[Array], float],
    accuracy: float,
    rng: Rng,
) -> tuple[Array, Array]:
    """Return dominant eigenvalues, shape (pairs,), and their unit eigenvectors, shape (size, pairs), unsorted.

    There are at least `count` pairs, if A has that many nonzero eigenvalues. If ARPACK does not converge,
    NumPy's `LinAlgError` is raised.

    Args:
        apply: This function multiplies a vector of shape (size,) by A.
        start: The first run starts from this vector, whose dtype says whether A is real or complex.
        count: At least this many eigenvalues are wanted.
        min_modulus: This function is given the `count` or more eigenvalues found so far, and returns a modulus.
            Every eigenvalue above that modulus is wanted as well.
        accuracy: ARPACK computes the eigenvalues to this relative accuracy.
        rng: The later runs draw their starting vectors from this generator.
    """
    size = len(start)
    operator = _DeflatedOperator(apply, size, start.dtype)

    def random_vector() -> Array:
        return rng.standard_normal(size).astype(start.dtype)

    new_values, new_vectors = operator.arnoldi(count + _EXTRA_EIGENVALUES, accuracy, start)
    zero_modulus = _ZERO_FRACTION * np.abs(new_values).max()
    while True:
        added = operator.deflate(new_vectors[:, np.abs(new_values) > zero_modulus])
        values, coordinates = np.linalg.eig(operator.projection())
        wanted_modulus = max(min_modulus(values), zero_modulus) if len(values) >= count else zero_modulus
        if not added or len(values) >= operator.max_eigenvalues:
            break
        largest_left, _ = operator.arnoldi(1, _SCREENING_ACCURACY, random_vector())
        if np.abs(largest_left[0]) * (1 + 2 * _SCREENING_ACCURACY) < wanted_modulus:
            break
        new_values, new_vectors = operator.arnoldi(1 + _EXTRA_EIGENVALUES, accuracy, random_vector())
    return values, operator.basis @ coordinates


def ritz_values(
    apply: Callable[[Array], Array], start: Array, steps: int, invariance_tolerance: float = _ZERO_FRACTION
) -> tuple[Array, Array]:
    """Return rough nonzero eigenvalues of A from a few steps of Arnoldi's method, and the norms of their residuals.

    A multiple eigenvalue appears only once, unless rounding has brought in a second copy. The steps end early
    if the part of a new vector outside the Krylov space is below `invariance_tolerance`, relative to the size of A.
    """
    basis = [start / np.linalg.norm(start)]
    hessenberg = np.zeros((steps + 1, steps), dtype=start.dtype)
    for step in range(steps):
        vector = apply(basis[-1])
        for _ in range(2):  # The second pass restores the orthogonality that cancellation has cost the first.
            overlaps = np.conj(basis) @ vector
            vector = vector - overlaps @ basis
            hessenberg[: step + 1, step] += overlaps
        remainder = np.linalg.norm(vector)
        hessenberg[step + 1, step] = remainder
        if not remainder > invariance_tolerance * np.abs(hessenberg).max():
            break
        basis.append(vector / remainder)
    values, coordinates = np.linalg.eig(hessenberg[: step + 1, : step + 1])
    is_nonzero = np.abs(values) > _ZERO_FRACTION * np.abs(values).max()
    return values[is_nonzero], remainder * np.abs(coordinates[-1, is_nonzero])


class _DeflatedOperator:
    """A _DeflatedOperator is (I - QQᴴ) A (I - QQᴴ), for a basis Q that starts empty and grows."""

    def __init__(self, apply: Callable[[Array], Array], size: int, dtype: np.dtype) -> None:
        self._apply = apply
        self._size = size
        self._dtype = dtype
        self.max_eigenvalues = size - 2
        """ARPACK can compute no more eigenvalues than this."""
        self.basis = np.zeros((size, 0), dtype=dtype)
        self._images = np.zeros((size, 0), dtype=dtype)
        """The images are A Q."""

    def _project_out_basis(self, vectors: Array) -> Array:
        return vectors - self.basis @ (self.basis.conj().T @ vectors)

    def _multiply(self, vector: Array) -> Array:
        return self._project_out_basis(self._apply(self._project_out_basis(vector.ravel())))

    def arnoldi(self, count: int, accuracy: float, start: Array) -> tuple[Array, Array]:
        """Return `count` eigenvalues of largest modulus, and their eigenvectors as columns."""
        image = self._multiply(start)
        # ARPACK's tolerance turns absolute for eigenvalues below 1e-11, so the operator is scaled to about one.
        gain = np.linalg.norm(image) / np.linalg.norm(start) or 1.0
        operator = LinearOperator(
            (self._size, self._size), lambda vector: self._multiply(vector) / gain, dtype=self._dtype
        )
        count = min(count, self.max_eigenvalues)
        try:
            values, vectors = eigs(operator, count, v0=image / gain, tol=accuracy, maxiter=_MAX_RESTARTS)
        except ArpackNoConvergence as error:
            raise np.linalg.LinAlgError from error
        return gain * values, vectors

    def deflate(self, vectors: Array) -> int:
        """Extend Q by the span of the columns of `vectors`, and return the number of columns added."""
        if not np.iscomplexobj(self.basis):
            # The real and imaginary parts of an eigenvector span its conjugate too, and keep Q real.
            vectors = np.hstack([vectors.real, vectors.imag])
        independent = orth(vectors, rcond=np.sqrt(_ZERO_FRACTION))
        new_columns = np.linalg.qr(self._project_out_basis(independent))[0]
        self.basis = np.hstack([self.basis, new_columns])
        self._images = np.column_stack([self._images, *map(self._apply, new_columns.T)])
        return new_columns.shape[1]

    def projection(self) -> Array:
        """Return QᴴAQ."""
        return self.basis.conj().T @ self._images
