"""This module holds the algebra of scalars, vectors and matrices whose entries are formulas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import ONE, ZERO, Expr, apply, balanced_reduce
from rfpinn.formula.functions import pointwise
from rfpinn.formula.operations import PREDICATE_OPS

Value: TypeAlias = "Expr | list[Any]"
"""A value is a scalar `Expr`, a vector as a list of scalars, or a matrix as a list of rows.

A vector of length one also serves as a scalar or as a 1 by 1 matrix, so vector notation works in one
dimension.
"""


def shape_of(value: Value) -> tuple[int, ...]:
    """Return () for a scalar, (length,) for a vector, and (rows, columns) for a matrix."""
    return (len(value), *shape_of(value[0])) if isinstance(value, list) else ()


def is_matrix(value: Value) -> bool:
    return len(shape_of(value)) == 2


def describe_shape(value: Value) -> str:
    """Return words for a message, such as "a vector of length 2"."""
    shape = shape_of(value)
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    return f"a vector of length {shape[0]}" if shape else "a scalar"


def entries(value: Value) -> list[Expr]:
    """Return the scalars of the value as a flat list, row by row."""
    if isinstance(value, list):
        return [entry for item in value for entry in entries(item)]
    return [value]


def map_entries(function: Callable[[Expr], Expr], value: Value) -> Value:
    """Apply the function to every entry, and keep the shape."""
    if isinstance(value, list):
        return [map_entries(function, item) for item in value]
    return function(value)


def as_scalar(value: Value) -> Expr:
    """Return the only entry of the value, which may be a predicate. Raise an error if there are several."""
    all_entries = entries(value)
    if len(all_entries) == 1:
        return all_entries[0]
    if is_matrix(value):
        raise InputError(
            "expected a scalar, but this is a matrix; reduce it with trace or norm, or pick S[x, y]"
        )
    raise InputError("expected a scalar, but this is a vector; reduce it with sum, mean, prod, dot or div")


def as_number(value: Value) -> Expr:
    """Return the only entry of the value. Raise an error if there are several, or if it is a predicate."""
    return as_scalar(elementwise("add", value, ZERO))  # Adding zero changes nothing, but checks the operand.


def stack(items: Sequence[Value]) -> Value:
    """Return the value of `[a, b, ...]`, which is a vector if the items are scalars and a matrix if they are rows."""
    if all(len(entries(item)) == 1 for item in items):
        return [as_scalar(item) for item in items]
    shapes = {shape_of(item) for item in items}
    if len(shapes) > 1 or is_matrix(items[0]):
        kinds = " and ".join(dict.fromkeys(map(describe_shape, items)))
        raise InputError(f"brackets hold scalars, or rows of one length, but these hold {kinds}")
    check_matrix_size(max(len(items), len(entries(items[0]))))
    return list(items)


def check_matrix_size(size: int) -> None:
    if size > limits.MAX_MATRIX_SIZE:
        raise InputError(f"a matrix is limited to {limits.MAX_MATRIX_SIZE} rows and columns")


def elementwise(op: str, *values: Value) -> Value:
    """Apply a scalar operation entry by entry. Scalars are broadcast, and all other operands have one shape."""
    shapes = {shape_of(value) for value in values} - {()}
    if len(shapes) > 1:
        operands = " and ".join(map(describe_shape, values))
        advice = "; their product is dot(a, b)" if op == "mul" else ""
        raise InputError(f"{operands} cannot be combined entry by entry{advice}")
    if any(len(shape) == 2 for shape in shapes):
        _check_matrix_operation(op, values)
    return _broadcast(op, values)


def _broadcast(op: str, values: Sequence[Value]) -> Value:
    length = next((len(value) for value in values if isinstance(value, list)), 0)
    if not length:
        operands = [as_scalar(value) for value in values]
        _check_predicates(op, operands)
        return pointwise(op, *operands)
    results = []
    for index in range(length):
        items = [value[index] if isinstance(value, list) else value for value in values]
        results.append(_broadcast(op, items))
    return results


def _check_predicates(op: str, operands: Sequence[Expr]) -> None:
    """Refuse a number where a predicate belongs, and a predicate where a number belongs."""
    for index, operand in enumerate(operands):
        # A constant may be either, since a comparison of constants folds to 0 or 1.
        if operand.op == "const":
            continue
        needs_predicate = op in ("and", "or") or (op == "where" and index == 0)
        is_predicate = operand.op in PREDICATE_OPS
        if needs_predicate and not is_predicate:
            raise InputError("expected a comparison such as x < 0.5")
        if is_predicate and not needs_predicate:
            raise InputError("a comparison is not a number; write where(condition, a, b)")


def _check_matrix_operation(op: str, values: Sequence[Value]) -> None:
    """Refuse A + c, A*B, c/A and powers, whose entrywise results would silently differ from a textbook's."""
    scalars = [value for value in values if not isinstance(value, list)]
    if op in ("add", "sub") and any(value is not ZERO for value in scalars):
        raise InputError("a scalar cannot be added to a matrix; multiply it by identity")
    multiplies_matrices = op == "mul" and not scalars
    divides_by_matrix = op == "div" and isinstance(values[1], list)
    if op == "pow" or multiplies_matrices or divides_by_matrix:
        raise InputError(
            "the product of two matrices is dot(A, B), and the sum of a matrix's squares is norm(A)^2"
        )


def identity(size: int) -> Value:
    check_matrix_size(size)
    if size == 1:
        return [ONE]
    return [[ONE if row == column else ZERO for column in range(size)] for row in range(size)]


def _matrix_rows(function_name: str, value: Value) -> list[list[Expr]]:
    if not isinstance(value, list) or not is_matrix(value):
        raise InputError(
            f"{function_name} takes a matrix, such as grad([u, v]), but this is {describe_shape(value)}"
        )
    return value


def transpose(value: Value) -> Value:
    if shape_of(value) == (1,):
        return value
    return [list(column) for column in zip(*_matrix_rows("transpose", value), strict=True)]


def trace(value: Value) -> Expr:
    if shape_of(value) == (1,):
        return as_scalar(value)
    rows = _matrix_rows("trace", value)
    if len(rows) != len(rows[0]):
        raise InputError(f"trace takes a square matrix, but this is {describe_shape(value)}")
    return balanced_reduce("add", [as_number(row[index]) for index, row in enumerate(rows)])


def norm(value: Value) -> Expr:
    """Return sqrt(Σ |entry|²), which is the Euclidean norm of a vector and the Frobenius norm of a matrix."""
    components = [as_number(entry) for entry in entries(value)]
    if len(components) == 1:
        return pointwise("abs", components[0])
    squares = [part**2 for component in components for part in real_components(component)]
    return apply("sqrt", balanced_reduce("add", squares))


def dot(left: Value, right: Value) -> Value:
    """Return the matrix product, where a vector is a row on the left and a column on the right.

    Complex entries are not conjugated.
    """
    if not isinstance(left, list) or not isinstance(right, list):
        raise InputError("dot takes two vectors, such as grad(u) or [1, 0], or matrices")
    if shape_of(left)[-1] != len(right):
        raise InputError(f"the sizes in dot do not fit: {describe_shape(left)} and {describe_shape(right)}")
    if is_matrix(left):
        return [dot(row, right) for row in left]
    if is_matrix(right):
        return [dot(left, list(column)) for column in zip(*right, strict=True)]
    return balanced_reduce("add", entries(elementwise("mul", left, right)))
