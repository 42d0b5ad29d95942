"""A sum of products of one factor for each coordinate.

The factors may each depend on time too. Diffusion then keeps a product a product, where it would otherwise need many.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import LAPLACIAN, Derivative
from rfpinn.models.structured.axes import HIGHEST_DEGREE, AxisForm, AxisTable, all_but_one


@dataclass(frozen=True)
class ProductSum:
    coefficients: Array
    """By factor, product, degree along the factor's own axis, and degree in time."""
    is_free: Array
    """Which of them are parameters."""

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    @property
    def degree(self) -> int:
        return max(self.coefficients.shape[2:]) - 1

    @property
    def parameters(self) -> Array:
        return self.coefficients[self.is_free]

    def with_parameters(self, parameters: Array) -> ProductSum:
        coefficients = self.coefficients.copy()
        coefficients[self.is_free] = parameters
        return ProductSum(coefficients, self.is_free)

    def keeping(self, kept: Array) -> ProductSum | None:
        """Some of its parameters. A product that has lost a whole factor is dropped."""
        is_free = self.is_free.copy()
        is_free[self.is_free] = kept
        coefficients = self.coefficients * is_free
        is_whole = coefficients.any(axis=(2, 3)).all(axis=0)
        if not is_whole.any():
            return None
        _, _, degrees, in_time = np.nonzero(is_free[:, is_whole])
        used = np.s_[:, is_whole, : degrees.max() + 1, : in_time.max() + 1]
        return ProductSum(coefficients[used], is_free[used])

    def _padded(self, degrees: int, in_time: int) -> ProductSum:
        widths = [(0, 0), (0, 0), (0, degrees - self.is_free.shape[2]), (0, in_time - self.is_free.shape[3])]
        return ProductSum(np.pad(self.coefficients, widths), np.pad(self.is_free, widths))

    def widened(self, reach: int, in_time: int) -> ProductSum:
        """The same function, in which all coefficients up to so many degrees above a free one are free too."""
        counts = np.minimum(np.add(self.is_free.shape[2:], [reach, in_time]), HIGHEST_DEGREE + 1)
        wider = self._padded(*counts)
        below = np.flip(wider.is_free, (2, 3))
        below = np.flip(np.logical_or.accumulate(np.logical_or.accumulate(below, 2), 3), (2, 3))
        degrees, times = np.indices(counts.tolist())
        steps = (reach, 0), (reach // 2, in_time // 2), (0, in_time)
        is_free = [
            below[:, :, np.maximum(degrees - up, 0), np.maximum(times - later, 0)] for up, later in steps
        ]
        return ProductSum(wider.coefficients, np.any(is_free, axis=0))

    def __add__(self, other: ProductSum) -> ProductSum:
        both = [
            each._padded(*np.maximum(self.is_free.shape[2:], other.is_free.shape[2:]))
            for each in (self, other)
        ]
        return ProductSum(
            np.hstack([each.coefficients for each in both]), np.hstack([each.is_free for each in both])
        )

    def _holds_time(self, table: AxisTable) -> bool:
        return len(self.coefficients) < len(table.basis.lo)

    def _factors(self, table: AxisTable, order: int, in_time: int = 0) -> Array:
        """Of shape (factors, products, points)."""
        count, rank, degrees, times = self.coefficients.shape
        along = table.of(order, self.degree)[:count, :degrees]
        values = self.coefficients.swapaxes(2, 3).reshape(count, rank * times, degrees) @ along
        if not self._holds_time(table):
            return values
        return np.einsum(
            "arlp,lp->arp", values.reshape(count, rank, times, -1), table.of(in_time, self.degree)[-1, :times]
        )

    def values(self, table: AxisTable, derivatives: Sequence[Derivative]) -> list[Array]:
        count = len(self.coefficients)
        factors = cache(lambda order, in_time=0: self._factors(table, order, in_time))
        others = cache(lambda: all_but_one(factors(0)))
        by_axis = cache(lambda order, in_time=0: np.einsum("arp,arp->ap", others(), factors(order, in_time)))

        def value(derivative: Derivative) -> Array:
            if not derivative:
                return factors(0).prod(axis=0).sum(axis=0)
            if derivative == LAPLACIAN:
                return by_axis(2)[: table.basis.space_dim].sum(axis=0)
            if derivative == (count,):
                return by_axis(0, 1).sum(axis=0)
            if derivative[0] == derivative[-1] < count:
                return by_axis(len(derivative))[derivative[0]]
            in_time = derivative.count(count)
            series = [1.0] + [0.0] * in_time  # Taylor's in time, of the product so far
            for axis in range(count):
                own = [
                    factors(derivative.count(axis), k)[axis] / math.factorial(k) for k in range(in_time + 1)
                ]
                series = [
                    sum(series[k] * own[total - k] for k in range(total + 1)) for total in range(in_time + 1)
                ]
            return math.factorial(in_time) * np.sum(series[-1], axis=0)

        return list(map(value, derivatives))

    def jacobian(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> Array:
        """Of the weighted sum of derivatives, by parameter and point. Factors that hold time allow only a plain rate."""
        form, count, plain = AxisForm(table, weights), len(self.coefficients), self._factors(table, 0)
        rate = weights.get((count,), 0.0)
        changes = rate * self._factors(table, 0, 1) if self._holds_time(table) else np.zeros_like(plain)
        for order, each in form.pure.items():
            if each[:count].any():
                changes += each[:count, None] * self._factors(table, order)
        others, rest = _by_product_rule(plain, changes)
        rest += form.value * others
        axes, products, degrees, times = np.nonzero(self.is_free)
        polynomials, others = table.of(0, self.degree)[axes, degrees], others[axes, products]
        columns = rest[axes, products] * polynomials
        if form.pure:
            columns += others * form.on_polynomials(self.degree)[axes, degrees]
        for derivative, weight in form.mixed.items():
            orders = np.bincount(derivative, minlength=count)
            factors, own = plain.copy(), polynomials.copy()
            for axis in set(derivative):
                factors[axis] = self._factors(table, orders[axis])[axis]
                own[axes == axis] = table.of(orders[axis], self.degree)[axis, degrees[axes == axis]]
            columns += (weight * all_but_one(factors))[axes, products] * own
        if self._holds_time(table):
            columns *= table.of(0, self.degree)[-1, times]
            columns += others * polynomials * (rate * table.of(1, self.degree)[-1])[times]
        return columns


def _by_product_rule(factors: Array, changes: Array) -> tuple[Array, Array]:
    """For each factor, the product of the others, and its change when each of those changes in turn."""
    values, slopes = np.ones_like(factors), np.zeros_like(factors)
    for index in range(1, len(factors)):
        slopes[index] = slopes[index - 1] * factors[index - 1] + values[index - 1] * changes[index - 1]
        values[index] = values[index - 1] * factors[index - 1]
    after, slope = factors[-1], changes[-1]
    for index in range(len(factors) - 2, -1, -1):
        slopes[index] = slopes[index] * after + values[index] * slope
        values[index] *= after
        after, slope = after * factors[index], slope * factors[index] + after * changes[index]
    return values, slopes
