"""Data that switch in time, and fields that decay by many decades and grow again."""

from __future__ import annotations

import numpy as np
from scipy.special import erfc

from benchmarks.generated.case import Array, Case, Rng, decades, pick, tolerance, written

_IMAGES = np.arange(-8, 9)[:, None]
"""Enough for a diffusion length up to the rod's."""


def _step_response(x: Array, time: Array, is_flux: bool) -> Array:
    """Of a unit rod with an insulated far end, by images, to a unit value or flux at x = 0."""
    reach = 2 * np.sqrt(np.maximum(time, 1e-60))
    far = np.abs(x - 2 * _IMAGES) / reach
    if is_flux:
        return (reach * (np.exp(-(far**2)) / np.sqrt(np.pi) - far * erfc(far))).sum(axis=0)
    return ((-1.0) ** _IMAGES * np.where(_IMAGES > 0, -1, 1) * erfc(far)).sum(axis=0)


def draw_switched(rng: Rng) -> Case:
    kind = pick(rng, ["value", "flux", "nonlinear value"])
    start, length = round(rng.uniform(0.1, 0.7), 3), pick(rng, [2.0, 0.2, decades(rng, -5, -2)])
    height, diffusivity = decades(rng, -9, 3), decades(rng, -2, 0)
    switched = f"where({start} < t < {start + length!r}, {height}, 0)"
    equation = f"u_t = {diffusivity}*u_xx"
    if kind == "nonlinear value":  # its square, less one, diffuses linearly
        equation, height = f"u*u_t = {diffusivity}*dx(u*u_x)", decades(rng, -1, 1)
        switched = f"where({start} < t < {start + length!r}, sqrt(1 + {height}), 1)"
    conditions = [
        f"{'dn(u)' if kind == 'flux' else 'u'} = {switched} on x = 0",
        "dn(u) = 0 on x = 1",
        f"u = {int(kind == 'nonlinear value')} at t = 0",
    ]

    def truth(points: Array) -> Array:
        on, off = (
            _step_response(points[:, 0], diffusivity * (points[:, 1] - each), kind == "flux")
            for each in (start, start + length)
        )
        return np.sqrt(1 + height * (on - off)) if kind == "nonlinear value" else height * (on - off)

    tol = tolerance(rng, 5 if kind == "flux" else 4)
    return Case(
        f"switched {kind}",
        written("xt", equation, conditions),
        tol,
        truth,
        singular=([0], [start, start + length]),
    )


def draw_regrowth(rng: Rng) -> Case:
    kind = pick(rng, ["decay", "switch", "rod", "one mode", "spiral", "logistic"])
    depth = round(rng.uniform(8, 16) if kind in ("one mode", "logistic") else rng.uniform(10, 60), 2)
    define = {"rate": f"{4 * depth}*(2*t - 1)", "fall": f"exp({4 * depth}*t*(t - 1))"}
    if kind == "switch":
        define = {"rate": f"{2 * depth}*where(t < 0.5, -1, 1)", "fall": f"exp({depth}*(abs(2*t - 1) - 1))"}
    if kind in ("decay", "switch"):
        problem = written("t", "u_t = rate*u", "u = 1 at t = 0", "fall", define=define)
    elif kind == "logistic":
        problem = written("t", "u_t = rate*u*(1 - u)", "u = 0.5 at t = 0", "fall/(1 + fall)", define=define)
    elif kind == "spiral":
        problem = written(
            "t",
            ["u_t = rate*u - 90*v", "v_t = rate*v + 90*u"],
            ["u = 1 at t = 0", "v = 0 at t = 0"],
            {"u": "fall*cos(90*t)", "v": "fall*sin(90*t)"},
            define=define,
        )
    else:
        steady = "x" if kind == "one mode" else "0"
        problem = written(
            "xt",
            f"u_t = u_xx + (pi^2 + rate)*(u - {steady})",
            [f"u = {steady} on boundary", f"u = {steady} + sin(pi*x) at t = 0"],
            f"{steady} + fall*sin(pi*x)",
            define=define,
        )
    return Case(f"regrowth: {kind}", problem, tolerance(rng, 4 if kind == "one mode" else 7))
