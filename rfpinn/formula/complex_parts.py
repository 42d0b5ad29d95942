"""This module splits a complex formula into its real and imaginary parts, so that every solver can stay real.

A complex number is held as a pair of real formulas. Throughout, z = a + ib and w = c + id.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import IMAGINARY, ONE, ZERO, Expr, apply, node, topological_order

_Pair: TypeAlias = tuple[Expr, Expr]
"""A pair holds the real part and then the imaginary part."""

_MAX_MULTIPLIED_POWER = 16
"""Integer powers up to this one are written as products, which unlike exp(n log z) are defined at z = 0."""


def _product(z: _Pair, w: _Pair) -> _Pair:
    a, b = z
    c, d = w
    return a * c - b * d, a * d + b * c


def _quotient(z: _Pair, w: _Pair) -> _Pair:
    """Return z / w = z conj(w) / |w|²."""
    a, b = z
    c, d = w
    if d is ZERO:
        return a / c, b / c
    real, imaginary = _product(z, (c, -d))
    return real / _squared_modulus(w), imaginary / _squared_modulus(w)


def _squared_modulus(z: _Pair) -> Expr:
    a, b = z
    return a**2 + b**2


def _exp(z: _Pair) -> _Pair:
    a, b = z
    return apply("exp", a) * apply("cos", b), apply("exp", a) * apply("sin", b)


def _log(z: _Pair) -> _Pair:
    """Return the principal logarithm, log |z| + i atan2(b, a)."""
    a, b = z
    return apply("log", _squared_modulus(z)) / 2, apply("atan2", b, a)


def _power(z: _Pair, w: _Pair) -> _Pair:
    """Return z^w, as a repeated product if w is a small integer and otherwise as exp(w log z)."""
    c, d = w
    is_small_integer = d is ZERO and c.op == "const" and abs(c.value) in range(_MAX_MULTIPLIED_POWER + 1)
    if not is_small_integer:
        return _exp(_product(w, _log(z)))
    power = (ONE, ZERO)
    for _ in range(int(abs(c.value))):
        power = _product(power, z)
    return power if c.value > 0 else _quotient((ONE, ZERO), power)


def _sin(z: _Pair) -> _Pair:
    a, b = z
    return apply("sin", a) * apply("cosh", b), apply("cos", a) * apply("sinh", b)


def _cos(z: _Pair) -> _Pair:
    a, b = z
    return apply("cos", a) * apply("cosh", b), -apply("sin", a) * apply("sinh", b)


def _sinh(z: _Pair) -> _Pair:
    """Return sinh(a + ib), which is sin(b + ia) with its two parts exchanged."""
    a, b = z
    imaginary, real = _sin((b, a))
    return real, imaginary


def _cosh(z: _Pair) -> _Pair:
    """Return cosh z = cos(iz)."""
    a, b = z
    return _cos((-b, a))


def _where(predicate: _Pair, z: _Pair, w: _Pair) -> _Pair:
    holds, _ = predicate
    return apply("where", holds, z[0], w[0]), apply("where", holds, z[1], w[1])


COMPLEX_RULES: dict[str, Callable[..., _Pair]] = {
    "add": lambda z, w: (z[0] + w[0], z[1] + w[1]),
    "sub": lambda z, w: (z[0] - w[0], z[1] - w[1]),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "sqrt": lambda z: _power(z, (ONE / 2, ZERO)),
    "exp": _exp,
    "log": _log,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda z: _quotient(_sin(z), _cos(z)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": lambda z: _quotient(_sinh(z), _cosh(z)),
    "where": _where,
}
"""Only these operations may take complex arguments. Each rule maps the arguments' pairs to the result's pair."""


def real_and_imaginary(root: Expr) -> _Pair:
    """Return the real and the imaginary part of the formula. Neither holds the imaginary unit."""
    pairs: dict[Expr, _Pair] = {}
    for expr in topological_order([root], lambda expr: expr.is_complex):
        if not expr.is_complex:
            pairs[expr] = (expr, ZERO)
        elif expr is IMAGINARY:
            pairs[expr] = (ZERO, ONE)
        elif expr.op == "flux":
            real, imaginary = pairs[expr.args[0]]
            pairs[expr] = (_flux(real, axis=expr.value), _flux(imaginary, axis=expr.value))
        else:
            pairs[expr] = COMPLEX_RULES[expr.op](*(pairs[arg] for arg in expr.args))
    return pairs[root]


def _flux(part: Expr, axis: int) -> Expr:
    """Return the derivative of one part of a flux. The jump may lie in the other part alone."""
    return node("flux", (part,), axis) if part.has_jump else smooth_derivative(part, axis=axis)


def complex_from_parts(real: Expr, imaginary: Expr) -> Expr:
    """Return the complex formula real + i imaginary."""
    return real + IMAGINARY * imaginary


def real_components(root: Expr) -> list[Expr]:
    """Return [real part, imaginary part] for a complex formula, and [the formula] for a real one."""
    return list(real_and_imaginary(root)) if root.is_complex else [root]


def modulus(z: Expr) -> Expr:
    return apply("sqrt", _squared_modulus(real_and_imaginary(z)))


def _conjugate(z: Expr) -> Expr:
    real, imaginary = real_and_imaginary(z)
    return complex_from_parts(real, -imaginary)


def _angle(z: Expr) -> Expr:
    real, imaginary = real_and_imaginary(z)
    return apply("atan2", imaginary, real)


PART_FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "re": lambda z: real_and_imaginary(z)[0],
    "im": lambda z: real_and_imaginary(z)[1],
    "conj": _conjugate,
    "angle": _angle,
}
"""These functions of the language are not holomorphic, so they split their argument as soon as they are called."""
