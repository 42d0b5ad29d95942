"""Ordinary differential equations beside SciPy: the odd problems of Cash and Mazzia's set, and five initial value problems.

SciPy gets first-order systems in NumPy. It is timed twice: with the loosest tolerance that reaches the error, and as a
user without the answer must run it, tightening by ten until two solves agree. The reference is its tightest solve.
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
_POINTS, _FIRST_NODES, _MOST_NODES, _REPEATS = 2000, 50, 200_000, 3
_MOON = 0.012277471


@dataclass(frozen=True)
class Equation:
    name: str
    span: tuple[float, float]
    fields: str
    texts: list[str]
    conditions: list[str]
    rates: Callable[..., Any]
    """Of the coordinate and the first-order system's components, which begin with the fields that are compared."""
    ends: Callable[[Array, Array], Any] | None = None
    start: tuple[float, ...] = ()
    """Of an initial value problem; or the components of a boundary value problem, as a first guess."""

    def ours(self, points: Array) -> Array:
        axis, fields = "x" if self.ends else "t", self.fields.split()
        problem = rfpinn.Problem(
            domain={axis: list(self.span)}, fields=fields, equations=self.texts, conditions=self.conditions
        )
        solution = rfpinn.solve(problem, TOL)
        return np.array([solution.evaluate(name, **{axis: points}) for name in fields[: len(self.start)]])

    def theirs(self, method: str, tol: float, points: Array) -> Array:
        """NaN if it fails."""
        count = min(len(self.fields.split()), len(self.start))

        def rates(at: Array, state: Array) -> Array:
            return np.array(self.rates(at, *state))

        if self.ends:
            nodes, guess = np.linspace(*self.span, _FIRST_NODES), np.outer(self.start, np.ones(_FIRST_NODES))
            found = solve_bvp(rates, self.ends, nodes, guess, tol=tol, max_nodes=_MOST_NODES)
        else:
            found = solve_ivp(
                rates, self.span, self.start, method, dense_output=True, rtol=tol, atol=tol * 1e-4
            )
        return found.sol(points)[:count] if found.success else np.full((count, len(points)), np.nan)


def _second_order(
    number: int,
    span: tuple[float, float],
    left: float,
    right: float,
    formula: str,
    curvature: Callable[..., Any],
) -> Equation:
    conditions = [
        f"y = {float(value)!r} at x = {end}" for value, end in zip((left, right), span, strict=True)
    ]
    return Equation(
        f"Cash {number}",
        span,
        "y",
        [f"y_xx = {formula}"],
        conditions,
        lambda x, y, slope: [slope, curvature(x, y, slope)],
        lambda first, last: [first[0] - left, last[0] - right],
        (0, 0),
    )


def _forced(x: Array) -> Array:
    return (1e4 + pi**2) * cos(pi * x)


def _orbit(_: float, a: float, b: float, p: float, q: float) -> list[float]:
    earth, moon = (1 - _MOON) / ((a + _MOON) ** 2 + b**2) ** 1.5, _MOON / ((a - 1 + _MOON) ** 2 + b**2) ** 1.5
    return [p, q, a + 2 * q - earth * (a + _MOON) - moon * (a - 1 + _MOON), b - 2 * p - (earth + moon) * b]


def _pendulum(_: float, a: float, b: float, p: float, q: float) -> list[float]:
    tension = (p**2 + q**2 - 9.81 * b) / (a**2 + b**2)
    return [p, q, -tension * a, -tension * b - 9.81]


def _initial(
    name: str, end: float, fields: str, start: tuple[float, ...], texts: list[str], rates: Callable[..., Any]
) -> Equation:
    conditions = [
        f"{field} = {value!r} at t = 0" for field, value in zip(fields.split(), start, strict=False)
    ]
    return Equation(name, (0, end), fields, texts, conditions, rates, None, start)


_FORCED, _UNIT, _BOTH = "(1e4 + pi^2)*cos(pi*x)", (0, 1), (-1, 1)
_EARTH, _NEAR_MOON = f"{1 - _MOON}/((a + {_MOON})^2 + b^2)^1.5", f"{_MOON}/((a - {1 - _MOON})^2 + b^2)^1.5"
# fmt: off
EQUATIONS = [
    _second_order(1, _UNIT, 1, 0, "1e4*y", lambda x, y, s: 1e4 * y),
    _second_order(3, _BOTH, -1, -1, f"1e4*(y - (2 + cos(pi*x))*(y_x + pi*sin(pi*x))) - {_FORCED}",
                  lambda x, y, s: 1e4 * (y - (2 + cos(pi * x)) * (s + pi * sin(pi * x))) - _forced(x)),
    _second_order(5, _BOTH, -1, -1, f"1e4*(y + x*(y_x + pi*sin(pi*x))) - {_FORCED}",
                  lambda x, y, s: 1e4 * (y + x * (s + pi * sin(pi * x))) - _forced(x)),
    _second_order(7, _BOTH, -1, 1, f"1e4*(y - x*(y_x + pi*sin(pi*x))) - {_FORCED}",
                  lambda x, y, s: 1e4 * (y - x * (s + pi * sin(pi * x))) - _forced(x)),
    _second_order(9, _BOTH, 1 / 1.0001, 1 / 1.0001, "-(4*x*y_x + 2*y)/(1e-4 + x^2)",
                  lambda x, y, s: -(4 * x * s + 2 * y) / (1e-4 + x**2)),
    _second_order(11, _BOTH, -1, -1, f"1e4*y - {_FORCED}", lambda x, y, s: 1e4 * y - _forced(x)),
    _second_order(13, _BOTH, 0, -1, f"1e4*y - {_FORCED}", lambda x, y, s: 1e4 * y - _forced(x)),
    _second_order(15, _BOTH, 1, 1, "1e4*x*y", lambda x, y, s: 1e4 * x * y),
    _second_order(17, (-0.1, 0.1), -(1.01**-0.5), 1.01**-0.5, "-3e-4*y/(1e-4 + x^2)^2",
                  lambda x, y, s: -3e-4 * y / (1e-4 + x**2) ** 2),
    _second_order(19, _UNIT, 0, 0, "1e3*(pi/2*sin(pi*x/2)*exp(2*y) - exp(y)*y_x)",
                  lambda x, y, s: 1e3 * (pi / 2 * sin(pi * x / 2) * exp(2 * y) - exp(y) * s)),
    _second_order(21, _UNIT, 1, exp(-100), "1e4*(y + y^2 - exp(-200*x))",
                  lambda x, y, s: 1e4 * (y + y**2 - exp(-200 * x))),
    _second_order(23, _UNIT, 0, 1, "10*sinh(10*y)", lambda x, y, s: 10 * sinh(10 * y)),
    *(_second_order(number, _UNIT, left, right, "1e3*y*(1 - y_x)", lambda x, y, s: 1e3 * y * (1 - s))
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
    _initial("Arenstorf", 17.06521656015796, "a b p q", (0.994, 0, 0, -2.0015851063790824),
             ["a_t = p", "b_t = q", f"p_t = a + 2*q - {_EARTH}*(a + {_MOON}) - {_NEAR_MOON}*(a - {1 - _MOON})",
              f"q_t = b - 2*p - ({_EARTH} + {_NEAR_MOON})*b"], _orbit),
    _initial("Lorenz", 10, "a b c", (1, 1, 1), ["a_t = 10*(b - a)", "b_t = a*(28 - c) - b", "c_t = a*b - 8/3*c"],
             lambda _, a, b, c: [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]),
    _initial("pendulum", 5, "a b p q T", (1, 0, 0, 0),
             ["a_t = p", "b_t = q", "p_t = -T*a", "q_t = -T*b - 9.81", "T*(a^2 + b^2) = p^2 + q^2 - 9.81*b"], _pendulum),
    _initial("Robertson", 1e5, "a b c", (1, 0, 0),
             ["a_t = 1e4*b*c - 0.04*a", "b_t = 0.04*a - 1e4*b*c - 3e7*b^2", "c_t = 3e7*b^2"],
             lambda _, a, b, c: [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]),
    _initial("van der Pol", 2000, "u v", (2, 0), ["u_t = v", "v_t = 1000*(1 - u^2)*v - u"],
             lambda _, u, v: [v, 1000 * (1 - u**2) * v - u]),
]
# fmt: on
_STIFF = ("Robertson", "van der Pol")


def _timed(action: Callable[[], Array]) -> tuple[float, Array]:
    times = []
    for _ in range(_REPEATS):
        start, values = time.perf_counter(), action()
        times.append(time.perf_counter() - start)
        if times[-1] > 1:
            break
    return float(np.median(times)), values


def _error(values: Array, reference: Array) -> float:
    errors = np.sqrt(np.mean((values - reference) ** 2, axis=1)) / reference.std(axis=1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _ladders(equation: Equation, points: Array) -> Iterator[list[tuple[float, Array]]]:
    """For each of SciPy's methods that suits it, ever tighter solves."""
    methods = ["Radau", "LSODA"] if equation.name in _STIFF else ["DOP853", "LSODA"]
    for method in [""] if equation.ends else methods:
        digits = range(2, 9) if equation.ends else range(5, 14)
        rungs = [_timed(partial(equation.theirs, method, 10.0 ** -digits[0], points))]
        for each in digits[1:] if np.isfinite(rungs[0][1]).all() else ():
            rungs.append(_timed(partial(equation.theirs, method, 10.0**-each, points)))
            if not np.isfinite(rungs[-1][1]).all():
                break
        yield [each for each in rungs if np.isfinite(each[1]).all()]


def compare(equation: Equation) -> tuple[float, float, float, float]:
    """Our error and time, and SciPy's two times. Infinite where SciPy fails."""
    points = np.random.default_rng(0).uniform(*equation.span, _POINTS)
    (seconds, ours), ladders = _timed(partial(equation.ours, points)), list(_ladders(equation, points))
    if not ladders[0]:
        return np.nan, seconds, np.inf, np.inf
    reference, picked, agreeing = ladders[0][-1][1], [np.inf], [np.inf]
    for rungs in ladders:
        picked += [spent for spent, values in rungs if _error(values, reference) <= TOL]
        agreeing += [
            sum(spent for spent, _ in rungs[: count + 1])
            for count in range(1, len(rungs))
            if _error(rungs[count - 1][1], rungs[count][1]) <= TOL
        ]
    return _error(ours, reference), seconds, min(picked), min(agreeing)


def main() -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        found = {each.name: compare(each) for each in EQUATIONS}
    rows = [
        [name, f"{error:.0e}", *(f"{each:.2g}" if np.isfinite(each) else "fails" for each in times)]
        for name, (error, *times) in found.items()
    ]
    print(
        Table(
            ["problem", "our error", "rfpinn, s", "SciPy, tuned", "SciPy, until two agree"], rows
        ).markdown()
    )
    for kind, is_boundary in (("boundary", True), ("initial", False)):
        times = np.array([found[each.name][1:] for each in EQUATIONS if bool(each.ends) == is_boundary])
        tuned, agreeing = np.median(times[:, :1] / times[:, 1:], axis=0)
        print(
            f"{kind} value problems, median of our time over SciPy's: {tuned:.2g} tuned, {agreeing:.2g} until two agree"
        )


if __name__ == "__main__":
    main()
