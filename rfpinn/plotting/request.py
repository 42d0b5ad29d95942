"""What a user asks to be drawn, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula.expression import Expr
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.plotting.quantities import Quantity, of_fields, of_formula
from rfpinn.problem.problem import Problem
from rfpinn.results.evaluation import Evaluator
from rfpinn.results.result import Result


@dataclass(frozen=True)
class Request:
    problem: Problem
    trial: DiscreteFunction
    result: Result
    quantities: Sequence[Quantity]
    fixed: Mapping[int, float] = field(default_factory=dict)
    line: Array | None = None
    """Its two ends in space."""
    times: Sequence[float] = ()
    is_overview: bool = True
    """Whether nothing was chosen, so that outputs and observations are shown too."""

    @property
    def ends(self) -> Array:
        """Of each coordinate, as far as the solution reaches."""
        ends = np.column_stack([self.problem.region.lo, self.problem.region.hi])
        if self.result.valid_until is not None and self.result.valid_until > ends[-1, 0]:
            ends[-1, 1] = self.result.valid_until
        return ends

    def spaced(self, axis: int, count: int) -> Array:
        """Evenly, from end to end."""
        return np.linspace(self.ends[axis, 0], self.ends[axis, 1], count)

    def evaluator(self, formulas: Sequence[Expr]) -> Evaluator:
        return Evaluator(self.problem, self.trial, formulas, self.result)


def _numbers(what: str, given: Any, ndim: int) -> Array:
    try:
        numbers = np.array(given, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != ndim or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{what}, not {given!r}")
    return numbers


def read_request(
    problem: Problem,
    trial: DiscreteFunction,
    result: Result,
    formula: Any,
    at: Mapping[str, Any] | None,
    line: Any,
    time: Any,
) -> Request:
    region, names, fixed = problem.region, problem.coordinates, {}
    for name, value in (at or {}).items():
        if name not in names:
            raise InputError(f"'{name}' is not a coordinate of this problem{suggestion(name, names)}")
        fixed[names.index(name)] = float(_numbers(f"a slice gives {name} one number", value, 0))
    if time is not None and (region.span is None or region.space_dim in fixed):
        raise InputError(
            "the time is given twice" if region.span else "this problem has no t, so it takes no time"
        )
    times = [] if time is None else _numbers("time is one or more numbers", time, 1).tolist()
    if region.space_dim in fixed:
        times = [fixed.pop(region.space_dim)]
    for axis, value in [*fixed.items(), *((region.space_dim, each) for each in times)]:
        lo, hi = region.lo[axis], region.hi[axis]
        if not lo - region.slack[axis] <= value <= hi + region.slack[axis]:
            raise InputError(f"{names[axis]} = {value:g} lies outside its range from {lo:g} to {hi:g}")
    if line is not None:
        usage = f"a line is two different points, each with the coordinates {', '.join(names[: min(region.shape_dim, 8)])}"
        line = _numbers(usage, line, 2)
        if line.shape != (2, region.shape_dim) or (line[0] == line[1]).all():
            raise InputError(usage)
    texts = [formula] if isinstance(formula, str) else formula or []
    quantities = [each for text in texts for each in of_formula(text, problem)] or of_fields(problem)
    return Request(
        problem, trial, result, quantities, fixed, line, times, not (texts or fixed or times) and line is None
    )
