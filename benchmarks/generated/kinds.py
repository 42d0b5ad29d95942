"""Curved materials, new shapes, sources and tables; complex, nonlocal and parametrised problems."""

from __future__ import annotations

import numpy as np

import rfpinn
from benchmarks.generated.case import Case, Rng, decades, pick, tolerance, written


def draw_curved(rng: Rng) -> Case:
    kind, contrast = (
        pick(rng, ["inclusion", "wavy interface", "formula shape", "turned shape"]),
        decades(rng, -3, 3),
    )
    (x0, y0), radius = rng.uniform(0.4, 0.6, 2).round(3), round(rng.uniform(0.1, 0.3), 3)
    wave, keys = f"sin({rng.uniform(1, 6):.2f}*x + {rng.uniform(-6, 6):.2f}*y)", {}
    square = f"((x - {x0})^2 + (y - {y0})^2)"
    if kind == "inclusion":
        exact = f"(x - {x0})*where({square} < {radius}^2, 2, 1 + {contrast} + (1 - {contrast})*{radius}^2/{square})"
        equation = f"div(where({square} < {radius}^2, {contrast}, 1)*grad(u)) = 0"
    elif kind == "wavy interface":
        level = f"(y - {y0} - {radius}*sin({rng.uniform(2, 7):.2f}*x))"
        conductivity = f"where({level} < 0, {contrast}, 1)"
        exact, equation = (
            f"{level}*{wave}/{conductivity}",
            f"div({conductivity}*grad(u)) = lap({level}*{wave})",
        )
    else:
        shape = {"formula": f"(x - {x0})^4 + 2*(y - {y0})^4 + {square}*{radius}^2/4 < {radius}^4"}
        if kind == "turned shape":
            shape = {
                "ellipse": {"center": [x0, y0], "radii": [radius, radius / 2]},
                "rotate": rng.uniform(0, 180),
            }
        keys = {"shapes": {"hole": shape}, "geometry": "domain - hole"}
        exact, equation = f"log({square}) + {wave}", f"lap(u) = lap({wave})"
    return Case(kind, written("xy", equation, f"u = {exact} on boundary", exact, **keys), tolerance(rng, 6))


def draw_source(rng: Rng) -> Case:
    kind, (a, b) = (
        pick(rng, ["point source", "point load", "kick", "table"]),
        rng.uniform(0.1, 0.9, 2).round(3),
    )
    strength = decades(rng, -6, 6)
    if kind == "point source":
        exact = f"-{strength}*log((x - {a})^2 + (y - {b})^2)/(4*pi)"
        problem = written(
            "xy", f"-lap(u) = {strength}*delta(x - {a}, y - {b})", f"u = {exact} on boundary", exact
        )
        return Case(kind, problem, tolerance(rng, 5), singular=([a], [b]))
    if kind == "point load":
        k = decades(rng, 0, 1.7)
        exact = f"{strength}*exp(-{k}*abs(x - {a}))/(2*{k})"
        problem = written(
            "x", f"{k}^2*u - u_xx = {strength}*delta(x - {a})", f"u = {exact} on boundary", exact
        )
    elif kind == "kick":
        exact = f"{strength}*heaviside(t - {a})*sin(2*pi*x)*sin(2*pi*(t - {a}))/(2*pi)"
        conditions = ["u = 0 on boundary", "u = 0 at t = 0", "u_t = 0 at t = 0"]
        problem = written("xt", f"u_tt = u_xx + {strength}*sin(2*pi*x)*delta(t - {a})", conditions, exact)
    else:
        return _kirchhoff(rng)
    return Case(kind, problem, tolerance(rng, 7))


def _kirchhoff(rng: Rng) -> Case:
    """The integral of the conductivity over the temperature is linear in x."""
    rows = np.column_stack([np.linspace(0, 1, 6), rng.uniform(0.3, 3, 6)])
    levels = np.linspace(0, 1, 500_001)
    conductivities = np.interp(levels, *rows.T)
    potential = np.append(0, np.cumsum(conductivities[1:] + conductivities[:-1]))
    problem = written("x", "dx(k(u)*u_x) = 0", "u = x on boundary", tables={"k": rows.tolist()})
    return Case(
        "table",
        problem,
        tolerance(rng, 6),
        lambda points: np.interp(points[:, 0], potential / potential[-1], levels),
    )


def draw_kind(rng: Rng) -> Case:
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
        problem = rfpinn.Problem(
            domain={"x": [0, 1], "t": [0, 0.5]},
            fields=["u", "A(t)"],
            equations="u_t = u_xx",
            conditions=conditions,
            exact=exact,
        )
        return Case(kind, problem, tolerance(rng, 7))
    else:
        exact, keys = "cosh(m*(1 - x))/cosh(m)", {"vary": {"m": [b / 10, a * b * 3]}}
        names, equation, conditions = "x", "u_xx = m^2*u", ["u = 1 on x = 0", "u_x = 0 on x = 1"]
    return Case(kind, written(names, equation, conditions, exact, **keys), tolerance(rng, 7))
