"""This module normalises eigenvectors, and turns them into the functions that the user gets.

Each eigenfunction has ∫ |u|² = 1, summed over all fields except Lagrange multipliers. It is real and positive where
it is largest. The eigenfunctions of a multiple eigenvalue are made orthogonal by the modified Gram-Schmidt process.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.methods.elements.eigen.pencil import Eigenpairs, Pencil
from rfpinn.models.discrete_function import field_values
from rfpinn.models.piecewise import Eigenmodes

EIGENVALUE_ROUNDING = 1e-13
"""Rounding changes an eigenvalue by about this fraction. Two eigenfunctions mix by this over their relative gap."""
_EQUALITY_TOL_FRACTION = 0.1
"""Eigenvalues that agree to this fraction of `tol` count as equal, and as small an imaginary part is dropped."""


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


def normalise_wanted(pencil: Pencil, pairs: Eigenpairs, tol: float) -> Eigenpairs:
    """Return as many of the pairs as the user wants, normalised. They are real if all their eigenvalues are."""
    values = pairs.values[: pencil.wanted.count]
    vectors = pairs.vectors[: pencil.wanted.count]
    resolutions = np.maximum(
        _EQUALITY_TOL_FRACTION * tol * np.abs(values), EIGENVALUE_ROUNDING * pencil.eigenvalue_scale
    )
    if (np.abs(values.imag) <= resolutions).all():
        if not pencil.is_complex:
            # A double eigenvalue may have come as a conjugate pair, whose two parts span its eigenspace.
            vectors = np.where(values.imag[:, None] > 0, vectors.imag, vectors.real)
        values = values.real
    return _orthonormalised(pencil, Eigenpairs(values, vectors), resolutions)


def _orthonormalised(pencil: Pencil, pairs: Eigenpairs, resolutions: Array) -> Eigenpairs:
    """Normalise the vectors, and orthogonalise those whose eigenvalues differ by no more than their `resolutions`."""
    nodes = pencil.space.interior_nodes
    coordinate_system = pencil.galerkin.form.structure.problem.scope.coordinate_system
    volume_element = evaluate(coordinate_system.integration_weight(False), nodes.points)
    root_weights = np.sqrt(nodes.weights * volume_element)
    eigenmodes = to_eigenmodes(pencil, pairs)
    values = pairs.values
    vectors = pairs.vectors.copy()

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
