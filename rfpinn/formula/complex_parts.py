"""The real and imaginary parts of a formula. Every solver works on those, and so stays real."""

from __future__ import annotations

from collections.abc import Callable

from rfpinn.formula.expression import IMAGINARY, ONE, ZERO, Expr, apply, node, walk

Parts = tuple[Expr, Expr]
_MULTIPLIED_OUT = 16
"""Whole powers up to this are products, which unlike a logarithm are defined at zero."""


def _product(z: Parts, w: Parts) -> Parts:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _quotient(z: Parts, w: Parts) -> Parts:
    if w[1] is ZERO:
        return z[0] / w[0], z[1] / w[0]
    real, imaginary = _product(z, (w[0], -w[1]))
    return real / _square(w), imaginary / _square(w)


def _square(z: Parts) -> Expr:
    return z[0] ** 2 + z[1] ** 2


def _exp(z: Parts) -> Parts:
    return apply("exp", z[0]) * apply("cos", z[1]), apply("exp", z[0]) * apply("sin", z[1])


def _log(z: Parts) -> Parts:
    return apply("log", _square(z)) / 2, apply("atan2", z[1], z[0])


def _power(z: Parts, w: Parts) -> Parts:
    if w[1] is not ZERO or w[0].op != "const" or abs(w[0].value) not in range(_MULTIPLIED_OUT + 1):
        return _exp(_product(w, _log(z)))
    result = ONE, ZERO
    for _ in range(int(abs(w[0].value))):
        result = _product(result, z)
    return result if w[0].value > 0 else _quotient((ONE, ZERO), result)


def _sin(z: Parts) -> Parts:
    return apply("sin", z[0]) * apply("cosh", z[1]), apply("cos", z[0]) * apply("sinh", z[1])


def _cos(z: Parts) -> Parts:
    return apply("cos", z[0]) * apply("cosh", z[1]), -apply("sin", z[0]) * apply("sinh", z[1])


def _sinh(z: Parts) -> Parts:
    return _sin(z[::-1])[::-1]


def _cosh(z: Parts) -> Parts:
    return _cos((-z[1], z[0]))


RULES: dict[str, Callable[..., Parts]] = {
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
    "where": lambda test, z, w: (apply("where", test[0], z[0], w[0]), apply("where", test[0], z[1], w[1])),
}
"""The operations that may take a complex argument."""


def parts(root: Expr) -> Parts:
    found: dict[Expr, Parts] = {IMAGINARY: (ZERO, ONE)}
    for each in walk([root], lambda item: item.is_complex):
        if not each.is_complex:
            found[each] = each, ZERO
        elif each.op == "flux":
            real, imaginary = (
                part if part is ZERO else node("flux", (part,), each.value) for part in found[each.args[0]]
            )
            found[each] = real, imaginary
        elif each is not IMAGINARY:
            found[each] = RULES[each.op](*(found[arg] for arg in each.args))
    return found[root]


def joined(real: Expr, imaginary: Expr) -> Expr:
    return real + IMAGINARY * imaginary


def real_parts(root: Expr) -> list[Expr]:
    """Two, or the formula itself if it is real."""
    return list(parts(root)) if root.is_complex else [root]


def modulus(z: Expr) -> Expr:
    return apply("sqrt", _square(parts(z)))


OF_PARTS: dict[str, Callable[[Expr], Expr]] = {
    "re": lambda z: parts(z)[0],
    "im": lambda z: parts(z)[1],
    "conj": lambda z: joined(parts(z)[0], -parts(z)[1]),
    "angle": lambda z: apply("atan2", *parts(z)[::-1]),
}
