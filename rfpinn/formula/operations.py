"""This module names the pointwise operations of a formula graph, and finds the NumPy function for each.

Besides the functions listed below, a graph may hold these operations:

    add, sub, mul, div, pow    arithmetic on two arguments
    min, max, atan2            the usual functions of two arguments
    floor                      the largest integer that does not exceed the argument
    lt, le                     the comparisons < and <=; the parser writes > and >= by swapping the arguments
    and, or                    logic on two comparisons
    where                      the second argument where the first holds, and otherwise the third
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

UNARY_FUNCTIONS = (
    "sin", "cos", "tan", "sinh", "cosh", "tanh",
    "exp", "log", "sqrt", "erf", "abs",
    "asin", "acos", "atan", "asinh", "acosh", "atanh",
)  # fmt: skip
"""These are the elementary functions of one argument. Unlike `floor`, none of them has steps."""

BESSEL_FUNCTIONS = {"besselj": "jv", "bessely": "yv", "besseli": "iv", "besselk": "kv"}
"""Each Bessel function takes an order and an argument, and is mapped here to its name in `scipy.special`."""

PREDICATE_OPS = ("lt", "le", "and", "or")
"""These operations give a truth value and not a number. A node with one of them is called a predicate."""

_NUMPY_NAMES = {
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "pow": "power",
    "min": "minimum",
    "max": "maximum",
    "lt": "less",
    "le": "less_equal",
    "and": "logical_and",
    "or": "logical_or",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    "acosh": "arccosh",
    "atanh": "arctanh",
    "atan2": "arctan2",
}
"""NumPy spells these operations differently. It has the others under the same name."""


def numpy_function(op: str) -> Callable[..., Any]:
    """Return the function that computes the operation `op` on NumPy arrays."""
    if op == "erf" or op in BESSEL_FUNCTIONS:
        from scipy import special

        return getattr(special, BESSEL_FUNCTIONS.get(op, op))
    return getattr(np, _NUMPY_NAMES.get(op, op))
