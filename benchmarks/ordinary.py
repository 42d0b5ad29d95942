"""This benchmark times rfpinn against SciPy on ordinary differential equations.

The boundary value problems are the odd-numbered ones of Cash and Mazzia's set, and five initial value problems
follow them. SciPy gets each as a first-order system in NumPy, and is timed twice. Its tuned time is that of its
fastest solve that reaches the error. Its other time is what a user without the answer needs, who tightens the
tolerance tenfold until two solves agree. The reference solution is SciPy's tightest solve.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sinh, tan
from scipy.integrate import solve_bvp, solve_ivp
from threadpoolctl import threadpool_limits

import rfpinn
from rfpinn.reports.table_formats import Table

Array = Any

TOL = 1e-6
"""Both solvers must reach this root mean square error, relative to each field's standard deviation."""

_TEST_POINTS = 2000
"""Solutions are compared at this many random points."""

_INITIAL_NODES = 50
"""`solve_bvp` starts from a uniform mesh of this many nodes."""

_MAX_NODES = 200_000
"""`solve_bvp` gives up beyond this many nodes."""

_REPEATS = 3
"""A time is the median of up to this many runs."""

_MOON_MASS = 0.012277471
"""In the Arenstorf orbit, the moon has this fraction of the total mass."""


@dataclass(frozen=True)
class Equation:
    """An Equation is one problem, both as formulas for rfpinn and as a first-order system for SciPy."""

    name: str
    span: tuple[float, float]
    fields: str
    """The names of the fields are separated by spaces."""
    equations: list[str]
    conditions: list[str]
    rates: Callable[..., Any]
    """This maps the coordinate and the system's components to their derivatives. The compared fields come first."""
    boundary_residuals: Callable[[Array, Array], Any] | None = None
    """This maps the components at both ends to the residuals there. It is None in an initial value problem."""
    start: tuple[float, ...] = ()
    """These are the components' initial values, or their constant first guess in a boundary value problem."""

    def solve_with_rfpinn(self, points: Array) -> Array:
        """Return the compared fields at the points, with shape (fields, points)."""
        axis = "x" if self.boundary_residuals else "t"
        fields = self.fields.split()
        problem = rfpinn.Problem(
            domain={axis: list(self.span)},
            fields=fields,
            equations=self.equations,
            conditions=self.conditions,
        )
        solution = rfpinn.solve(problem, TOL)
        return np.array([solution.evaluate(name, **{axis: points}) for name in fields[: len(self.start)]])

    def solve_with_scipy(self, method: str, tol: float, points: Array) -> Array:
        """Return the compared fields at the points, with shape (fields, points), or NaN if SciPy fails."""
        count = min(len(self.fields.split()), len(self.start))

        def rates(coordinate: Array, state: Array) -> Array:
            return np.array(self.rates(coordinate, *state))

        if self.boundary_residuals:
            nodes = np.linspace(*self.span, _INITIAL_NODES)
            guess = np.outer(self.start, np.ones(_INITIAL_NODES))
            result = solve_bvp(rates, self.boundary_residuals, nodes, guess, tol=tol, max_nodes=_MAX_NODES)
        else:
            result = solve_ivp(
                rates, self.span, self.start, method, dense_output=True, rtol=tol, atol=tol * 1e-4
            )
        return result.sol(points)[:count] if result.success else np.full((count, len(points)), np.nan)


def _cash_problem(
    number: int,
    span: tuple[float, float],
    left: float,
    right: float,
    formula: str,
    second_derivative: Callable[..., Any],
) -> Equation:
    """Return the problem y'' = f(x, y, y'), in which y is `left` and `right` at the ends of the span.

    `formula` is f as text, and `second_derivative` is f as a function.
    """
    conditions = [
        f"y = {float(value)!r} at x = {end}" for value, end in zip((left, right), span, strict=True)
    ]
    return Equation(
        f"Cash {number}",
        span,
        "y",
        [f"y_xx = {formula}"],
        conditions,
        lambda x, y, y_x: [y_x, second_derivative(x, y, y_x)],
        lambda first, last: [first[0] - left, last[0] - right],
        (0, 0),
    )


def _forcing(x: Array) -> Array:
    return (1e4 + pi**2) * cos(pi * x)


def _orbit(_: float, a: float, b: float, p: float, q: float) -> list[float]:
    """Return the rates of the restricted three-body problem, for the position (a, b) and the velocity (p, q)."""
    earth = (1 - _MOON_MASS) / ((a + _MOON_MASS) ** 2 + b**2) ** 1.5
    moon = _MOON_MASS / ((a - 1 + _MOON_MASS) ** 2 + b**2) ** 1.5
    return [
        p,
        q,
        a + 2 * q - earth * (a + _MOON_MASS) - moon * (a - 1 + _MOON_MASS),
        b - 2 * p - (earth + moon) * b,
    ]


def _pendulum(_: float, a: float, b: float, p: float, q: float) -> list[float]:
    """Return the rates of a pendulum in Cartesian coordinates, for the position (a, b) and the velocity (p, q)."""
    tension = (p**2 + q**2 - 9.81 * b) / (a**2 + b**2)
    return [p, q, -tension * a, -tension * b - 9.81]


def _ivp(
    name: str,
    end: float,
    fields: str,
    start: tuple[float, ...],
    equations: list[str],
    rates: Callable[..., Any],
) -> Equation:
    """Return an initial value problem on [0, end], whose first fields have the values `start` at t = 0."""
    conditions = [
        f"{field} = {value!r} at t = 0" for field, value in zip(fields.split(), start, strict=False)
    ]
    return Equation(name, (0, end), fields, equations, conditions, rates, None, start)


_FORCING = "(1e4 + pi^2)*cos(pi*x)"
_UNIT = (0, 1)
_SYMMETRIC = (-1, 1)
_EARTH_PULL = f"{1 - _MOON_MASS}/((a + {_MOON_MASS})^2 + b^2)^1.5"
_MOON_PULL = f"{_MOON_MASS}/((a - {1 - _MOON_MASS})^2 + b^2)^1.5"
# fmt: off
EQUATIONS = [
    _cash_problem(1, _UNIT, 1, 0, "1e4*y", lambda x, y, s: 1e4 * y),
    _cash_problem(3, _SYMMETRIC, -1, -1, f"1e4*(y - (2 + cos(pi*x))*(y_x + pi*sin(pi*x))) - {_FORCING}",
                  lambda x, y, s: 1e4 * (y - (2 + cos(pi * x)) * (s + pi * sin(pi * x))) - _forcing(x)),
    _cash_problem(5, _SYMMETRIC, -1, -1, f"1e4*(y + x*(y_x + pi*sin(pi*x))) - {_FORCING}",
                  lambda x, y, s: 1e4 * (y + x * (s + pi * sin(pi * x))) - _forcing(x)),
    _cash_problem(7, _SYMMETRIC, -1, 1, f"1e4*(y - x*(y_x + pi*sin(pi*x))) - {_FORCING}",
                  lambda x, y, s: 1e4 * (y - x * (s + pi * sin(pi * x))) - _forcing(x)),
    _cash_problem(9, _SYMMETRIC, 1 / 1.0001, 1 / 1.0001, "-(4*x*y_x + 2*y)/(1e-4 + x^2)",
                  lambda x, y, s: -(4 * x * s + 2 * y) / (1e-4 + x**2)),
    _cash_problem(11, _SYMMETRIC, -1, -1, f"1e4*y - {_FORCING}", lambda x, y, s: 1e4 * y - _forcing(x)),
    _cash_problem(13, _SYMMETRIC, 0, -1, f"1e4*y - {_FORCING}", lambda x, y, s: 1e4 * y - _forcing(x)),
    _cash_problem(15, _SYMMETRIC, 1, 1, "1e4*x*y", lambda x, y, s: 1e4 * x * y),
    _cash_problem(17, (-0.1, 0.1), -(1.01**-0.5), 1.01**-0.5, "-3e-4*y/(1e-4 + x^2)^2",
                  lambda x, y, s: -3e-4 * y / (1e-4 + x**2) ** 2),
    _cash_problem(19, _UNIT, 0, 0, "1e3*(pi/2*sin(pi*x/2)*exp(2*y) - exp(y)*y_x)",
                  lambda x, y, s: 1e3 * (pi / 2 * sin(pi * x / 2) * exp(2 * y) - exp(y) * s)),
    _cash_problem(21, _UNIT, 1, exp(-100), "1e4*(y + y^2 - exp(-200*x))",
                  lambda x, y, s: 1e4 * (y + y**2 - exp(-200 * x))),
    _cash_problem(23, _UNIT, 0, 1, "10*sinh(10*y)", lambda x, y, s: 10 * sinh(10 * y)),
    *(_cash_problem(number, _UNIT, left, right, "1e3*y*(1 - y_x)", lambda x, y, s: 1e3 * y * (1 - s))
      for number, left, right in ((25, -1 / 3, 1 / 3), (27, 1, 1 / 3), (29, 0, 1.5))),
    Equation("Cash 31", _UNIT, "y a M Q",
             ["y_x = sin(a)", "a_x = M", "M_x = -100*Q", "Q_x = 100*((y - 1)*cos(a) - M/cos(a)) - M*Q*tan(a)"],
             ["y = 0 on boundary", "M = 0 on boundary"],
             lambda x, y, a, m, q: [sin(a), m, -100 * q, 100 * ((y - 1) * cos(a) - m / cos(a)) - m * q * tan(a)],
             lambda first, last: [first[0], last[0], first[2], last[2]], (0,) * 4),
    Equation("Cash 33", _UNIT, "y z", ["y_xx = 1e3*(y*z_x - z*y_x)", "z_xxxx = -1e3*(z*z_xxx + y*y_x)"],
             ["y = 2*x - 1 on boundary", "z = 0 on boundary", "z_x = 0 on boundary"],
             lambda x, y, z, y1, z1, z2, z3: [y1, z1, 1e3 * (y * z1 - z * y1), z2, z3, -1e3 * (z * z3 + y * y1)],
             lambda first, last: [first[0] + 1, last[0] - 1, first[1], last[1], first[3], last[3]], (0,) * 6),
    _ivp("Arenstorf", 17.06521656015796, "a b p q", (0.994, 0, 0, -2.0015851063790824),
         ["a_t = p", "b_t = q", f"p_t = a + 2*q - {_EARTH_PULL}*(a + {_MOON_MASS}) - {_MOON_PULL}*(a - {1 - _MOON_MASS})",
          f"q_t = b - 2*p - ({_EARTH_PULL} + {_MOON_PULL})*b"], _orbit),
    _ivp("Lorenz", 10, "a b c", (1, 1, 1), ["a_t = 10*(b - a)", "b_t = a*(28 - c) - b", "c_t = a*b - 8/3*c"],
         lambda _, a, b, c: [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]),
    _ivp("pendulum", 5, "a b p q T", (1, 0, 0, 0),
         ["a_t = p", "b_t = q", "p_t = -T*a", "q_t = -T*b - 9.81", "T*(a^2 + b^2) = p^2 + q^2 - 9.81*b"], _pendulum),
    _ivp("Robertson", 1e5, "a b c", (1, 0, 0),
         ["a_t = 1e4*b*c - 0.04*a", "b_t = 0.04*a - 1e4*b*c - 3e7*b^2", "c_t = 3e7*b^2"],
         lambda _, a, b, c: [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]),
    _ivp("van der Pol", 2000, "u v", (2, 0), ["u_t = v", "v_t = 1000*(1 - u^2)*v - u"],
         lambda _, u, v: [v, 1000 * (1 - u**2) * v - u]),
]
# fmt: on
_STIFF = ("Robertson", "van der Pol")


def _timed(action: Callable[[], Array]) -> tuple[float, Array]:
    """Return the median time of the action in seconds, and its result. A slow action is not repeated."""
    times = []
    for _ in range(_REPEATS):
        start, values = time.perf_counter(), action()
        times.append(time.perf_counter() - start)
        if times[-1] > 1:
            break
    return float(np.median(times)), values


def _error(values: Array, reference: Array) -> float:
    """Return the largest root mean square error of any field, relative to that field's standard deviation."""
    errors = np.sqrt(np.mean((values - reference) ** 2, axis=1)) / reference.std(axis=1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _scipy_solves(equation: Equation, points: Array) -> Iterator[list[tuple[float, Array]]]:
    """Yield, for each suitable method of SciPy's, the times and values of ever tighter solves until one fails."""
    methods = ["Radau", "LSODA"] if equation.name in _STIFF else ["DOP853", "LSODA"]
    for method in [""] if equation.boundary_residuals else methods:
        digits = range(2, 9) if equation.boundary_residuals else range(5, 14)
        solves = [_timed(partial(equation.solve_with_scipy, method, 10.0 ** -digits[0], points))]
        for digit_count in digits[1:] if np.isfinite(solves[0][1]).all() else ():
            solves.append(_timed(partial(equation.solve_with_scipy, method, 10.0**-digit_count, points)))
            if not np.isfinite(solves[-1][1]).all():
                break
        yield [solve for solve in solves if np.isfinite(solve[1]).all()]


def compare(equation: Equation) -> tuple[float, float, float, float]:
    """Return rfpinn's error and time, SciPy's tuned time, and SciPy's time until two solves agree.

    A time is infinite where SciPy fails.
    """
    points = np.random.default_rng(0).uniform(*equation.span, _TEST_POINTS)
    seconds, rfpinn_values = _timed(partial(equation.solve_with_rfpinn, points))
    solves_by_method = list(_scipy_solves(equation, points))
    if not solves_by_method[0]:
        return np.nan, seconds, np.inf, np.inf
    _, reference = solves_by_method[0][-1]
    tuned_times = [np.inf]
    times_to_agree = [np.inf]
    for solves in solves_by_method:
        tuned_times += [spent for spent, values in solves if _error(values, reference) <= TOL]
        times_to_agree += [
            sum(spent for spent, _ in solves[: count + 1])
            for count in range(1, len(solves))
            if _error(solves[count - 1][1], solves[count][1]) <= TOL
        ]
    return _error(rfpinn_values, reference), seconds, min(tuned_times), min(times_to_agree)


def main() -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        results = {equation.name: compare(equation) for equation in EQUATIONS}
    rows = [
        [name, f"{error:.0e}", *(f"{seconds:.2g}" if np.isfinite(seconds) else "fails" for seconds in times)]
        for name, (error, *times) in results.items()
    ]
    print(
        Table(
            ["problem", "our error", "rfpinn, s", "SciPy, tuned", "SciPy, until two agree"], rows
        ).markdown()
    )
    for kind, is_boundary in (("boundary", True), ("initial", False)):
        times = np.array(
            [
                results[equation.name][1:]
                for equation in EQUATIONS
                if bool(equation.boundary_residuals) == is_boundary
            ]
        )
        tuned, agreeing = np.median(times[:, :1] / times[:, 1:], axis=0)
        print(
            f"{kind} value problems, median of our time over SciPy's: {tuned:.2g} tuned, {agreeing:.2g} until two agree"
        )


if __name__ == "__main__":
    main()
