"""This module assembles the element matrices of the Galerkin method.

Linearising a term Σ_i ∫ r_i(u) T_i v gives a bilinear form. Between a test block a and a trial block b its matrix is

    A_mn = Σ_(α,β) ∫ c_αβ ∂^α φ_m ∂^β φ_n,        c_αβ = s_b Σ_i T_i,(a,α) ∂r_i/∂(∂^β u_b),

where T_i,(a,α) is a coefficient of the test operator, and s_b is the trial block's scale. The partials with respect to
the k-th time derivative go into a separate matrix for each k: the stiffness matrix for k = 0, the mass matrix for
k = 1, and so on.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import Derivative
from rfpinn.methods.elements.forms.terms import LinearCombination, accumulate
from rfpinn.methods.elements.space.dof_map import DofMap
from rfpinn.methods.elements.space.quadrature_basis import BatchPoints, QuadratureBasis

_Coefficients: TypeAlias = dict[tuple[Derivative, Derivative], Any]
"""Each pair (α, β) of a test and a trial derivative maps to c_αβ, a number or a value at each point."""


def weighted_table(
    basis: QuadratureBasis, points: BatchPoints, count: int, weights: dict[Derivative, Array]
) -> Array:
    """Return Σ_α w_α ∂^α φ_m at a batch's points for the first `count` functions; shape (elements, count, points)."""
    total = None
    for derivative, weight in weights.items():
        table, chain_rule_factors = basis.table(points, derivative)
        weight = weight.reshape(points.shape[0], -1)
        if chain_rule_factors is not None:
            weight = weight * chain_rule_factors
        addend = table[..., :count, :] * weight[:, None]
        if total is None:
            total = addend
        else:
            total += addend
    assert total is not None
    return total


class BilinearForm:
    """A BilinearForm is one linearised term, given by a test operator and the partials of each of its residuals."""

    def __init__(
        self,
        dof_map: DofMap,
        basis: QuadratureBasis,
        tests: Sequence[LinearCombination],
        partials: Sequence[LinearCombination],
    ) -> None:
        self._dof_map = dof_map
        self._basis = basis
        self._points_in_batch = {points.batch_index: points for points in basis.batches}
        self.coefficients: dict[tuple[int, int, int], _Coefficients] = defaultdict(dict)
        """The coefficients c_αβ are stored under (time order, test block, trial block)."""
        for test, residual_partials in zip(tests, partials, strict=True):
            for (trial_block, derivative), partial in residual_partials.items():
                time_order = derivative.count(dof_map.dim)
                trial_derivative = derivative[: len(derivative) - time_order]
                scaled_partial = partial * dof_map.blocks[trial_block].scale
                for (test_block, test_derivative), factor in test.items():
                    coefficients = self.coefficients[time_order, test_block, trial_block]
                    accumulate(coefficients, (test_derivative, trial_derivative), factor * scaled_partial)

    def add_to(self, batch_index: int, matrices: dict[int, Array]) -> None:
        """Add this form to a batch's element matrices, which are given for each time order."""
        points = self._points_in_batch.get(batch_index)
        if points is None:
            return
        columns = self._dof_map.columns[batch_index]
        for (time_order, test_block, trial_block), coefficients in self.coefficients.items():
            integrals = self._integrals(points, test_block, trial_block, coefficients)
            matrices[time_order][points.members, columns[test_block], columns[trial_block]] += integrals

    def _integrals(
        self, points: BatchPoints, test_block: int, trial_block: int, coefficients: _Coefficients
    ) -> Array:
        """Return the matrix between two blocks, with shape (elements, test functions, trial functions)."""
        columns = self._dof_map.columns[points.batch_index]
        test_count = columns[test_block].stop - columns[test_block].start
        trial_count = columns[trial_block].stop - columns[trial_block].start
        test_is_trace = self._dof_map.blocks[test_block].trace_basis is not None
        trial_is_trace = self._dof_map.blocks[trial_block].trace_basis is not None
        # A trace is never differentiated in space, so its half of each pair of derivatives is empty.
        if test_is_trace and trial_is_trace:
            return self._trace_by_trace(points, coefficients[(), ()])
        if test_is_trace:
            by_trial = {trial: coefficient for (_, trial), coefficient in coefficients.items()}
            return self._trace_by_field(points, trial_count, by_trial)
        if trial_is_trace:
            by_test = {test: coefficient for (test, _), coefficient in coefficients.items()}
            return self._trace_by_field(points, test_count, by_test).swapaxes(1, 2)
        return self._field_by_field(points, test_count, trial_count, coefficients)

    def _trace_by_trace(self, points: BatchPoints, coefficient: Any) -> Array:
        """Return ∫ c ψ_m ψ_n. It is block diagonal, since the traces of different faces do not overlap."""
        traces = points.trace_table
        assert traces is not None
        elements, slots, functions, _ = traces.shape
        weighted = traces * self._times_weights(points, coefficient).reshape(elements, slots, 1, -1)
        matrices = np.zeros((elements, slots, functions, slots, functions))
        diagonal_blocks = np.einsum("esisj->esij", matrices)
        diagonal_blocks[:] = weighted @ traces.swapaxes(2, 3)
        return matrices.reshape(elements, slots * functions, -1)

    def _trace_by_field(self, points: BatchPoints, count: int, coefficients: dict[Derivative, Any]) -> Array:
        """Return Σ_α ∫ c_α ψ_m ∂^α φ_n, with shape (elements, slots · trace functions, count)."""
        assert points.trace_table is not None
        elements, slots, _ = points.shape
        table = self._weighted_table(points, count, coefficients)
        by_slot = points.trace_table @ table.reshape(elements, count, slots, -1).transpose(0, 2, 3, 1)
        return by_slot.reshape(elements, -1, count)

    def _field_by_field(
        self, points: BatchPoints, test_count: int, trial_count: int, coefficients: _Coefficients
    ) -> Array:
        """Return Σ_(α,β) ∫ c_αβ ∂^α φ_m ∂^β φ_n, with shape (elements, test_count, trial_count)."""
        space = self._basis.space
        addends = []
        remaining = {}
        for (test, trial), coefficient in coefficients.items():
            # The basis is orthonormal, so ∫_K c φ_m ∂^β φ_n needs no quadrature if c is constant on each element.
            constant = (
                _elementwise_constant(points, coefficient) if self._basis.is_interior and not test else None
            )
            if constant is None:
                remaining[test, trial] = coefficient
            else:
                matrix, factors = space.derivative_integrals(space.batches[points.batch_index], trial)
                addends.append(matrix[..., :test_count, :trial_count] * (constant * factors))
        addends += self._by_quadrature(points, test_count, trial_count, remaining)
        total = addends[0]
        for addend in addends[1:]:
            total += addend
        return total

    def _by_quadrature(
        self, points: BatchPoints, test_count: int, trial_count: int, coefficients: _Coefficients
    ) -> list[Array]:
        """Return matrices that sum to the integrals. One product serves all pairs that share their lower derivative."""
        groups: dict[tuple[bool, Derivative], dict[Derivative, Any]] = defaultdict(dict)
        for (test, trial), coefficient in coefficients.items():
            if len(trial) < len(test):
                groups[True, trial][test] = coefficient
            else:
                groups[False, test][trial] = coefficient

        matrices = []
        for (shares_trial, shared_derivative), others in groups.items():
            shared_count = trial_count if shares_trial else test_count
            other_count = test_count if shares_trial else trial_count
            table, chain_rule_factors = self._basis.table(points, shared_derivative)
            shared_table = table[..., :shared_count, :].swapaxes(-1, -2)
            matrix = self._weighted_table(points, other_count, others) @ shared_table
            if chain_rule_factors is not None and shared_derivative:
                matrix *= chain_rule_factors[:, None]
            matrices.append(matrix if shares_trial else matrix.swapaxes(1, 2))
        return matrices

    def _times_weights(self, points: BatchPoints, coefficient: Any) -> Array:
        """Return a coefficient times the quadrature weights at a batch's points; shape (elements, points)."""
        values = coefficient[points.rows] if np.ndim(coefficient) else coefficient
        return (values * self._basis.nodes.weights[points.rows]).reshape(points.shape[0], -1)

    def _weighted_table(self, points: BatchPoints, count: int, coefficients: dict[Derivative, Any]) -> Array:
        weights = {
            derivative: self._times_weights(points, coefficient)
            for derivative, coefficient in coefficients.items()
        }
        return weighted_table(self._basis, points, count, weights)


def _elementwise_constant(points: BatchPoints, coefficient: Any) -> Any:
    """Return the coefficient as a number or with shape (elements, 1, 1), or None if it varies within an element."""
    if not np.ndim(coefficient):
        return coefficient
    values = coefficient[points.rows].reshape(points.shape[0], -1)
    return values[:, :1, None] if (values == values[:, :1]).all() else None
