"""This module normalises eigenvectors, and turns them into the functions that the user gets.

Each eigenfunction has ∫ |u|² = 1, summed over all fields except Lagrange multipliers. It is real and positive where
it is largest. The eigenfunctions of a multiple eigenvalue are made orthogonal by the modified Gram-Schmidt process.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.methods.elements.eigen.pencil import EIGENVALUE_ROUNDING, Eigenpairs, Pencil
from rfpinn.models.discrete_function import field_values
from rfpinn.models.piecewise import Eigenmodes

_EQUALITY_TOL_FRACTION = 0.1
"""Eigenvalues count as equal if they agree to this fraction of `tol`, relative to their distance from the shift."""
_CONJUGATE_TOLERANCE = 1e-6
"""Two unit vectors are conjugates, up to a phase, if the modulus of Σ x y is within this of one."""


def to_eigenmodes(pencil: Pencil, pairs: Eigenpairs) -> Eigenmodes:
    """Return the pairs as functions in the user's units.

    If the eigenvalues are complex, every eigenvalue and every field is stored as a real and an imaginary part.
    """
    space = pencil.space
    dofs = pencil.to_dofs(pairs.vectors)
    sizes = pencil.galerkin.scales.sizes[:, None]
    coefficients = space.to_legendre(dofs.real) * sizes  # (pairs, fields, modes)
    values = pairs.values.real[:, None]
    if np.iscomplexobj(pairs.values):
        values = np.column_stack([values, pairs.values.imag])
        # The fields of a complex problem alternate between the two parts already.
        if not pencil.is_complex:
            parts = np.stack([coefficients, space.to_legendre(dofs.imag) * sizes], axis=2)
            coefficients = parts.reshape(len(parts), -1, parts.shape[-1])
    return Eigenmodes(space.elements, coefficients, values)


def normalise_wanted(pencil: Pencil, pairs: Eigenpairs, values: Array, tol: float) -> Eigenpairs:
    """Return as many of the pairs as there are `values`, normalised, and with those as their eigenvalues.

    The vectors are real if the problem and the values are.
    """
    vectors = pairs.vectors[: len(values)]
    if not pencil.is_complex and not np.iscomplexobj(values):
        vectors = _real_vectors(vectors)
    resolutions = np.maximum(
        _EQUALITY_TOL_FRACTION * tol * np.abs(values - pencil.shift), EIGENVALUE_ROUNDING * np.abs(values)
    )
    return _orthonormalised(pencil, Eigenpairs(values, vectors), resolutions)


def _real_vectors(vectors: Array) -> Array:
    """Return real vectors for eigenvalues that are real but for noise. Each vector may have any phase.

    A double eigenvalue may have come as a conjugate pair, whose two parts span its eigenspace. Each vector is turned
    so that Σ x² is real and positive, which makes its two parts orthogonal and the real one the larger.
    """
    if not np.iscomplexobj(vectors):
        return vectors
    turned = vectors * np.exp(-0.5j * np.angle((vectors**2).sum(axis=1, keepdims=True)))
    directions = turned / np.linalg.norm(turned, axis=1, keepdims=True)
    is_conjugate = np.abs(directions @ directions.T) > 1 - _CONJUGATE_TOLERANCE
    follows_conjugate = np.tril(is_conjugate, -1).any(axis=1)
    return np.where(follows_conjugate[:, None], turned.imag, turned.real)


def _orthonormalised(pencil: Pencil, pairs: Eigenpairs, resolutions: Array) -> Eigenpairs:
    """Normalise the vectors, and orthogonalise those whose eigenvalues differ by no more than their `resolutions`."""
    nodes = pencil.space.interior_nodes
    coordinate_system = pencil.galerkin.form.structure.problem.scope.coordinate_system
    volume_element = evaluate(coordinate_system.integration_weight(False), nodes.points)
    root_weights = np.sqrt(nodes.weights * volume_element)
    eigenmodes = to_eigenmodes(pencil, pairs)
    values = pairs.values
    vectors = pairs.vectors.astype(np.result_type(pairs.vectors, values))

    # The samples are weighted so that their dot products are integrals. Each vector follows its samples.
    finished_samples: list[Array] = []
    for index, function in enumerate(eigenmodes.eigenfunctions):
        components = field_values(function, nodes.points, len(function.offsets))
        samples = _fields_in_norm(pencil, components, eigenmodes.is_complex) * root_weights
        for earlier in np.flatnonzero(np.abs(values[:index] - values[index]) <= resolutions[index]):
            overlap = np.vdot(finished_samples[earlier], samples)
            samples = samples - overlap * finished_samples[earlier]
            vectors[index] = vectors[index] - overlap * vectors[earlier]
        peak = samples.flat[np.abs(samples / root_weights).argmax()]
        factor = np.abs(peak) / peak / np.linalg.norm(samples)
        vectors[index] *= factor
        finished_samples.append(samples * factor)
    return Eigenpairs(values, vectors)


def _fields_in_norm(pencil: Pencil, components: Array, has_two_parts: bool) -> Array:
    """Return all fields but the multipliers, with real and imaginary parts joined; shape (fields, points).

    `components` has a row for each stored part of an eigenfunction.
    """
    form = pencil.galerkin.form
    counted = [field for field in range(form.field_count) if field not in form.fluxes.multipliers]
    if pencil.is_complex:
        # The form of a complex problem numbers each part as a field of its own.
        return _joined_parts(components[counted])
    if has_two_parts:
        return _joined_parts(components)[counted]
    return components[counted]


def _joined_parts(components: Array) -> Array:
    return components[::2] + 1j * components[1::2]
