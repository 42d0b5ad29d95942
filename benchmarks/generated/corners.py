"""These families have singular solutions: at corners, slits, changes of condition and material interfaces."""

from __future__ import annotations

import math

from benchmarks.generated.case import Case, Rng, draw_tol, log_uniform, make_problem, pick

_SQUARE = {"x": [-1, 1], "y": [-1, 1]}
_POLAR = {"r": "sqrt(x^2 + y^2)", "a": "pi + atan2(-y, -x)"}
"""These formulas define polar coordinates, in which the angle `a` runs from 0 to 2 pi."""


def draw_corner(rng: Rng) -> Case:
    """Draw a Laplace or Poisson problem whose solution g is a singular function plus a smooth one."""
    kind = pick(rng, ["notch", "wedge", "slit", "crack", "mixed side", "jump on a side", "singular source"])
    smooth_weight, keys = f"{rng.uniform(-1, 1):.3f}", {}
    domain, equation, conditions = _SQUARE, "lap(u) = 0", ["u = g on boundary"]
    if kind == "notch":
        keys = {"shapes": {"cut": {"box": {"x": [0, 1], "y": [-1, 0]}}}, "geometry": "domain - cut"}
        exact = f"r^(2/3)*sin(2/3*(atan2(-x - y, y - x) + 3*pi/4)) + {smooth_weight}*x*y"
    elif kind == "wedge":
        opening = rng.uniform(0.1, 0.7)
        corners = [[0, 0], [1, opening], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, -opening]]
        power = math.pi / (2 * math.pi - 2 * math.atan(opening))
        keys = {"shapes": {"part": {"polygon": corners}}, "geometry": "part"}
        exact = f"r^{power!r}*cos({power!r}*atan2(y, -x)) + {smooth_weight}*x"
    elif kind == "slit":
        exact = f"sqrt(r)*sin(a/2) + {smooth_weight}*y"
        conditions.append("u = 0 on y = 0 and x > 0")
    elif kind == "crack":
        exact = f"sqrt(r)*cos(a/2) + {smooth_weight}*x"
        conditions.append("dn(u) = 0 on y = 0 and x > 0")
    elif kind == "mixed side":
        domain, exact = {"x": [-1, 1], "y": [0, 1]}, f"sqrt(r)*sin(atan2(y, x)/2) + {smooth_weight}*x"
        conditions = ["dn(u) = 0 on y = 0 and x < 0", "u = g on rest"]
    elif kind == "jump on a side":
        domain, exact = "xy", f"atan2(y, x - {rng.uniform(0.2, 0.8):.3f}) + {smooth_weight}*x"
    else:
        power, position = rng.uniform(1.3, 1.9), pick(rng, [0, 0.5, round(rng.uniform(0.1, 0.9), 3)])
        domain, exact = "x", f"abs(x - {position})^{power!r} + {smooth_weight}*x"
        equation = f"u_xx = {power * (power - 1)!r}*abs(x - {position})^({power - 2!r})"
    define = ({} if isinstance(domain, str) else _POLAR) | {"g": exact}
    return Case(
        kind, make_problem(domain, equation, conditions, "g", define=define, **keys), draw_tol(rng, 5)
    )


def draw_jump(rng: Rng) -> Case:
    """Draw a diffusion problem whose conductivity k jumps, across layers or in a 2 x 2 checkerboard."""
    kind = pick(rng, ["layers", "thin layer", "checkerboard", "checkerboard"])
    domain: str | dict[str, list[int]] = "xy"
    if kind == "checkerboard":
        contrast, domain = log_uniform(rng, 0.3, 1.5), _SQUARE
        power = 4 / math.pi * math.atan(contrast**-0.5)
        parameters = {"c": contrast, "p": power}
        define = {
            "k": "where(x < 0, where(y < 0, c, 1), where(y < 0, 1, c))",
            "b": "atan2(abs(y), abs(x)) - pi/4",
            "g": "(x^2 + y^2)^(p/2)*where(y < 0, -1, 1)*where(x*y > 0, cos(p*b), sqrt(c)*sin(p*b))",
        }
    else:
        width = log_uniform(rng, -6, -3) if kind == "thin layer" else 0.3
        parameters = {"a": round(rng.uniform(0.1, 0.6), 3), "w": width, "c": log_uniform(rng, -5, 5)}
        define = {
            "k": "where(a < x < a + w, c, 1)",
            "s": "x + (1/c - 1)*min(max(x - a, 0), w)",
            "g": "s*(1 + y)",
        }
    problem = make_problem(
        domain, "div(k*grad(u)) = 0", "u = g on boundary", "g", parameters=parameters, define=define
    )
    return Case(kind, problem, draw_tol(rng, 4 if kind == "checkerboard" else 8))
