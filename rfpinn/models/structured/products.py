"""A sum of products is a function of low rank, in the canonical (CP) tensor format:

    u(x) = Σ_r Π_i f_ir,    f_ir = Σ_k c_irk p_k(x_i).

The index r runs over the products, whose number is the rank. The index i runs over the coordinates, and the
p_k are the orthonormal axis polynomials. The number of coefficients is linear in the dimension.

Time either has a factor of its own, like any coordinate, or enters every factor:

    f_ir = Σ_k Σ_l c_irkl p_k(x_i) p_l(t).

The second form suits diffusion, which keeps a product of such factors a single product. With a separate factor
for time, the same solution would need many products.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import LAPLACIAN, Derivative
from rfpinn.models.structured.axis_polynomials import (
    MAX_DEGREE,
    AxisTable,
    SplitOperator,
    leave_one_out_products,
)


@dataclass(frozen=True)
class ProductSum:
    """A ProductSum is a sum of products, each of which has one polynomial factor for every coordinate."""

    coefficients: Array
    """The coefficients c_irkl have shape (factors, rank, degrees along the factor's axis, degrees in time).
    If the factors do not depend on time, the last axis has length one."""
    is_free: Array
    """This mask has the same shape, and marks the coefficients that are fitted."""

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    @property
    def degree(self) -> int:
        """Return the highest degree along any axis, time included."""
        return max(self.coefficients.shape[2:]) - 1

    @property
    def parameters(self) -> Array:
        """Return the free coefficients as a flat array."""
        return self.coefficients[self.is_free]

    def with_parameters(self, parameters: Array) -> ProductSum:
        coefficients = self.coefficients.copy()
        coefficients[self.is_free] = parameters
        return ProductSum(coefficients, self.is_free)

    def subset(self, kept: Array) -> ProductSum | None:
        """Keep the parameters that a mask selects, and set all other coefficients to zero.

        A product in which a whole factor is zero is dropped. If no product remains, the result is None.
        """
        is_free = self.is_free.copy()
        is_free[self.is_free] = kept
        coefficients = self.coefficients * is_free
        is_nonzero_product = coefficients.any(axis=(2, 3)).all(axis=0)
        if not is_nonzero_product.any():
            return None
        _, _, degrees, time_degrees = np.nonzero(is_free[:, is_nonzero_product])
        used = np.s_[:, is_nonzero_product, : degrees.max() + 1, : time_degrees.max() + 1]
        return ProductSum(coefficients[used], is_free[used])

    def with_higher_degrees(self, extra_degrees: int, extra_time_degrees: int) -> ProductSum:
        """Return the same function with more free coefficients, which start at zero.

        A coefficient becomes free if its degrees exceed those of a free one of its factor by at most `extra_degrees`
        along the factor's axis, or by at most `extra_time_degrees` in time, or by at most half of each in both.
        No degree exceeds `MAX_DEGREE`.
        """
        degree_counts = np.minimum(
            np.add(self.is_free.shape[2:], [extra_degrees, extra_time_degrees]), MAX_DEGREE + 1
        )
        padded = self._padded(*degree_counts)

        # A coefficient is covered if its factor has a free one whose degrees are both at least as high.
        descending = np.flip(padded.is_free, (2, 3))
        descending = np.logical_or.accumulate(descending, axis=2)
        descending = np.logical_or.accumulate(descending, axis=3)
        is_covered = np.flip(descending, (2, 3))

        degrees, time_degrees = np.indices(degree_counts.tolist())
        shifted_masks = [
            is_covered[:, :, np.maximum(degrees - shift, 0), np.maximum(time_degrees - time_shift, 0)]
            for shift, time_shift in (
                (extra_degrees, 0),
                (extra_degrees // 2, extra_time_degrees // 2),
                (0, extra_time_degrees),
            )
        ]
        return ProductSum(padded.coefficients, is_free=np.any(shifted_masks, axis=0))

    def __add__(self, other: ProductSum) -> ProductSum:
        """Return the sum of both functions, whose rank is the sum of their ranks."""
        degree_counts = np.maximum(self.is_free.shape[2:], other.is_free.shape[2:])
        left = self._padded(*degree_counts)
        right = other._padded(*degree_counts)
        return ProductSum(
            coefficients=np.hstack([left.coefficients, right.coefficients]),
            is_free=np.hstack([left.is_free, right.is_free]),
        )

    def _padded(self, degree_count: int, time_degree_count: int) -> ProductSum:
        """Extend the last two axes to the given lengths, with zero coefficients that are not free."""
        _, _, old_count, old_time_count = self.is_free.shape
        padding = [(0, 0), (0, 0), (0, degree_count - old_count), (0, time_degree_count - old_time_count)]
        return ProductSum(np.pad(self.coefficients, padding), np.pad(self.is_free, padding))

    def values(self, table: AxisTable, derivatives: Sequence[Derivative]) -> list[Array]:
        """Return each derivative at the table's points, with shape (points,)."""
        evaluator = _ProductEvaluator(self, table)
        return [evaluator.derivative(derivative) for derivative in derivatives]

    def jacobian(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> Array:
        """Differentiate L u = Σ_α w_α ∂^α u with respect to the parameters; the shape is (parameters, points).

        `weights` maps each derivative α to w_α, of shape (points,). If the factors depend on time, the only
        derivative in time that L may contain is u_t.

        The row of the coefficient c_irkl is L(φ O), where φ = p_k(x_i) p_l(t), and O is the product of the
        other factors of product r. Let D be the part of L that consists of derivatives along a single axis,
        time included. D acts on one factor at a time, so

            L(φ O) = (w_0 O + D O) φ + O D φ + the mixed derivatives of φ O.
        """
        operator = SplitOperator(table, weights)
        factors = _factor_values(self, table)
        time_weight = weights.get((len(factors),), 0.0)
        operator_on_factors = self._apply_to_factors(operator, time_weight, factors)
        others, operator_on_others = _leave_one_out_product_rule(factors, operator_on_factors)
        operator_on_others += operator.value_weight * others

        # From here on, arrays have one row for each parameter. The factor p_l(t) is applied last.
        axes, products, degrees, time_degrees = np.nonzero(self.is_free)
        polynomials = table.polynomials(0, self.degree)[axes, degrees]
        others = others[axes, products]
        rows = operator_on_others[axes, products] * polynomials
        if operator.pure_weights:
            rows += others * operator.apply_pure_derivatives(self.degree)[axes, degrees]

        for derivative, weight in operator.mixed_weights.items():
            differentiated_factors = factors.copy()
            differentiated_polynomials = polynomials.copy()
            for axis in set(derivative):
                order = derivative.count(axis)
                on_axis = axes == axis
                differentiated_factors[axis] = _factor_values(self, table, order)[axis]
                differentiated_polynomials[on_axis] = table.polynomials(order, self.degree)[
                    axis, degrees[on_axis]
                ]
            weighted_others = weight * leave_one_out_products(differentiated_factors)
            rows += weighted_others[axes, products] * differentiated_polynomials

        if _factors_depend_on_time(self, table):
            rows *= table.polynomials(0, self.degree)[-1, time_degrees]
            weighted_rates = time_weight * table.polynomials(1, self.degree)[-1]
            rows += others * polynomials * weighted_rates[time_degrees]
        return rows

    def _apply_to_factors(self, operator: SplitOperator, time_weight: Array | float, factors: Array) -> Array:
        """Return D f for every factor f, with the D of `jacobian`. `time_weight` is the weight of u_t."""
        table = operator.table
        if _factors_depend_on_time(self, table):
            result = time_weight * _factor_values(self, table, time_order=1)
        else:
            result = np.zeros_like(factors)
        for order, weights in operator.pure_weights.items():
            factor_weights = weights[: len(factors)]
            if factor_weights.any():
                result += factor_weights[:, None] * _factor_values(self, table, order)
        return result


def _factors_depend_on_time(part: ProductSum, table: AxisTable) -> bool:
    """Return whether time enters every factor, which shows in there being fewer factors than axes."""
    return len(part.coefficients) < len(table.basis.lo)


def _factor_values(part: ProductSum, table: AxisTable, order: int = 0, time_order: int = 0) -> Array:
    """Differentiate every factor along its own axis and in time; the shape is (factors, rank, points)."""
    factor_count, rank, degree_count, time_count = part.coefficients.shape
    polynomials = table.polynomials(order, part.degree)[:factor_count, :degree_count]
    coefficients = part.coefficients.swapaxes(2, 3).reshape(factor_count, rank * time_count, degree_count)
    values = coefficients @ polynomials
    if not _factors_depend_on_time(part, table):
        return values
    time_polynomials = table.polynomials(time_order, part.degree)[-1, :time_count]
    return np.einsum("arlp,lp->arp", values.reshape(factor_count, rank, time_count, -1), time_polynomials)


class _ProductEvaluator:
    """A _ProductEvaluator differentiates a ProductSum at fixed points, and shares work between derivatives."""

    def __init__(self, part: ProductSum, table: AxisTable) -> None:
        self._part = part
        self._table = table
        self._factor_count = len(part.coefficients)
        self._factor_cache: dict[tuple[int, int], Array] = {}
        self._sum_cache: dict[tuple[int, int], Array] = {}

    def derivative(self, derivative: Derivative) -> Array:
        # If the factors depend on time, time is the axis after theirs. Otherwise no axis has this number.
        time_axis = self._factor_count
        if not derivative:
            return self._factors(0).prod(axis=0).sum(axis=0)
        if derivative == LAPLACIAN:
            return self._with_one_factor_differentiated(2)[: self._table.basis.space_dim].sum(axis=0)
        if derivative == (time_axis,):
            return self._with_one_factor_differentiated(0, time_order=1).sum(axis=0)
        if derivative[0] == derivative[-1] < time_axis:
            return self._with_one_factor_differentiated(len(derivative))[derivative[0]]
        return self._general_derivative(derivative)

    def _factors(self, order: int, time_order: int = 0) -> Array:
        if (order, time_order) not in self._factor_cache:
            self._factor_cache[order, time_order] = _factor_values(self._part, self._table, order, time_order)
        return self._factor_cache[order, time_order]

    @cached_property
    def _other_factors(self) -> Array:
        return leave_one_out_products(self._factors(0))

    def _with_one_factor_differentiated(self, order: int, time_order: int = 0) -> Array:
        """Return Σ_r (∂f_ir) Π_(j≠i) f_jr for each factor i, with shape (factors, points)."""
        if (order, time_order) not in self._sum_cache:
            sums = np.einsum("arp,arp->ap", self._other_factors, self._factors(order, time_order))
            self._sum_cache[order, time_order] = sums
        return self._sum_cache[order, time_order]

    def _general_derivative(self, derivative: Derivative) -> Array:
        """Return a mixed derivative, or one of higher order in time.

        Each spatial derivative acts on its own factor. For n derivatives in time, the factors' Taylor series
        in time are multiplied up to order n, and the last coefficient is multiplied by n!.
        """
        time_order = derivative.count(self._factor_count)
        taylor_orders = range(time_order + 1)
        product_series = [1.0] + [0.0] * time_order
        for axis in range(self._factor_count):
            order = derivative.count(axis)
            factor_series = [self._factors(order, k)[axis] / math.factorial(k) for k in taylor_orders]
            product_series = [
                sum(product_series[k] * factor_series[n - k] for k in range(n + 1)) for n in taylor_orders
            ]
        return math.factorial(time_order) * np.sum(product_series[-1], axis=0)


def _leave_one_out_product_rule(factors: Array, variations: Array) -> tuple[Array, Array]:
    """Return O_i = Π_(j≠i) f_j and its variation Σ_(j≠i) δf_j Π_(m≠i,j) f_m, for each i along the first axis.

    `variations` holds the δf_j. A forward pass accumulates the factors before i, and a backward pass those
    after it, so the cost is linear in the number of factors.
    """
    products = np.ones_like(factors)
    product_variations = np.zeros_like(factors)
    for i in range(1, len(factors)):
        product_variations[i] = (
            product_variations[i - 1] * factors[i - 1] + products[i - 1] * variations[i - 1]
        )
        products[i] = products[i - 1] * factors[i - 1]

    suffix = factors[-1]
    suffix_variation = variations[-1]
    for i in range(len(factors) - 2, -1, -1):
        product_variations[i] = product_variations[i] * suffix + products[i] * suffix_variation
        products[i] *= suffix
        suffix_variation = suffix_variation * factors[i] + suffix * variations[i]
        suffix = suffix * factors[i]
    return products, product_variations
