import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import rfpinn
from benchmarks.calibration import measure
from benchmarks.problems import PROBLEMS
from rfpinn.methods.elements.options import ElementOptions, TransientOptions

SQUARE = {"x": [-1, 1], "y": [-1, 1]}
NOTCH = {"on": SQUARE, "shapes": {"n": {"box": {"x": [0, 1], "y": [-1, 0]}}}, "geometry": "domain - n"}
HOLE = {"on": SQUARE, "shapes": {"h": {"ball": {"center": [0, 0], "radius": 0.1}}}, "geometry": "domain - h"}
LAYERS = {"k": "where(x < 0.4, 1, 100)", "s": "where(x < 0.4, x, 0.4 + (x - 0.4)/100)"}
KINDS = {
    "outflow layer": (
        ("-1e-6*u_xx + u_x = 1", "u = 0 on boundary"),
        {"on": "x", "define": {"g": "x - exp((x - 1)/1e-6)"}},
        1e-8,
    ),
    "outflow layer in 2-D": (
        ("u_x - 1e-4*lap(u) = dx(g) - 1e-4*lap(g)", "u = g on boundary"),
        {"define": {"g": "(x - exp((x - 1)/1e-4))*sin(pi*y)"}},
        1e-5,
    ),
    "re-entrant corner": (
        ("lap(u) = 0", ["u = 0 on n", "u = g on rest"]),
        {"define": {"g": "(x^2 + y^2)^(1/3)*cos(2/3*atan2(-x - y, y - x))"}, **NOTCH},
        1e-4,
    ),
    "hole": (
        ("lap(u) = 0", ["u = g on domain", "dn(u) = -20 on h"]),
        {"define": {"g": "log(x^2 + y^2)"}, **HOLE},
        1e-5,
    ),
    "source narrower than any grid": (
        ("-u_xx = 1 + exp(-((x - 0.37)/1e-6)^2)/(1e-6*sqrt(pi))", "u = 0 on boundary"),
        {"on": "x", "define": {"g": "min(0.63*x, 0.37*(1 - x)) + x*(1 - x)/2"}},
        1e-5,
    ),
    "thin strip of source": (
        ("-u_xx = where(abs(x - 0.3) < 1e-5, 5e4, 0)", "u = 0 on boundary"),
        {"on": "x", "define": {"g": "min(0.7*x, 0.3*(1 - x))"}},
        1e-6,
    ),
    "material jump in time": (
        ("u_t = div(k*grad(u)) + s", ["u = s at t = 0", "u = 0 at x = 0", "k*dn(u) = 1 + t at x = 1"]),
        {"on": "xt", "define": LAYERS | {"g": "s*(1 + t)"}},
        1e-8,
    ),
    "periodic transport": (
        ("u_t + 2*u_x = 0", ["u = g at t = 0", "periodic in x"]),
        {"on": "xt", "define": {"g": "exp(sin(2*pi*(x - 2*t)))"}},
        1e-5,
    ),
    "pulse shorter than any window": (
        ("u_t = u_xx + sin(pi*x)*(dt(s) + pi^2*s)", ["u = 0 on boundary", "u = g at t = 0"]),
        {"on": "xt", "define": {"s": "1 + erf((t - 0.43)/1e-4)", "g": "s*sin(pi*x)"}},
        1e-4,
    ),
    "growth by e^40": (("u_t = 40*u", "u = 1 at t = 0"), {"on": "t", "define": {"g": "exp(40*t)"}}, 1e-8),
    "source switched off": (
        ("u_t = where(t < 0.5, 1, 0) - u", "u = 0 at t = 0"),
        {"on": "t", "define": {"g": "where(t < 0.5, 1 - exp(-t), (exp(0.5) - 1)*exp(-t))"}},
        1e-8,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_hard_problem_is_solved_on_patches(make, kind):
    arguments, keys, tol = KINDS[kind]
    result = rfpinn.solve(make(*arguments, exact="g", **keys), tol).result
    assert "on patches" in result.settings["method"]
    assert result.rel_l2_centered < 3 * tol


def test_burgers_agrees_with_the_cole_hopf_integral(root):
    points = PROBLEMS["burgers"].test_points()
    solution, truth = (
        rfpinn.solve(rfpinn.Problem.from_file(root / "examples/burgers_front.yaml"), 1e-6),
        PROBLEMS["burgers"].exact(points),
    )
    assert np.linalg.norm(solution(x=points[:, 0], t=points[:, 1]) - truth) < 3e-6 * np.linalg.norm(truth)


def test_the_estimate_counts_error_that_chaos_has_grown(make):
    equations = ["a_t = 10*(b - a)", "b_t = a*(28 - c) - b", "c_t = a*b - 8/3*c"]
    solution = rfpinn.solve(
        make(
            equations,
            [f"{name} = {start} at t = 0" for name, start in zip("abc", (-8, 8, 27), strict=True)],
            on={"t": [0, 8]},
            fields="a b c",
        ),
        1e-4,
    )
    times = np.linspace(0, 8, 2000)
    truth = solve_ivp(
        lambda t, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]],
        (0, 8),
        [-8, 8, 27],
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-13,
    ).y
    error = max(
        np.sqrt(np.mean((found - each) ** 2)) / each.std()
        for found, each in zip(solution(t=times).values(), truth, strict=True)
    )
    assert error / 3 < solution.result.estimated_error < 10 * error


def test_twice_the_time_takes_about_twice_the_windows(make):
    windows = [
        rfpinn.solve(
            make("u_tt + u = 0", ["u = 1 at t = 0", "u_t = 0 at t = 0"], on={"t": [0, end]}), 1e-6
        ).result.settings["windows"]
        for end in (200, 400)
    ]
    assert 1.6 < windows[1] / windows[0] < 2.5


def test_a_beam_keeps_its_moment_and_shear_across_a_jump(make):
    conditions = ["u = 0 at x = 0", "u_x = 0 at x = 0", "u_xx = 0 at x = 1", "dx(k*u_xx) = -1 at x = 1"]
    solution = rfpinn.solve(
        make("dx(dx(k*u_xx)) = 0", conditions, on="x", define={"k": "where(x < 0.5, 4, 1)"}), 1e-9
    )
    assert solution(x=1) == pytest.approx((1 - 0.125) / 12 + 0.125 / 3, rel=1e-8)


@pytest.mark.parametrize(("guess", "bracket"), [(None, (0, 4)), ({"u": "16*x*(1 - x)"}, (5, 20))])
def test_a_guess_picks_the_branch(make, guess, bracket):
    theta = brentq(lambda value: value - 2**0.5 * np.cosh(value / 4), *bracket, xtol=1e-14)
    solution = rfpinn.solve(make("u_xx + exp(u) = 0", "u = 0 on boundary", on="x", guess=guess), 1e-8)
    assert solution(x=0.5) == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-7)


def test_values_that_disagree_give_a_warning_and_are_solved(make):
    solution = rfpinn.solve(make("u_t = 0.1*u_xx", ["u = 0 on boundary", "u = 1 at t = 0"], on="xt"), 1e-3)
    odd = np.arange(1, 40, 2) * np.pi
    assert solution(x=0.3, t=0.5) == pytest.approx(
        (4 / odd * np.sin(0.3 * odd) * np.exp(-0.05 * odd**2)).sum(), abs=5e-4
    )
    assert "disagree by 1" in solution.result.warnings[0]


@pytest.mark.parametrize("index", [*range(6), *range(28, 34)])
def test_manufactured_problems_of_the_calibration(index):
    found = measure(index, seed=1, time_limit=600)
    assert found.is_solved and not found.is_wrong and found.ratio > 0.1


def test_boxes_are_merged_once_a_narrow_start_has_spread(make, monkeypatch):
    # By default, a problem this small is not worth coarsening.
    options = ElementOptions(transient=TransientOptions(coarsening_min_dofs=0))
    monkeypatch.setattr("rfpinn.methods.elements.method.ElementOptions", lambda: options)
    exact = "exp(-((x - 0.4)^2 + (y - 0.55)^2)/(4*(t + 3e-4)))/(t + 3e-4)"
    conditions = [f"u = {exact} at t = 0", f"u = {exact} on boundary"]
    solution = rfpinn.solve(
        make("u_t = lap(u)", conditions, on={"x": [0, 1], "y": [0, 1], "t": [0, 0.05]}, exact=exact), 1e-3
    )
    boxes = [len(each.elements) for each in solution._function.slabs]
    assert solution.result.rel_l2_centered < 1e-3 and boxes[-1] < max(boxes) / 2
