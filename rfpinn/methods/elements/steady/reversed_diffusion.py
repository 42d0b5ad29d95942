"""This module guards against roots whose diffusivity changes its sign across a jump.

The equation (u u')' = 0 does not change when u becomes -u. So Galerkin's equations have roots that follow -√x up to
some point and jump to +√x there. The penalty has the sign of the diffusivity, so it does not resist that jump.
Refinement confines the jump to an ever thinner element, but the jump does not shrink, and all beyond it is wrong.

So a root whose diffusivity keeps its sign is preferred. If there is none, the largest jump between elements counts
as an error in full, however thin its elements are. A solution that passes through zero continuously loses nothing.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.algebra.systems import GalerkinJacobian
from rfpinn.methods.elements.steady.enrichment import EnrichedSolution

_NEGLIGIBLE_FRACTION = 0.1
"""The part of a diffusivity that has the rarer sign is ignored if its norm is below this times `tol` times the norm of
the whole. The polynomials overshoot a little wherever a diffusivity vanishes."""


def reversed_fields(jacobian: object, tol: float) -> list[int]:
    """Return the fields whose diffusivity depends on the solution and takes both signs, at a Galerkin Jacobian."""
    if not isinstance(jacobian, GalerkinJacobian):
        return []
    form = jacobian.linearisation.galerkin.form
    interior = jacobian.linearisation.terms[0]
    operator = interior.term.operator
    weights = interior.term.basis.nodes.weights

    fields = set()
    for (row, symbol), partial in zip(operator.partial_labels, operator.partials, strict=True):
        if symbol.op != "field" or not partial.has_state:
            continue
        field, axes = symbol.value
        if field != row or len(axes) != 2 or axes[0] != axes[1] or form.fluxes.orders[row] != 2:
            continue
        diffusivity = interior.partials[row][field, axes]
        squares = [np.sum(weights * np.maximum(sign * diffusivity, 0) ** 2) for sign in (1, -1)]
        if min(squares) > (_NEGLIGIBLE_FRACTION * tol) ** 2 * sum(squares):
            fields.add(field)
    return sorted(fields)


def reversal_errors(enriched: EnrichedSolution, sizes: Array, tol: float) -> Array:
    """Return each element's largest jump along each axis in any reversed field; shape (elements, axes).

    The jumps are relative to `sizes`, which has shape (fields,) and is in the user's units.
    """
    errors = np.zeros(enriched.space.degrees.shape)
    fields = reversed_fields(enriched.jacobian, tol)
    if not fields:
        return errors
    for jump in enriched.jumps():
        nodes = jump.nodes
        if jump.on_boundary or nodes.normals is None:
            continue
        heights = np.abs(jump.values[fields] / sizes[fields, None]).max(axis=0)
        axes = np.abs(nodes.normals).argmax(axis=1)
        np.maximum.at(errors, (nodes.owners, axes), heights * (nodes.weights > 0))
    return errors
