"""This module imposes boundary conditions of any form weakly, by a generalisation of Nitsche's method.

The boundary has no traces. Instead, the residuals B_c of the conditions are converted into the two quantities that a
face would test: the jumps of the essential variables, and the errors in the normal fluxes. At each point:

- A condition is natural if it depends on a natural variable, such as ∂_n u or a pressure. Otherwise it is essential.
- Let E hold the partials of the essential conditions with respect to the essential variables. The jumps are E⁺ B,
  where E⁺ is the right inverse of least norm. Transported fields may change only along the entering characteristics.
- Let N and G hold the partials of the conditions and of the normal fluxes with respect to the natural variables. The
  flux errors are G N⁺ B, where N⁺ is the right inverse that changes the fluxes least.
- A least norm would compare fields that have different units. So for fields of second order each kind of condition
  settles what the other leaves open: the jumps lie in the null space of N, and the changes of ∂_n u in that of E.

With the operators T_j that test the jumps on a face (see `face_terms`), the boundary then adds

    ∫ Σ_j (E⁺ B)_j T_j v  -  Σ_il (G N⁺ B)_il ∂_n^l v_i.

For -div(k ∇u) = f, the Dirichlet condition u = g gives ∫ (u - g)(σ v - k ∂_n v), which is Nitsche's method. The
Neumann or Robin condition α ∂_n u + ρ u = g gives ∫ (k / α)(α ∂_n u + ρ u - g) v. A part of the boundary without
conditions, such as an outflow, adds nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from rfpinn.arrays import Array, group_equal_rows
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.face_terms import FaceTestOperators, normal_partials
from rfpinn.methods.elements.forms.terms import LinearCombination, Term, accumulate
from rfpinn.methods.elements.forms.weak_form import NormalDerivative, WeakForm
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis, point_basis
from rfpinn.numerics.linalg.equilibration import column_divisors, nonzero_norms
from rfpinn.numerics.precision import CANCELLATION_TOLERANCE
from rfpinn.physics.operator import Operator

_RIGHT_INVERSE_RIDGE = 1e-12
"""This is added to the Gram matrix of unit rows, so that a right inverse passes over the rows that it cannot meet."""

_FLUX_METRIC_RIDGE = 1e-6
"""This is added to the metric of the flux changes, so that a condition can fix a derivative that no flux depends on."""

_RANK_TOLERANCE = 1e-8
"""Once a matrix's rows and columns are normalised, its singular values below this count as zero."""


def conditions_at(form: WeakForm, mesh: Mesh, points: Array, time: float) -> Array:
    """Return whether each boundary condition holds at each point of the mesh's boundary; shape (points, conditions).

    A slit belongs to the mesh's boundary, but a condition on the surface of a shape does not hold on it.
    """
    region = mesh.region
    on_slit = mesh.on_slits(points)
    points = np.column_stack([points, np.full((len(points), region.dim - form.dim), time)])
    if on_slit.any():
        on_slit &= ~region.on_any_surface(points)
    holds = np.zeros((len(points), len(form.boundary_conditions)), dtype=bool)
    for column, index in enumerate(form.boundary_conditions):
        for clause in form.structure.problem.conditions[index].place:
            holds[:, column] |= clause.matches(region, points) & ~(on_slit & bool(clause.surfaces))
    return holds


def boundary_terms(form: WeakForm, space: PolynomialSpace, time: float) -> dict[tuple[int, ...], Term]:
    """Return a term for each set of conditions that hold together somewhere, under the indices of those conditions."""
    nodes = space.mesh.boundary_nodes(space.points_per_axis)
    holds = conditions_at(form, space.mesh, nodes.points, time)
    terms = {}
    for flags, rows in sorted(group_equal_rows(holds), key=lambda group: group[0]):
        indices = tuple(compress(form.boundary_conditions, flags))
        if indices:
            terms[indices] = Term.at(point_basis(space, nodes[rows]), form.condition_operator(indices))
    return terms


def term_on_part(
    basis: QuadratureBasis, operator: Operator, holds: Array, points: Array | None = None
) -> Term:
    """Return a term whose formulas hold only at the marked points of a basis, and must be tested only there.

    The other points take their coefficients from the first marked one, since the formulas may be undefined at them.
    """
    if points is None:
        points = basis.nodes.points
    assert basis.nodes.normals is not None
    rows = np.where(holds, np.arange(len(holds)), holds.argmax())
    return Term(basis, operator, operator.partials_program.bind(points[rows], basis.nodes.normals[rows]))


class BoundaryTestOperators:
    """BoundaryTestOperators hold the test operators of conditions that hold together on a part of the boundary.

    `face` holds the operators that a face would have at the same points, and `partials` has each condition's partials.
    """

    def __init__(self, face: FaceTestOperators, partials: Sequence[LinearCombination]) -> None:
        self._face = face
        self._form = face.form
        self._partials = self._by_variable(partials)
        """The shape is (points, conditions, variables), with the essential variables before the natural ones."""
        essential_count = len(self._form.essential_variables)
        natural_partials = self._partials[:, :, essential_count:]
        is_natural = np.any(natural_partials, axis=2)
        self._essential_partials = np.where(is_natural[:, :, None], 0, self._partials[:, :, :essential_count])
        self._value_and_slope = _value_and_slope(self._form)

        self.jump_map = self._jump_map(natural_partials)
        """E⁺ turns the residuals into jumps. Its shape is (points, essential variables, conditions)."""
        self.flux_map = self._flux_map(natural_partials)
        """G N⁺ turns the residuals into errors of the normal fluxes. Its shape is (points, traces, conditions)."""

    def _by_variable(self, partials: Sequence[LinearCombination]) -> Array:
        """Return the conditions' partials with respect to the normal derivatives, with cancelled sums set to zero."""
        normals = self._face.normals
        variables = self._form.essential_variables + self._form.natural_variables
        matrices = np.zeros((len(normals), len(partials), len(variables)))
        for row, condition_partials in enumerate(partials):
            absolute = {key: np.abs(partial) for key, partial in condition_partials.items()}
            magnitudes = normal_partials(absolute, np.abs(normals))
            for variable, partial in normal_partials(condition_partials, normals).items():
                if variable in variables:
                    # The normal part of a tangential derivative cancels only up to rounding.
                    is_significant = np.abs(partial) > CANCELLATION_TOLERANCE * magnitudes[variable]
                    matrices[:, row, variables.index(variable)] = np.where(is_significant, partial, 0)
        return matrices

    def _jump_map(self, natural_partials: Array) -> Array:
        """Return E⁺, which gives the jumps that meet the essential conditions."""
        conditions = _completed(self._essential_partials, natural_partials @ self._value_and_slope.T)
        weights = column_divisors(conditions)
        inverse = _right_inverse(conditions / weights, self._inflow_restriction(weights))
        is_essential = np.asarray(self._essential_partials.any(axis=2))
        return inverse / weights.swapaxes(1, 2) * is_essential[:, None]

    def _inflow_restriction(self, weights: Array) -> Array | None:
        """Return P Pᵀ, where P projects the transported fields onto the entering waves and keeps all other variables.

        A condition can set a transported field only through the waves that enter. P acts on the variables times their
        weights, which have shape (points, 1, essential variables).
        """
        form = self._form
        if not form.transported:
            return None
        variables = form.essential_variables
        projection = np.tile(np.eye(len(variables)), (len(self._partials), 1, 1))
        positions = np.array([variables.index(NormalDerivative(field, 0, 0)) for field in form.transported])
        projection[:, positions[:, None], positions] = self._face.inflow_projection
        projection *= weights.swapaxes(1, 2) / weights
        return projection @ projection.swapaxes(1, 2)

    def _flux_map(self, natural_partials: Array) -> Array:
        """Return G N⁺, which gives the smallest change of the normal fluxes that meets the natural conditions."""
        form = self._form
        point_count, condition_count, variable_count = natural_partials.shape
        if not natural_partials.any():
            return np.zeros((point_count, len(form.trace_blocks), condition_count))

        flux_partials = np.zeros((point_count, len(form.trace_blocks), variable_count))
        for row, trace in enumerate(form.trace_blocks):
            for column, variable in enumerate(form.natural_variables):
                flux_partials[:, row, column] = self._face.normal_flux_partials[trace].get(variable, 0.0)
        conditions = _completed(natural_partials, self._essential_partials @ self._value_and_slope)

        # The flux of level l has the unit of the flux of level 0, times a length to the power l.
        region = form.structure.region
        extents = np.abs(self._face.normals) @ (region.hi - region.lo)[: form.dim]
        levels = np.array([level for _, level in form.trace_blocks])
        comparable = flux_partials / extents[:, None, None] ** levels[:, None]
        # The variables have different units, so each is measured by its effect on the fluxes and on the conditions.
        weights = nonzero_norms(comparable, axis=1)
        weights = weights * column_divisors(conditions / weights)
        comparable /= weights
        comparable /= nonzero_norms(comparable, axis=2)
        # A multiplier could cancel the derivatives in a flux, so the metric counts the two kinds apart.
        is_multiplier = np.array(
            [variable.field in form.fluxes.multipliers for variable in form.natural_variables]
        )
        is_same_kind = is_multiplier[:, None] == is_multiplier
        metric = comparable.swapaxes(1, 2) @ comparable * is_same_kind
        inverse_metric = np.linalg.inv(metric + _FLUX_METRIC_RIDGE * np.eye(variable_count))
        inverse = _right_inverse(conditions / weights, inverse_metric)
        is_natural = np.asarray(natural_partials.any(axis=2))
        return flux_partials / weights @ inverse * is_natural[:, None]

    def condition_tests(self) -> list[LinearCombination]:
        """Return the test operator of each condition's residual."""
        form = self._form
        tests: list[LinearCombination] = [{} for _ in range(self._partials.shape[1])]
        for position, condition in np.argwhere(self.jump_map.any(axis=0)).tolist():
            for key, coefficient in self._face.jump_tests[form.essential_variables[position]].items():
                accumulate(tests[condition], key, coefficient * self.jump_map[:, position, condition])
        traces = list(form.trace_blocks)
        for position, condition in np.argwhere(self.flux_map.any(axis=0)).tolist():
            field, level = traces[position]
            for derivative, factor in self._face.normal_derivative(level).items():
                accumulate(
                    tests[condition], (field, derivative), -factor * self.flux_map[:, position, condition]
                )
        return tests

    def can_impose(self, count: int) -> bool:
        """Return whether the form can impose each of the first `count` conditions at every point.

        The conditions must be independent, and may not prescribe both a trace and the flux that belongs to it.
        """
        form = self._form
        if (numerical_rank(self._partials[:, :count]) < count).any():
            return False
        trace_of_variable = np.array(
            [
                [(variable.field, variable.normal_order) == trace for variable in form.essential_variables]
                for trace in form.trace_blocks
            ],
            dtype=float,
        )
        prescribed_traces = self._essential_partials[:, :count] @ trace_of_variable.T
        prescribed_fluxes = self.flux_map[:, :, :count].swapaxes(1, 2)
        joint_rank = numerical_rank(np.concatenate([prescribed_traces, prescribed_fluxes], axis=1))
        return bool(
            (joint_rank == numerical_rank(prescribed_traces) + numerical_rank(prescribed_fluxes)).all()
        )


def _value_and_slope(form: WeakForm) -> Array:
    """Return the matrix that pairs each field of second order with its normal derivative.

    Its entries are zeros and ones, and its shape is (essential variables, natural variables).
    """
    pairs = np.zeros((len(form.essential_variables), len(form.natural_variables)))
    for row, variable in enumerate(form.essential_variables):
        if form.fluxes.orders[variable.field] == 2:
            pairs[row, form.natural_variables.index(variable._replace(normal_order=1))] = 1
    return pairs


def _completed(matrices: Array, others: Array) -> Array:
    """Fill the empty rows of each matrix from the other one, unless that would make its rows dependent."""
    if not (matrices.any() and others.any()):
        return matrices
    joint = matrices + others
    is_independent = numerical_rank(np.nan_to_num(joint, posinf=0, neginf=0)) == joint.any(axis=2).sum(axis=1)
    return np.where(is_independent[:, None, None], joint, matrices)


def _right_inverse(matrices: Array, inverse_metric: Array | None) -> Array:
    """Return W Aᵀ (A W Aᵀ)^-1 for each matrix A, where W is `inverse_metric` or else the identity.

    This gives the solution of A x = b that has the least norm and lies in the range of W. Rows that cannot be met,
    such as rows of zeros, are passed over.
    """
    row_norms = nonzero_norms(matrices, axis=2)
    unit_rows = matrices / row_norms
    directions = unit_rows.swapaxes(1, 2)
    if inverse_metric is not None:
        directions = inverse_metric @ directions
    gram = unit_rows @ directions
    regularised = gram + _RIGHT_INVERSE_RIDGE * np.eye(gram.shape[1])
    return directions @ np.linalg.inv(regularised) / row_norms.swapaxes(1, 2)


def numerical_rank(matrices: Array) -> Array:
    """Return the numerical rank of each matrix in a stack. Rows and columns may have any units, and are normalised."""
    if min(matrices.shape[1:]) == 1:
        return matrices.any(axis=(1, 2)).astype(int)
    matrices = matrices / column_divisors(matrices)
    matrices /= nonzero_norms(matrices, axis=2)
    return (np.linalg.svd(matrices, compute_uv=False) > _RANK_TOLERANCE).sum(axis=1)
