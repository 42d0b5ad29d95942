"""This module looks for a coarser mesh, once a front has passed or a layer has spread.

No elements are merged. The search starts again from the first mesh, and refines it for the present state alone.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import refine
from rfpinn.methods.elements.adaptivity.modal_decay import read_modal_decay
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import interior_basis
from rfpinn.methods.elements.transient.element_stepper import as_function
from rfpinn.models.discrete_function import field_values
from rfpinn.models.piecewise import PiecewisePolynomial
from rfpinn.numerics.clock import Clock
from rfpinn.verify.comparison import Comparison


def coarser_layout(
    discretisation: Discretisation,
    enriched: Galerkin,
    dofs: Array,
    magnitudes: Array,
    allowed: float,
    tol: float,
    clock: Clock,
) -> Layout | None:
    """Return a layout that holds the enriched function `dofs` with far fewer degrees of freedom, or None.

    The error must be within `allowed`, relative to the `magnitudes` of the fields. `tol` sets the first degrees.
    """
    options = discretisation.options.transient
    fine_space = enriched.space
    if fine_space.size < options.coarsening_min_dofs:
        return None
    function = as_function(enriched, dofs)
    field_count = len(magnitudes)
    layout = Layout.initial(discretisation.initial_mesh, tol, discretisation.strategy)
    for _ in range(options.max_coarsening_rounds):
        clock.check()
        space = PolynomialSpace(
            layout.mesh, layout.degrees + EXTRA_DEGREES, fine_space.degree_reductions, fine_space.nonlinear
        )
        if space.size > options.coarsening_ratio * fine_space.size:
            return None
        projection = _project(function, space, enriched.scales.sizes)
        weights = np.broadcast_to(magnitudes**-2.0, (len(layout.mesh), field_count))
        no_layer_errors = np.zeros((*layout.degrees.shape, 2, field_count))
        modal_decay = read_modal_decay(space, projection, weights, no_layer_errors)
        if modal_decay.errors.sum() <= allowed**2:
            errors = _projection_errors(enriched, function, space, projection[0])
            return layout if (errors / magnitudes).max() <= allowed else None
        layout = refine(
            layout,
            ErrorIndicators.from_modal_decay(modal_decay),
            allowed,
            discretisation.strategy,
            in_time=True,
        )
    return None


def _project(function: PiecewisePolynomial, space: PolynomialSpace, sizes: Array) -> Array:
    """Return the L² projection of `function` onto `space`, in units of the fields' `sizes`; shape (1, DOFs)."""
    basis = interior_basis(space)
    values = field_values(function, basis.nodes.points, len(sizes)) - function.offsets[:, None]
    dof_map = DofMap(space, [Block(0.0, size) for size in sizes])
    return dof_map.project(basis, list(values[:, None]))


def _projection_errors(
    enriched: Galerkin, function: PiecewisePolynomial, space: PolynomialSpace, projection: Array
) -> Array:
    """Return the root mean square error of the projection, in units of the fields' sizes; shape (fields,).

    It is measured at the quadrature points of the fine mesh, since those of the coarse one could miss a narrow feature.
    """
    nodes = enriched.interior.basis.nodes
    sizes = enriched.scales.sizes
    coefficients = space.to_legendre(projection) * sizes[:, None]
    coarse = PiecewisePolynomial(
        space.elements, coefficients, function.offsets, function.unknowns, function.space_dim
    )
    return (
        Comparison.at_points(function, coarse, nodes.points, len(sizes), nodes.weights).rms_difference / sizes
    )
