"""The functions of scalars that a formula may name."""

from __future__ import annotations

import math
from collections.abc import Callable

from rfpinn.errors import InputError
from rfpinn.formula import complex_parts
from rfpinn.formula.expression import BESSEL, ONE, UNARY, ZERO, Expr, apply

_DERIVED: dict[str, Callable[..., Expr]] = {
    "ln": lambda x: apply("log", x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "erfc": lambda x: ONE - pointwise("erf", x),
    "sech": lambda x: ONE / apply("cosh", x),
    "sign": lambda x: apply(
        "where", apply("lt", x, ZERO), -ONE, apply("where", apply("lt", ZERO, x), ONE, ZERO)
    ),
    "heaviside": lambda x: apply("where", apply("lt", x, ZERO), ZERO, ONE),
    "mod": lambda x, period: x - period * apply("floor", x / period),
}
ARITY = dict.fromkeys([*UNARY, *_DERIVED, *complex_parts.OF_PARTS, "floor"], 1)
ARITY |= dict.fromkeys(["atan2", "mod", *BESSEL], 2) | {"where": 3, "min": 0, "max": 0}
"""Zero stands for any number of arguments."""


_HOLOMORPHIC = (*complex_parts.RULES, "ln", "log10", "log2", "sech")


def real(value: Expr, what: str) -> Expr:
    part, imaginary = complex_parts.parts(value)
    if imaginary is not ZERO:
        raise InputError(f"{what} takes real numbers; use re, im or abs")
    return part


def pointwise(op: str, *args: Expr) -> Expr:
    if op in complex_parts.OF_PARTS:
        return complex_parts.OF_PARTS[op](*args)
    if op == "abs" and args[0].is_complex:
        return complex_parts.modulus(*args)
    if op not in _HOLOMORPHIC:
        args = tuple(real(each, "a comparison" if op in ("lt", "le") else op) for each in args)
    if op in BESSEL and (args[0].op != "const" or args[0].value < 0):
        raise InputError(f"the order comes first, and is a constant of at least zero, as in {op}(0, x)")
    return _DERIVED[op](*args) if op in _DERIVED else apply(op, *args)
