"""This module computes the state from which time stepping starts, from initial conditions in any form.

A field of order m in time needs the values of u, u_t, ... up to the derivative of order m - 1. The conditions may give
them implicitly, as u + v = f and u³ = g do. The state is found in three steps:

1. At each quadrature point, the conditions are solved for those values by the Gauss-Newton method.
2. The values are projected onto the elements' polynomials in L². A condition such as u_t = -u_x takes its derivative
   in space from the projection of a first pass, so the first two steps then run twice.
3. A boundary condition with a time derivative gives the boundary a capacity, like the heat capacity of a thin coating.
   The projection is then corrected, so that the initial value on the boundary counts with that capacity.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.methods.elements.forms.boundary_terms import numerical_rank
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.linearised_terms import LinearisedTerm
from rfpinn.methods.elements.forms.terms import Term, quadrature_loads
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.numerics.linalg.equilibration import nonzero_norms
from rfpinn.numerics.pointwise_newton import pointwise_newton
from rfpinn.physics.pairing import spatial_part

_MAX_ITERATIONS = 50
"""The Gauss-Newton method stops after this many iterations, whether or not it has converged."""

_TOLERANCE = 1e-13
"""A step or a value below this fraction of its unknown's typical size is taken for rounding."""

_RIDGE = 1e-13
"""This is added to the diagonal of the normal equations, so that an unknown that no condition fixes stays as it is."""

_START_DIVISOR = 3
"""Each unknown starts from its rest value plus its typical size over this number. That keeps it away from zero, where
a square or a root has no usable derivative."""


@dataclass(frozen=True)
class _InitialCondition:
    """An _InitialCondition is one condition's residual at those quadrature points where it holds."""

    term: Term
    holds: Array
    """This mask marks those points; shape (points,)."""


def project_initial_conditions(galerkin: Galerkin) -> Array | None:
    """Return the DOFs of the fields and of their time derivatives at the first instant; shape (time orders, DOFs).

    Return None if the initial conditions do not determine them.
    """
    form = galerkin.form
    interior = galerkin.interior.basis
    keys = [
        key
        for index in form.initial_conditions
        for key in form.condition_operator((index,), rates=False).keys
    ]
    has_spatial_derivatives = any(spatial_part(derivative, form.dim) for _, derivative in keys)

    state = np.zeros((form.time_order, galerkin.dof_map.size))
    for _ in range(2 if has_spatial_derivatives else 1):
        values = _pointwise_values(galerkin, interior, state)
        if values is None:
            return None
        state = galerkin.dof_map.project(interior, values)
    return galerkin.with_traces(state + _boundary_correction(galerkin, state))


def _pointwise_values(galerkin: Galerkin, basis: QuadratureBasis, state: Array) -> list[Array] | None:
    """Solve the initial conditions at the points of a basis, with any derivatives in space taken from `state`.

    Each field gets an array of shape (time orders, points), in the user's units and with the field's offset subtracted.
    Return None if the conditions leave a needed value open at some point.
    """
    form = galerkin.form
    scales = galerkin.scales
    dof_map = galerkin.dof_map
    time_axis = form.dim
    start = form.structure.region.lo[-1]
    duration = form.structure.region.hi[-1] - start

    # A field without a time derivative needs no initial value, but a condition may still mention it.
    time_orders = list(enumerate(form.structure.time_orders))
    needed: list[DerivativeKey] = [
        (field, (time_axis,) * k) for field, order in time_orders for k in range(order)
    ]
    keys = needed + [(field, ()) for field, order in time_orders if not order]
    sizes = np.array([scales.sizes[field] / duration ** len(derivative) for field, derivative in keys])
    rest_values = np.array([0.0 if derivative else scales.offsets[field] for field, derivative in keys])

    conditions = _usable_conditions(galerkin, basis, keys)
    spatial_keys = sorted(
        {key for condition in conditions for key in condition.term.operator.keys} - set(keys)
    )
    evaluated = dof_map.evaluate(basis, dof_map.gather(state[:, None]), spatial_keys)
    spatial_derivatives = {key: stages[0] for key, stages in evaluated.items()}

    values, jacobians = _solve_pointwise(conditions, keys, spatial_derivatives, rest_values, sizes, start)
    if (numerical_rank(jacobians[:, :, : len(needed)]) < len(needed)).any():
        return None
    by_key = dict(zip(keys, (values - rest_values).T, strict=True))
    zeros = np.zeros(len(basis))
    return [
        np.array([by_key.get((field, (time_axis,) * k), zeros) for k in range(len(state))])
        for field in range(form.field_count)
    ]


def _usable_conditions(
    galerkin: Galerkin, basis: QuadratureBasis, keys: Sequence[DerivativeKey]
) -> list[_InitialCondition]:
    """Return the initial conditions that involve only the keys and their derivatives in space.

    A condition on a higher time derivative is one too many. It is checked when the solve is over.
    """
    form = galerkin.form
    problem = form.structure.problem
    time_axis = form.dim
    points = np.column_stack([basis.nodes.points, np.full(len(basis), problem.region.lo[-1])])
    conditions = []
    for index in form.initial_conditions:
        operator = form.condition_operator((index,), rates=False)
        time_keys = [
            (field, (time_axis,) * derivative.count(time_axis)) for field, derivative in operator.keys
        ]
        if all(key in keys for key in time_keys):
            place = problem.conditions[index].place
            holds = np.any([clause.matches(problem.region, points) for clause in place], axis=0)
            point_values = operator.partials_program.bind(basis.nodes.points[holds])
            conditions.append(_InitialCondition(Term(basis, operator, point_values), holds))
    return conditions


def _solve_pointwise(
    conditions: Sequence[_InitialCondition],
    keys: Sequence[DerivativeKey],
    spatial_derivatives: Mapping[DerivativeKey, Array],
    rest_values: Array,
    sizes: Array,
    time: float,
) -> tuple[Array, Array]:
    """Solve the conditions for the values of the keys, at all points at once.

    Return the values, of shape (points, keys), and the Jacobians with respect to the values over their `sizes`, of
    shape (points, conditions, keys). A value that no condition involves is left at rest.
    """
    point_count = len(conditions[0].holds) if conditions else 1
    jacobians = np.zeros((point_count, max(len(conditions), 1), len(keys)))

    def correction(values: Array) -> Array:
        """Return the Gauss-Newton correction, and leave the Jacobians at these values in `jacobians`."""
        all_values = {**spatial_derivatives, **dict(zip(keys, values.T, strict=True))}
        residuals = np.zeros((*jacobians.shape[:2], 1))
        for row, condition in enumerate(conditions):
            holds = condition.holds
            fields = {key: at_points[holds] for key, at_points in all_values.items()}
            residuals[holds, row, 0] = condition.term.residuals(fields, time)[0]
            for key, partial in condition.term.partials(fields, time)[0].items():
                if key in keys:
                    column = keys.index(key)
                    jacobians[holds, row, column] = partial * sizes[column]
        return -_gauss_newton_step(jacobians, residuals)

    start = np.tile(rest_values + sizes / _START_DIVISOR, (point_count, 1))
    values, _ = pointwise_newton(correction, start, _TOLERANCE, _MAX_ITERATIONS, sizes)
    # A value that should be zero must be exactly so, since an unstable problem would amplify any remainder.
    # One more step restores a value that is merely small.
    values[np.abs(values) < _TOLERANCE * sizes] = 0
    values += correction(values) * sizes
    return np.where(jacobians.any(axis=1), values, rest_values), np.nan_to_num(jacobians)


def _gauss_newton_step(jacobians: Array, residuals: Array) -> Array:
    """Return (JᵀJ + ridge I)⁻¹ Jᵀ r at each point, with the rows of J scaled to norm one; shape (points, keys)."""
    row_norms = nonzero_norms(jacobians, axis=2)
    scaled = jacobians / row_norms
    transposed = scaled.swapaxes(1, 2)
    normal_matrices = transposed @ scaled + _RIDGE * np.eye(jacobians.shape[2])
    return np.linalg.solve(normal_matrices, transposed @ (residuals / row_norms))[:, :, 0]


def _boundary_correction(galerkin: Galerkin, state: Array) -> Array:
    """Return the change δ that makes the projected `state` respect the initial values on boundaries with a capacity.

    Let u⁰ be the pointwise initial values and Πu⁰ their projection. On each element, δ solves

        M δ = Σ_c ∫_boundary Σ_j ∂B_c/∂(∂_t u_j) (u⁰_j - Πu⁰_j) T_c v,

    where B_c is a boundary condition and T_c its test operator. M is the element's matrix of the time derivative, with
    the boundary terms included. The change is zero above first order in time.
    """
    form = galerkin.form
    dof_map = galerkin.dof_map
    correction = np.zeros_like(state)
    rate_keys = [(field, (form.dim,)) for field in range(form.field_count)]
    has_capacity = any(key in rate_keys for term in galerkin.boundary for key in term.operator.keys)
    if form.time_order > 1 or not has_capacity:
        return correction

    with_zero_rates = np.vstack([state, np.zeros_like(state)])[:, None]
    linearisation = galerkin.linearise(with_zero_rates, form.structure.region.lo[-1])
    loads = [
        _capacity_loads(galerkin, term, state) for term in linearisation.terms if term.boundary is not None
    ]
    load = np.nan_to_num(dof_map.integrate(loads)[0])
    for batch_index, batch in enumerate(galerkin.space.batches):
        interior_count = sum(batch.mode_counts)
        dofs = dof_map.indices[batch_index][:, :interior_count]
        masses = linearisation.element_matrices(batch_index)[1][:, :interior_count, :interior_count]
        # M is singular if a field has no time derivative. Its rows have the units of their equations.
        units = nonzero_norms(masses, axis=2)
        correction[0, dofs] = (np.linalg.pinv(masses / units) @ (load[dofs, None] / units))[:, :, 0]
    return correction


def _capacity_loads(
    galerkin: Galerkin, boundary: LinearisedTerm, state: Array
) -> tuple[QuadratureBasis, dict[DerivativeKey, Array]]:
    """Return one boundary term's part of the right-hand side in `_boundary_correction`."""
    form = galerkin.form
    dof_map = galerkin.dof_map
    basis = boundary.term.basis
    keys: list[DerivativeKey] = [(field, ()) for field in range(form.field_count)]
    evaluated = dof_map.evaluate(basis, dof_map.gather(state[:, None]), keys, offsets=False)
    projections = [evaluated[key] for key in keys]
    pointwise = _pointwise_values(galerkin, basis, state) or projections
    mismatches = [value - projection for value, projection in zip(pointwise, projections, strict=True)]
    residuals = [
        sum(partials.get((field, (form.dim,)), 0.0) * mismatch for field, mismatch in enumerate(mismatches))
        for partials in boundary.partials
    ]
    return quadrature_loads(basis, boundary.tests, residuals, stages=1)
