"""This module computes the two factors of the interior penalty that depend on the mesh.

On an interval [a, b] of length h, every polynomial v of degree p obeys the sharp trace inequality

    v(a)² + v(b)² <= C ∫ v² dx,        C = (p + 1)(p + 2) / h.

At a point with normal n on the surface of an element, C = Σ_a |n_a| (p_a + 1)(p_a + 2) / h_a over the axes a. An uncut
element K in d dimensions obeys the inequality along each axis, so that ∫_∂K v² / C ds <= d ∫_K v² dx. A cut element
can have any shape, so its constant is computed as the largest eigenvalue

    λ_K = max_v (∫_∂K v² / C ds) / (∫_K v² dx).

The penalty for diffusivity k is γ C k. The margin γ is max(2, d), and on a cut element at least 1.3 λ_K as well.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis

_MIN_MARGIN = 2.0
"""The margin γ is at least this. It is also at least the number of axes, since the flux terms on all faces of an
element must be bounded by the same energy inside it."""

_CUT_SAFETY_FACTOR = 1.3
"""The margin of a cut element is at least this times λ_K. That eigenvalue already covers all of the element's faces
together, so it needs less to spare."""


def trace_inverse_constant(basis: QuadratureBasis) -> Array:
    """Return C at each point of a basis on faces. It has shape (points,), and the unit of one over a length."""
    nodes = basis.nodes
    assert nodes.normals is not None
    return (np.abs(nodes.normals) * trace_inverse_constants_by_axis(basis.space)[nodes.owners]).sum(axis=1)


def trace_inverse_constants_by_axis(space: PolynomialSpace) -> Array:
    """Return C for a normal along each axis of each element; shape (elements, axes)."""
    return (space.degrees + 1) * (space.degrees + 2) / space.mesh.widths


def penalty_margins(space: PolynomialSpace, surfaces: Sequence[QuadratureBasis]) -> Array:
    """Return γ, with shape (elements,). The `surfaces` are the parts of ∂K that carry terms of the form."""
    margins = np.full(len(space.mesh), max(_MIN_MARGIN, space.mesh.dim))
    for batch_index, grams in _surface_gram_matrices(space, surfaces).items():
        elements = space.batches[batch_index].elements
        largest_eigenvalues = np.linalg.eigvalsh(grams)[:, -1]
        margins[elements] = np.maximum(margins[elements], _CUT_SAFETY_FACTOR * largest_eigenvalues)
    return margins


def _surface_gram_matrices(space: PolynomialSpace, surfaces: Sequence[QuadratureBasis]) -> dict[int, Array]:
    """Return (1 / |K|) ∫_∂K φ_m φ_n / C ds for each batch of cut elements; shape (elements, modes, modes).

    The mass matrix is |K| times the identity, so λ_K is an ordinary eigenvalue of this matrix.
    """
    grams = {
        batch_index: np.zeros_like(batch.r_inverses)
        for batch_index, batch in enumerate(space.batches)
        if batch.r_inverses is not None
    }
    if not grams:
        return grams
    for basis in surfaces:
        weights = basis.nodes.weights / trace_inverse_constant(basis) / space.volumes[basis.nodes.owners]
        for points in basis.batches:
            if points.batch_index in grams:
                table, _ = basis.table(points, ())
                weighted = table * weights[points.rows].reshape(len(table), 1, -1)
                grams[points.batch_index][points.members] += weighted @ table.swapaxes(1, 2)
    return grams
