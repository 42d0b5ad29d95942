"""What each name and function in a formula stands for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rfpinn.errors import InputError, counted, suggestion
from rfpinn.formula import functions, limits, tensors
from rfpinn.formula.complex_parts import OF_PARTS
from rfpinn.formula.expression import BESSEL, IMAGINARY, Derivative, Function, const, coord, given, reduce
from rfpinn.formula.frames import Frame
from rfpinn.formula.tensors import Value, elementwise, mapped, number, shape_of

_REDUCTIONS = {"sum": "add", "mean": "add", "prod": "mul", "min": "min", "max": "max"}
_OF_TENSORS: dict[str, Callable[..., Value]] = {
    "transpose": tensors.transpose,
    "trace": tensors.trace,
    "norm": tensors.norm,
}
_OF_FRAMES: dict[str, Callable[..., Value]] = {
    "grad": Frame.grad,
    "div": Frame.div,
    "lap": Frame.lap,
    "laplacian": Frame.lap,
    "dn": Frame.dn,
    "curl": Frame.curl,
    "cross": Frame.cross,
    "dot": Frame.dot,
}
_ARITY = dict.fromkeys([*_REDUCTIONS, *_OF_TENSORS, *_OF_FRAMES], 1) | functions.ARITY
_ARITY |= {"dot": 2, "cross": 2, "diff": 0}
_YIELDING = {*_OF_TENSORS, *BESSEL, "laplacian", "curl", "cross", "diff", "floor", "mod", "heaviside"}
"""Functions that give way to a field of their name, since files of the first release may write `mod(0) = 1`."""

NO_INFINITY = ": ranges are finite, so end the domain where the solution has died away, or map the range onto a finite one"
_POINTERS = {"e": ": write exp(x) for e^x, or declare e under 'parameters'"}
_POINTERS |= dict.fromkeys(("inf", "Inf", "infinity", "Infinity", "oo"), NO_INFINITY)
_POINTERS |= dict.fromkeys(("j", "I"), ": the imaginary unit is i")


class Scope:
    """Declared names come first, then derivatives of fields, the normal, `identity`, `pi` and `i`."""

    def __init__(self) -> None:
        self.declared: dict[str, Value] = {}
        self.coordinates: Sequence[str] = ()
        self.arguments: Sequence[str] = ()
        """The coordinates in the order of `domain`, as `u(0, t)` has them."""
        self.frame = Frame()
        self.fields: Sequence[str] = ()
        """The names that take a derivative as a suffix: the fields, and the unknown functions."""
        self.signatures: dict[str, Sequence[str]] = {}
        """The arguments of those that were declared with some, as in `A(t)`."""
        self.tables: dict[str, tuple[Function, int]] = {}
        """Each with its number of arguments."""
        self.words: dict[str, Callable[[Any], Value]] = {}
        """Functions that need the geometry. Each reads its own arguments from the parser."""

    def differentiated(self, operand: Value, axes: Sequence[int]) -> Value:
        for axis in axes:
            operand = mapped(partial(self.frame.partial, axis=axis), operand)
        return operand

    def value(self, name: str) -> Value:
        if name in self.declared:
            return self.declared[name]
        for stem in sorted(self.fields, key=len, reverse=True):
            if name.startswith(f"{stem}_") and (axes := self._axes(name[len(stem) + 1 :])):
                return self.differentiated(self.declared[stem], axes)
        if name == "i":
            return IMAGINARY
        if name in ("pi", "π"):
            return const(math.pi)
        if name[0] == "n" and name[1:] in self.coordinates[: self.frame.dim]:
            return self.frame.normal()[self.coordinates.index(name[1:])]
        if name == "n" and self.frame.dim:
            return self.frame.normal()
        if name == "identity" and self.frame.dim:
            return tensors.identity(len(self.frame.directions))
        if name[0] == "Δ" and (name[1:] in self.declared or name[1:].lstrip("Δ") in self.fields):
            return self.frame.lap(self.value(name[1:]))
        raise InputError(f"unknown name '{name}'{self._advice(name)}")

    def knows(self, name: str) -> bool:
        try:
            self.value(name)
        except InputError:
            return name in self.words or self.is_function(name)
        return True

    def _advice(self, name: str) -> str:
        stem, _, suffix = name.rpartition("_")
        if (name == "t" or stem in self.fields and "t" in suffix) and (time := self.misnamed_time()):
            return f": time is always named t, so rename '{time}' under 'domain'"
        if stem in self.fields:
            listed = ", ".join(self.coordinates[:8]) + (", ..." if len(self.coordinates) > 8 else "")
            return f": '{suffix}' does not spell a derivative along the coordinates ({listed})"
        if stem in self.declared and (axes := self._axes(suffix)):
            return (
                f": '{stem}' is not a field, so write its derivative as d{self.coordinates[axes[0]]}({stem})"
            )
        if name in _ARITY or name in self.tables or name in self.words:
            return f": it is a function, so write {name}(...)"
        if name in _POINTERS:
            return _POINTERS[name]
        for stem in self.fields:
            if name.startswith(stem) and self._axes(name[len(stem) :]):
                return f"; did you mean '{stem}_{name[len(stem) :]}'?"
        return suggestion(
            name,
            [
                *self.declared,
                "pi",
                *(f"{stem}_{axis}" for stem in self.fields for axis in self.coordinates[:4]),
            ],
        )

    def misnamed_time(self) -> str | None:
        """A coordinate that counts as space, though its name says otherwise."""
        return next((each for each in self.coordinates if each.casefold() == "time"), None)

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

    def is_function(self, name: str) -> bool:
        if name in OF_PARTS and name in self.declared or name in _YIELDING and name in self.fields:
            return False
        return name in _ARITY or name in self.tables or name[0] == "d" and name[1:] in self.coordinates

    def call(self, name: str, args: list[Value]) -> Value:
        if name in self.signatures:
            if args != [coord(self.coordinates.index(each)) for each in self.signatures[name]]:
                raise InputError(
                    f"write {name} alone, or as it was declared: {name}({', '.join(self.signatures[name])})"
                )
            return self.declared[name]
        if name in self.tables:
            table, arity = self.tables[name]
            if len(args) != arity:
                raise InputError(f"the table {name} takes {counted(arity, 'argument')}, not {len(args)}")
            return given(table, *(functions.real(number(each), "a table") for each in args))
        if not self.is_function(name):
            if name in self.declared:
                raise InputError(f"'{name}' is not a function; write a product with *")
            known = [
                *_ARITY,
                *self.tables,
                *self.words,
                *(f"d{coordinate}" for coordinate in self.coordinates[:10]),
            ]
            raise InputError(f"unknown function '{name}'{suggestion(name, known)}")
        is_along = name[0] == "d" and name[1:] in self.coordinates
        arity = 1 if is_along else _ARITY[name]
        if arity and len(args) != arity:
            raise InputError(f"{name} takes {counted(arity, 'argument')}, not {len(args)}")
        if is_along:
            return self.differentiated(args[0], [self.coordinates.index(name[1:])])
        if name == "diff":
            return self.differentiated(args[0], _axes_of_diff(args[1:]))
        if name in _OF_FRAMES:
            return _OF_FRAMES[name](self.frame, *args)
        if name in _OF_TENSORS:
            return _OF_TENSORS[name](*args)
        if name in _REDUCTIONS and len(args) == 1:
            if len(shape_of(args[0])) != 1:
                over_space = {"min": "minimum", "max": "maximum", "mean": "average", "sum": "integral"}.get(
                    name
                )
                raise InputError(
                    f"{name} of one argument reduces a vector, such as x in a problem with dim"
                    + (f"; over the geometry, write {over_space}(...)" if over_space else "")
                )
            parts = [number(each) for each in tensors.entries(args[0])]
            total = reduce(_REDUCTIONS[name], parts)
            return total / len(parts) if name == "mean" else total
        while name in ("min", "max") and len(args) > 2:
            args = [*args[2:], elementwise(name, *args[:2])]
        return elementwise(name, *args)


def _axes_of_diff(args: Sequence[Value]) -> list[int]:
    """Coordinates, each of which a count may follow."""
    axes, last = list[int](), ""
    for each in map(number, args):
        if each.op == "coord":
            axes.append(each.value)
        elif last == "coord" and each.op == "const" and each.value in range(1, limits.DERIVATIVE_ORDER + 1):
            axes += axes[-1:] * (int(each.value) - 1)
        else:
            axes = []
            break
        last = each.op
    if not axes:
        raise InputError(
            "diff takes a formula and coordinates, as in diff(u, x), diff(u, x, 2) or diff(u, x, y)"
        )
    return axes
