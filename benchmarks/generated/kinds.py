"""These families have curved interfaces and holes, point sources and tables, or complex and nonlocal terms."""

from __future__ import annotations

import numpy as np

from benchmarks.generated.case import Case, Rng, Spec, draw_tol, log_uniform, make_problem, pick


def draw_curved(rng: Rng) -> Case:
    """Draw a diffusion problem with a curved material interface, or with a hole that is no circle."""
    kind, contrast = (
        pick(rng, ["inclusion", "wavy interface", "formula shape", "turned shape"]),
        log_uniform(rng, -3, 3),
    )
    (x0, y0), radius = rng.uniform(0.4, 0.6, 2).round(3), round(rng.uniform(0.1, 0.3), 3)
    wave, keys = f"sin({rng.uniform(1, 6):.2f}*x + {rng.uniform(-6, 6):.2f}*y)", {}
    distance_squared = f"((x - {x0})^2 + (y - {y0})^2)"
    if kind == "inclusion":
        exact = f"(x - {x0})*where({distance_squared} < {radius}^2, 2, 1 + {contrast} + (1 - {contrast})*{radius}^2/{distance_squared})"
        equation = f"div(where({distance_squared} < {radius}^2, {contrast}, 1)*grad(u)) = 0"
    elif kind == "wavy interface":
        level_set = f"(y - {y0} - {radius}*sin({rng.uniform(2, 7):.2f}*x))"
        conductivity = f"where({level_set} < 0, {contrast}, 1)"
        exact, equation = (
            f"{level_set}*{wave}/{conductivity}",
            f"div({conductivity}*grad(u)) = lap({level_set}*{wave})",
        )
    else:
        shape = {"formula": f"(x - {x0})^4 + 2*(y - {y0})^4 + {distance_squared}*{radius}^2/4 < {radius}^4"}
        if kind == "turned shape":
            shape = {
                "ellipse": {"center": [x0, y0], "radii": [radius, radius / 2]},
                "rotate": rng.uniform(0, 180),
            }
        keys = {"shapes": {"hole": shape}, "geometry": "domain - hole"}
        exact, equation = f"log({distance_squared}) + {wave}", f"lap(u) = lap({wave})"
    return Case(
        kind, make_problem("xy", equation, f"u = {exact} on boundary", exact, **keys), draw_tol(rng, 6)
    )


def draw_source(rng: Rng) -> Case:
    """Draw a problem with a delta function in space or in time, or with a tabulated conductivity."""
    kind, (a, b) = (
        pick(rng, ["point source", "point load", "kick", "table"]),
        rng.uniform(0.1, 0.9, 2).round(3),
    )
    strength = log_uniform(rng, -6, 6)
    if kind == "point source":
        exact = f"-{strength}*log((x - {a})^2 + (y - {b})^2)/(4*pi)"
        problem = make_problem(
            "xy", f"-lap(u) = {strength}*delta(x - {a}, y - {b})", f"u = {exact} on boundary", exact
        )
        return Case(kind, problem, draw_tol(rng, 5), singularities=([a], [b]))
    if kind == "point load":
        k = log_uniform(rng, 0, 1.7)
        exact = f"{strength}*exp(-{k}*abs(x - {a}))/(2*{k})"
        problem = make_problem(
            "x", f"{k}^2*u - u_xx = {strength}*delta(x - {a})", f"u = {exact} on boundary", exact
        )
    elif kind == "kick":
        exact = f"{strength}*heaviside(t - {a})*sin(2*pi*x)*sin(2*pi*(t - {a}))/(2*pi)"
        conditions = ["u = 0 on boundary", "u = 0 at t = 0", "u_t = 0 at t = 0"]
        problem = make_problem(
            "xt", f"u_tt = u_xx + {strength}*sin(2*pi*x)*delta(t - {a})", conditions, exact
        )
    else:
        return _kirchhoff(rng)
    return Case(kind, problem, draw_tol(rng, 7))


def _kirchhoff(rng: Rng) -> Case:
    """Draw a rod whose conductivity k(u) is a table.

    The solution follows from Kirchhoff's transformation: the integral of k over the temperature is linear in x.
    """
    rows = np.column_stack([np.linspace(0, 1, 6), rng.uniform(0.3, 3, 6)])
    temperatures = np.linspace(0, 1, 500_001)
    conductivities = np.interp(temperatures, *rows.T)
    potential = np.append(0, np.cumsum(conductivities[1:] + conductivities[:-1]))
    problem = make_problem("x", "dx(k(u)*u_x) = 0", "u = x on boundary", tables={"k": rows.tolist()})
    return Case(
        "table",
        problem,
        draw_tol(rng, 6),
        lambda points: np.interp(points[:, 0], potential / potential[-1], temperatures),
    )


def draw_kind(rng: Rng) -> Case:
    """Draw a problem with a complex field, an integral, a coupled function of time or a varying parameter."""
    kind = pick(rng, ["complex waves", "Schroedinger", "mean", "nonlocal", "tank", "family"])
    a, b, keys = round(rng.uniform(1, 8), 2), round(rng.uniform(0.5, 3), 2), {}
    if kind == "complex waves":
        exact = f"exp(({a}*i - {b})*(0.6*x + 0.8*y))"
        names, equation, conditions = (
            "xy",
            f"lap(u) = ({a}*i - {b})^2*u",
            [f"dn(u) - i*u = dn({exact}) - i*{exact} on boundary"],
        )
    elif kind == "Schroedinger":
        exact = f"exp(-{a}*(x - 0.5)^2/(1 + 2*i*{a}*t))/sqrt(1 + 2*i*{a}*t)"
        names, equation, conditions = "xt", "i*u_t = -u_xx/2", [f"u = {exact} on boundary or t = 0"]
    elif kind == "mean":
        exact = f"sin({a}*x)*exp({b}*y)"
        mean = (1 - np.cos(a)) / a * np.expm1(b) / b
        names, equation = "xy", f"lap(u) = lap({exact})"
        conditions = [f"dn(u) = dn({exact}) on boundary", f"average(u) = {mean:.17g}"]
    elif kind == "nonlocal":
        exact = f"exp({b}*t) + cos(pi*x)*exp(-pi^2*t/{a})"
        names, equation = "xt", f"u_t = u_xx/{a} + {b}*integral(u)"
        conditions = [f"u = {exact} at t = 0", "dn(u) = 0 on boundary"]
    elif kind == "tank":
        exact = {"u": f"cos({b}*(1 - x))*exp(-{b}^2*t)", "A": f"cos({b})*exp(-{b}^2*t)"}
        conditions = [f"A_t = u_x - {b}*({b} + tan({b}))*A on x = 0", "u = A on x = 0", "u_x = 0 on x = 1"]
        conditions += [f"u = {exact['u']} at t = 0", f"A(0) = cos({b})"]
        problem = Spec(
            domain={"x": [0, 1], "t": [0, 0.5]},
            fields=["u", "A(t)"],
            equations="u_t = u_xx",
            conditions=conditions,
            exact=exact,
        )
        return Case(kind, problem, draw_tol(rng, 7))
    else:
        exact, keys = "cosh(m*(1 - x))/cosh(m)", {"vary": {"m": [b / 10, a * b * 3]}}
        names, equation, conditions = "x", "u_xx = m^2*u", ["u = 1 on x = 0", "u_x = 0 on x = 1"]
    return Case(kind, make_problem(names, equation, conditions, exact, **keys), draw_tol(rng, 7))
