"""The matrix of each box: test functions times the linearised terms, summed over points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative
from rfpinn.methods.elements.forms.terms import Form, add_to
from rfpinn.methods.elements.space.dof_map import DofMap
from rfpinn.methods.elements.space.quadrature_basis import Part, QuadratureBasis

_Products = dict[tuple[Derivative, Derivative], Any]
"""Coefficients, by the derivative of the test function and of the trial function."""


def combination(site: QuadratureBasis, part: Part, size: int, weights: dict[Derivative, Array]) -> Array:
    """The first modes' derivatives times weights at the part's points, summed; of shape (boxes, modes, points)."""
    total = None
    for derivative, each in weights.items():
        table, stretch = site.table(part, derivative)
        each = each.reshape(part.shape[0], -1)
        term = table[..., :size, :] * (each if stretch is None else each * stretch)[:, None]
        total = term if total is None else np.add(total, term, out=total)
    assert total is not None
    return total


class BilinearForm:
    """At one site: by order in time, test block and trial block, the products of derivatives that are integrated."""

    def __init__(
        self, unknowns: DofMap, site: QuadratureBasis, tests: Sequence[Form], slopes: Sequence[Form]
    ) -> None:
        self.unknowns, self.site = unknowns, site
        self._parts = {part.batch: part for part in site.parts}
        self.products: dict[tuple[int, int, int], _Products] = defaultdict(dict)
        for test, slope in zip(tests, slopes, strict=True):
            for (block, derivative), coefficient in slope.items():
                order, scaled = derivative.count(unknowns.dim), coefficient * unknowns.blocks[block].size
                for (row, test_derivative), factor in test.items():
                    pair = test_derivative, derivative[: len(derivative) - order]
                    add_to(self.products[order, row, block], pair, factor * scaled)

    def add_to(self, batch: int, matrices: dict[int, Array]) -> None:
        """`matrices` holds the batch's element matrices by order in time."""
        part, columns = self._parts.get(batch), self.unknowns.columns[batch]
        if part is not None:
            for (order, row, block), products in self.products.items():
                found = self._integrals(part, row, block, products)
                matrices[order][part.members, columns[row], columns[block]] += found

    def _integrals(self, part: Part, row: int, block: int, products: _Products) -> Array:
        blocks = self.unknowns.blocks
        sizes = {index: each.stop - each.start for index, each in self.unknowns.columns[part.batch].items()}
        boxes, slots, _ = part.shape
        if blocks[row].site is None and blocks[block].site is None:
            return self._between_fields(part, sizes[row], sizes[block], products)
        assert part.trace_table is not None
        traces = part.trace_table
        if blocks[row].site is not None and blocks[block].site is not None:
            weighted = traces * self._weights(part, products[(), ()]).reshape(boxes, slots, 1, -1)
            by_slots = np.zeros((boxes, slots, traces.shape[2], slots, traces.shape[2]))
            np.einsum("bsisj->bsij", by_slots)[:] = weighted @ traces.swapaxes(2, 3)
            return by_slots.reshape(boxes, slots * traces.shape[2], -1)
        side, size = (0, sizes[row]) if blocks[row].site is None else (1, sizes[block])
        table = self._combination(part, size, {pair[side]: each for pair, each in products.items()})
        by_slot = traces @ table.reshape(boxes, size, slots, -1).transpose(0, 2, 3, 1)
        result = by_slot.reshape(boxes, -1, size)
        return result if side else result.swapaxes(1, 2)

    def _weights(self, part: Part, coefficient: Any) -> Array:
        own = coefficient[part.rows] if np.ndim(coefficient) else coefficient
        return (own * self.site.nodes.weights[part.rows]).reshape(part.shape[0], -1)

    def _combination(self, part: Part, size: int, coefficients: dict[Derivative, Any]) -> Array:
        return combination(
            self.site, part, size, {key: self._weights(part, each) for key, each in coefficients.items()}
        )

    def _between_fields(self, part: Part, rows: int, columns: int, products: _Products) -> Array:
        space, terms = self.site.space, []
        batch = space.batches[part.batch]
        if self.site.is_interior:
            # The functions are orthonormal, so a coefficient that is constant on each box needs no sum over points.
            levels = {pair[1]: _level(part, each) for pair, each in products.items() if not pair[0]}
            exact = {derivative: each for derivative, each in levels.items() if each is not None}
            for derivative, coefficient in exact.items():
                matrix, factors = space.integrals(batch, derivative)
                terms.append(matrix[..., :rows, :columns] * (coefficient * factors))
            products = {pair: each for pair, each in products.items() if pair[0] or pair[1] not in exact}
        # One matrix product serves all the pairs that share their lower derivative.
        groups: dict[tuple[int, Derivative], dict[Derivative, Any]] = defaultdict(dict)
        for pair, coefficient in products.items():
            side = int(len(pair[1]) < len(pair[0]))
            groups[side, pair[side]][pair[1 - side]] = coefficient
        for (side, derivative), others in groups.items():
            shared, other = (columns, rows) if side else (rows, columns)
            table, stretch = self.site.table(part, derivative)
            term = self._combination(part, other, others) @ table[..., :shared, :].swapaxes(-1, -2)
            if stretch is not None and derivative:
                term *= stretch[:, None]
            terms.append(term if side else term.swapaxes(1, 2))
        for term in terms[1:]:
            terms[0] += term
        return terms[0]


def _level(part: Part, coefficient: Any) -> Any:
    """By box, if it does not change within any."""
    if not np.ndim(coefficient):
        return coefficient
    own = coefficient[part.rows].reshape(part.shape[0], -1)
    return own[:, :1, None] if (own == own[:, :1]).all() else None
