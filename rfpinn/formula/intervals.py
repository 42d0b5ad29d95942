"""Bounds on a formula over boxes, by interval arithmetic. They can be too wide, and are too narrow only by rounding."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import BESSEL, Expr, numpy_function, walk

Interval = tuple[Any, Any]

_DOMAINS = {
    "log": (0.0, np.inf),
    "sqrt": (0.0, np.inf),
    "asin": (-1.0, 1.0),
    "acos": (-1.0, 1.0),
    "atanh": (-1.0, 1.0),
    "acosh": (1.0, np.inf),
}


class Bounds:
    """Of formulas of the coordinates alone. Where a function is not defined, its argument is not counted."""

    def __init__(self, *formulas: Expr) -> None:
        self._formulas, self._nodes = formulas, walk(formulas)

    def over(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Of the first formula, for boxes given as rows."""
        low, high = self.of_each(lo, hi)
        return low[0], high[0]

    def of_each(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """By formula and box."""
        found: dict[Expr, Interval] = {}
        with np.errstate(all="ignore"):
            for each in self._nodes:
                if each.op == "const":
                    found[each] = np.float64(each.value), np.float64(each.value)
                elif each.op == "coord":
                    found[each] = lo[:, each.value], hi[:, each.value]
                else:
                    found[each] = _enclosure(each, [found[arg] for arg in each.args])
        low, high = np.empty((2, len(self._formulas), len(lo)))
        for row, each in enumerate(self._formulas):
            low[row], high[row] = found[each]
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _enclosure(formula: Expr, args: list[Interval]) -> Interval:
    op = formula.op
    if op == "mul" and formula.args[0] is formula.args[1]:
        low, high = _magnitude(args[0])
        return low * low, high * high
    if op == "pow" and formula.args[1].op == "const" and formula.args[1].value.is_integer():
        return _whole_power(args[0], formula.args[1].value)
    if op == "given":
        return formula.value.bounds(*args)
    if op in BESSEL:
        return _bessel(op, formula.args[0].value, args[1])
    if op in _RULES:
        return _RULES[op](*args)
    if op == "cosh":
        args = [_magnitude(args[0])]
    elif op in _DOMAINS:
        args = [(np.clip(args[0][0], *_DOMAINS[op]), np.clip(args[0][1], *_DOMAINS[op]))]
    function = numpy_function(op)  # all the others rise with each argument, or fall
    ends = function(*(each[0] for each in args)), function(*(each[1] for each in args))
    return ends[::-1] if op == "acos" else ends


def _hull(*values: Any) -> Interval:
    """NaN comes from zero times infinity, whose neighbours are among the other values."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _magnitude(x: Interval) -> Interval:
    return np.maximum(np.maximum(x[0], -x[1]), 0.0), np.maximum(-x[0], x[1])


def _product(x: Interval, y: Interval) -> Interval:
    return _hull(x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1])


def _reciprocal(x: Interval) -> Interval:
    has_zero = (x[0] <= 0) & (x[1] >= 0)
    return (
        np.where(has_zero & ((x[0] < 0) | (x[1] == 0)), -np.inf, 1 / x[1]),
        np.where(has_zero & ((x[1] > 0) | (x[0] == 0)), np.inf, 1 / x[0]),
    )


def _whole_power(x: Interval, power: float) -> Interval:
    low, high = x if power % 2 else _magnitude(x)
    raised = low ** abs(power), high ** abs(power)
    return raised if power > 0 else _reciprocal(raised)


def _power(x: Interval, y: Interval) -> Interval:
    return _hull(*(np.maximum(base, 0.0) ** power for base in x for power in y))


def _passes(x: Interval, level: float, period: float) -> Any:
    return ~(np.ceil((x[0] - level) / period) > np.floor((x[1] - level) / period))


def _wave(x: Interval, function: Callable[[Any], Any], crest: float) -> Interval:
    low, high = _hull(function(x[0]), function(x[1]))
    return (
        np.where(_passes(x, crest + np.pi, 2 * np.pi), -1.0, low),
        np.where(_passes(x, crest, 2 * np.pi), 1.0, high),
    )


def _tangent(x: Interval) -> Interval:
    has_pole = _passes(x, np.pi / 2, np.pi)
    return np.where(has_pole, -np.inf, np.tan(x[0])), np.where(has_pole, np.inf, np.tan(x[1]))


def _angle(y: Interval, x: Interval) -> Interval:
    is_cut = (x[0] <= 0) & (y[0] < 0) & (y[1] >= 0)
    low, high = _hull(*(np.arctan2(up, across) for up in y for across in x))
    return np.where(is_cut, -np.pi, low), np.where(is_cut, np.pi, high)


def _bessel(op: str, order: float, x: Interval) -> Interval:
    function, is_whole = numpy_function(op), order.is_integer()
    if not is_whole or op in ("bessely", "besselk"):
        x = np.maximum(x[0], 0.0), np.maximum(x[1], 0.0)
    if op in ("besseli", "besselk"):
        x = _magnitude(x) if order % 2 == 0 else x
        return _hull(function(order, x[0]), function(order, x[1]))
    if op == "besselj" and (is_whole or order > 1):
        steepest = 1.0
    else:  # the slope is a mean of two neighbours, and their envelopes fall as x grows
        first, second = numpy_function("besselj"), numpy_function("bessely")
        steepest = sum(np.hypot(first(each, x[0]), second(each, x[0])) for each in (order - 1, order + 1)) / 2
    middle, reach = function(order, (x[0] + x[1]) / 2), steepest * (x[1] - x[0]) / 2
    most = 1.0 if op == "besselj" else np.inf
    return np.fmax(middle - reach, -most), np.fmin(middle + reach, most)


def _choice(test: Interval, first: Interval, second: Interval) -> Interval:
    """A test's bounds say whether it always holds, and whether it ever does."""
    either = np.minimum(first[0], second[0]), np.maximum(first[1], second[1])
    low, high = (np.where(test[0], first[end], np.where(test[1], either[end], second[end])) for end in (0, 1))
    return low, high


_RULES: dict[str, Callable[..., Interval]] = {
    "sub": lambda x, y: (x[0] - y[1], x[1] - y[0]),
    "mul": _product,
    "div": lambda x, y: _product(x, _reciprocal(y)),
    "pow": _power,
    "abs": _magnitude,
    "sin": lambda x: _wave(x, np.sin, np.pi / 2),
    "cos": lambda x: _wave(x, np.cos, 0.0),
    "tan": _tangent,
    "atan2": _angle,
    "lt": lambda x, y: (x[1] < y[0], x[0] < y[1]),
    "le": lambda x, y: (x[1] <= y[0], x[0] <= y[1]),
    "where": _choice,
}
