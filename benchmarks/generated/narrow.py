"""This family has narrow data: a peak so thin that it could fall between the points of a quadrature rule.

The peak stands on a smooth background, and the solution is known in closed form.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from benchmarks.generated.case import Array, Case, Rng, draw_tol, log_uniform, make_problem, pick

_PEAKS = {
    "Gaussian": ("exp(-z^2)/sqrt(pi)", "erf(z)/2", "z*erf(z)/2 + exp(-z^2)/(2*sqrt(pi))"),
    "Lorentzian": ("2/pi/(1 + z^2)^2", "(atan(z) + z/(1 + z^2))/pi", "z*atan(z)/pi"),
    "sech": ("sech(z)^2/2", "tanh(z)/2", "(abs(z) + log(1 + exp(-2*abs(z))))/2"),
    "algebraic": ("(1 + z^2)^(-1.5)/2", "z/sqrt(1 + z^2)/2", "sqrt(1 + z^2)/2"),
    "tent": ("max(1 - abs(z), 0)", "c - c*abs(c)/2", "c^2/2 - abs(c)^3/6 + max(abs(z) - 1, 0)/2"),
}
"""Each peak in z has unit area, and comes with its first and second antiderivatives. c is z clipped to [-1, 1]."""


def draw(rng: Rng) -> Case:
    """Draw a problem with a peak at a, or at (a, b), whose width is w and whose strength is m."""
    kind = pick(rng, ["rod", "rod", "line", "pulse", "coefficient", "spot", "side", "start", "power"])
    shape = pick(rng, list(_PEAKS))
    peak, antiderivative, second_antiderivative = _PEAKS[shape]
    parameters = {
        "a": pick(rng, [0.5, 0.25, round(rng.uniform(0.1, 0.9), 4)]),
        "b": pick(rng, [0.5, round(rng.uniform(0.2, 0.8), 4)]),
        "w": log_uniform(rng, -6, -2.5),
        "m": log_uniform(rng, -3, 1),
    }
    define = {"z": "(t - a)/w" if kind == "pulse" else "(x - a)/w", "c": "max(min(z, 1), -1)"}
    conditions, digits = ["u = g on boundary"], 8
    if kind in ("rod", "line"):
        domain, equation = "x" if kind == "rod" else "xy", f"lap(u) = sin(3*x) + m*({peak})/w"
        define["g"] = f"m*w*({second_antiderivative}) - sin(3*x)/9"
    elif kind == "pulse":
        domain, equation = "xt", f"u_t = u_xx + m*({peak})/w"
        define["g"] = f"m*({antiderivative}) + cos(pi*x)*exp(-pi^2*t)"
        conditions = ["dn(u) = 0 on boundary", "u = g at t = 0"]
    elif kind == "coefficient":
        shape = pick(rng, ["Gaussian", "Lorentzian", "algebraic"])
        domain, equation = "x", f"dx(u_x/(1 + m*({_PEAKS[shape][0]})/w)) = 0"
        define["g"], digits = f"x + m*({_PEAKS[shape][1]})", 6
    elif kind == "spot":
        shape, domain, equation = "Lorentzian", "xy", "lap(u) = 1 + 4*m*w^2/q^2"
        define |= {"q": "(x - a)^2 + (y - b)^2 + w^2", "g": "m*log(q) + x^2/2"}
        digits = 5
    elif kind == "side":
        shape, domain, equation = "Lorentzian", "xy", "lap(u) = 0"
        define["g"], digits = "m*log((x - a)^2 + (y + w)^2) + x", 5
        conditions = ["u_y = 2*m*w/((x - a)^2 + w^2) on y = 0", "u = g on rest"]
    elif kind == "start":
        shape, domain, equation, digits = "Gaussian", "xt", "u_t = 0.1*u_xx", 4
        parameters["w"] = log_uniform(rng, -4, -2.5)
        define |= {"s": "sqrt(w^2 + 0.4*t)", "g": "m*0.01*exp(-((x - a)/s)^2)/s + x"}
        conditions.append("u = g at t = 0")
    else:
        return _high_power(rng)
    problem = make_problem(domain, equation, conditions, "g", parameters=parameters, define=define)
    singularities = {"start": ([parameters["a"]], [0]), "coefficient": ([parameters["a"]],)}.get(kind, ())
    return Case(f"{shape} {kind}", problem, draw_tol(rng, digits), singularities=singularities)


def _high_power(rng: Rng) -> Case:
    """Draw an ODE whose source is a high power of a sine. Its integral is an incomplete beta function."""
    power, rate = 2 * round(log_uniform(rng, 4, 9)), round(rng.uniform(1.7, 3), 3)
    area = np.sqrt(2 * np.pi / power) * (1 - 1 / (4 * power) + 1 / (32 * power**2)) / rate

    def truth(points: Array) -> Array:
        cosine = np.cos(rate * points[:, 0])
        return points[:, 0] + (1 - np.sign(cosine) * betainc(0.5, (power + 1) / 2, cosine**2)) / 2

    problem = make_problem("t", f"u_t = 1 + sin({rate}*t)^{power}/{float(area)!r}", "u = 0 at t = 0")
    return Case("high power", problem, draw_tol(rng, 6), truth)
