"""Narrow features in functions of the fields, such as a latent heat. Where they lie depends on the solution.

Between two neighbouring points, each field is taken to run from the one's value to the other's. If interval arithmetic
gives some function of the fields a far wider range there than its two ends show, the gap is halved: until a bump shows, or
the bounds shrink.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, coord, substitute, walk
from rfpinn.formula.intervals import Bounds
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.operator import Operator
from rfpinn.physics.zoom import may_be_sharp
from rfpinn.tables.interpolation import Lookup

_SHOWN = 0.25
"""Of the bounds' range: points that show this much have seen what is there."""
_NEGLIGIBLE = 0.02
"""Of a function's largest value. Bounds are too wide by about so much without any bump."""
_PIECES, _NARROW_PIECES = 64, 12
"""Of the fields' range: a bump stands out on no more than the second number of so many."""
_MOST_HALVINGS, _MOST_GAPS = 30, 20_000
"""Bounds never shrink at a pole, so the search ends at a billionth of a gap. The second keeps its memory in check."""


class Gaps(NamedTuple):
    """Each has a bump at its middle."""

    starts: Array
    ends: Array
    origins: Array
    """The pair of points that it lies between."""


class BumpFinder:
    def __init__(self, operator: Operator) -> None:
        self.operator, functions = operator, _functions_of_fields(operator.formulas)
        arguments = [
            each
            for each in walk(functions, lambda item: item.has_field)
            if each.op == "field" or not each.has_field and each.op != "const"
        ]
        as_coordinates = {each: coord(index) for index, each in enumerate(arguments)}
        self.is_needed, self._may_jump = bool(functions), np.array([each.has_jump for each in functions])
        self._bounds = Bounds(*(substitute(each, as_coordinates) for each in functions))
        self._arguments = Operator([""] * len(arguments), arguments, 0)

    def is_met(self, trial: DiscreteFunction, points: Array) -> bool:
        """Whether some function has a bump within the range of the fields' values at the points, seen or not."""
        arguments = formula_values(self._arguments, trial, points)
        edges = np.linspace(np.fmin.reduce(arguments, axis=1), np.fmax.reduce(arguments, axis=1), _PIECES + 1)
        low, high = self._bounds.of_each(edges[:-1], edges[1:])
        departures = np.maximum(
            high - np.median(high, axis=1)[:, None], np.median(low, axis=1)[:, None] - low
        )
        is_high = departures > _SHOWN * departures.max(axis=1, keepdims=True)
        is_narrow = (is_high.sum(axis=1) <= _NARROW_PIECES) & ~is_high[:, [0, -1]].any(axis=1)
        return bool((is_narrow & (departures.max(axis=1) > _NEGLIGIBLE * np.abs(high).max(axis=1))).any())

    def find(
        self, trial: DiscreteFunction, points: Array, pairs: Array, witnesses: Array, with_edges: bool
    ) -> Gaps:
        """Between the pairs of points. `with_edges`, a jump between two of them counts too.

        Each point is taken to show the median of what its three witnesses do: what one point alone sees is not resolved.
        """
        arguments = formula_values(self._arguments, trial, points).T
        values = np.median(self._bounds.of_each(arguments, arguments)[0][:, witnesses], axis=2)
        largest = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=1, keepdims=True)
        origins, found = np.arange(len(pairs)), [(points[:0], points[:0], np.zeros(0, dtype=int))]
        for level in range(_MOST_HALVINGS):
            low, high = self._bounds.of_each(arguments[pairs].min(axis=1), arguments[pairs].max(axis=1))
            ranges, shown = high - low, np.ptp(values[:, pairs], axis=2)
            is_unseen = (shown < _SHOWN * ranges) & (ranges > _NEGLIGIBLE * largest)
            is_edge = (shown > _SHOWN * largest)[self._may_jump].any(axis=0) & (with_edges and not level)
            kept = np.flatnonzero(is_unseen.any(axis=0) | is_edge)[:_MOST_GAPS]
            if not len(kept):
                break
            pairs, origins, new = pairs[kept], origins[kept], len(points) + np.arange(len(kept))
            middles = points[pairs].mean(axis=1)
            there = formula_values(self._arguments, trial, middles).T
            points, arguments = np.vstack([points, middles]), np.vstack([arguments, there])
            values = np.hstack([values, self._bounds.of_each(there, there)[0]])
            shown = np.ptp(values[:, np.column_stack([pairs, new])], axis=2)
            is_bump = (is_unseen[:, kept] & (shown >= _SHOWN * ranges[:, kept]) & np.isfinite(shown)).any(
                axis=0
            )
            counts = is_bump | is_edge[kept]
            found.append((*points[pairs[counts].T], origins[counts]))
            halves = np.stack([np.column_stack([pairs[:, 0], new]), np.column_stack([new, pairs[:, 1]])])
            pairs, origins = halves[:, ~is_bump].reshape(-1, 2), np.tile(origins[~is_bump], 2)
        return Gaps(*map(np.concatenate, zip(*found, strict=True)))


def _functions_of_fields(formulas: Sequence[Expr]) -> list[Expr]:
    """The parts that hold a sharp function of the fields' values, and nothing that has no bounds."""
    sharp, opaque = set[Expr](), set[Expr]()
    for each in walk(formulas):
        is_table = each.op == "given" and each.has_field
        is_grid = is_table and isinstance(each.value, Lookup) and bool(each.value.knots)
        is_slope = each.op == "field" and bool(each.value[1])
        if each.op == "normal" or is_slope or is_table and not is_grid or opaque.intersection(each.args):
            opaque.add(each)
        elif each.has_field and (is_grid or _sharpens(each) or sharp.intersection(each.args)):
            sharp.add(each)
    return [each for each in walk(formulas) if each in sharp]


def _sharpens(formula: Expr) -> bool:
    return may_be_sharp(formula) and (formula.op != "div" or formula.args[1].has_field)
