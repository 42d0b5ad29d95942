"""These families have several coupled fields, or an unknown constant to recover from observations."""

from __future__ import annotations

import numpy as np

from benchmarks.generated.case import Case, Rng, draw_tol, log_uniform, make_problem, pick


def _wave(rng: Rng, names: str) -> str:
    """Return the formula of a random plane wave with an exponential envelope, in the named coordinates."""
    phase = " + ".join(f"{rng.uniform(-6, 6):.3f}*{name}" for name in names)
    return f"sin({phase} + {rng.uniform(0, 6):.3f})*exp({rng.uniform(-1, 1):.3f}*{names[0]})"


def _with_sources(left_sides: list[str], fields: str) -> list[str]:
    """Return equations with source terms that make `u0` the solution for each field u.

    In the left sides, a field u is written `@u`.
    """
    equations = []
    for left in left_sides:
        right = left
        for name in fields:
            right = right.replace(f"@{name}", f"{name}0")
        equations.append(f"{left.replace('@', '')} = {right}")
    return equations


def draw_system(rng: Rng) -> Case:
    """Draw a system of equations with a manufactured solution."""
    kind = pick(rng, ["elasticity", "flow", "reactions", "heat and stress", "oscillators"])
    names, fields = {"reactions": ("xt", "uv"), "oscillators": ("t", "uv"), "flow": ("xy", "uvp")}.get(
        kind, ("xy", "uv")
    )
    define = {f"{name}0": _wave(rng, names) for name in fields}
    conditions, keys = ["u = u0 on boundary", "v = v0 on boundary"], {}
    if kind == "elasticity":
        bulk = log_uniform(rng, 0, 2)
        left = [
            f"lap(@{name}) + {bulk}*d{axis}(dx(@u) + dy(@v))" for name, axis in zip("uv", "xy", strict=True)
        ]
        if rng.random() < 0.5:
            keys = {
                "shapes": {"hole": {"ball": {"center": [0.45, 0.55], "radius": 0.2}}},
                "geometry": "domain - hole",
            }
    elif kind == "flow":
        stream, viscosity = _wave(rng, names), log_uniform(rng, -1, 0)
        define |= {"u0": f"dy({stream})/6", "v0": f"-dx({stream})/6"}
        left = [
            f"@u*dx(@{name}) + @v*dy(@{name}) + d{axis}(@p) - {viscosity}*lap(@{name})"
            for name, axis in zip("uv", "xy", strict=True)
        ]
        left.append("dx(@u) + dy(@v)")
        conditions.append("p = p0 at x = 0 and y = 0")
    elif kind == "heat and stress":
        ratio = log_uniform(rng, -6, 6)
        define["v0"] = f"{ratio}*{define['v0']}"
        left = [f"lap(@u) - 3*dx(@v)/{ratio}", "div((2 + sin(@u))*grad(@v))"]
    elif kind == "reactions":
        left = [
            f"dt(@u) - {log_uniform(rng, -2, 0)}*lap(@u) + @u*@v^2",
            f"dt(@v) - lap(@v) + {log_uniform(rng, 0, 4)}*(@v - @u)",
        ]
        conditions += ["u = u0 at t = 0", "v = v0 at t = 0"]
    else:
        left = [
            f"dt(dt(@u)) + {log_uniform(rng, 0, 3)}*(@u - @v) + @u^3",
            f"dt(@v) + {log_uniform(rng, 0, 6)}*@v - @u",
        ]
        conditions = ["u = u0 at t = 0", "u_t = dt(u0) at t = 0", "v = v0 at t = 0"]
    equations = _with_sources(left, fields)
    if kind == "flow":
        equations[-1] = "u_x + v_y = 0"
    problem = make_problem(
        names, equations, conditions, {name: f"{name}0" for name in fields}, define=define, **keys
    )
    return Case(kind, problem, draw_tol(rng, 7))


def draw_inverse(rng: Rng) -> Case:
    """Draw a problem with an unknown constant k, a wrong guess for it, and 40 exact observations."""
    kind, value = pick(rng, ["diffusivity", "reaction", "layer"]), log_uniform(rng, -1, 0)
    first, second = rng.uniform(0.02, 0.98, (2, 40))
    if kind == "diffusivity":
        names, equation, exact = "xt", "u_t = k*u_xx", f"sin(pi*x)*exp(-{value}*pi^2*t)"
        conditions = ["u = 0 on boundary", "u = sin(pi*x) at t = 0"]
        observations = {
            "x": first,
            "t": second,
            "u": np.sin(np.pi * first) * np.exp(-value * np.pi**2 * second),
        }
    elif kind == "reaction":
        names, equation, exact = "xy", "lap(u) = 20*k*u", f"exp(sqrt(10*{value})*(x - y))"
        conditions = [f"u = {exact} on boundary"]
        observations = {"x": first, "y": second, "u": np.exp(np.sqrt(10 * value) * (first - second))}
    else:
        names, equation = "x", "dx(where(x < 0.4, 1, k)*u_x) = 0"
        flux = 1 / (0.4 + 0.6 / value)
        exact, conditions = f"{flux!r}*(min(x, 0.4) + max(x - 0.4, 0)/{value})", ["u = x on boundary"]
        observations = {"x": first, "u": flux * (np.minimum(first, 0.4) + np.maximum(first - 0.4, 0) / value)}
    problem = make_problem(
        names,
        equation,
        conditions,
        exact,
        unknowns={"k": value * log_uniform(rng, -0.5, 0.5)},
        observations={name: column.tolist() for name, column in observations.items()},
    )
    return Case(f"unknown {kind}", problem, draw_tol(rng, 7), unknowns={"k": value})
