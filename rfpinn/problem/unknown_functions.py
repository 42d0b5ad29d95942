"""An unknown function of an inverse problem is its initial guess plus a Legendre series:

    a(x) = g(x) + s Σ_k c_k Π_j L_{k_j}(x_j),    summed over the multi-indices k with k_1 + k_2 + ... <= p.

Here g is the guess, s its root mean square over the region (or 1 if that is zero), p the degree, and L_n the
Legendre polynomial of degree n with unit mean square on the range of x_j. The coefficients c_k have no
units, start at zero, and are fitted like any other unknown constants.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, NumericFunction, apply_function, balanced_reduce, coord, node
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.places import Clause

DEFAULT_DEGREES = {1: 32, 2: 14, 3: 7}
"""The number of arguments maps to the default degree. Each coefficient costs a solve in every step of
the fit, so these degrees stop at about a hundred coefficients."""

_MAX_COEFFICIENTS = 1000
"""A degree that the user chooses may give at most this many coefficients."""

_MAX_DEGREE = 99
"""The degree is at most this, however few coefficients it gives."""

_SAMPLE_POINTS = 2048
"""Means and standard deviations of the function are taken over this many Sobol points of the region."""

_MIN_RELATIVE_ERROR_SCALE = 1e-2
"""The error scale is at least this fraction of the function's mean magnitude.
The standard deviation alone would vanish for a function that is constant."""


def max_degree(argument_count: int) -> int:
    """Return the highest degree allowed. Degree p in d arguments has C(p + d, p) coefficients."""
    degrees = range(_MAX_DEGREE + 1)
    return max(p for p in degrees if math.comb(p + argument_count, p) <= _MAX_COEFFICIENTS)


@dataclass(frozen=True)
class Legendre(NumericFunction):
    """A Legendre function is sqrt(2n + 1) P_n(ξ(x)), or a derivative of that with respect to x.

    Here n is the degree, and ξ maps [lo, hi] to [-1, 1].
    """

    degree: int
    lo: float
    hi: float
    derivative_order: int = 0
    name = "legendre"

    def __call__(self, *args: Any) -> Any:
        series = np.append(np.zeros(self.degree), np.sqrt(2 * self.degree + 1))
        half_width = (self.hi - self.lo) / 2
        derivative = legendre.legder(series, m=self.derivative_order, scl=1 / half_width)
        return legendre.legval((args[0] - self.lo) / half_width - 1, derivative)

    def derivative(self, index: int) -> Legendre | None:
        """Return the derivative, or None if it is identically zero."""
        if self.derivative_order >= self.degree:
            return None
        return replace(self, derivative_order=self.derivative_order + 1)


class UnknownFunction:
    """An UnknownFunction is the series a(x) above. Its coefficients are the fitted constants from `first_index` on."""

    def __init__(
        self, name: str, axes: Sequence[int], guess: Expr, degree: int, first_index: int, region: Region
    ) -> None:
        self.name = name
        self.degree = degree
        multi_indices = [k for k in np.ndindex((degree + 1,) * len(axes)) if sum(k) <= degree]
        self.term_degrees: Array = np.array(multi_indices).sum(axis=1)
        """The total degrees of the terms have shape (terms,)."""
        self.coefficient_slice = slice(first_index, first_index + len(multi_indices))
        """This slice selects the function's coefficients from the vector of all fitted constants."""

        self._points = Clause().sample(region, _SAMPLE_POINTS, "sobol", np.random.default_rng(0)).points
        self._guess_values = evaluate(guess, self._points)
        guess_size = float(np.sqrt(np.mean(self._guess_values**2))) or 1.0
        self._basis = [_legendre_product(k, axes, region) * guess_size for k in multi_indices]
        terms = [
            basis_function * node("unknown", (), index)
            for index, basis_function in enumerate(self._basis, start=first_index)
        ]
        self.formula = guess + balanced_reduce("add", terms)
        """This formula of the coordinates and the fitted constants stands for the function in equations."""

    @cached_property
    def basis_values(self) -> Array:
        """The basis functions s Π_j L_{k_j} at the sample points have shape (points, terms), in the user's units."""
        return np.column_stack([evaluate(basis_function, self._points) for basis_function in self._basis])

    def values(self, unknowns: Array) -> Array:
        """Return the function at the sample points, with shape (points,), given all fitted constants."""
        return self._guess_values + self.basis_values @ unknowns[self.coefficient_slice]

    def error_scale(self, unknowns: Array) -> float:
        """Return the size against which the function's error is measured, given all fitted constants.

        As for a field, this is the standard deviation, unless the function is nearly constant.
        """
        values = self.values(unknowns)
        return float(max(values.std(), _MIN_RELATIVE_ERROR_SCALE * np.abs(values).mean())) or 1.0


def _legendre_product(degrees: Sequence[int], axes: Sequence[int], region: Region) -> Expr:
    factors = [
        apply_function(Legendre(degree, region.lo[axis], region.hi[axis]), coord(axis))
        for degree, axis in zip(degrees, axes, strict=True)
    ]
    return balanced_reduce("mul", factors)
