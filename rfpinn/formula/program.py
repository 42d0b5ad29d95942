"""Pointwise evaluation of formulas on NumPy arrays or tensors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.expression import BESSEL, Expr, Key, numpy_function, walk

_numpy_function = cache(numpy_function)


def _not_for_gradients(name: str) -> InputError:
    return InputError(
        f"gradient solvers cannot take {name} of a field or an unknown; use solver=gauss_newton"
    )


@cache
def _torch_function(op: str) -> Callable[..., Any]:
    import torch

    if op in BESSEL:
        raise _not_for_gradients(op)
    names = {"min": "minimum", "max": "maximum", "and": "logical_and", "or": "logical_or"}
    return getattr(torch, names.get(op, op))


class _Steps:
    """Operations in order, each with the values that are not needed after it."""

    def __init__(self, nodes: list[Expr], kept: set[Expr]) -> None:
        last_use = {arg: each for each in nodes for arg in each.args}
        self.steps = [
            (each, [arg for arg in set(each.args) if last_use[arg] is each and arg not in kept])
            for each in nodes
        ]

    def run(self, values: dict[Expr, Any], leaf: Callable[[Expr], Any], tensors: bool) -> None:
        function = _torch_function if tensors else _numpy_function
        with np.errstate(all="ignore"):
            for each, finished in self.steps:
                if not each.args:
                    values[each] = leaf(each)
                elif each.op == "pow" and each.args[1].op == "const" and each.args[1].value in (2, 3, 4):
                    base, power = values[each.args[0]], each.args[1].value  # far faster than a general power
                    square = base * base
                    values[each] = square if power == 2 else square * (base if power == 3 else square)
                elif each.op == "given":
                    if tensors:
                        raise _not_for_gradients(each.value.name)
                    values[each] = each.value(*(values[arg] for arg in each.args))
                else:
                    values[each] = function(each.op)(*(values[arg] for arg in each.args))
                for arg in finished:
                    del values[arg]


class Program:
    """Formulas split into the part that points alone fix, computed once, and the part that fields move."""

    def __init__(self, outputs: Sequence[Expr], time_axis: int | None = None) -> None:
        """With `time_axis`, that coordinate is not bound with the points but given to each run."""
        self.outputs = tuple(outputs)

        def moves(each: Expr) -> bool:
            return each.has_state or time_axis is not None and bool(each.axes >> time_axis & 1)

        nodes = walk(outputs)
        moving = [each for each in nodes if moves(each)]
        self._frontier = {arg for each in moving for arg in each.args if not moves(arg)}
        self._frontier |= {each for each in outputs if not moves(each)}
        self._fixed = _Steps([each for each in nodes if not moves(each)], self._frontier)
        self._moving = _Steps(moving, set(outputs))
        self.keys: list[Key] = sorted(each.value for each in moving if each.op == "field")

    def bind(self, points: Array, normals: Array | None = None) -> dict[Expr, Any]:
        """The values that do not depend on fields or unknowns."""

        def leaf(each: Expr) -> Any:
            if each.op == "const":
                return np.float64(each.value)
            source = points if each.op == "coord" else normals
            assert source is not None
            return np.ascontiguousarray(source[:, each.value])

        values: dict[Expr, Any] = {}
        self._fixed.run(values, leaf, tensors=False)
        return values

    def run(
        self,
        bound: Mapping[Expr, Any],
        fields: Mapping[Key, Any],
        unknowns: Any = (),
        tensors: bool = False,
        time: Any = None,
    ) -> list[Any]:
        """Each output, which is a scalar if it is the same at every point."""

        def leaf(each: Expr) -> Any:
            if each.op == "coord":
                return time
            return (fields if each.op == "field" else unknowns)[each.value]

        values = dict(bound)
        self._moving.run(values, leaf, tensors)
        return [values[each] for each in self.outputs]


def evaluate(formula: Expr, points: Array) -> Array:
    """A formula of the coordinates alone, at each point."""
    program = Program([formula])
    return np.broadcast_to(program.run(program.bind(points), {})[0], len(points))
