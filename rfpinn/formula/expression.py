"""Formulas as shared, immutable graphs.

Equal formulas are the same object, so common parts are computed once and `is` compares them.
SymPy would expand and reorder them, which costs quadratic time in the dimension and has no bound.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula import limits

Derivative: TypeAlias = tuple[int, ...]
"""The axes to differentiate along, sorted: `(0, 0, 1)` is u_xxt when time is axis 1."""
LAPLACIAN: Derivative = (-1, -1)
"""The sum of second derivatives in space, which models supply as one derivative."""
Key: TypeAlias = tuple[int, Derivative]
"""A field's index and a derivative of it."""


def pure_derivatives(derivative: Derivative, space_dim: int) -> list[Derivative]:
    """The derivative alone, or the terms of the Laplacian."""
    return [(axis, axis) for axis in range(space_dim)] if derivative == LAPLACIAN else [derivative]


NUMPY_NAMES = {
    name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")
}
UNARY = (
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "log",
    "sqrt",
    "erf",
    "abs",
    *list(NUMPY_NAMES)[:-1],
)
BESSEL = {"besselj": "jv", "bessely": "yv", "besseli": "iv", "besselk": "kv"}
"""Each takes an order and an argument, and has this name in SciPy."""

_known: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_budget: ContextVar[list[int] | None] = ContextVar("budget", default=None)


class Function(ABC):
    """What a `given` node computes: a function that is known by its values, such as a table."""

    name: str
    jumps = False

    @abstractmethod
    def __call__(self, *args: Any) -> Any: ...

    def slope(self, index: int) -> Function | None:
        """With respect to one argument; nothing if that is zero."""
        return None

    def switches(self, *args: Expr) -> list[Expr]:
        """Formulas that change sign wherever it jumps or kinks."""
        return []

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        """Of its values, from those of its arguments."""
        return -np.inf, np.inf


class Expr:
    """One operation. Leaves are `const`, `coord`, `normal`, `unknown` and `field`, told apart by `value`.

    The leaves `imaginary`, `delta` and `reduction` are rewritten before a solver sees them.
    """

    __slots__ = (
        "op",
        "args",
        "value",
        "axes",
        "has_field",
        "has_state",
        "has_jump",
        "is_complex",
        "depth",
        "__weakref__",
    )
    op: str
    args: tuple[Expr, ...]
    value: Any
    axes: int
    """A bit for each coordinate that appears by name."""
    has_field: bool
    has_state: bool
    """Whether a field or an unknown appears."""
    has_jump: bool
    is_complex: bool
    depth: int

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.args, self.value)

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, _lift(other))

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, _lift(other))

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, _lift(other))

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, _lift(other))

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, _lift(other))

    def __neg__(self) -> Expr:
        return self * -1.0


def node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """The one node with these parts, unsimplified."""
    budget = _budget.get()
    if budget is not None:
        budget[0] -= 1
        if budget[0] < 0:
            raise InputError(f"the formulas expand past the limit of {limits.FORMULA_NODES} operations")
    key = (op, value, *map(id, args))
    found = _known.get(key)
    if found is None:
        found = Expr()
        found.op, found.args, found.value = op, args, value
        found.axes = 1 << value if op == "coord" else value.axes if op in ("delta", "reduction") else 0
        found.has_field, found.has_state = op == "field", op in ("field", "unknown", "delta", "reduction")
        found.has_jump = op in ("where", "floor") or op == "given" and value.jumps
        found.is_complex, found.depth = op == "imaginary", 0
        for arg in args:
            found.axes |= arg.axes
            found.has_field |= arg.has_field
            found.has_state |= arg.has_state
            found.has_jump |= arg.has_jump
            found.is_complex |= arg.is_complex
            found.depth = max(found.depth, arg.depth + 1)
        if budget is not None and found.depth > limits.FORMULA_DEPTH:
            raise InputError(
                f"the formula expands past the limit of {limits.FORMULA_DEPTH} nested operations"
            )
        _known[key] = found
    return found


@contextmanager
def bounded() -> Iterator[None]:
    """Refuse to build formulas past the limits inside this block."""
    token = _budget.set([limits.FORMULA_NODES])
    try:
        yield
    finally:
        _budget.reset(token)


def const(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError(
            "a constant here is not a finite number (an overflow, a division by zero, or the root or logarithm of a negative number)"
        )
    return node("const", (), float(value) + 0.0)


def coord(axis: int) -> Expr:
    return node("coord", (), axis)


def field(index: int, derivative: Derivative = ()) -> Expr:
    if len(derivative) > limits.DERIVATIVE_ORDER:
        raise InputError(f"derivatives are limited to order {limits.DERIVATIVE_ORDER}")
    return node("field", (), (index, tuple(sorted(derivative))))


ZERO, ONE, IMAGINARY = const(0), const(1), node("imaginary")


def given(function: Function, *args: Expr) -> Expr:
    if all(arg.op == "const" for arg in args):
        return const(float(function(*(np.float64(arg.value) for arg in args))))
    return node("given", args, function)


def _lift(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else const(value)


def numpy_function(op: str) -> Callable[..., Any]:
    if op == "erf" or op in BESSEL:
        from scipy import special

        return getattr(special, BESSEL.get(op, op))
    names = {
        "sub": "subtract",
        "mul": "multiply",
        "div": "divide",
        "pow": "power",
        "min": "minimum",
        "max": "maximum",
    }
    names |= {"lt": "less", "le": "less_equal", "and": "logical_and", "or": "logical_or"}
    return getattr(np, (names | NUMPY_NAMES).get(op, op))


def apply(op: str, *args: Expr) -> Expr:
    """The operation on its arguments, with constants folded and identities removed."""
    first, last = args[0], args[-1]
    if op == "where":
        if first.op == "const" or args[1] is last:
            return last if first is ZERO else args[1]
    elif all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(float(numpy_function(op)(*(np.float64(arg.value) for arg in args))))
    elif op in ("and", "or") and "const" in (first.op, last.op):
        fixed, other = (first, last) if first.op == "const" else (last, first)
        return fixed if (fixed is ZERO) == (op == "and") else other
    elif op in ("add", "sub") and last is ZERO or op in ("mul", "div", "pow") and last is ONE:
        return first
    elif op == "add" and first is ZERO or op == "mul" and first is ONE:
        return last
    elif (
        op == "mul"
        and (first is ZERO or last is ZERO)
        or op == "div"
        and first is ZERO
        or op == "sub"
        and first is last
    ):
        return ZERO
    elif op == "div" and last is ZERO:
        raise InputError("this divides by zero")
    elif op == "pow" and last is ZERO:
        return ONE
    elif op == "pow" and first.op == "sqrt" and last.op == "const" and _is_sum_of_squares(first.args[0]):
        return first.args[0] ** (last.value / 2)  # a norm has no slope at zero, but its square has
    return node(op, args)


def _is_sum_of_squares(formula: Expr) -> bool:
    if formula.op == "add":
        return all(map(_is_sum_of_squares, formula.args))
    return formula.op == "pow" and formula.args[1] is const(2) and not formula.is_complex


def reduce(op: str, terms: Sequence[Expr]) -> Expr:
    """Combine terms as a balanced tree, so that depth grows with the logarithm of their number."""
    if len(terms) <= 1:
        return terms[0] if terms else ZERO
    half = len(terms) // 2
    return apply(op, reduce(op, terms[:half]), reduce(op, terms[half:]))


def walk(roots: Iterable[Expr], enter: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Every node once, after its arguments. The arguments of nodes that fail `enter` are left out."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, done = stack.pop()
        if done:
            order.append(current)
        elif current not in seen:
            seen.add(current)
            stack.append((current, True))
            if enter(current):
                stack.extend((arg, False) for arg in reversed(current.args))
    return order


def leaves(roots: Iterable[Expr], op: str) -> list[Expr]:
    return [each for each in walk(roots) if each.op == op]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    new = dict(replacements)
    for each in walk([root], lambda item: item not in replacements):
        if each not in new:
            args = tuple(new[arg] for arg in each.args)
            if args == each.args:
                new[each] = each
            elif each.op == "given":
                new[each] = given(each.value, *args)
            else:
                new[each] = node("flux", args, each.value) if each.op == "flux" else apply(each.op, *args)
    return new[root]
