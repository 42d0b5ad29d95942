"""This module defines the functions of scalars that a formula may call by name."""

from __future__ import annotations

import math
from collections.abc import Callable

from rfpinn.errors import InputError
from rfpinn.formula.complex_parts import COMPLEX_RULES, PART_FUNCTIONS, modulus, real_and_imaginary
from rfpinn.formula.expression import ONE, ZERO, Expr, apply
from rfpinn.formula.operations import BESSEL_FUNCTIONS, UNARY_FUNCTIONS


def _sign(x: Expr) -> Expr:
    zero_or_one = apply("where", apply("lt", ZERO, x), ONE, ZERO)
    return apply("where", apply("lt", x, ZERO), -ONE, zero_or_one)


_COMPOSITE_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "ln": lambda x: apply("log", x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "erfc": lambda x: ONE - pointwise("erf", x),
    "sech": lambda x: ONE / apply("cosh", x),
    "sign": _sign,
    "heaviside": lambda x: apply("where", apply("lt", x, ZERO), ZERO, ONE),
    "mod": lambda x, period: x - period * apply("floor", x / period),
}
"""These functions are written in terms of other operations, so they need no rules for derivatives or bounds."""

SCALAR_ARITIES: dict[str, int | None] = {
    **dict.fromkeys([*UNARY_FUNCTIONS, *_COMPOSITE_FUNCTIONS, *PART_FUNCTIONS, "floor"], 1),
    **dict.fromkeys(["atan2", "mod", *BESSEL_FUNCTIONS], 2),
    "where": 3,
    "min": None,
    "max": None,
}
"""Each function takes this many arguments, where None allows any number."""

_TAKES_COMPLEX_ARGUMENTS = (*COMPLEX_RULES, "ln", "log10", "log2", "sech")
"""These operations have a complex rule, or are composed of operations that have one."""


def require_real(value: Expr, consumer: str) -> Expr:
    """Return the value as a real formula. If it has an imaginary part, raise an error that names `consumer`."""
    real_part, imaginary_part = real_and_imaginary(value)
    if imaginary_part is not ZERO:
        raise InputError(f"{consumer} takes real numbers; use re, im or abs")
    return real_part


def pointwise(op: str, *args: Expr) -> Expr:
    """Apply an operator or a named function to scalars, after checking that it is defined for them."""
    if op in PART_FUNCTIONS:
        return PART_FUNCTIONS[op](*args)
    if op == "abs" and args[0].is_complex:
        return modulus(*args)
    if op not in _TAKES_COMPLEX_ARGUMENTS:
        consumer = "a comparison" if op in ("lt", "le") else op
        args = tuple(require_real(arg, consumer) for arg in args)
    if op in BESSEL_FUNCTIONS and (args[0].op != "const" or args[0].value < 0):
        raise InputError(f"the order comes first, and is a constant of at least zero, as in {op}(0, x)")
    if op in _COMPOSITE_FUNCTIONS:
        return _COMPOSITE_FUNCTIONS[op](*args)
    return apply(op, *args)
