"""These families ask for outputs and eigenvalues, whose true values come from quadrature and special functions."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from benchmarks.generated.case import Array, Case, Rng, draw_tol, log_uniform, make_problem, pick

# This Gauss rule integrates over an interval of length 1. `_UNIT_NODES` holds its nodes in [0, 1].
_NODES, _WEIGHTS = (array / 2 for array in np.polynomial.legendre.leggauss(400))
_UNIT_NODES = _NODES + 0.5


def draw_outputs(rng: Rng) -> Case:
    return pick(rng, [_around_a_hole, _around_a_hole, _beside_a_pole, _after_a_quench])(rng)


def _around_a_hole(rng: Rng) -> Case:
    """Draw an output of a smooth solution on a square with a circular hole."""
    (a, b), c = rng.uniform(-7, 7, 2).round(2), round(rng.uniform(0, 6), 2)
    (x0, y0), radius = rng.uniform(0.35, 0.65, 2).round(2), round(rng.uniform(0.05, 0.25), 2)
    exact = f"sin({a}*x + {b}*y + {c})*exp(y)"

    def u(x: Array, y: Array) -> Array:
        return np.sin(a * x + b * y + c) * np.exp(y)

    def u_x(x: Array, y: Array) -> Array:
        return a * np.cos(a * x + b * y + c) * np.exp(y)

    angles, radii = 2 * np.pi * _UNIT_NODES, radius * _UNIT_NODES[:, None]
    in_hole = (
        2
        * np.pi
        * radius
        * _WEIGHTS
        @ (radii * u(x0 + radii * np.cos(angles), y0 + radii * np.sin(angles)) ** 2)
        @ _WEIGHTS
    )
    rim = x0 + radius * np.cos(angles), y0 + radius * np.sin(angles)
    side = np.linspace(0, 1, 1_000_001)
    outputs = {
        "integral(u^2)": _WEIGHTS @ u(_UNIT_NODES, _UNIT_NODES[:, None]) ** 2 @ _WEIGHTS - in_hole,
        "average(u_x^2 on hole)": _WEIGHTS @ u_x(*rim) ** 2,
        f"value(u_x at x = {x0 + radius} and y = {y0})": u_x(x0 + radius, y0),
        "integral(dn(u) on x = 1)": _WEIGHTS @ u_x(1, _UNIT_NODES),
        "maximum(u^2 on y = 1)": (u(side, 1) ** 2).max(),
    }
    formula = pick(rng, list(outputs))
    problem = make_problem(
        "xy",
        f"lap(u) = lap({exact})",
        [f"u = {exact} on rest", pick(rng, [f"u = {exact}", f"dn(u) = dn({exact})"]) + " on hole"],
        exact,
        shapes={"hole": {"ball": {"center": [x0, y0], "radius": radius}}},
        geometry="domain - hole",
        outputs={"number": formula},
    )
    return Case(
        formula.partition("(")[0] + " beside a hole", problem, draw_tol(rng, 7), output=outputs[formula]
    )


def _beside_a_pole(rng: Rng) -> Case:
    """Draw an output of u_x near a line charge just outside the square, where u_x is far less accurate than u."""
    gap, y0 = log_uniform(rng, -2.5, -0.5), round(rng.uniform(0.2, 0.8), 2)
    exact = f"log((x + {gap})^2 + (y - {y0})^2)/2"
    outputs = {
        "maximum(u_x)": 1 / gap,
        "integral(u_x on x = 0)": np.arctan(y0 / gap) + np.arctan((1 - y0) / gap),
        f"value(u_x at x = 0 and y = {y0})": 1 / gap,
    }
    formula = pick(rng, list(outputs))
    problem = make_problem("xy", "lap(u) = 0", f"u = {exact} on boundary", exact, outputs={"number": formula})
    return Case(
        formula.partition("(")[0] + " beside a pole", problem, draw_tol(rng, 6), output=outputs[formula]
    )


def _after_a_quench(rng: Rng) -> Case:
    """Draw an output of a rod whose ends are suddenly cooled. Its true value is a Fourier series."""
    time, rates = log_uniform(rng, -3, -0.5), (np.pi * np.arange(1, 2000, 2)) ** 2
    outputs = {
        f"average(u at t = {time})": (8 / rates * np.exp(-rates * time)).sum(),
        f"value(u_x at x = 0 and t = {time})": 4 * np.exp(-rates * time).sum(),
    }
    formula = pick(rng, list(outputs))
    conditions = ["u = 1 at t = 0", "u = 0 on boundary"]
    problem = make_problem(
        {"x": [0, 1], "t": [0, 0.4]}, "u_t = u_xx", conditions, outputs={"number": formula}
    )
    return Case(
        formula.partition("(")[0] + " after a quench", problem, draw_tol(rng, 5), output=outputs[formula]
    )


def draw_eigenvalues(rng: Rng) -> Case:
    """Draw an eigenproblem with a known spectrum, which asks for the `count` eigenvalues nearest to `near`."""
    kind, count, near = (
        pick(rng, ["rectangle", "sector", "Morse", "two strings"]),
        int(rng.integers(1, 9)),
        0.0,
    )
    scale, keys, conditions = log_uniform(rng, -6, 6), {}, ["u = 0 on boundary"]
    if kind == "rectangle":  # A square has many double eigenvalues.
        width, first = pick(rng, [1.0, 1.0001, 2.5]), int(rng.integers(2))
        domain, operator, orders = {"x": [0, width], "y": [0, 1]}, "-lap(u)", np.arange(first, 30)
        conditions = conditions if first else ["dn(u) = 0 on boundary"]
        values, near = (
            np.pi**2 * np.add.outer((orders / width) ** 2, orders**2).ravel(),
            pick(rng, [0, 151.3]),
        )
    elif kind == "sector":  # The first mode of three quarters of a disc is singular.
        domain, operator = {"x": [-1, 1], "y": [-1, 1]}, "-lap(u)"
        shapes = {
            "disc": {"ball": {"center": [0, 0], "radius": 1}},
            "gap": {"box": {"x": [0, 1], "y": [-1, 0]}},
        }
        keys = {"shapes": shapes, "geometry": "disc - gap"}
        values = (
            np.concatenate([_zeros(lambda k, m=m: special.jv(2 * m / 3, k), 12) for m in range(1, 12)]) ** 2
        )
    elif kind == "Morse":
        depth = round(rng.uniform(12, 20), 2)
        domain, operator, near = {"x": [-3, 20]}, f"-u_xx + {depth}^2*(exp(-2*x) - 2*exp(-x))*u", -(depth**2)
        values = -((depth - 0.5 - np.arange(10)) ** 2)
    else:
        joint, speed = round(rng.uniform(0.2, 0.8), 2), log_uniform(rng, -1, 1)
        domain, operator = {"x": [0, 1]}, f"-dx(where(x < {joint}, 1, {speed}^2)*u_x)"

        def mismatch(k: Array) -> Array:
            left, right = k * joint, k * (1 - joint) / speed
            return np.cos(left) * np.sin(right) + speed * np.sin(left) * np.cos(right)

        values = _zeros(mismatch, 150) ** 2
    wanted = {"name": "E", "count": count, "near": near * scale}
    problem = make_problem(domain, f"{scale}*({operator}) = E*u", conditions, eigenvalues=wanted, **keys)
    nearest = scale * values[np.argsort(np.abs(values - near))][:count]
    return Case(f"eigenvalues: {kind}", problem, draw_tol(rng, 7), eigenvalues=nearest)


def _zeros(function: Array, upper_bound: float) -> Array:
    """Return the positive zeros of a function up to a bound, as found from its changes of sign on a fine grid."""
    grid = np.linspace(1e-3, upper_bound, 20_001)
    changes = np.flatnonzero(np.diff(np.sign(function(grid))))
    return np.array(
        [optimize.brentq(function, grid[index], grid[index + 1], xtol=1e-14) for index in changes]
    )
