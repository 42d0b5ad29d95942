"""This module lists every built-in function of the formula language, and applies one to its arguments."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from rfpinn.errors import InputError, count_with_noun
from rfpinn.formula import limits, tensors
from rfpinn.formula.coordinate_systems import CoordinateSystem
from rfpinn.formula.expression import Expr, balanced_reduce
from rfpinn.formula.functions import SCALAR_ARITIES
from rfpinn.formula.tensors import Value, as_number, elementwise, entries, shape_of

_VECTOR_REDUCTIONS = {"sum": "add", "mean": "add", "prod": "mul", "min": "min", "max": "max"}
"""Each of these functions combines the entries of one vector with the given binary operation."""

_SPATIAL_COUNTERPARTS = {"min": "minimum", "max": "maximum", "mean": "average", "sum": "integral"}
"""A user who applies a vector reduction to a scalar probably means this reduction over the geometry."""

TENSOR_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "transpose": tensors.transpose,
    "trace": tensors.trace,
    "norm": tensors.norm,
}
"""These functions of vectors and matrices are the same in every coordinate system."""

_COORDINATE_OPERATORS: dict[str, Callable[..., Value]] = {
    "grad": CoordinateSystem.grad,
    "div": CoordinateSystem.div,
    "lap": CoordinateSystem.lap,
    "laplacian": CoordinateSystem.lap,
    "dn": CoordinateSystem.dn,
    "curl": CoordinateSystem.curl,
    "cross": CoordinateSystem.cross,
    "dot": CoordinateSystem.dot,
}
"""These functions take the coordinate system as their first argument."""

BUILTIN_ARITIES: dict[str, int | None] = {
    **dict.fromkeys([*_VECTOR_REDUCTIONS, *TENSOR_FUNCTIONS, *_COORDINATE_OPERATORS], 1),
    **SCALAR_ARITIES,
    "dot": 2,
    "cross": 2,
    "diff": None,
}
"""Each built-in function takes this many arguments, where None allows any number."""


def check_arity(name: str, arity: int | None, args: Sequence[Value]) -> None:
    if arity is not None and len(args) != arity:
        raise InputError(f"{name} takes {count_with_noun(arity, 'argument')}, not {len(args)}")


def call_builtin(name: str, args: list[Value], coordinate_system: CoordinateSystem) -> Value:
    """Return the value of `name(*args)`, for a name in `BUILTIN_ARITIES`."""
    check_arity(name, BUILTIN_ARITIES[name], args)
    if name == "diff":
        return coordinate_system.differentiate(args[0], _diff_axes(args[1:]))
    if name in _COORDINATE_OPERATORS:
        return _COORDINATE_OPERATORS[name](coordinate_system, *args)
    if name in TENSOR_FUNCTIONS:
        return TENSOR_FUNCTIONS[name](*args)
    if name in _VECTOR_REDUCTIONS and len(args) == 1:
        return _reduce_vector(name, args[0])
    if name in ("min", "max"):
        while len(args) > 2:  # Queueing each result at the back keeps the tree balanced.
            args = [*args[2:], elementwise(name, *args[:2])]
    return elementwise(name, *args)


def _reduce_vector(name: str, vector: Value) -> Expr:
    if len(shape_of(vector)) != 1:
        message = f"{name} of one argument reduces a vector, such as x in a problem with dim"
        if name in _SPATIAL_COUNTERPARTS:
            message += f"; over the geometry, write {_SPATIAL_COUNTERPARTS[name]}(...)"
        raise InputError(message)
    components = [as_number(entry) for entry in entries(vector)]
    combined = balanced_reduce(_VECTOR_REDUCTIONS[name], components)
    return combined / len(components) if name == "mean" else combined


def _diff_axes(args: Sequence[Value]) -> list[int]:
    """Return the axes that follow the operand of `diff`. Each coordinate may be followed by its order."""
    usage = "diff takes a formula and coordinates, as in diff(u, x), diff(u, x, 2) or diff(u, x, y)"
    if not args:
        raise InputError(usage)
    axes: list[int] = []
    follows_coordinate = False
    for arg in map(as_number, args):
        is_order = arg.op == "const" and arg.value in range(1, limits.MAX_DERIVATIVE_ORDER + 1)
        if arg.op == "coord":
            axes.append(arg.value)
        elif is_order and follows_coordinate:
            axes += [axes[-1]] * (int(arg.value) - 1)
        else:
            raise InputError(usage)
        follows_coordinate = arg.op == "coord"
    return axes
