"""This module bounds formulas over boxes by interval arithmetic (Moore, 1966).

Each node of the graph gets an interval that holds all its values, computed from the intervals of its
arguments. For x in [a, b] and y in [c, d]:

    f(x), f increasing       [f(a), f(b)]; likewise x + y, min, max, `and` and `or`, which increase in both
    f(x), f decreasing       [f(b), f(a)]
    x - y                    [a - d, b - c]
    x y                      [min(ac, ad, bc, bd), max(ac, ad, bc, bd)]
    x / y                    x (1 / y)
    x < y                    [b < c, a < d]

A predicate's interval is thus the pair (holds everywhere, may hold somewhere). The other rules are stated at
their functions. Where a function is undefined on part of an interval, as sqrt is below zero, that part is
ignored.

The bounds can be too wide, because two occurrences of one variable are treated as independent. They are not
rounded outwards, so they can be too narrow by rounding error. A `NumericFunction` supplies bounds of its own.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, NumericFunction, topological_order
from rfpinn.formula.operations import BESSEL_FUNCTIONS, numpy_function

_Interval: TypeAlias = tuple[Any, Any]
"""An interval is a pair (low, high). Each end is a scalar or has shape (boxes,)."""

_DOMAINS = {
    "log": (0.0, np.inf),
    "sqrt": (0.0, np.inf),
    "asin": (-1.0, 1.0),
    "acos": (-1.0, 1.0),
    "atanh": (-1.0, 1.0),
    "acosh": (1.0, np.inf),
}
"""These monotone functions are real only between the given ends, so their arguments are clipped to them."""


class FormulaBounds:
    """A `FormulaBounds` object encloses the values of real formulas that depend on the coordinates alone.

    Its methods take boxes by their corners `lo` and `hi`, each of shape (boxes, dim) and in the user's units.
    """

    def __init__(self, *formulas: Expr) -> None:
        self._formulas = formulas
        self._nodes = topological_order(formulas)

    def enclose(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of the first formula, each of shape (boxes,)."""
        low, high = self.enclose_all(lo, hi)
        return low[0], high[0]

    def enclose_all(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds, each of shape (formulas, boxes).

        Where no bound can be found, it is infinite.
        """
        intervals: dict[Expr, _Interval] = {}
        with np.errstate(all="ignore"):
            for expr in self._nodes:
                if expr.op == "const":
                    intervals[expr] = (np.float64(expr.value), np.float64(expr.value))
                elif expr.op == "coord":
                    intervals[expr] = (lo[:, expr.value], hi[:, expr.value])
                else:
                    intervals[expr] = _enclosure(expr, [intervals[arg] for arg in expr.args])
        low, high = np.empty((2, len(self._formulas), len(lo)))
        for row, formula in enumerate(self._formulas):
            low[row], high[row] = intervals[formula]
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _enclosure(expr: Expr, args: list[_Interval]) -> _Interval:
    """Return the interval of one node, given the intervals of its arguments."""
    op = expr.op
    if op == "mul" and expr.args[0] is expr.args[1]:  # The general product would let a square be negative.
        low, high = _absolute(args[0])
        return low * low, high * high
    if op == "pow" and expr.args[1].op == "const" and expr.args[1].value.is_integer():
        return _integer_power(args[0], exponent=expr.args[1].value)
    if op == "given":
        function: NumericFunction = expr.value
        return function.bounds(*args)
    if op in BESSEL_FUNCTIONS:
        return _bessel(op, order=expr.args[0].value, x=args[1])
    if op in _RULES:
        return _RULES[op](*args)
    return _monotone(op, args)


def _monotone(op: str, args: list[_Interval]) -> _Interval:
    """Bound an operation by its values at the ends. Only acos decreases, and cosh increases with |x|."""
    if op == "cosh":
        args = [_absolute(args[0])]
    elif op in _DOMAINS:
        low, high = args[0]
        args = [(np.clip(low, *_DOMAINS[op]), np.clip(high, *_DOMAINS[op]))]
    function = numpy_function(op)
    at_low = function(*(low for low, _ in args))
    at_high = function(*(high for _, high in args))
    return (at_high, at_low) if op == "acos" else (at_low, at_high)


def _hull(*values: Any) -> _Interval:
    """Return the smallest interval that holds the values.

    NaN is ignored. It comes from zero times infinity, and the other corners of the product cover that case.
    """
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _absolute(x: _Interval) -> _Interval:
    """Return |[a, b]| = [max(a, -b, 0), max(-a, b)]."""
    a, b = x
    return np.maximum(np.maximum(a, -b), 0.0), np.maximum(-a, b)


def _product(x: _Interval, y: _Interval) -> _Interval:
    a, b = x
    c, d = y
    return _hull(a * c, a * d, b * c, b * d)


def _reciprocal(x: _Interval) -> _Interval:
    """Return 1 / [a, b] = [1 / b, 1 / a], but unbounded on each side from which the interval reaches zero."""
    a, b = x
    holds_zero = (a <= 0) & (b >= 0)
    is_unbounded_below = holds_zero & ((a < 0) | (b == 0))
    is_unbounded_above = holds_zero & ((b > 0) | (a == 0))
    return np.where(is_unbounded_below, -np.inf, 1 / b), np.where(is_unbounded_above, np.inf, 1 / a)


def _integer_power(x: _Interval, exponent: float) -> _Interval:
    """Bound x^n. For n > 0 it increases with x if n is odd, and with |x| if n is even. Otherwise it is 1 / x^|n|."""
    low, high = x if exponent % 2 else _absolute(x)
    power = (low ** abs(exponent), high ** abs(exponent))
    return power if exponent > 0 else _reciprocal(power)


def _real_power(x: _Interval, y: _Interval) -> _Interval:
    """Bound x^y for x >= 0. It is monotone in each argument, so its extremes lie at the four corners."""
    return _hull(*(np.maximum(base, 0.0) ** exponent for base in x for exponent in y))


def _holds_periodic_point(x: _Interval, point: float, period: float) -> Any:
    """Return whether the interval holds point + k period for some integer k. The answer is true if an end is NaN."""
    a, b = x
    first_k = np.ceil((a - point) / period)
    last_k = np.floor((b - point) / period)
    return ~(first_k > last_k)


def _sinusoid(x: _Interval, function: Callable[[Any], Any], crest: float) -> _Interval:
    """Bound sin or cos by its values at the ends, widened to 1 if a crest lies between and to -1 if a trough does."""
    a, b = x
    low, high = _hull(function(a), function(b))
    holds_trough = _holds_periodic_point(x, crest + np.pi, 2 * np.pi)
    holds_crest = _holds_periodic_point(x, crest, 2 * np.pi)
    return np.where(holds_trough, -1.0, low), np.where(holds_crest, 1.0, high)


def _tan(x: _Interval) -> _Interval:
    """Return [tan a, tan b], or the whole line if the interval holds a pole."""
    a, b = x
    holds_pole = _holds_periodic_point(x, np.pi / 2, np.pi)
    return np.where(holds_pole, -np.inf, np.tan(a)), np.where(holds_pole, np.inf, np.tan(b))


def _atan2(y: _Interval, x: _Interval) -> _Interval:
    """Bound the angle by its values at the four corners, or by [-π, π] if the box crosses the negative x axis."""
    crosses_branch_cut = (x[0] <= 0) & (y[0] < 0) & (y[1] >= 0)
    low, high = _hull(*(np.arctan2(corner_y, corner_x) for corner_y in y for corner_x in x))
    return np.where(crosses_branch_cut, -np.pi, low), np.where(crosses_branch_cut, np.pi, high)


def _bessel(op: str, order: float, x: _Interval) -> _Interval:
    """Bound a Bessel function f of a constant order ν >= 0 on [a, b].

    I and K are monotone in x, or in |x| for an even order, so their ends bound them. J and Y oscillate, and
    are bounded by the mean value form f((a + b) / 2) ± L (b - a) / 2, where L >= |f'|. In addition |J| <= 1.
    """
    function = numpy_function(op)
    a, b = x
    if not order.is_integer() or op in ("bessely", "besselk"):  # These are real only for x >= 0.
        a = np.maximum(a, 0.0)
        b = np.maximum(b, 0.0)
    if op in ("besseli", "besselk"):
        if order % 2 == 0:
            a, b = _absolute((a, b))
        return _hull(function(order, a), function(order, b))
    midpoint_value = function(order, (a + b) / 2)
    radius = _bessel_lipschitz_constant(op, order, a) * (b - a) / 2
    amplitude = 1.0 if op == "besselj" else np.inf
    return np.fmax(midpoint_value - radius, -amplitude), np.fmin(midpoint_value + radius, amplitude)


def _bessel_lipschitz_constant(op: str, order: float, start: Any) -> Any:
    """Return L with |f_ν'(x)| <= L for all x >= start, where f is J or Y.

    Both satisfy f_ν' = (f_{ν-1} - f_{ν+1}) / 2. So L = 1 serves for J if ν is an integer or exceeds 1, since
    then |J_{ν±1}| <= 1. Otherwise L = (M_{ν-1} + M_{ν+1}) / 2 at `start`, because the envelope
    M_ν = sqrt(J_ν² + Y_ν²) decreases with x.
    """
    if op == "besselj" and (order.is_integer() or order > 1):
        return 1.0
    j = numpy_function("besselj")
    y = numpy_function("bessely")
    lower_envelope = np.hypot(j(order - 1, start), y(order - 1, start))
    higher_envelope = np.hypot(j(order + 1, start), y(order + 1, start))
    return (lower_envelope + higher_envelope) / 2


def _where(predicate: _Interval, if_true: _Interval, if_false: _Interval) -> _Interval:
    """Return the interval of one branch if the predicate is decided on the whole box, and else the hull of both."""
    always_holds, may_hold = predicate
    hull_low = np.minimum(if_true[0], if_false[0])
    hull_high = np.maximum(if_true[1], if_false[1])
    low = np.where(always_holds, if_true[0], np.where(may_hold, hull_low, if_false[0]))
    high = np.where(always_holds, if_true[1], np.where(may_hold, hull_high, if_false[1]))
    return low, high


_RULES: dict[str, Callable[..., _Interval]] = {
    "sub": lambda x, y: (x[0] - y[1], x[1] - y[0]),
    "mul": _product,
    "div": lambda x, y: _product(x, _reciprocal(y)),
    "pow": _real_power,
    "abs": _absolute,
    "sin": lambda x: _sinusoid(x, np.sin, crest=np.pi / 2),
    "cos": lambda x: _sinusoid(x, np.cos, crest=0.0),
    "tan": _tan,
    "atan2": _atan2,
    "lt": lambda x, y: (x[1] < y[0], x[0] < y[1]),
    "le": lambda x, y: (x[1] <= y[0], x[0] <= y[1]),
    "where": _where,
}
"""These operations need a rule of their own, because `_monotone` does not bound them."""
