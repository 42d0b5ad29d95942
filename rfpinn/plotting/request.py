"""This module checks the arguments of `Solution.plot`, and collects them in a PlotRequest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula.expression import Expr
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.plotting.quantities import Quantity, default_quantities, formula_quantities
from rfpinn.problem.problem import Problem
from rfpinn.results.evaluation import Evaluator
from rfpinn.results.result import Result

_MAX_LISTED_COORDINATES = 8
"""A message lists at most this many coordinates, since a problem may have very many."""


@dataclass(frozen=True)
class PlotRequest:
    """A PlotRequest holds a solution, and says which quantities of it to draw and where."""

    problem: Problem
    function: DiscreteFunction
    result: Result
    quantities: Sequence[Quantity]
    fixed: Mapping[int, float] = field(default_factory=dict)
    """This maps the index of each coordinate that the user fixed to its value. A fixed time is in `times`."""
    line: Array | None = None
    """The two end points of a line to draw along have shape (2, region.shape_dim)."""
    times: Sequence[float] = ()
    """These instants are drawn. If there are none, the `Scene` chooses some."""
    is_overview: bool = True
    """An overview is drawn when the user chose nothing. It shows outputs and observations as well as fields."""

    @property
    def bounds(self) -> Array:
        """Return each coordinate's lower and upper bound; shape (dim, 2). Time ends where the solve stopped."""
        region = self.problem.region
        bounds = np.column_stack([region.lo, region.hi])
        valid_until = self.result.valid_until
        if valid_until is not None and valid_until > bounds[-1, 0]:
            bounds[-1, 1] = valid_until
        return bounds

    def linspace(self, axis: int, count: int) -> Array:
        """Return `count` evenly spaced values of a coordinate, including both of its bounds."""
        lo, hi = self.bounds[axis]
        return np.linspace(lo, hi, count)

    def evaluator(self, formulas: Sequence[Expr]) -> Evaluator:
        return Evaluator(self.problem, self.function, formulas, self.result)


def read_request(
    problem: Problem,
    function: DiscreteFunction,
    result: Result,
    formula: Any,
    at: Mapping[str, Any] | None,
    line: Any,
    time: Any,
) -> PlotRequest:
    """Check the last four arguments, which are the user's to `Solution.plot`. Raise an InputError for a bad one."""
    fixed = _read_fixed_coordinates(problem, at or {})
    time_axis = problem.region.space_dim
    times = _read_times(problem, time, fixed_time=fixed.pop(time_axis, None))
    for axis, value in fixed.items():
        _require_in_range(problem, axis, value)
    for value in times:
        _require_in_range(problem, time_axis, value)
    end_points = None if line is None else _read_line(problem, line)

    texts = [formula] if isinstance(formula, str) else formula or []
    quantities = [quantity for text in texts for quantity in formula_quantities(text, problem)]
    return PlotRequest(
        problem=problem,
        function=function,
        result=result,
        quantities=quantities or default_quantities(problem),
        fixed=fixed,
        line=end_points,
        times=times,
        is_overview=not (texts or fixed or times) and line is None,
    )


def _read_fixed_coordinates(problem: Problem, at: Mapping[str, Any]) -> dict[int, float]:
    names = problem.coordinates
    fixed = {}
    for name, value in at.items():
        if name not in names:
            raise InputError(f"'{name}' is not a coordinate of this problem{suggestion(name, names)}")
        number = _finite_array(value, ndim=0, expectation=f"a slice gives {name} one number")
        fixed[names.index(name)] = float(number)
    return fixed


def _read_times(problem: Problem, time: Any, fixed_time: float | None) -> list[float]:
    """Return the instants, which the user may give either as `time=` or as `at={"t": fixed_time}`."""
    if time is None:
        return [] if fixed_time is None else [fixed_time]
    if problem.region.time_span is None:
        raise InputError("this problem has no t, so it takes no time")
    if fixed_time is not None:
        raise InputError("the time is given twice")
    return _finite_array(time, ndim=1, expectation="time is one or more numbers").tolist()


def _read_line(problem: Problem, line: Any) -> Array:
    dim = problem.region.shape_dim
    listed = ", ".join(problem.coordinates[: min(dim, _MAX_LISTED_COORDINATES)])
    expectation = f"a line is two different points, each with the coordinates {listed}"
    end_points = _finite_array(line, ndim=2, expectation=expectation)
    if end_points.shape != (2, dim) or (end_points[0] == end_points[1]).all():
        raise InputError(expectation)
    return end_points


def _require_in_range(problem: Problem, axis: int, value: float) -> None:
    region = problem.region
    lo = region.lo[axis]
    hi = region.hi[axis]
    if not lo - region.boundary_tolerance[axis] <= value <= hi + region.boundary_tolerance[axis]:
        name = problem.coordinates[axis]
        raise InputError(f"{name} = {value:g} lies outside its range from {lo:g} to {hi:g}")


def _finite_array(given: Any, ndim: int, expectation: str) -> Array:
    """Convert `given` to a non-empty array of finite floats, or raise an InputError that states `expectation`."""
    try:
        numbers = np.array(given, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.ndim != ndim or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{expectation}, not {given!r}")
    return numbers
