"""Derivatives of formulas: along a coordinate, and with respect to the fields and unknowns in them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

from rfpinn.errors import InputError
from rfpinn.formula.expression import (
    BESSEL,
    LAPLACIAN,
    ONE,
    ZERO,
    Expr,
    apply,
    const,
    field,
    given,
    node,
    reduce,
    substitute,
    walk,
)

_UNARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: y * y + 1,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: ONE - y * y,
    "exp": lambda x, y: y,
    "log": lambda x, y: ONE / x,
    "sqrt": lambda x, y: const(0.5) / y,
    "erf": lambda x, y: apply("exp", -(x * x)) * (2 / math.sqrt(math.pi)),
    "abs": lambda x, y: apply("where", apply("lt", x, ZERO), -ONE, ONE),
    "asin": lambda x, y: (ONE - x * x) ** -0.5,
    "acos": lambda x, y: -((ONE - x * x) ** -0.5),
    "atan": lambda x, y: ONE / (x * x + 1),
    "asinh": lambda x, y: (x * x + 1) ** -0.5,
    "acosh": lambda x, y: (x * x - 1) ** -0.5,
    "atanh": lambda x, y: ONE / (ONE - x * x),
}
COMPARISONS = ("lt", "le", "and", "or")


def _bessel_slope(result: Expr) -> Expr:
    """From its neighbours, with no order below zero. Where it can, the formula avoids dividing by x."""
    op, (order, x) = result.op, result.args
    above = apply(op, order + 1, x) * (1 if op == "besseli" else -1)
    if order.value < 1:
        return above + order * result / x if order.value else above
    return (above + apply(op, order - 1, x) * (-1 if op == "besselk" else 1)) / 2


def _chain(result: Expr, index: int, factor: Expr) -> Expr:
    """`factor` times the derivative of one operation with respect to its argument `index`."""
    op, args = result.op, result.args
    left, right = args[0], args[-1]
    if factor is ZERO or op in COMPARISONS or op == "floor":
        return ZERO
    if op == "given":
        slope = result.value.slope(index)
        return ZERO if slope is None else given(slope, *args) * factor
    if op in BESSEL:
        return _bessel_slope(result) * factor if index else ZERO
    if op in _UNARY:
        return _UNARY[op](left, result) * factor
    if op in ("add", "sub"):
        return -factor if op == "sub" and index else factor
    if op == "mul":
        return args[1 - index] * factor
    if op == "div":
        return -(result / right) * factor if index else factor / right
    if op == "pow":
        return (result * apply("log", left) if index else left ** (right - 1) * right) * factor
    if op == "atan2":
        return (-left if index else right) / (left * left + right * right) * factor
    if op == "where":
        if index == 0:
            return ZERO
        test, first = left, index == 1
    else:
        test, first = (apply("lt", left, right) if op == "min" else apply("lt", right, left)), index == 0
    return apply("where", test, factor, ZERO) if first else apply("where", test, ZERO, factor)


def smooth_derivative(root: Expr, axis: int, fixed_normal: bool = False) -> Expr:
    """The derivative along a coordinate, away from any jump. The normal is fixed along time alone."""

    def varies(item: Expr) -> bool:
        return item.has_field or bool(item.axes >> axis & 1) or item.op == "normal" and not fixed_normal

    found: dict[Expr, Expr] = {}
    for each in walk([root], varies):
        if each.op == "normal" and not fixed_normal:
            raise InputError(
                "the normal cannot be differentiated; take the derivative first, then multiply by it"
            )
        if not varies(each):
            found[each] = ZERO
        elif each.op == "coord":
            found[each] = ONE
        elif each.op == "delta":
            raise InputError("delta cannot be differentiated; for a dipole, write two sources close together")
        elif each.op == "reduction":
            found[each] = each.value.derivative(axis)
        elif each.op == "field":
            found[each] = field(each.value[0], (*each.value[1], axis))
        elif each.op == "where":
            found[each] = apply("where", each.args[0], found[each.args[1]], found[each.args[2]])
        else:
            found[each] = reduce(
                "add", [_chain(each, index, found[arg]) for index, arg in enumerate(each.args)]
            )
    return found[root]


def derivative(root: Expr, axis: int) -> Expr:
    """The derivative along a coordinate. Across a jump it stays a `flux` node, which marks what must be continuous."""
    if any(test.has_field or test.axes >> axis & 1 for test in jump_tests(root)):
        return node("flux", (root,), axis)
    return smooth_derivative(without_fluxes(root), axis)


def jump_tests(root: Expr) -> list[Expr]:
    """The comparisons that switch where the formula can jump."""
    found = []
    for each in walk([root], lambda item: item.has_jump):
        if each.op == "where":
            found.append(each.args[0])
        elif each.op == "floor":
            found.append(apply("lt", at_whole_numbers(each.args[0]), ZERO))
        elif each.op == "given" and each.value.jumps:
            found += [apply("lt", switch, ZERO) for switch in each.value.switches(*each.args)]
    return found


def at_whole_numbers(formula: Expr) -> Expr:
    """What changes sign wherever the formula passes one."""
    return apply("sin", formula * math.pi)


def without_fluxes(root: Expr) -> Expr:
    """The formula as it reads away from every jump."""
    expanded: dict[Expr, Expr] = {}
    for each in walk([root], lambda item: item.has_jump):
        if each.op == "flux":
            expanded[each] = smooth_derivative(substitute(each.args[0], expanded), each.value)
    return substitute(root, expanded) if expanded else root


def partials(root: Expr) -> dict[Expr, Expr]:
    """The partial derivative for each field derivative, unknown, flux and delta, in one backward sweep."""

    def opens(item: Expr) -> bool:
        return (item.has_state or item.has_jump) and item.op != "flux"

    incoming: dict[Expr, list[Expr]] = defaultdict(list, {root: [ONE]})
    found = {}
    for each in reversed(walk([root], opens)):
        total = reduce("add", incoming.pop(each, []))
        if total is ZERO:
            continue
        if each.op in ("field", "unknown", "flux", "delta"):
            found[each] = total
        elif opens(each):
            for index, arg in enumerate(each.args):
                if opens(arg) or arg.op == "flux":
                    incoming[arg].append(_chain(each, index, total))
    return found


def fold_laplacians(root: Expr, space_dim: int) -> Expr:
    """Replace u_xx, u_yy, ... by the Laplacian wherever the formula depends on their sum alone."""
    if space_dim < 2:
        return root
    slopes, replacements = partials(root), dict[Expr, Expr]()
    tested = {each for test in jump_tests(root) for each in walk([test])}
    for index in sorted({symbol.value[0] for symbol in slopes if symbol.op == "field"}):
        pure = [field(index, (axis, axis)) for axis in range(space_dim)]
        if pure[0] in slopes and all(
            slopes.get(each) is slopes[pure[0]] and each not in tested for each in pure
        ):
            replacements |= dict.fromkeys(pure, ZERO) | {pure[0]: field(index, LAPLACIAN)}
    return substitute(root, replacements)
