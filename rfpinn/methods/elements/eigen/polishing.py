"""This module makes small eigenvalues, and small real or imaginary parts, accurate relative to their own size.

Arnoldi's method leaves an error that is a fraction of |λ - σ|, in both parts of λ alike. A rigid-body mode or a loss
factor of 1e-9 drowns in it. Newton's method removes that error, one cluster of eigenvalues at a time.

The columns of B span the cluster's eigenvectors, and the small matrix L has its eigenvalues. They are exact if the
defect S = B - T B (L - σ) vanishes, where T is the operator of `pencil`. B is scaled so that some of its rows form the
identity. If the problem is nearly real, then so are B and L, and rounding in the real part of S stays out of its
small imaginary part. With d = λ - σ, and the projection P off all known eigenvectors x_j, a step solves

    (I - d P T P) Z = -P S

by GMRES. What remains of the defect is Σ_j a_j x_j. Its terms inside the cluster change L by d a, and each other one
changes B by -a_j x_j / (1 - d / d_j).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres

from rfpinn.arrays import Array
from rfpinn.methods.elements.eigen.pencil import Eigenpairs, Pencil, arnoldi_accuracy

SMALL_FRACTION = 1e-2
"""A number is small if it is below this fraction of |λ - σ|. Arnoldi's error can then reach a tenth of `tol`."""
_CLUSTER_GAP = 1e-3
"""Eigenvalues within this fraction of |λ - σ| of each other form a cluster, since their eigenvectors may be mixed."""
_DEFECTIVE_CONDITION = 1e6
"""If a cluster's eigenvectors have a larger condition number, its eigenvalue is defective and rounding has split it."""
_MAX_NEWTON_STEPS = 4
"""Each step gains about `_GMRES_TOLERANCE`, so this many reach the limit of double precision from any start."""
_GMRES_TOLERANCE = 1e-4
"""A step's equation is solved to this relative residual."""
_MAX_GMRES_ITERATIONS = 40
"""GMRES takes at most this many iterations. It needs more than ten only if the unknown eigenvalues lie close by."""


def polished(pencil: Pencil, pairs: Eigenpairs, tol: float) -> Eigenpairs:
    """Return the pairs, with every wanted one improved if its eigenvalue is small or has a small part."""
    distances = np.abs(pairs.values - pencil.shift)
    parts = np.abs([pairs.values.real, pairs.values.imag])
    is_small = ((parts > pencil.rounding(pairs.values)) & (parts < SMALL_FRACTION * distances)).any(axis=0)
    is_small &= np.arange(len(distances)) < pencil.wanted.count
    if not is_small.any():
        return pairs

    are_close = np.abs(pairs.values[:, None] - pairs.values) < _CLUSTER_GAP * distances
    _, labels = connected_components(are_close, directed=False)
    values = pairs.values.astype(complex)
    vectors = pairs.vectors.astype(complex)
    noise = np.zeros(len(values), dtype=complex)
    known_basis = np.linalg.qr(pairs.vectors.T)[0]
    for label in np.unique(labels[is_small]):
        members = np.flatnonzero(labels == label)
        cluster = _Cluster(pencil, pairs, members, known_basis)
        noise[members] = cluster.converge(arnoldi_accuracy(tol))
        new_values, new_vectors = cluster.eigenpairs()
        order = pencil.nearest_first(new_values)
        values[members] = new_values[order]
        vectors[members] = new_vectors[order]
    if not pencil.is_complex and not values.imag.any():
        values, vectors = values.real, vectors.real
    return Eigenpairs(values, vectors, noise)


class _Cluster:
    """A _Cluster holds B and L for the `members` of the pairs. `known_basis` is orthonormal, and spans all the pairs."""

    def __init__(self, pencil: Pencil, pairs: Eigenpairs, members: Array, known_basis: Array) -> None:
        self._pencil = pencil
        self._known_basis = known_basis
        values = pairs.values[members]
        vectors = pairs.vectors[members]
        if not pencil.is_complex and not values.imag.any():
            values, vectors = values.real, vectors.real
        self._centre = values.mean()
        self._distance = self._centre - pencil.shift

        _, pivots = qr(vectors, mode="r", pivoting=True)
        pivot_rows = vectors[:, pivots[: len(members)]].T
        inverse = np.linalg.inv(pivot_rows)
        self._basis = vectors.T @ inverse
        """This is B; shape (entries, members)."""
        self._offsets = pivot_rows * (values - self._centre) @ inverse
        """This is L less the cluster's centre, so that its eigenvalues are accurate relative to their spread."""

        self._others = np.delete(pairs.vectors, members, axis=0).T
        self._gaps = 1 - self._distance / (np.delete(pairs.values, members) - pencil.shift)
        """These are the 1 - d / d_j of the eigenvectors x_j outside the cluster, which are the columns of `_others`."""

    def eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues, and the eigenvectors as rows. A defective one has generalised eigenvectors too."""
        offsets, coordinates = np.linalg.eig(self._offsets)
        if np.linalg.cond(coordinates) > _DEFECTIVE_CONDITION:
            coordinates = np.linalg.qr(coordinates)[0]
        vectors = self._basis @ coordinates
        return self._centre + offsets, (vectors / np.linalg.norm(vectors, axis=0)).T

    def converge(self, accuracy: float) -> complex:
        """Take Newton steps until each part has this relative accuracy or is zero, or until rounding stops them.

        Return the last change of L, which bounds the error that is left: that of re λ + i times that of im λ.
        """
        last_size = np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            change = self._step()
            noise = complex(np.abs(change.real).max(), np.abs(change.imag).max())
            values, _ = self.eigenpairs()
            parts = np.abs([values.real, values.imag])
            rounding = self._pencil.rounding(values)
            target = np.where(parts > rounding, accuracy * parts, rounding).min()
            if abs(noise) < target or abs(noise) > last_size / 2:
                break
            last_size = abs(noise)
        return noise

    def _step(self) -> Array:
        """Take one Newton step, and return the change of L."""
        pencil = self._pencil
        images = self._basis * self._distance + self._basis @ self._offsets
        corrections = []
        remainders = []
        for vector, image in zip(self._basis.T, images.T, strict=True):
            defect = pencil.defect(vector, image)
            correction = self._solve_projected(-defect)
            corrections.append(correction)
            remainders.append(defect + correction - self._distance * pencil.apply(correction))

        known_vectors = np.hstack([self._basis, self._others])
        coefficients = np.linalg.lstsq(known_vectors, np.transpose(remainders))[0]
        inside, outside = np.split(coefficients, [len(self._offsets)])
        basis_change = np.transpose(corrections) - self._others @ (outside / self._gaps[:, None])
        change = self._distance * inside
        if not np.iscomplexobj(self._basis):
            basis_change, change = basis_change.real, change.real
        self._basis = self._basis + basis_change
        self._offsets = self._offsets + change
        return change

    def _solve_projected(self, load: Array) -> Array:
        """Return the z with (I - d P T P) z = P load."""

        def project(vector: Array) -> Array:
            projection = vector - self._known_basis @ (self._known_basis.conj().T @ vector)
            return projection if np.iscomplexobj(load) else projection.real

        operator = LinearOperator(
            shape=(len(load), len(load)),
            matvec=lambda vector: vector - self._distance * project(self._pencil.apply(vector)),
            dtype=load.dtype,
        )
        return gmres(
            operator, project(load), rtol=_GMRES_TOLERANCE, restart=_MAX_GMRES_ITERATIONS, maxiter=1
        )[0]
