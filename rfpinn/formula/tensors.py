"""Scalars, vectors and matrices of formulas, and their algebra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.calculus import COMPARISONS
from rfpinn.formula.complex_parts import real_parts
from rfpinn.formula.expression import ONE, ZERO, Expr, apply, reduce
from rfpinn.formula.functions import pointwise

Value: TypeAlias = "Expr | list[Any]"
"""A scalar, a list of scalars, or a list of rows. A list of one scalar also serves as a scalar, or as a matrix."""


def shape_of(value: Value) -> tuple[int, ...]:
    return (len(value), *shape_of(value[0])) if isinstance(value, list) else ()


def described(value: Value) -> str:
    shape = shape_of(value)
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    return f"a vector of length {shape[0]}" if shape else "a scalar"


def entries(value: Value) -> list[Expr]:
    """Row by row."""
    return [each for part in value for each in entries(part)] if isinstance(value, list) else [value]


def mapped(function: Callable[[Expr], Expr], value: Value) -> Value:
    return [mapped(function, part) for part in value] if isinstance(value, list) else function(value)


def scalar(value: Value) -> Expr:
    found = entries(value)
    if len(found) == 1:
        return found[0]
    if len(shape_of(value)) == 2:
        raise InputError(
            "expected a scalar, but this is a matrix; reduce it with trace or norm, or pick S[x, y]"
        )
    raise InputError("expected a scalar, but this is a vector; reduce it with sum, mean, prod, dot or div")


def number(value: Value) -> Expr:
    """A scalar that is not a comparison."""
    return scalar(elementwise("add", value, ZERO))


def stacked(items: Sequence[Value]) -> Value:
    """What brackets make: a vector of scalars, or a matrix of rows."""
    if all(len(entries(each)) == 1 for each in items):
        return [scalar(each) for each in items]
    if {shape_of(each) for each in items} != {shape_of(items[0])[:1]}:
        kinds = " and ".join(dict.fromkeys(map(described, items)))
        raise InputError(f"brackets hold scalars, or rows of one length, but these hold {kinds}")
    require_small(max(len(items), len(entries(items[0]))))
    return list(items)


def require_small(size: int) -> None:
    if size > limits.MATRIX_SIZE:
        raise InputError(f"a matrix is limited to {limits.MATRIX_SIZE} rows and columns")


def elementwise(op: str, *values: Value) -> Value:
    """Apply an operation to scalars, or to each entry of vectors and matrices."""
    shapes = {shape_of(value) for value in values} - {()}
    if len(shapes) > 1:
        raise InputError(
            f"{' and '.join(map(described, values))} cannot be combined entry by entry{_product_advice(op)}"
        )
    if shapes and len(min(shapes)) == 2:
        _require_matrix_sense(op, values)
    return _by_entry(op, values)


def _by_entry(op: str, values: Sequence[Value]) -> Value:
    size = next((len(value) for value in values if isinstance(value, list)), 0)
    if size:
        return [
            _by_entry(op, [value[index] if isinstance(value, list) else value for value in values])
            for index in range(size)
        ]
    scalars = [scalar(value) for value in values]
    for index, value in enumerate(scalars):
        wants_test = op in ("and", "or") or op == "where" and index == 0
        if value.op != "const" and (value.op in COMPARISONS) != wants_test:
            raise InputError(
                "expected a comparison such as x < 0.5"
                if wants_test
                else "a comparison is not a number; write where(condition, a, b)"
            )
    return pointwise(op, *scalars)


def _product_advice(op: str) -> str:
    return "; their product is dot(a, b)" if op == "mul" else ""


def _require_matrix_sense(op: str, values: Sequence[Value]) -> None:
    """Entry by entry, these would quietly differ from what a textbook means."""
    others = [value for value in values if not isinstance(value, list)]
    if op in ("add", "sub") and any(value is not ZERO for value in others):
        raise InputError("a scalar cannot be added to a matrix; multiply it by identity")
    if op == "pow" or op == "mul" and not others or op == "div" and isinstance(values[1], list):
        raise InputError(
            "the product of two matrices is dot(A, B), and the sum of a matrix's squares is norm(A)^2"
        )


def identity(size: int) -> Value:
    require_small(size)
    if size == 1:
        return [ONE]
    return [[ONE if row == column else ZERO for column in range(size)] for row in range(size)]


def _rows(name: str, value: Value) -> list[list[Expr]]:
    if len(shape_of(value)) != 2:
        raise InputError(f"{name} takes a matrix, such as grad([u, v]), but this is {described(value)}")
    return [entries(row) for row in value] if isinstance(value, list) else []


def transpose(value: Value) -> Value:
    if shape_of(value) == (1,):
        return value
    return [list(column) for column in zip(*_rows("transpose", value), strict=True)]


def trace(value: Value) -> Expr:
    if shape_of(value) == (1,):
        return scalar(value)
    rows = _rows("trace", value)
    if len(rows) != len(rows[0]):
        raise InputError(f"trace takes a square matrix, but this is {described(value)}")
    return reduce("add", [number(row[index]) for index, row in enumerate(rows)])


def norm(value: Value) -> Expr:
    """The root of the sum of all squares."""
    parts = [number(each) for each in entries(value)]
    if len(parts) == 1:
        return pointwise("abs", parts[0])
    parts = [part for each in parts for part in real_parts(each)]
    return apply("sqrt", reduce("add", [each**2 for each in parts]))


def dot(left: Value, right: Value) -> Value:
    """The matrix product, in which a vector is a row on the left and a column on the right."""
    if not isinstance(left, list) or not isinstance(right, list):
        raise InputError("dot takes two vectors, such as grad(u) or [1, 0], or matrices")
    if shape_of(left)[-1] != len(right):
        raise InputError(f"the sizes in dot do not fit: {described(left)} and {described(right)}")
    if len(shape_of(left)) == 2:
        return [dot(row, right) for row in left]
    if len(shape_of(right)) == 2:
        return [dot(left, list(column)) for column in zip(*right, strict=True)]
    return reduce("add", entries(elementwise("mul", left, right)))
