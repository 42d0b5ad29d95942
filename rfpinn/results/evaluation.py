"""Formulas of a solution at any number of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import fold_laplacians, without_fluxes
from rfpinn.formula.complex_parts import real_parts
from rfpinn.formula.expression import Expr, bounded, leaves
from rfpinn.formula.grammar import parse_formula, parse_value
from rfpinn.formula.program import Program
from rfpinn.formula.source import fault
from rfpinn.formula.tensors import Value, entries, shape_of
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.threads import numerics
from rfpinn.outputs.measures import quadrature_accuracy
from rfpinn.outputs.reducer import Reducer
from rfpinn.problem.problem import Problem
from rfpinn.results.result import Result

_CHUNK_ENTRIES = 2**17


def parsed(text: str, problem: Problem) -> Value:
    """A number, a vector or a matrix."""
    with bounded():
        formula = parse_value(text, problem.scope)
        if not shape_of(formula):
            formula = parse_formula(text, problem.scope)
    if leaves(entries(formula), "delta"):
        raise fault(text, "delta has no values, and stands only in an equation")
    return formula


class Evaluator:
    """Gives NaN outside the domain, and counts such points. Each component, and each part of a complex one, is a real formula of its own."""

    def __init__(
        self, problem: Problem, trial: DiscreteFunction, formulas: Sequence[str | Expr], result: Result
    ) -> None:
        self.problem, self.region, self.trial, self.valid_until = (
            problem,
            problem.region,
            trial,
            result.valid_until,
        )
        values = [each if isinstance(each, Expr) else parsed(each, problem) for each in formulas]
        self.shapes = list(map(shape_of, values))
        with bounded():
            self._parts = [list(map(real_parts, entries(each))) for each in values]
            self.formulas = [part for own in self._parts for each in own for part in each]
            local = [fold_laplacians(without_fluxes(each), self.region.space_dim) for each in self.formulas]
        self.program = Program(local)
        self._reducer = (
            Reducer(problem, [trial], quadrature_accuracy(result.tol), result.valid_until)
            if leaves(local, "reduction")
            else None
        )
        self.needs_normals = bool(leaves(self.formulas, "normal"))
        self.outside = self.total = 0

    def depends_on(self, axis: int) -> bool:
        fields = (self.problem.components[each.value[0]] for each in leaves(self.formulas, "field"))
        is_named = any(each.axes >> axis & 1 for each in self.formulas)
        return is_named or self.needs_normals or any(each.varies(axis) for each in fields)

    def components(self, values: Any) -> list[list[Any]]:
        """For each formula that was asked for, its components. Each is complex if its formula is."""
        rows = iter(values)
        return [
            [next(rows) if len(each) == 1 else next(rows) + 1j * next(rows) for each in own]
            for own in self._parts
        ]

    def real_arrays(self, names: Sequence[str], points: Array) -> dict[str, Array]:
        """By point and then by component. A complex formula gives `re(...)` and `im(...)`."""
        found: dict[str, Array] = {}
        for name, shape, own in zip(names, self.shapes, self.components(self(points)), strict=True):
            array = np.stack(own, axis=-1).reshape(len(points), *shape) if shape else own[0]
            found |= (
                {f"re({name})": array.real, f"im({name})": array.imag}
                if np.iscomplexobj(array)
                else {name: array}
            )
        return found

    def _outputs(self, points: Array) -> list[Any]:
        normals, program = self.region.normals(points) if self.needs_normals else None, self.program
        if self._reducer is not None:
            with numerics():
                return [
                    self._reducer.values(each, points, normals)[0] if len(points) else []
                    for each in program.outputs
                ]
        return program.run(
            program.bind(points, normals), self.trial.derivatives(points, program.keys), self.trial.unknowns
        )

    def __call__(self, points: Array) -> Array:
        """Of shape (formulas, points)."""
        results = np.full((len(self.program.outputs), len(points)), np.nan)
        step = max(_CHUNK_ENTRIES // self.region.dim, 256)
        for start in range(0, len(points), step):
            part = points[start : start + step]
            inside = self.region.contains(part)
            if self.valid_until is not None:
                inside &= part[:, -1] <= self.valid_until
            self.outside += int((~inside).sum())
            self.total += len(part)
            for row, output in zip(results, self._outputs(part[inside]), strict=True):
                row[start : start + step][inside] = output
        return results

    def complaint(self) -> str:
        late = (
            ""
            if self.valid_until is None
            else f" or after t = {self.valid_until:.6g}, where the solve stopped"
        )
        return f"{self.outside} of {self.total} points lie outside the domain{late}; their values are NaN"
