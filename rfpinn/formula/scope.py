"""What each name and function in a formula stands for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from rfpinn.errors import InputError, counted, suggestion
from rfpinn.formula.calculus import COMPARISONS, derivative, without_fluxes
from rfpinn.formula.expression import (
    ONE,
    UNARY,
    ZERO,
    Derivative,
    Expr,
    apply,
    const,
    field,
    leaves,
    node,
    reduce,
)

Value: TypeAlias = "Expr | list[Expr]"
"""A scalar or a vector."""

_DERIVED: dict[str, Callable[[Expr], Expr]] = {
    "ln": lambda x: apply("log", x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "erfc": lambda x: ONE - apply("erf", x),
    "sech": lambda x: ONE / apply("cosh", x),
    "sign": lambda x: apply(
        "where", apply("lt", x, ZERO), -ONE, apply("where", apply("lt", ZERO, x), ONE, ZERO)
    ),
}
_ARITY = dict.fromkeys([*UNARY, *_DERIVED, "sum", "mean", "prod", "grad", "div", "lap", "dn"], 1)
_ARITY |= {"atan2": 2, "dot": 2, "where": 3, "min": 0, "max": 0}


def elementwise(op: str, *values: Value) -> Value:
    """Apply an operation to scalars, or to each component of vectors."""
    sizes = {len(value) for value in values if isinstance(value, list)}
    if len(sizes) > 1:
        raise InputError(f"vectors of lengths {' and '.join(map(str, sorted(sizes)))} cannot be combined")
    if sizes:
        return [
            scalar(elementwise(op, *(v[i] if isinstance(v, list) else v for v in values)))
            for i in range(min(sizes))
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
    return _DERIVED[op](*scalars) if op in _DERIVED else apply(op, *scalars)


def scalar(value: Value) -> Expr:
    if isinstance(value, list):
        if len(value) == 1:
            return value[0]
        raise InputError(
            "expected a scalar, but this is a vector; reduce it with sum, mean, prod, dot or div"
        )
    return value


class Scope:
    """Declared names come first, then derivatives of fields, the normal and `pi`."""

    def __init__(self) -> None:
        self.declared: dict[str, Value] = {}
        self.coordinates: Sequence[str] = ()
        self.space_dim = 0
        self.fields: Sequence[str] = ()
        self.divergences: dict[Expr, Expr] = {}
        """Each derivative in space of a formula with slopes in it, and the `flux` node that says what it is the derivative of."""

    def _derivative(self, operand: Expr, axis: int) -> Expr:
        result = derivative(_number(operand), axis)
        holds_slope = any(each.value[1] for each in leaves([operand], "field"))
        if axis < self.space_dim and holds_slope and result.op not in ("field", "flux"):
            self.divergences[result] = node("flux", (operand,), axis)
        return result

    def value(self, name: str) -> Value:
        if name in self.declared:
            return self.declared[name]
        for index, stem in sorted(enumerate(self.fields), key=lambda item: -len(item[1])):
            if name.startswith(f"{stem}_") and (axes := self._axes(name[len(stem) + 1 :])):
                return field(index, axes)
        if name in ("pi", "π"):
            return const(math.pi)
        if name[0] == "n" and name[1:] in self.coordinates[: self.space_dim]:
            return node("normal", (), self.coordinates.index(name[1:]))
        raise InputError(f"unknown name '{name}'{self._advice(name)}")

    def _advice(self, name: str) -> str:
        stem, _, suffix = name.rpartition("_")
        if stem in self.fields:
            listed = ", ".join(self.coordinates[:8]) + (", ..." if len(self.coordinates) > 8 else "")
            return f": '{suffix}' does not spell a derivative along the coordinates ({listed})"
        if stem in self.declared and (axes := self._axes(suffix)):
            return (
                f": '{stem}' is not a field, so write its derivative as d{self.coordinates[axes[0]]}({stem})"
            )
        if name in _ARITY:
            return f": it is a function, so write {name}(...)"
        return suggestion(
            name,
            [
                *self.declared,
                "pi",
                *(f"{stem}_{axis}" for stem in self.fields for axis in self.coordinates[:4]),
            ],
        )

    def _axes(self, suffix: str) -> Derivative:
        """The coordinates that spell `suffix`, which must do so in one way only."""
        spellings: list[list[Derivative]] = [[()]]
        for end in range(1, min(len(suffix), 200) + 1):
            found = {
                tuple(sorted((*head, axis)))
                for axis, name in enumerate(self.coordinates)
                if suffix.endswith(name, 0, end)
                for head in spellings[end - len(name)]
            }
            spellings.append(sorted(found)[:2])
        if len(suffix) > 200 or not spellings[-1]:
            return ()
        if len(spellings[-1]) > 1:
            raise InputError(f"'_{suffix}' spells more than one derivative; write it with d<coordinate>(...)")
        return spellings[-1][0]

    def call(self, name: str, args: list[Value]) -> Value:
        along = name[0] == "d" and name[1:] in self.coordinates
        if name not in _ARITY and not along:
            if name in self.declared:
                raise InputError(f"'{name}' is not a function; write a product with *")
            known = [*_ARITY, *(f"d{coordinate}" for coordinate in self.coordinates[:10])]
            raise InputError(f"unknown function '{name}'{suggestion(name, known)}")
        arity = _ARITY.get(name, 1)
        if arity and len(args) != arity:
            raise InputError(f"{name} takes {counted(arity, 'argument')}, not {len(args)}")
        if along:
            axis, operand = self.coordinates.index(name[1:]), args[0]
            return (
                [self._derivative(each, axis) for each in operand]
                if isinstance(operand, list)
                else self._derivative(operand, axis)
            )
        if name in ("grad", "div", "lap", "dn"):
            return self._spatial(name, args[0])
        if name == "dot":
            if not all(isinstance(arg, list) for arg in args):
                raise InputError("dot takes two vectors, such as grad(u) or [1, 0]")
            return self.call("sum", [elementwise("mul", *args)])
        if name in ("sum", "mean", "prod") or name in ("min", "max") and len(args) == 1:
            if not isinstance(args[0], list):
                raise InputError(f"{name} of one argument reduces a vector, such as x in a problem with dim")
            total = reduce(
                {"sum": "add", "mean": "add", "prod": "mul"}.get(name, name),
                [_number(each) for each in args[0]],
            )
            return total / len(args[0]) if name == "mean" else total
        while name in ("min", "max") and len(args) > 2:
            args = [*args[2:], elementwise(name, *args[:2])]
        return elementwise(name, *args)

    def _spatial(self, name: str, operand: Value) -> Value:
        if not self.space_dim:
            raise InputError(f"{name} acts in space, and there is no spatial coordinate here")
        if name == "div":
            parts = operand if isinstance(operand, list) else [operand]
            if len(parts) != self.space_dim:
                raise InputError(f"div takes a vector of {self.space_dim} components, such as k*grad(u)")
            return reduce("add", [self._derivative(part, axis) for axis, part in enumerate(parts)])
        gradient = [self._derivative(scalar(operand), axis) for axis in range(self.space_dim)]
        if name == "dn":
            return reduce(
                "add", [without_fluxes(part) * node("normal", (), axis) for axis, part in enumerate(gradient)]
            )
        return gradient if name == "grad" else self._spatial("div", gradient)


def _number(value: Expr) -> Expr:
    return scalar(elementwise("add", value, ZERO))
