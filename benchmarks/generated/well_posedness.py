"""These families have one solution although they seem not to, or really have none or many."""

from __future__ import annotations

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erfi

from benchmarks.generated.case import Array, Case, Rng, draw_tol, log_uniform, make_problem, pick


def draw_hard_to_start(rng: Rng) -> Case:
    """Draw a well-posed problem that is strongly nonlinear or nearly singular."""
    kind, tol = pick(rng, ["double layer", "ignition", "near a fold", "exit time", "fin"]), draw_tol(rng, 6)
    if kind == "double layer":
        define = {"g": f"4*atanh(tanh({rng.uniform(-40, 40):.2f}/4)*exp(-x))"}
        return Case(
            kind, make_problem({"x": [0, 20]}, "u_xx = sinh(u)", "u = g on boundary", "g", define=define), tol
        )
    if kind == "ignition":
        return _ignition(rng, tol)
    if kind == "near a fold":
        root = 1.19967864 * (1 - log_uniform(rng, -2, -0.5))
        equation = f"u_xx + {float(8 * (root / np.cosh(root)) ** 2)!r}*exp(u) = 0"
        exact = f"2*log(cosh({root!r})/cosh({root!r}*(2*x - 1)))"
        return Case(kind, make_problem("x", equation, "u = 0 on boundary", exact), tol)
    if kind == "fin":
        length = log_uniform(rng, 2, 4.3)
        conditions = ["u = cos(k*y) on x = 0", "dn(u) + k*tan(k)*u = 0 on y = 1", "dn(u) = 0 on rest"]
        exact, domain = f"cos(k*y)*cosh(k*(x - {length}))/cosh(k*{length})", {"x": [0, length], "y": [0, 1]}
        return Case(
            kind, make_problem(domain, "lap(u) = 0", conditions, exact, parameters={"k": 5 / length}), tol
        )
    diffusivity = log_uniform(rng, -2, -1.2)
    problem = make_problem({"x": [-1, 1.1]}, f"{diffusivity}*u_xx = x*u_x", "u = x on boundary")
    low, high = erfi(np.array([-1, 1.1]) / np.sqrt(2 * diffusivity))
    return Case(
        kind,
        problem,
        tol,
        lambda points: 2.1 * (erfi(points[:, 0] / np.sqrt(2 * diffusivity)) - low) / (high - low) - 1,
    )


def _ignition(rng: Rng, tol: float) -> Case:
    """Draw a combustion problem past the first fold of its S-shaped curve, where only the hot branch is left.

    The true solution is found by shooting from the middle of the interval.
    """
    saturation, strength = round(rng.uniform(0.1, 0.22), 3), round(rng.uniform(5.5, 9), 2)

    def shoot(middle: float) -> Array:
        def rates(_: float, state: Array) -> list[float]:
            temperature = max(state[0], 0)
            return [state[1], -strength * np.exp(temperature / (1 + saturation * temperature))]

        return solve_ivp(
            rates, (0, 0.5), [middle, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12
        ).sol

    profile = shoot(brentq(lambda middle: shoot(middle)(0.5)[0], 0, 1e6, rtol=1e-14))
    problem = make_problem("x", f"u_xx + {strength}*exp(u/(1 + {saturation}*u)) = 0", "u = 0 on boundary")
    return Case("ignition", problem, tol, lambda points: profile(np.abs(points[:, 0] - 0.5))[0])


def draw_ill_posed(rng: Rng) -> Case:
    """Draw a problem that has no solution or infinitely many, which no solve may call converged."""
    first, second, amount = rng.integers(1, 4), rng.integers(1, 4), log_uniform(rng, -2, 1)
    source, dirichlet = pick(rng, [0, f"{amount}*exp(x + y)"]), "u = 0 on boundary"
    options = {
        "past a fold": ("x", f"u_xx + {3.52 + amount}*exp(u) = 0", dirichlet),
        "past a fold in a plane": ("xy", f"lap(u) + {6.82 + amount}*exp(u) = 0", dirichlet),
        "insulated": ("xy", f"div((1 + {amount}*x)*grad(u)) = {source}", "dn(u) = 0 on boundary"),
        "insulated materials": (
            "xy",
            f"div(where(x < 0.3, 1, {amount})*grad(u)) = {source}",
            "dn(u) = 0 on boundary",
        ),
        "resonance": ("xy", f"lap(u) + {first**2 + second**2}*pi^2*u = {source}", dirichlet),
        "resonance on a line": ("x", f"u_xx + {first**2}*pi^2*u = {pick(rng, [0, 'exp(x)'])}", dirichlet),
        "bare side": ("xy", f"lap(u) = {source}", "u = x on x = 0 or x = 1 or y = 0"),
        "pivoting beam": (
            "x",
            f"u_xxxx = {amount}",
            ["u_xx = 0 on boundary", "u = 0 at x = 0", "u_xxx = 0 at x = 1"],
        ),
        "too many conditions": ("x", f"u_xx = {amount}", [dirichlet, "u_x = 1 at x = 0"]),
        "backward diffusion": ("xt", f"u_t = -{amount}*u_xx", [dirichlet, "u = x*(1 - x) at t = 0"]),
        "blow-up": ("t", f"u_t = {1.1 + amount}*u^2", "u = 1 at t = 0"),
        "no velocity": ("xt", f"u_tt = {amount}*u_xx", [dirichlet, "u = sin(pi*x) at t = 0"]),
    }
    kind = pick(rng, list(options))
    return Case(kind, make_problem(*options[kind]), draw_tol(rng, 7), is_posed=False)
