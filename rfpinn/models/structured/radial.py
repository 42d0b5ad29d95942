"""A polynomial in time and in the squared distance from the middle of the region."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import hermite_e

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative, pure_derivatives
from rfpinn.models.structured.axes import HIGHEST_DEGREE, AxisPolynomials, AxisTable


@dataclass(frozen=True)
class RadialSum:
    """In many dimensions the squared distance is nearly normal, so that Hermite's polynomials of it are nearly orthonormal."""

    degrees: Array
    """By term: that in the squared distance, and that in time."""
    parameters: Array
    axes: int
    """How many coordinates the distance is taken in."""

    @property
    def degree(self) -> int:
        return int(self.degrees[:, 1].max(initial=0))

    def with_parameters(self, parameters: Array) -> RadialSum:
        return replace(self, parameters=parameters)

    def keeping(self, kept: Array) -> RadialSum:
        return RadialSum(self.degrees[kept], self.parameters[kept], self.axes)

    def widened(self, reach: int, in_time: int) -> RadialSum:
        """The same function, with all terms up to so many degrees above its highest."""
        highest = np.minimum(self.degrees.max(axis=0, initial=0) + [reach, in_time], HIGHEST_DEGREE)
        every = np.indices(highest + 1).reshape(2, -1).T[highest[1] + 1 :]
        new = every[~(every[:, None] == self.degrees).all(axis=2).any(axis=1)]
        return RadialSum(np.vstack([self.degrees, new]), np.pad(self.parameters, (0, len(new))), self.axes)

    def values(self, table: AxisTable, derivatives: Sequence[Derivative]) -> list[Array]:
        profiles = _Profiles(self, table)
        return [self.parameters @ profiles.combined({each: np.ones(table.count)}) for each in derivatives]

    def jacobian(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> Array:
        """Of the weighted sum of derivatives, by parameter and point."""
        return _Profiles(self, table).combined(weights)


class _Profiles:
    def __init__(self, radial: RadialSum, table: AxisTable) -> None:
        self.radial, self.table, basis = radial, table, table.basis
        self.mean, self.spread = _moments(basis, radial.axes)
        standard = ((table.local[: radial.axes] ** 2).sum(axis=0) - self.mean) / self.spread
        highest = int(radial.degrees[:, 0].max())
        self.norms = np.sqrt([float(math.factorial(each)) for each in range(highest + 1)])
        self.hermite = hermite_e.hermevander(standard, highest).T / self.norms[:, None]

    def _profile(self, order: int, in_time: int) -> Array:
        own, times = self.radial.degrees.T
        lower = np.maximum(own - order, 0)
        values = (
            self.hermite[lower]
            * ((own >= order) * self.norms[own] / self.norms[lower] / self.spread**order)[:, None]
        )
        return values * self.table.of(in_time, self.radial.degree)[-1, times]

    def combined(self, weights: Mapping[Derivative, Array]) -> Array:
        time, by_orders = self.table.basis.space_dim, dict[tuple[int, int], Array]()
        for written, weight in weights.items():
            for derivative in pure_derivatives(written, time):
                for order, factor in self._chain_rule(
                    Counter(axis for axis in derivative if axis != time)
                ).items():
                    key = order, derivative.count(time)
                    by_orders[key] = by_orders.get(key, 0.0) + weight * factor
        return sum(
            (each * self._profile(*key) for key, each in by_orders.items()),
            np.zeros((len(self.radial.degrees), self.table.count)),
        )

    def _chain_rule(self, orders: Mapping[int, int]) -> dict[int, Array]:
        """The factor on each derivative along the squared distance."""
        found = {0: np.ones(self.table.count)}
        for axis, order in orders.items():
            before, found = found, {}
            for pairs in range(order // 2 + 1 if axis < self.radial.axes else 0):
                count = math.factorial(order) / math.factorial(pairs) / math.factorial(order - 2 * pairs)
                factor = (
                    count
                    * (2 * self.table.local[axis]) ** (order - 2 * pairs)
                    * self.table.stretch[axis] ** order
                )
                for lower, each in before.items():
                    found[lower + order - pairs] = found.get(lower + order - pairs, 0.0) + factor * each
        return found


def _moments(basis: AxisPolynomials, axes: int) -> tuple[float, float]:
    """The mean and the spread of the squared distance, in a box or a ball."""
    if basis.exponents[0]:
        return axes / (axes + 2), 2 * math.sqrt(axes / (axes + 4)) / (axes + 2)
    return axes / 3, math.sqrt(4 * axes / 45)
