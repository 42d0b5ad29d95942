"""This module lists a small problem of every kind, with its answer in closed form or its verdict."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Case:
    keys: dict
    tol: float
    numbers: dict
    """The names of outputs and unknowns map to their true values."""
    cause: str | None
    methods: tuple


def case(
    equations,
    conditions,
    on="x",
    exact=None,
    *,
    tol=1e-4,
    numbers=None,
    cause=None,
    methods=("auto", "elements"),
    **keys,
):
    """Return a case on the unit cube. Semicolons separate equations, and also conditions."""
    exact = {"u": exact} if isinstance(exact, str) else exact
    keys = {
        "domain": {name: [0, 1] for name in on} if isinstance(on, str) else on,
        "fields": list(exact or "u"),
        "equations": equations.split("; "),
        "conditions": conditions.split("; "),
    } | keys
    return Case(keys | ({"exact": exact} if exact else {}), tol, numbers or {}, cause, methods)


CENTRED = {"x": [-1, 1], "y": [-1, 1]}
DISC = {"disc": {"ball": {"center": [0, 0], "radius": 0.5}}}
ENDS = "u = 0 on x = 0; u = 0 on x = 1"
READINGS = np.linspace(0.05, 0.95, 19)
FLOW = {"u": "sin(x)*cos(y)", "v": "-cos(x)*sin(y)"}
FLOW_WALLS = "u = sin(x)*cos(y) on boundary; v = -cos(x)*sin(y) on boundary"
ROD = "where(inside(disc), 2*x/11, x - 9/11*0.25*x/(x^2 + y^2))"
BRATU = 1.5171645990507543
"""This number c solves c = √2 cosh(c / 4)."""
ROBERTSON = solve_ivp(
    lambda _, y: [
        -0.04 * y[0] + 1e4 * y[1] * y[2],
        0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
        3e7 * y[1] ** 2,
    ],
    [0, 40],
    [1, 0, 0],
    method="LSODA",
    rtol=1e-9,
    atol=1e-13,
).y[2, -1]
COATING = sum(2 * np.exp(-(k**2)) / (k**2 + 2) for k in (0.86033359, 3.42561846))
"""The wavenumbers k solve k tan(k) = 1."""
PEAK_ROWS = [
    [0, 0, 0],
    [0, 1, 0],
    [1, 0, 0],
    [1, 1, 0],
    [0, 0.6136, 0],
    [0, 0.6137, 1],
    [0, 0.6138, 0],
    [1e-4, 0.6137, 0],
]
PEAK_RESPONSE = 1e-4 * 0.2 / np.sqrt(4 * np.pi * 0.05 * 0.3863**3) * np.exp(-(0.2**2) / (4 * 0.05 * 0.3863))
"""The peak has the area 1e-4, and this is the response of a half-space at the depth 0.2, a time 0.3863 later."""

# fmt: off
CASES = {
    # Steady problems
    "Poisson": case("-u_xx - u_yy = 2*sin(x)*cos(y)", "u = sin(x)*cos(y) on boundary", "xy", "sin(x)*cos(y)"),
    "Robin": case("u_xx = u", "u_x = u on x = 0; u_x + u = 2*exp(1) on x = 1", exact="exp(x)"),
    "layer": case("u_x = 0.001*u_xx", "u = 0 on x = 0; u = 1 on x = 1", exact="exp(1000*(x - 1))"),
    "transport": case("u_x + 2*u_y = 0", "u = sin(2*x - y) on x = 0 or y = 0", "xy", "sin(2*x - y)"),
    "phase space": case("y*u_x = 0.01*u_xx + dy(y*u + u_y)", "periodic in x; u = exp(-y^2/2) on rest", {"x": [0, 1], "y": [-5, 5]},
                        "exp(-y^2/2)", tol=1e-3, methods=["elements"]),
    "Bratu": case("u_xx + exp(u) = 0", ENDS, exact=f"-2*log(cosh((x - 0.5)*{BRATU}/2)/cosh({BRATU}/4))"),
    "cubic": case("u_xx = 2*u^3", "u = 1 on x = 0; u_x = -u^2 on x = 1", exact="1/(1 + x)"),
    "only nonlinear terms": case("u_xx = u^3 - sin(x)^3 - sin(x)", "u_x = 1 on x = 0; u_x = cos(1) on x = 1", exact="sin(x)"),
    "radiation": case("u_xx = 0", "u_x = -1 on x = 0; -u_x = u^4 on x = 1", exact="2 - x", guess={"u": "1.2"}),
    "nonlinear diffusion": case("dx((1 + u)*u_x) = 0", "u = 0 on x = 0; u = 1 on x = 1", exact="sqrt(1 + 3*x) - 1"),
    "second branch": case("u_xx = 1.5*u^2", "u = 4 on x = 0; u = 1 on x = 1", exact="4/(1 + x)^2", guess={"u": "4 - 3*x"}),
    # Systems
    "reacting pair": case("u_xx = v; v_xx = u", "u = 1 on x = 0; v = -1 on x = 0; u_x = -sin(1) on x = 1; v_x = sin(1) on x = 1",
                          exact={"u": "cos(x)", "v": "-cos(x)"}),
    "one-way coupling": case("u_xx = -2; v_xx = u_x^2", f"{ENDS}; v = 1/48 on boundary", exact={"u": "x*(1 - x)", "v": "(1 - 2*x)^4/48"}),
    "coupled values": case("u_xx = u; v_xx = -v", "u + v = 2 on x = 0; u = v on x = 0; u + 2*v = exp(1) + 2*cos(1) on x = 1; u_x - v_x = exp(1) + sin(1) on x = 1",
                           exact={"u": "exp(x)", "v": "cos(x)"}),
    "three coupled fields": case("u_xx = u; v_xx = -v; w_xx = 2",
                                 "u + v = 2 on x = 0; v + w = 1 on x = 0; u_x - v_x + 3*w_x = 1 on x = 0; "
                                 "u_x + v_x = exp(1) - sin(1) on x = 1; v_x - w_x = -sin(1) - 2 on x = 1; u - w = exp(1) - 1 on x = 1",
                                 exact={"u": "exp(x)", "v": "cos(x)", "w": "x^2"}),
    "Joule heating": case("v_xx = 0; u_xx = -v_x^2", "v = x on boundary; u = 0 on boundary", exact={"v": "x", "u": "x*(1 - x)/2"}),
    "product of fields": case("u_xx = 0; v_xx = 0; w_xx = u*v", "u = x - 0.5 on boundary; v = x - 0.5 on boundary; w = 1/192 on boundary",
                              exact={"u": "x - 0.5", "v": "x - 0.5", "w": "(x - 0.5)^4/12"}),
    "mixed": case("q = -u_x; q_x = sin(x)", "u = 0 on x = 0; q = -cos(1) on x = 1", exact={"u": "sin(x)", "q": "-cos(x)"}),
    "Darcy": case("p = u_x; q = u_y; p_x + q_y = 0", "u = exp(x)*sin(y) on boundary", "xy",
                  {"u": "exp(x)*sin(y)", "p": "exp(x)*sin(y)", "q": "exp(x)*cos(y)"}, methods=["auto"]),
    "elasticity": case("div(S) = [-2*sin(x)*cos(y), 2*cos(x)*sin(y)]",
                       "[u, v] = [sin(x)*cos(y), -cos(x)*sin(y)] on rest; dot(S, n) = [2*cos(1)*cos(y), 0] on x = 1", "xy", FLOW,
                       define={"G": "grad([u, v])", "S": "G + transpose(G) + 2*trace(G)*identity"}),
    "slip": case("div(S) = 0", "dot([u, v], n) = x*nx + y*ny on oval; dot(dot(S, n), [-ny, nx]) = 0 on oval", CENTRED, {"u": "x", "v": "y"},
                 shapes={"oval": {"ellipse": {"center": [0, 0], "radii": [1, 0.5]}}}, geometry="oval",
                 define={"G": "grad([u, v])", "S": "G + transpose(G) + trace(G)*identity"}, tol=1e-3),
    "Stokes": case("lap(u) - p_x = -2*sin(x)*cos(y) - y; lap(v) - p_y = 2*cos(x)*sin(y) - x; u_x + v_y = 0",
                   f"{FLOW_WALLS}; p = 0 on x = 0 and y = 0", "xy", FLOW | {"p": "x*y"}, tol=1e-3),
    "Navier-Stokes": case("u*u_x + v*u_y + p_x = 0.1*lap(u) + 0.2*sin(x)*cos(y); u*v_x + v*v_y + p_y = 0.1*lap(v) - 0.2*cos(x)*sin(y); u_x + v_y = 0",
                          f"{FLOW_WALLS}; p = 0.5 on x = 0 and y = 0", "xy", FLOW | {"p": "(cos(2*x) + cos(2*y))/4"}, tol=1e-3),
    # Fourth order
    "cantilever": case("u_xxxx = 24", "u = 0 on x = 0; u_x = 0 on x = 0; u_xx = 0 on x = 1; u_xxx = 0 on x = 1", exact="x^2*(6 - 4*x + x^2)"),
    "tapered beam": case("dx(dx((1 + x)*u_xx)) = -pi^2*dx(dx((1 + x)*sin(pi*x)))", f"{ENDS}; u_xx = 0 on boundary", exact="sin(pi*x)"),
    "stepped beam": case("dx(dx(where(x < 0.5, 2, 1)*u_xx)) = 0", "u = 0 on x = 0; u_x = 0 on x = 0; u_xx = 1 on x = 1; u_xxx = 0 on x = 1",
                         exact="x^2/4 + max(x - 0.5, 0)^2/4", methods=["auto"]),
    "plate": case("lap(lap(u)) = 4*pi^4*sin(pi*x)*sin(pi*y)", "u = 0 on boundary; lap(u) = 0 on boundary", "xy", "sin(pi*x)*sin(pi*y)", tol=1e-3),
    # Ordinary differential equations
    "oscillator": case("u_tt = -100*u", "u = 1 on t = 0; u_t = 0 on t = 0", "t", "cos(10*t)"),
    "logistic": case("u_t = 10*u*(1 - u)", "u = 0.01 on t = 0", "t", "1/(1 + 99*exp(-10*t))"),
    "decay chain": case("u_t = -u; v_t = u - 1000*v; w_t = 1000*v", "u = 1 on t = 0; v = 0 on t = 0; w = 0 on t = 0", "t",
                        {"u": "exp(-t)", "v": "(exp(-t) - exp(-1000*t))/999", "w": "1 - (1000*exp(-t) - exp(-1000*t))/999"}),
    "Robertson": case("u_t = -0.04*u + 1e4*v*w; v_t = 0.04*u - 1e4*v*w - 3e7*v^2; w_t = 3e7*v^2", "u = 1 on t = 0; v = 0 on t = 0; w = 0 on t = 0",
                      {"t": [0, 40]}, fields=["u", "v", "w"], outputs={"end": "value(w at t = 40)"}, numbers={"end": ROBERTSON}),
    "algebraic constraint": case("u_t = -v; v = u^2", "u = 1 on t = 0", "t", {"u": "1/(1 + t)", "v": "1/(1 + t)^2"}),
    # Problems in space and time
    "heat": case("u_t = 0.1*u_xx", f"{ENDS}; u = sin(pi*x) on t = 0", "xt", "exp(-0.1*pi^2*t)*sin(pi*x)"),
    "quench": case("u_t = 0.01*u_xx", "u = 1 on x = 0; u_x = 0 on x = 1; u = 0 on t = 0", "xt", "erfc(x/sqrt(0.04*t))", tol=1e-2),
    "wave": case("u_tt = u_xx", f"{ENDS}; u = 0 on t = 0; u_t = pi*sin(pi*x) on t = 0", "xt", "sin(pi*t)*sin(pi*x)"),
    "acoustics": case("u_t + v_x = 0; v_t + u_x = 0", f"{ENDS}; u = sin(pi*x) on t = 0; v = 0 on t = 0", "xt",
                      {"u": "sin(pi*x)*cos(pi*t)", "v": "-cos(pi*x)*sin(pi*t)"}),
    "Burgers": case("u_t + u*u_x = 0.1*u_xx", "u = 0.5 - 0.5*tanh(2.5*(x - t/2)) on boundary or t = 0", "xt", "0.5 - 0.5*tanh(2.5*(x - t/2))"),
    "coated walls": case("u_t = u_xx; v_t = v_xx", "; ".join(f"{f}_t = -{f}_x on x = 1; {f} = 0 on x = 0; {f} = where(x < 1, 0, 1) on t = 0" for f in "uv"),
                         "xt", fields=["u", "v"], outputs={"a": "value(u at x = 1 and t = 1)", "b": "value(v at x = 1 and t = 1)"},
                         numbers={"a": COATING, "b": COATING}, tol=1e-2, methods=["auto"]),
    "periodic": case("u_t + u_x = 0", "periodic in x; u = sin(2*pi*x) on t = 0", "xt", "sin(2*pi*(x - t))"),
    # Materials and shapes
    "two layers": case("dx(where(x < 0.4, 1, 6)*u_x) = 0", "u = 0 on x = 0; u = 1 on x = 1", exact="where(x < 0.4, 2*x, 0.8 + (x - 0.4)/3)"),
    "round inclusion": case("div(where(inside(disc), 10, 1)*grad(u)) = 0", "u = x - 9/44*x/(x^2 + y^2) on boundary", CENTRED, ROD, shapes=DISC, tol=1e-3),
    "hole": case("lap(u) = 0", "dn(u) = 0 on disc; u = x + x/(x^2 + y^2)/4 on rest", CENTRED, "x + x/(x^2 + y^2)/4",
                 shapes=DISC, geometry="domain - disc", tol=1e-3),
    "notch": case("u_xx + u_yy = 0", "u = exp(x)*sin(y) on boundary", CENTRED, "exp(x)*sin(y)",
                  shapes={"notch": {"box": {"x": [0, 1], "y": [0, 1]}}}, geometry="domain - notch", tol=1e-3),
    "triangle": case("-lap(u) = 2*(x + y)", "u = 0 on boundary", "xy", "x*y*(1 - x - y)",
                     shapes={"half": {"polygon": [[0, 0], [1, 0], [0, 1]]}}, geometry="half"),
    "shape from a formula": case("-lap(u) = 12", "u = 0 on boundary", CENTRED, "1 - 2*x^2 - 4*y^2",
                                 shapes={"oval": {"formula": "2*x^2 + 4*y^2 < 1"}}, geometry="oval"),
    "sphere": case("lap(u) = 4*u", "u = sinh(2) on r = 1", "r", "sinh(2*r)/r", coordinates="spherical"),
    "cylinder": case("lap(u) = 0", "u = besselj(0, r)*exp(z) on boundary", "rz", "besselj(0, r)*exp(z)", coordinates="cylindrical"),
    "spinning disc": case("div(grad([u])) = [-8*r]", "u = 0 on r = 1", "r", "r - r^3", coordinates="polar"),
    # Data
    "table of a coordinate": case("u_xx = f(x)", ENDS, exact="x^3/3 - 2*max(x - 0.5, 0)^3/3 - x/4",
                                  tables={"f": {"columns": ["x", "f"], "rows": [[0, 0], [0.5, 1], [1, 0]]}}),
    "table of a field": case("dx(k(u)*u_x) = 0", "u = 0 on x = 0; u = 1 on x = 1", exact="sqrt(1 + 3*x) - 1",
                             tables={"k": {"columns": ["u", "k"], "rows": [[-1, 0], [0.5, 1.5], [2, 3]]}}),
    "point source": case("-u_xx = delta(x - 0.3)", ENDS, exact="min(0.7*x, 0.3*(1 - x))"),
    "kick": case("u_tt + 25*u = 5*delta(t - 0.3)", "u = 0 on t = 0; u_t = 0 on t = 0", "t", "sin(5*max(t - 0.3, 0))"),
    "narrow source": case("-u_xx = exp(-((x - 0.3)/0.0001)^2)/(0.0001*sqrt(pi))", ENDS, exact="min(0.7*x, 0.3*(1 - x))"),
    "narrow pulse": case("u_t = exp(-((t - 0.6)/0.0001)^2)/(0.0001*sqrt(pi))", "u = 0 on t = 0", "t", "(1 + erf((t - 0.6)/0.0001))/2"),
    "pulse through a square": case("u_t = where(t > 0.5 and t < 0.50001, 1e5, 0); v_t = u^2", "u = 0 on t = 0; v = 0 on t = 0", "t",
                                   {"u": "min(1e5*max(t - 0.5, 0), 1)", "v": "max(t - 0.5 - 2e-5/3, 0)"}),
    "peak in a side's table": case("u_t = 0.05*u_xx", "u = g(x, t) on boundary; u = 0 on t = 0", "xt",
                                   tables={"g": {"columns": ["x", "t", "g"], "rows": PEAK_ROWS}},
                                   outputs={"a": "value(u at x = 0.2 and t = 1)"}, numbers={"a": PEAK_RESPONSE}, tol=1e-2, methods=["auto"]),
    # Further kinds
    "complex": case("u_xx + 9*u = 0", "u = 1 on x = 0; u_x = 3*i*u on x = 1", exact="exp(3*i*x)"),
    "real beside imaginary": case("u_xx = -2; v_xx = 2*i", f"{ENDS}; v = 0 on boundary", exact={"u": "x*(1 - x)", "v": "i*x*(x - 1)"}),
    "Schroedinger": case("i*u_t = -0.2*u_xx", f"{ENDS}; u = sin(pi*x) on t = 0", "xt", "sin(pi*x)*exp(-0.2*i*pi^2*t)"),
    "integral in an equation": case("-(1 + integral(u)/unit_x)*u_xx = 24", ENDS, exact="6*x*(1 - x)"),
    "given mean": case("-u_xx = pi^2*cos(pi*x)", "u_x = 0 on boundary; average(u) = 2", exact="2 + cos(pi*x)"),
    "given flow rate": case("-u_xx = G", f"{ENDS}; integral(u)/unit_x = 1", exact="6*x*(1 - x)", unknowns={"G": 1}, numbers={"G": 12}),
    "tank": case("u_t = u_xx", "A_t = u_x - (1 + tan(1))*A on x = 0; u = A on x = 0; u_x = 0 on x = 1; u = cos(1 - x) on t = 0; A = cos(1) on t = 0",
                 "xt", "cos(1 - x)*exp(-t)", fields=["u", "A(t)"]),
    "family": case("u_xx = m^2*u", "u = 1 on x = 0; u_x = 0 on x = 1", exact="cosh(m*(1 - x))/cosh(m)", vary={"m": [0.5, 2]}),
    "outputs": case("-u_xx = 9*sin(3*x)", "u = sin(3*x) on boundary", exact="sin(3*x)",
                    outputs={"area": "integral(u)/unit_x", "peak": "maximum(u)", "slope": "value(u_x at x = 1)"},
                    numbers={"area": (1 - np.cos(3)) / 3, "peak": 1, "slope": 3 * np.cos(3)}),
    "unknown constants": case("u_xx = k*u + q", "u = 0 on x = 0; u_x = 0 on x = 1", exact="cosh(2*(1 - x))/cosh(2) - 1", unknowns={"k": 2, "q": 1},
                              observations={"x": READINGS, "u": np.cosh(2 * (1 - READINGS)) / np.cosh(2) - 1}, numbers={"k": 4, "q": 4}),
    "unknown from zero": case("-u_xx = q", ENDS, exact="3*x*(1 - x)", unknowns={"q": 0},
                              observations={"x": READINGS, "u": 3 * READINGS * (1 - READINGS)}, numbers={"q": 6}),
    "unknown that is zero": case("u_xx = k*u + q", "u = 1 on x = 0; u_x = 0 on x = 1", exact="cosh(2*(1 - x))/cosh(2)", unknowns={"k": 2, "q": 0},
                                 observations={"x": READINGS, "u": np.cosh(2 * (1 - READINGS)) / np.cosh(2)}, numbers={"k": 4}),
    "weak unknown": case("u_xx = 400*(u + q)", "u = 1 - 2.5e-6 on x = 0; u_x = 0 on x = 1", exact="cosh(20*(1 - x))/cosh(20) - 2.5e-6", unknowns={"q": 0},
                         observations={"x": READINGS, "u": np.cosh(20 * (1 - READINGS)) / np.cosh(20) - 2.5e-6}, numbers={"q": 2.5e-6}),
    "unknown function": case("dx(a*u_x) = 0", "u = 0 on x = 0; a*u_x = 1 on x = 1", exact="log(1 + x)", unknowns={"a(x)": 1},
                             observations={"x": READINGS, "u": np.log(1 + READINGS)}, numbers={"a": 1.5}, tol=1e-3),
    "five dimensions": case("u_aa + u_bb + u_cc + u_xx + u_yy = 2*a", "u = a*b^2 + c*x + y on boundary", "abcxy", "a*b^2 + c*x + y", tol=1e-3, methods=["auto"]),
    # Verdicts
    "past the fold": case("u_xx + 3.6*exp(u) = 0", ENDS, cause="no_solution", tol=1e-3),
    "too many conditions": case("u_xx = 0", f"{ENDS}; u_x = 1 on x = 0", cause="no_solution", tol=1e-3),
    "insulated": case("-u_xx = cos(pi*x)", "u_x = 0 on boundary", cause="not_unique", tol=1e-3),
    "resonance": case("u_xx + pi^2*u = 0", ENDS, cause="not_unique", tol=1e-3),
    "high resonance": case("u_xx + 400*pi^2*u = 0", ENDS, cause="not_unique"),
    "one free field": case("u_xx = v; v_xx = 0", "u_x = 0 on boundary; v = 0 on boundary", fields=["u", "v"], cause="not_unique", tol=1e-3),
    "free pressure": case("lap(u) = p_x; lap(v) = p_y; u_x + v_y = 0", "u = y*(1 - y) on boundary; v = 0 on boundary", "xy",
                          fields=["u", "v", "p"], cause="not_unique", tol=1e-3),
    "resonance in a family": case("u_xx + m^2*u = x - 0.499999", ENDS, vary={"m": [2, 4]}, cause="not_unique", tol=1e-3, methods=["auto"]),
    "bare side": case("u_xx + u_yy = 0", "u = x on x = 0 or x = 1 or y = 0", "xy", cause="not_unique", tol=1e-3),
    "bare inflow": case("u_t + u_x = 0", "u = sin(x) on t = 0", "xt", cause="not_unique", tol=1e-3),
    "second initial value": case("u_t = u_xx", f"{ENDS}; u = sin(pi*x) on t = 0; u_t = 0 on t = 0", "xt", cause="contradiction", tol=1e-3),
    "backward diffusion": case("u_t = -u_xx", f"{ENDS}; u = x*(1 - x) on t = 0", "xt", cause="ill_posed", tol=1e-3),
    "unbalanced source": case("-u_xx = 1", "u_x = 0 on boundary; average(u) = 0", cause="contradiction", tol=1e-3),
    "shock": case("u_t + u*u_x = 0", "u = sin(2*pi*x) on t = 0; periodic in x", "xt", cause="shock", tol=1e-3, methods=["auto"]),
}
# fmt: on
