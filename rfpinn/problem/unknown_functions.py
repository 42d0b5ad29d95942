"""An unknown function is its first guess plus a Legendre series, whose coefficients are unknown constants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, Function, coord, given, node, reduce
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.places import Clause

DEGREES = {1: 32, 2: 14, 3: 7}
"""By the number of arguments. Each coefficient costs a solve in every step, so these stop at about a hundred."""
MOST_COEFFICIENTS = 1000
_POINTS = 2048
_LEAST_SPREAD = 1e-2
"""Of its mean."""


@dataclass(frozen=True)
class Legendre(Function):
    """With a mean square of one on its range."""

    degree: int
    lo: float
    hi: float
    order: int = 0
    name = "legendre"

    def __call__(self, *args: Any) -> Any:
        series = np.append(np.zeros(self.degree), np.sqrt(2 * self.degree + 1))
        half = (self.hi - self.lo) / 2
        return legendre.legval((args[0] - self.lo) / half - 1, legendre.legder(series, self.order, 1 / half))

    def slope(self, index: int) -> Legendre | None:
        return replace(self, order=self.order + 1) if self.order < self.degree else None


class UnknownFunction:
    """Its coefficients are the unknowns from `first` on, in units of the guess's size."""

    def __init__(
        self, name: str, axes: Sequence[int], guess: Expr, degree: int, first: int, region: Region
    ) -> None:
        self.name, self.guess, self.degree = name, guess, degree
        indices = np.array([each for each in np.ndindex((degree + 1,) * len(axes)) if sum(each) <= degree])
        self.degrees, self.coefficients = indices.sum(axis=1), slice(first, first + len(indices))
        self._points = Clause().sample(region, _POINTS, "sobol", np.random.default_rng(0)).points
        self.first_values = evaluate(guess, self._points)
        size, ends = (
            float(np.sqrt(np.mean(self.first_values**2))) or 1.0,
            np.column_stack([region.lo, region.hi]),
        )
        self._terms = [
            reduce(
                "mul",
                [given(Legendre(k, *ends[axis]), coord(axis)) for k, axis in zip(each, axes, strict=True)],
            )
            * size
            for each in indices.tolist()
        ]
        terms = [term * node("unknown", (), first + index) for index, term in enumerate(self._terms)]
        self.formula = guess + reduce("add", terms)

    @cached_property
    def table(self) -> Array:
        """From the coefficients to its change from `first_values`, at points spread over the region."""
        return np.column_stack([evaluate(each, self._points) for each in self._terms])

    def values(self, unknowns: Array) -> Array:
        return self.first_values + self.table @ unknowns[self.coefficients]

    def size(self, unknowns: Array) -> float:
        """What its errors are relative to: its spread, as for a field, unless it is all but constant."""
        values = self.values(unknowns)
        return float(max(values.std(), _LEAST_SPREAD * np.abs(values).mean())) or 1.0
