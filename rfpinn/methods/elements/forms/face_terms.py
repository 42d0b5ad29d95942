"""This module builds the test operators on the faces: adjoint fluxes, interior penalty and upwinding.

Write equation i as R_i = Σ_j M_ij ∂_t u_j + div F_i + Σ_j b_ij·∇u_j + ..., where the flux F_i holds the highest
derivatives. The normal n points out of the element K, and [u] = u - û is the jump from a field to its trace. All
coefficients below are partials at the state about which the form is linearised.

**Up to second order.** Each side of a face adds

    Σ_i ∫ -(F_i·n) v̂_i
    + Σ_ij ∫ [u_j] Σ_ac (∂F_ia/∂(∂_c u_j)) n_c ∂_a v_i             the adjoint flux, over the axes a and c
    + Σ_ij ∫ [u_j] ((τ_ij - β_ij) v_i + (a_ij - τ_ij) v̂_i)         the penalty and the upwinding.

Here a_ij = ∂(F_i·n)/∂u_j is the advection inside the flux, and β_ij = a_ij + b_ij·n is the whole normal speed. So the
traces' equations make the numerical flux F_i·n + Σ_j (τ_ij - a_ij) [u_j] continuous. The stabilisation is

    τ = σ + (β + |β|) / 2,        σ_ij = -γ C ∂(F_i·n)/∂(∂_n u_j),

with the trace-inverse constant C and the margin γ of `penalty`. For one field without diffusion, τ - β is zero where
the flow leaves K and |β| where it enters, which is the upwind flux. An equation without traces, such as the constraint
div u = 0, has neither v̂ nor τ.

**The absolute speed** |β| is diagonal in general, with the entries s_i |β_ii|. The sign s_i makes the equation read
as a time derivative plus a positive operator. If some field is transported, and the fields of first order in time are
coupled through β, they are upwinded along their characteristics instead: |β| = M |M^-1 β|. In both cases transported
fields get a little more dissipation; see `_EXTRA_UPWINDING`.

**Higher orders.** An equation of order m has fluxes F^l and traces û^l at the levels l < m / 2. F^0 is the flux, and
F^l is what its highest terms leave after l more integrations by parts. For Δ²u they are ∇Δu, and -Δu on each axis.
With F^l_n = Σ_a n_a^(l+1) F^l_a, the jump [u]^l = ∂_n^l u - û^l_n, and û^l_n = (±1)^l û^l along the outward normal,
level l adds

    ∫ -F^l_n v̂^l_n  +  ∫ [u]^l ( -Σ_α (-1)^(|α| - l) (∂F^l_n/∂(∂^α u)) ∂^α v + τ^l ∂_n^l v + (a^l - τ^l) v̂^l_n ).

The speed is a^l = ∂F^l_n/∂(∂_n^l u), and it is upwinded as above. With κ = ∂F^0_n/∂(∂_n^(m-1) u), the penalty is

    σ^l = (-1)^(m/2) γ κ C^(m - 1 - 2l)    for even m,
    σ^l = s |κ| C^(m - 1 - 2l)             for odd m, where that power is positive.

An equation of odd order also gets the even penalty of its terms of order m - 1. If a flux holds a time derivative of
a field, then the jump of that time derivative is tested in the same way.

Every term multiplies a jump, or the sum of the two fluxes on a face, and both vanish on the exact solution. So
nothing in this module can make the method inconsistent. It only decides whether the method is stable.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import Derivative
from rfpinn.methods.elements.forms.terms import LinearCombination, accumulate
from rfpinn.methods.elements.forms.weak_form import NormalDerivative, WeakForm
from rfpinn.physics.pairing import spatial_part

_EXTRA_UPWINDING = 0.05
"""This fraction of the largest speed is added to |β| for a transported field. Without it, nothing would determine the
trace on a face that lies along a streamline, or where the flow parts."""

_STABILISATION_FLOOR = 1e-14
"""|β| is at least this fraction of the largest stabilisation.
That determines the trace where all coefficients vanish."""

_STANDING_WAVE_SPEED = _STABILISATION_FLOOR**0.5
"""A characteristic that is slower than this fraction of the fastest one does not count as entering the element."""

_POSITIVE_FLOOR = 1e-100
"""This stands in for the largest speed or stabilisation if all are zero, so that the floors above stay positive."""

Trace: TypeAlias = tuple[int, int]
"""A pair (field, level) names a trace, and also the normal flux of that field's equation, which the trace tests."""


def normal_partials(partials: LinearCombination, normals: Array) -> dict[NormalDerivative, Array]:
    """Return the partials with respect to the normal derivatives: ∂r/∂(∂_n^k u) = Σ_(|α| = k) n^α ∂r/∂(∂^α u)."""
    dim = normals.shape[1]
    by_variable: dict[NormalDerivative, Array] = {}
    for (field, derivative), partial in partials.items():
        spatial = spatial_part(derivative, dim)
        variable = NormalDerivative(field, len(derivative) - len(spatial), len(spatial))
        accumulate(by_variable, variable, partial * normals[:, spatial].prod(axis=1))
    return by_variable


class FaceTestOperators:
    """FaceTestOperators hold the test operators at the points of some faces, or of a part of the boundary.

    `flux_partials` has the partials of the form's `flux_components`, and `first_order_coefficients` the values of the
    form's program of that name. `normals` has shape (points, axes); C and γ have shape (points,).
    The penalties of some fields count `added_diffusivities` too; see `degenerate_diffusion`.
    """

    def __init__(
        self,
        form: WeakForm,
        flux_partials: Sequence[LinearCombination],
        first_order_coefficients: Sequence[Any],
        normals: Array,
        trace_inverse_constant: Array,
        margin: Array,
        added_diffusivities: Mapping[int, Array],
    ) -> None:
        self.form = form
        self.normals = normals
        self._zeros = np.zeros(len(normals))
        self._lengths = np.linalg.norm(normals * form.structure.region.reference_lengths[: form.dim], axis=1)
        """These are the reference lengths along the normals. Speeds along different axes are compared in them."""
        self._first_order = dict(
            zip(form.fluxes.first_order_coefficients, first_order_coefficients, strict=True)
        )
        """The coefficients b and M are stored under (equation, field, derivative)."""

        self.normal_flux_partials: dict[Trace, dict[NormalDerivative, Array]] = {
            trace: {} for trace in form.trace_blocks
        }
        """Each normal flux F^l_n has these partials with respect to the normal derivatives."""
        self.jump_tests: dict[NormalDerivative, LinearCombination] = {
            variable: {} for variable in form.essential_variables
        }
        """The jump of each essential variable is tested with this operator on the element's test functions v."""
        for (equation, level, axis), partials in zip(form.flux_rows, flux_partials, strict=True):
            self._add_normal_flux(equation, level, axis, partials)
            self._add_adjoint_flux(equation, level, axis, partials)

        self._speeds = self._speeds_in_fluxes()
        """The normal speeds β are stored under (trace of the equation, essential variable)."""
        self._add_advection()

        self._stabilisation = {pair: speed / 2 for pair, speed in self._speeds.items()}
        """The stabilisation τ is stored under the same keys. It starts as β / 2, and gains σ and |β| / 2."""
        for trace in form.trace_blocks:
            self._add_penalty(trace, trace_inverse_constant, margin)
        for field, diffusivity in added_diffusivities.items():
            accumulate(
                self._stabilisation, _coupling(field, field), margin * trace_inverse_constant * diffusivity
            )
        self.inflow_projection = self._add_upwinding()
        """This projects the transported fields onto the characteristics that enter the element.
        Its shape is (points, transported fields, transported fields)."""

        for ((equation, level), variable), stabilisation in self._stabilisation.items():
            for derivative, factor in self.normal_derivative(level).items():
                accumulate(self.jump_tests[variable], (equation, derivative), stabilisation * factor)

    def face_tests(self) -> list[LinearCombination]:
        """Return a test operator for each of the form's `face_residuals`: the flux components, and then the jumps."""
        form = self.form
        tests: list[LinearCombination] = []
        for equation, level, axis in form.flux_rows:
            block = form.trace_blocks.get((equation, level))
            tests.append({} if block is None else {(block, ()): -self.normals[:, axis]})

        normal_sign = self.normals.sum(axis=1)
        for variable in form.essential_variables:
            test = dict(self.jump_tests[variable])
            for trace, block in form.trace_blocks.items():
                if (trace, variable) in self._stabilisation:
                    _, level = trace
                    speed_in_flux = self.normal_flux_partials[trace].get(variable, 0.0)
                    test[block, ()] = (
                        speed_in_flux - self._stabilisation[trace, variable]
                    ) * normal_sign**level
            tests.append(test)
        return tests

    def normal_derivative(self, order: int) -> dict[Derivative, Any]:
        """Return the coefficients of Σ_a n_a^order ∂_a^order. It is ∂_n^order up to order one, or if n is an axis."""
        if not order:
            return {(): 1.0}
        return {(axis,) * order: self.normals[:, axis] ** order for axis in range(self.form.dim)}

    def _add_normal_flux(self, equation: int, level: int, axis: int, partials: LinearCombination) -> None:
        """Add one flux component's share to the partials of F^l_n = Σ_a n_a^(l+1) F^l_a."""
        if (equation, level) not in self.normal_flux_partials:
            return
        normal_power = self.normals[:, axis] ** (level + 1)
        for variable, partial in normal_partials(partials, self.normals).items():
            accumulate(self.normal_flux_partials[equation, level], variable, partial * normal_power)

    def _add_adjoint_flux(self, equation: int, level: int, axis: int, partials: LinearCombination) -> None:
        """Add one flux component's share to the adjoint flux of v, which tests the jumps at the same level."""
        normal_power = self.normals[:, axis] ** (level + 1)
        for (field, derivative), partial in partials.items():
            spatial = spatial_part(derivative, self.form.dim)
            test = self.jump_tests.get(NormalDerivative(field, len(derivative) - len(spatial), level))
            if test is None:
                continue
            if level == 0 and len(spatial) == 1:
                # The adjoint of ∂_a (A ∂_c u) is ∂_c (A ∂_a v), so the two axes swap.
                accumulate(test, (equation, (axis,)), partial * self.normals[:, spatial[0]])
            else:
                sign = -((-1) ** (len(spatial) - level))
                accumulate(test, (equation, spatial), sign * partial * normal_power)

    def _speeds_in_fluxes(self) -> dict[tuple[Trace, NormalDerivative], Array]:
        """Return a^l = ∂F^l_n/∂(∂_n^l u), which acts at level l as an advection speed acts at level 0."""
        return {
            ((equation, level), variable): partial
            for (equation, level), partials in self.normal_flux_partials.items()
            for variable, partial in partials.items()
            if variable in self.jump_tests and variable.normal_order == level
        }

    def _add_advection(self) -> None:
        """Test each jump with -(b·n) v, and add b·n to the speeds."""
        for (equation, field, derivative), velocity in self._first_order.items():
            axis = derivative[0]
            variable = NormalDerivative(field, len(derivative) - 1, 0)
            if axis < self.form.dim and variable in self.jump_tests:
                normal_speed = velocity * self.normals[:, axis]
                accumulate(self.jump_tests[variable], (equation, ()), -normal_speed)
                if (equation, 0) in self.form.trace_blocks:
                    accumulate(self._speeds, ((equation, 0), variable), normal_speed)

    def _add_penalty(self, trace: Trace, trace_inverse_constant: Array, margin: Array) -> None:
        """Add σ^l, which by the trace inequality outweighs the flux terms."""
        equation, level = trace
        order = self.form.fluxes.orders[equation]
        even_order = order - order % 2
        for (field, time_order, normal_order), partial in self.normal_flux_partials[equation, 0].items():
            variable = NormalDerivative(field, time_order, level)
            power = normal_order - 2 * level
            if variable not in self.jump_tests or power <= 0:
                continue
            if normal_order + 1 == even_order:
                penalty = (-1) ** (even_order // 2) * partial * margin * trace_inverse_constant**power
            elif normal_order + 1 == order and field == equation:
                # An odd order is stable without a penalty, but is better behaved with one.
                penalty = self._equation_sign(equation) * np.abs(partial) * trace_inverse_constant**power
            else:
                continue
            accumulate(self._stabilisation, (trace, variable), penalty)

    def _add_upwinding(self) -> Array:
        """Add |β| / 2 to the stabilisation, and return the projection onto the entering characteristics."""
        transported = self.form.transported
        system = self._hyperbolic_system()
        inflow = np.zeros((len(self.normals), len(transported), len(transported)))
        for field, level in self.form.trace_blocks:
            if level == 0 and field in system:
                continue
            enters = self._upwind_alone(field, level)
            if field in transported:
                position = transported.index(field)
                inflow[:, position, position] = enters
        if not system:
            return inflow
        positions = [system.index(field) for field in transported]
        return self._upwind_characteristics(system)[:, positions][:, :, positions]

    def _hyperbolic_system(self) -> list[int]:
        """Return the fields that are upwinded together along their characteristics, if there are any."""
        form = self.form
        fields = [
            field
            for field, level in form.trace_blocks
            if level == 0 and form.structure.time_orders[field] == 1
        ]
        is_coupled = any(
            _coupling(equation, field) in self._speeds
            for equation in fields
            for field in fields
            if equation != field
        )
        return fields if form.transported and is_coupled else []

    def _upwind_alone(self, field: int, level: int) -> Array:
        """Add s |β| / 2 for one trace's own speed. Return whether the flow enters the element at each point."""
        pair = _coupling(field, field, level)
        speed = self._speeds.get(pair, self._zeros)
        sign = self._equation_sign(field)
        absolute_speed = np.abs(speed)
        if field in self.form.transported:
            absolute_speed = absolute_speed + _EXTRA_UPWINDING * self._largest_speed(field)
        largest_stabilisation = self._largest(self._stabilisation.get(pair, absolute_speed))
        absolute_speed = np.maximum(absolute_speed, _STABILISATION_FLOOR * largest_stabilisation)
        accumulate(self._stabilisation, pair, sign * absolute_speed / 2)
        return sign * speed < 0

    def _upwind_characteristics(self, system: list[int]) -> Array:
        """Add M |M^-1 β| / 2 for the system M ∂_t u + β ∂_n u. Return the projection onto its entering waves.

        With M^-1 β = V Λ V^-1, the absolute value is V |Λ| V^-1, and the projection is V (Λ < 0) V^-1.
        """
        mass = np.array(
            [[self._time_coefficient(equation, field, 1) for field in system] for equation in system]
        )
        speeds = np.array(
            [
                [self._speeds.get(_coupling(equation, field), self._zeros) for field in system]
                for equation in system
            ]
        )
        mass = mass.transpose(2, 0, 1)
        eigenvalues, eigenvectors = np.linalg.eig(np.linalg.solve(mass, speeds.transpose(2, 0, 1)))
        left_eigenvectors = np.linalg.inv(eigenvectors)
        fastest = np.abs(eigenvalues).max(axis=1, keepdims=True)

        magnitudes = np.abs(eigenvalues) + _EXTRA_UPWINDING * self._largest(fastest[:, 0])[:, None]
        absolute_speeds = (mass @ (eigenvectors * magnitudes[:, None]) @ left_eigenvectors).real
        for row, equation in enumerate(system):
            for column, field in enumerate(system):
                accumulate(
                    self._stabilisation, _coupling(equation, field), absolute_speeds[:, row, column] / 2
                )

        enters = eigenvalues.real < -_STANDING_WAVE_SPEED * fastest
        return ((eigenvectors * enters[:, None]) @ left_eigenvectors).real

    def _largest(self, speeds: Array) -> Array:
        """Return the largest magnitude of some normal speeds, in the unit of each point's normal; shape (points,)."""
        rates = np.divide(np.abs(speeds), self._lengths, out=self._zeros.copy(), where=self._lengths > 0)
        return np.maximum(rates.max(initial=0) * self._lengths, _POSITIVE_FLOOR)

    def _largest_speed(self, field: int) -> Array:
        """Return the largest Σ_a |b_a| over all points, in the unit of each point's normal.

        Everything may still be at rest, so it is at least |M| times the speed that crosses the domain in the time span.
        """
        lengths = self.form.structure.region.reference_lengths
        rates = [
            np.abs(self._first_order.get((field, field, (axis,)), 0.0)) / lengths[axis]
            for axis in range(self.form.dim)
        ]
        largest = np.max(sum(rates) + self._zeros, initial=0)
        crossing = np.abs(self._time_coefficient(field, field, 1)) / lengths[-1]
        return np.maximum(largest, crossing) * self._lengths

    def _time_coefficient(self, equation: int, field: int, time_order: int) -> Array:
        """Return the coefficient of a field's time derivative in an equation, with shape (points,)."""
        return self._first_order.get((equation, field, (self.form.dim,) * time_order), 0.0) + self._zeros

    def _equation_sign(self, equation: int) -> Array:
        """Return s: the sign of the highest time derivative's coefficient, or of the diffusivity where that is zero."""
        order = self.form.fluxes.orders[equation]
        highest = NormalDerivative(equation, 0, order - 1)
        diffusivity = (-1) ** (order // 2) * self.normal_flux_partials[equation, 0].get(highest, self._zeros)
        mass = self._time_coefficient(equation, equation, self.form.structure.time_orders[equation])
        leading = np.where(mass != 0, mass, diffusivity)
        return np.where(leading < 0, -1.0, 1.0)


def _coupling(equation: int, field: int, level: int = 0) -> tuple[Trace, NormalDerivative]:
    """Return the key of β and τ between an equation and a field at one level, without a time derivative."""
    return (equation, level), NormalDerivative(field, 0, level)
