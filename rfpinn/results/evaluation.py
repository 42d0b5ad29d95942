"""This module evaluates formulas of a solution, such as `-k*grad(T)` or `average(T)`, at any number of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes, fold_laplacians
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import Expr, enforce_size_limits, find_nodes
from rfpinn.formula.grammar import parse_formula, parse_value
from rfpinn.formula.program import Program
from rfpinn.formula.source import error_at
from rfpinn.formula.tensors import Value, entries, shape_of
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.threads import solver_environment
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.measured_output import quadrature_accuracy
from rfpinn.problem.inner_limits import InnerLimits
from rfpinn.problem.integrated_deltas import with_integrated_deltas
from rfpinn.problem.problem import Problem
from rfpinn.problem.solution_jumps import SolutionJumps
from rfpinn.results.result import Result

_CHUNK_COORDINATES = 2**17
"""Points are evaluated in chunks with about this many coordinates in all, which bounds the memory in use."""

_MIN_CHUNK_POINTS = 256
"""A chunk has at least this many points, so that the overhead of each chunk stays small in high dimension."""


def parse_evaluable(text: str, problem: Problem) -> Value:
    """Parse a user's formula for a scalar, a vector or a matrix. Raise an InputError if it has no point values."""
    with enforce_size_limits():
        value = parse_value(text, problem.scope)
        if not shape_of(value):
            # `parse_value` lets a bare comparison pass, whereas `parse_formula` demands a number.
            value = parse_formula(text, problem.scope)
    if find_nodes(entries(value), "delta"):
        raise error_at(text, "delta has no values, and stands only in an equation")
    return value


def _prepared(formula: Expr, problem: Problem) -> Expr:
    """Return a real formula with the deltas under its integrals, and with its limits from inside on the boundary."""
    smoothness = problem.smoothness
    solution_jumps = SolutionJumps(problem.equations, problem.point_sources, smoothness)
    formula = with_integrated_deltas(solution_jumps.with_deltas(expand_fluxes(formula)), smoothness)
    formula = InnerLimits(problem.equations, problem.conditions, smoothness).in_output(formula)
    return fold_laplacians(formula, problem.region.space_dim)


class Evaluator:
    """An Evaluator computes a list of formulas from a discrete function. Points and values are in the user's units.

    The formulas that are asked for may be vectors or matrices, and may be complex. Each is split into *real
    formulas*: one for each real entry, and two for each complex entry. Calling the evaluator gives a row for each
    real formula, and `regroup` puts the rows together again.

    A point outside the domain, or later than the solve reached, gets NaN and is counted.
    """

    def __init__(
        self, problem: Problem, function: DiscreteFunction, formulas: Sequence[str | Expr], result: Result
    ) -> None:
        self._problem = problem
        self._function = function
        self._valid_until = result.valid_until
        values = [
            formula if isinstance(formula, Expr) else parse_evaluable(formula, problem)
            for formula in formulas
        ]
        self.shapes = [shape_of(value) for value in values]
        """Each formula that was asked for has one of these shapes, which is () for a scalar."""
        with enforce_size_limits():
            self._parts = [[real_components(entry) for entry in entries(value)] for value in values]
            """The real formulas are nested here by formula, then by entry, and then by real and imaginary part."""
            self.real_formulas = [part for formula in self._parts for entry in formula for part in entry]
            simplified = [_prepared(formula, problem) for formula in self.real_formulas]
        self._program = Program(simplified)
        self._reduction_evaluator: ReductionEvaluator | None = None
        """This exists only if a formula holds a reduction, such as an integral or a maximum."""
        if find_nodes(simplified, "reduction"):
            self._reduction_evaluator = ReductionEvaluator(
                problem, [function], quadrature_accuracy(result.tol), result.valid_until
            )
        self._needs_normals = bool(find_nodes(self.real_formulas, "normal"))
        self.outside_count = 0
        """This many points have got NaN for lying outside, over all calls."""
        self._point_count = 0

    def __call__(self, points: Array) -> Array:
        """Return the values, of shape (real formulas, points), at points of shape (points, dim)."""
        region = self._problem.region
        values = np.full((len(self._program.outputs), len(points)), np.nan)
        chunk_size = max(_CHUNK_COORDINATES // region.dim, _MIN_CHUNK_POINTS)
        for start in range(0, len(points), chunk_size):
            chunk = slice(start, start + chunk_size)
            is_inside = region.contains(points[chunk])
            if self._valid_until is not None:
                is_inside &= points[chunk, -1] <= self._valid_until
            self.outside_count += int((~is_inside).sum())
            self._point_count += len(is_inside)
            for row, computed in zip(values, self._evaluate_inside(points[chunk][is_inside]), strict=True):
                row[chunk][is_inside] = computed
        return values

    def _evaluate_inside(self, points: Array) -> list[Any]:
        """Return the values of each real formula at points that all lie inside. A constant may give a scalar."""
        program = self._program
        normals = self._problem.region.normals(points) if self._needs_normals else None
        if self._reduction_evaluator is None:
            inputs = program.bind(points, normals)
            derivatives = self._function.derivatives(points, program.keys)
            return program.run(inputs, derivatives, self._function.unknowns)
        if not len(points):
            return [[] for _ in program.outputs]
        with solver_environment():
            return [
                self._reduction_evaluator.values(formula, points, normals)[0] for formula in program.outputs
            ]

    def depends_on(self, axis: int) -> bool:
        """Return whether any formula may vary along a coordinate: explicitly, or through a field or the normal."""
        is_explicit = any(formula.axes >> axis & 1 for formula in self.real_formulas)  # `axes` is a bit mask.
        fields = (self._problem.components[leaf.value[0]] for leaf in find_nodes(self.real_formulas, "field"))
        return is_explicit or self._needs_normals or any(field.varies_along(axis) for field in fields)

    def regroup(self, values: Any) -> list[list[Any]]:
        """Regroup the rows of a call, as an array or a tensor, into the entries of each formula that was asked for.

        The entries are in row-major order. Each has shape (points,), and is complex if its formula is.
        """
        rows = iter(values)

        def take_entry(parts: Sequence[Expr]) -> Any:
            real = next(rows)
            return real if len(parts) == 1 else real + 1j * next(rows)

        return [[take_entry(parts) for parts in formula] for formula in self._parts]

    def real_arrays(self, names: Sequence[str], points: Array) -> dict[str, Array]:
        """Return each formula's values, of shape (points, *shape), under its name.

        A complex formula gives two arrays, which are called `re(name)` and `im(name)`.
        """
        arrays: dict[str, Array] = {}
        for name, shape, columns in zip(names, self.shapes, self.regroup(self(points)), strict=True):
            array = np.stack(columns, axis=-1).reshape(len(points), *shape) if shape else columns[0]
            if np.iscomplexobj(array):
                arrays[f"re({name})"] = array.real
                arrays[f"im({name})"] = array.imag
            else:
                arrays[name] = array
        return arrays

    def outside_warning(self) -> str:
        """Return the warning for the user about the points that lay outside."""
        where = "outside the domain"
        if self._valid_until is not None:
            where += f" or after t = {self._valid_until:.6g}, where the solve stopped"
        return f"{self.outside_count} of {self._point_count} points lie {where}; their values are NaN"
