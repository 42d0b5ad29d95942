"""The problems that an engineer tries first, each against a value from outside the solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rfpinn
from benchmarks.peers import with_fourier
from benchmarks.problems import PROBLEMS, distance


def at(solution, points):
    return solution(**dict(zip(solution.problem.coordinates, points.T, strict=True)))


def benchmark(root, name):
    return rfpinn.Problem.from_file(root / "benchmarks/files" / f"{name}.yaml")


@pytest.mark.parametrize(
    ("name", "method"),
    [("cube", "Galerkin on patches"), ("cooling_square", "Galerkin on patches, Radau steps")],
)
def test_a_cube_and_a_cooling_square_agree_with_their_series(root, name, method):
    solution, known = rfpinn.solve(benchmark(root, name), 1e-3), PROBLEMS[name]
    points = np.random.default_rng(0).uniform(known.lo, known.hi, (1000, 3))
    assert distance(at(solution, points), known.exact(points)) < 1e-3
    assert solution.result.settings["method"] == method and solution.result.cause is None


def test_a_cantilever_bends_as_timoshenko_says(root):
    load, inertia, shear = 7850 * 9.81 * 0.1, 0.1**3 / 12, 5 / 6 * 0.1 * 210e9 / 2.6
    tip = rfpinn.solve(benchmark(root, "cantilever_2d"), 1e-4)(x=1, y=0.05)["v"]
    assert tip == pytest.approx(-load / (8 * 210e9 * inertia) - load / (2 * shear), rel=3e-3)


def test_a_cylinder_has_the_pressure_drop_of_schaefer_and_turek(root):
    front, back = rfpinn.solve(benchmark(root, "cylinder"), 3e-4)(x=[0.15, 0.25], y=0.2)["p"]
    assert front - back == pytest.approx(0.11752, rel=3e-3)


def test_newton_reaches_a_cavity_at_re_1000_without_a_guess(make):
    """The velocities are those of Botella and Peyret (1998)."""
    equations = ["u*u_x + v*u_y + p_x = lap(u)/1000", "u*v_x + v*v_y + p_y = lap(v)/1000", "u_x + v_y = 0"]
    conditions = [
        "u = 1 on y = 1",
        "v = 0 on y = 1",
        "u = 0 on rest",
        "v = 0 on rest",
        "p = 0 at x = 0.5 and y = 0.5",
    ]
    solution = rfpinn.solve(make(equations, conditions, fields="u v p"), 1e-2)
    assert solution(x=0.5, y=[0.1719, 0.5, 0.8516])["u"] == pytest.approx(
        [-0.3886, -0.0621, 0.3372], abs=3e-3
    )


def test_kuramoto_sivashinsky_agrees_with_a_fourier_code(root):
    known = PROBLEMS["kuramoto_sivashinsky"]
    points, reference = known.test_points(), with_fourier.solve(known, 0, modes=512, steps=4000)
    assert distance(at(rfpinn.solve(benchmark(root, known.name), 1e-3), points), reference(points)) < 3e-3


STEPPED = {
    "heat in three dimensions": (
        ("u_t = 0.1*lap(u)", ["u = g at t = 0", "u = 0 on boundary"]),
        {"on": "xyzt", "define": {"g": "sin(pi*x)*sin(pi*y)*sin(pi*z)*exp(-0.3*pi^2*t)"}},
        1e-2,
    ),
    "a soliton": (
        ("u_t + 6*u*u_x + u_xxx = 0", ["u = g at t = 0", "periodic in x"]),
        {"on": {"x": [-15, 15], "t": [0, 1]}, "define": {"g": "2/cosh(x + 2 - 4*t)^2"}},
        1e-5,
    ),
    "a membrane": (
        ("u_tt = lap(u)", ["u = g at t = 0", "u_t = 0 at t = 0", "u = 0 on boundary"]),
        {"on": "xyt", "define": {"g": "sin(3*pi*x)*sin(4*pi*y)*cos(5*pi*t)"}},
        1e-5,
    ),
    "viscous inertia": (
        ("u_t - u_xxt = u_xx", ["u = g at t = 0", "u = 0 on boundary"]),
        {"on": "xt", "define": {"g": "sin(9*pi*x)*exp(-81*pi^2*t/(1 + 81*pi^2))"}},
        1e-8,
    ),
    "sound": (
        (["u_t + 4*v_x = 0", "v_t + u_x = 0"], ["u = g at t = 0", "v = g/2 at t = 0", "periodic in x"]),
        {"on": "xt", "fields": "u v", "define": {"g": "exp(3*sin(2*pi*(x - 2*t)))"}},
        1e-6,
    ),
    "a decaying vortex": (
        (
            [
                "u_t + u*u_x + v*u_y + p_x = 0.1*lap(u)",
                "v_t + u*v_x + v*v_y + p_y = 0.1*lap(v)",
                "u_x + v_y = 0",
            ],
            [
                "u = g at t = 0",
                "v = h at t = 0",
                "u = g on boundary",
                "v = h on boundary",
                "p = 0 at x = 0 and y = 0",
            ],
        ),
        {
            "on": {"x": [0, 6], "y": [0, 6], "t": [0, 1]},
            "fields": "u v p",
            "define": {"g": "sin(x)*cos(y)*exp(-0.2*t)", "h": "-cos(x)*sin(y)*exp(-0.2*t)"},
        },
        1e-4,
    ),
}


@pytest.mark.parametrize("kind", STEPPED)
def test_each_kind_of_evolution_is_stepped(make, kind):
    arguments, keys, tol = STEPPED[kind]
    result = rfpinn.solve(make(*arguments, exact="g", **keys), tol, method="elements").result
    assert "Radau steps" in result.settings["method"] and result.rel_l2_centered < tol


def test_many_stages_lose_no_digits(make):
    arguments, keys, _ = STEPPED["viscous inertia"]
    assert (
        rfpinn.solve(make(*arguments, exact="g", **keys), 1e-10, method="elements").result.rel_l2_centered
        < 1e-10
    )


def test_stiff_kinetics_keep_their_algebraic_constraint(make):
    """Robertson's reactions, with the third rate replaced by the conservation of mass."""
    equations = ["a_t = -0.04*a + 1e4*b*c", "b_t = 0.04*a - 1e4*b*c - 3e7*b^2", "a + b + c = 1"]
    problem = make(equations, ["a = 1 at t = 0", "b = 0 at t = 0"], on={"t": [0, 40]}, fields="a b c")

    def rates(t, y):
        first, third = -0.04 * y[0] + 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [first, -first - third, third]

    times = np.linspace(0, 40, 500)
    truth = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", times, rtol=1e-11, atol=1e-16).y
    assert distance(list(rfpinn.solve(problem, 1e-6)(t=times).values()), truth) < 1e-6
