"""A sum of polynomials that each depend on a few coordinates, perhaps times a bubble that vanishes on the boundary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import LAPLACIAN, Derivative
from rfpinn.geometry.region import Region
from rfpinn.models.structured.axes import AxisForm, AxisPolynomials, AxisTable, all_but_one
from rfpinn.models.structured.products import ProductSum

MOST_AXES = 6
"""In one term. A function that needs more at once is better met by products."""
BASE = 64
"""A polynomial of one coordinate is coded as BASE * axis + degree, and the constant as zero."""


def as_terms(codes: Array) -> Array:
    """Rows of codes in the one form in which equal terms are equal rows: falling, and padded with zeros."""
    codes = np.where(codes % BASE > 0, codes, 0)
    return -np.sort(-np.pad(codes, ((0, 0), (0, max(MOST_AXES - codes.shape[1], 0)))), axis=1)[:, :MOST_AXES]


@dataclass(frozen=True)
class TermSum:
    terms: Array
    parameters: Array
    bubble: TermSum | ProductSum | None = None

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        """The axes and the degrees, by place in a term and by term."""
        return np.divmod(self.terms.T[: max(self.terms.any(axis=0).sum(), 1)], BASE)

    @property
    def degree(self) -> int:
        return int(self.slots[1].max(initial=0))

    def with_parameters(self, parameters: Array) -> TermSum:
        return replace(self, parameters=parameters)

    def keeping(self, kept: Array) -> TermSum:
        return TermSum(self.terms[kept], self.parameters[kept], self.bubble)

    def widened(self, terms: Array) -> TermSum:
        """The same function, with more terms."""
        return TermSum(np.vstack([self.terms, terms]), np.pad(self.parameters, (0, len(terms))), self.bubble)

    def values(self, table: AxisTable, derivatives: Sequence[Derivative]) -> list[Array]:
        if self.bubble is None:
            return self._own_values(table, derivatives)
        rules = [_leibniz(each, table.basis.space_dim) for each in derivatives]
        needed = list({inner for rule in rules for _, inner in rule})
        own, outer = (
            dict(zip(needed, self._own_values(table, needed), strict=True)),
            self._bubble_values(table, rules),
        )
        return [
            np.sum([count * outer[first] * own[second] for (first, second), count in rule.items()], axis=0)
            for rule in rules
        ]

    def _bubble_values(
        self, table: AxisTable, rules: Sequence[Counter[tuple[Derivative, Derivative]]]
    ) -> dict[Derivative, Array]:
        assert self.bubble is not None
        needed = list({outer for rule in rules for outer, _ in rule})
        return dict(zip(needed, self.bubble.values(table, needed), strict=True))

    def _own_values(self, table: AxisTable, derivatives: Sequence[Derivative]) -> list[Array]:
        (axes, degrees), degree = self.slots, self.degree
        factors = table.of(0, degree)[axes, degrees]
        others = cache(lambda: all_but_one(factors))

        @cache
        def by_axis(order: int) -> Array:
            sums = np.zeros((len(table.basis.lo), axes.size))
            sums[axes.ravel(), np.arange(axes.size)] = np.tile(self.parameters, len(axes))
            return sums @ (others() * table.of(order, degree)[axes, degrees]).reshape(axes.size, table.count)

        def value(derivative: Derivative) -> Array:
            if not derivative:
                return self.parameters @ factors.prod(axis=0)
            if derivative == LAPLACIAN:
                return by_axis(2)[: table.basis.space_dim].sum(axis=0)
            if derivative[0] == derivative[-1]:
                return by_axis(len(derivative))[derivative[0]]
            terms, columns = self._mixed(table, derivative)
            return self.parameters[terms] @ columns

        return list(map(value, derivatives))

    def _mixed(self, table: AxisTable, derivative: Derivative) -> tuple[Array, Array]:
        """The terms that hold all the derivative's axes, and that derivative of each."""
        axes, degrees = self.slots
        orders = np.bincount(derivative, minlength=len(table.basis.lo))[axes] * (degrees > 0)
        terms = np.flatnonzero(orders.sum(axis=0) == len(derivative))
        factors = np.empty((len(axes), len(terms), table.count))
        for order in np.unique(orders[:, terms]).tolist():
            own = orders[:, terms] == order
            factors[own] = table.of(order, self.degree)[axes[:, terms][own], degrees[:, terms][own]]
        return terms, factors.prod(axis=0)

    def jacobian(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> Array:
        """Of the weighted sum of derivatives, by parameter and point."""
        return self.columns(self.form(table, weights))

    def form(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> AxisForm:
        """The weights that act on the terms once the bubble has taken its share."""
        if self.bubble is None:
            return AxisForm(table, weights)
        rules = [_leibniz(each, table.basis.space_dim) for each in weights]
        outer, inner = self._bubble_values(table, rules), dict[Derivative, Array]()
        for rule, weight in zip(rules, weights.values(), strict=True):
            for (first, second), count in rule.items():
                inner[second] = inner.get(second, 0.0) + count * weight * outer[first]
        return AxisForm(table, inner)

    def columns(self, form: AxisForm) -> Array:
        (axes, degrees), plain = self.slots, form.table.of(0, self.degree)
        changed = form.on_polynomials(self.degree)
        values = plain[axes[0], degrees[0]]
        columns = changed[axes[0], degrees[0]] + form.value * values
        for slot in zip(axes[1:], degrees[1:], strict=True):
            factor = plain[slot]
            columns *= factor
            if form.pure:
                columns += values * changed[slot]
                values *= factor
        for derivative, weight in form.mixed.items():
            terms, mixed = self._mixed(form.table, derivative)
            columns[terms] += weight * mixed
        return columns


@cache
def _leibniz(derivative: Derivative, space_dim: int) -> Counter[tuple[Derivative, Derivative]]:
    """How often each pair of derivatives of two factors stands in this derivative of their product."""
    if derivative == LAPLACIAN:
        return Counter(
            {(LAPLACIAN, ()): 1, ((), LAPLACIAN): 1} | {((axis,), (axis,)): 2 for axis in range(space_dim)}
        )

    def share(sides: tuple[int, ...], side: int) -> Derivative:
        return tuple(axis for axis, own in zip(derivative, sides, strict=True) if own == side)

    return Counter((share(sides, 0), share(sides, 1)) for sides in product((0, 1), repeat=len(derivative)))


def bubble_of(region: Region) -> TermSum | ProductSum | None:
    """A polynomial that vanishes on the boundary of a box or a ball, and has a mean near one inside."""
    count, (_, first, second) = region.shape_dim, AxisPolynomials.of(region).recurrence(2)
    if region.is_box and count:
        coefficients = np.zeros((region.dim, 1, 3, 1))
        coefficients[:, 0, 0, 0], coefficients[:count, 0, 2, 0] = (
            1,
            -(first * second / (1 - first**2))[:count],
        )
        coefficients[:count] /= np.linalg.norm(coefficients[0])
        return ProductSum(coefficients, coefficients != 0)
    if region.hull is None:
        return None
    mean, terms = 1 - (first[:count] ** 2).sum(), as_terms(np.append(0, BASE * np.arange(count) + 2)[:, None])
    return TermSum(terms, np.append(1, -(first * second)[:count] / mean))
