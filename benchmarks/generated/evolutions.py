"""These families have data that switch in time, or fields that decay by many decades and grow again."""

from __future__ import annotations

import numpy as np
from scipy.special import erfc

from benchmarks.generated.case import Array, Case, Rng, draw_tol, log_uniform, make_problem, pick

_IMAGES = np.arange(-8, 9)[:, None]
"""The method of images uses these reflections, which suffice for a diffusion length up to the rod's length."""


def _step_response(x: Array, time: Array, is_flux: bool) -> Array:
    """Return the temperature of a unit rod after a unit value or flux is switched on at x = 0, at time 0.

    The diffusivity is 1, and the end x = 1 is insulated.
    """
    diffusion_length = 2 * np.sqrt(np.maximum(time, 1e-60))
    distance = np.abs(x - 2 * _IMAGES) / diffusion_length
    if is_flux:
        return (diffusion_length * (np.exp(-(distance**2)) / np.sqrt(np.pi) - distance * erfc(distance))).sum(
            axis=0
        )
    return ((-1.0) ** _IMAGES * np.where(_IMAGES > 0, -1, 1) * erfc(distance)).sum(axis=0)


def draw_switched(rng: Rng) -> Case:
    """Draw a heat equation whose boundary value or flux is switched on, and perhaps off again."""
    kind = pick(rng, ["value", "flux", "nonlinear value"])
    start, duration = round(rng.uniform(0.1, 0.7), 3), pick(rng, [2.0, 0.2, log_uniform(rng, -5, -2)])
    height, diffusivity = log_uniform(rng, -9, 3), log_uniform(rng, -2, 0)
    switched = f"where({start} < t < {start + duration!r}, {height}, 0)"
    equation = f"u_t = {diffusivity}*u_xx"
    if kind == "nonlinear value":  # Here u^2 - 1 obeys the linear heat equation.
        equation, height = f"u*u_t = {diffusivity}*dx(u*u_x)", log_uniform(rng, -1, 1)
        switched = f"where({start} < t < {start + duration!r}, sqrt(1 + {height}), 1)"
    conditions = [
        f"{'dn(u)' if kind == 'flux' else 'u'} = {switched} on x = 0",
        "dn(u) = 0 on x = 1",
        f"u = {int(kind == 'nonlinear value')} at t = 0",
    ]

    def truth(points: Array) -> Array:
        on, off = (
            _step_response(points[:, 0], diffusivity * (points[:, 1] - switch_time), kind == "flux")
            for switch_time in (start, start + duration)
        )
        return np.sqrt(1 + height * (on - off)) if kind == "nonlinear value" else height * (on - off)

    tol = draw_tol(rng, 5 if kind == "flux" else 4)
    return Case(
        f"switched {kind}",
        make_problem("xt", equation, conditions),
        tol,
        truth,
        singularities=([0], [start, start + duration]),
    )


def draw_regrowth(rng: Rng) -> Case:
    """Draw a solution that falls by the factor exp(-depth) until t = 0.5 and then recovers, which amplifies errors."""
    kind = pick(rng, ["decay", "switch", "rod", "one mode", "spiral", "logistic"])
    depth = round(rng.uniform(8, 16) if kind in ("one mode", "logistic") else rng.uniform(10, 60), 2)
    define = {"rate": f"{4 * depth}*(2*t - 1)", "fall": f"exp({4 * depth}*t*(t - 1))"}
    if kind == "switch":
        define = {"rate": f"{2 * depth}*where(t < 0.5, -1, 1)", "fall": f"exp({depth}*(abs(2*t - 1) - 1))"}
    if kind in ("decay", "switch"):
        problem = make_problem("t", "u_t = rate*u", "u = 1 at t = 0", "fall", define=define)
    elif kind == "logistic":
        problem = make_problem(
            "t", "u_t = rate*u*(1 - u)", "u = 0.5 at t = 0", "fall/(1 + fall)", define=define
        )
    elif kind == "spiral":
        problem = make_problem(
            "t",
            ["u_t = rate*u - 90*v", "v_t = rate*v + 90*u"],
            ["u = 1 at t = 0", "v = 0 at t = 0"],
            {"u": "fall*cos(90*t)", "v": "fall*sin(90*t)"},
            define=define,
        )
    else:
        steady = "x" if kind == "one mode" else "0"
        problem = make_problem(
            "xt",
            f"u_t = u_xx + (pi^2 + rate)*(u - {steady})",
            [f"u = {steady} on boundary", f"u = {steady} + sin(pi*x) at t = 0"],
            f"{steady} + fall*sin(pi*x)",
            define=define,
        )
    return Case(f"regrowth: {kind}", problem, draw_tol(rng, 4 if kind == "one mode" else 7))
