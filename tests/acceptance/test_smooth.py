import random

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import rfpinn
from rfpinn.numerics.linalg import qr

POINTS = np.random.default_rng(5).uniform(0, 1, (300, 8))


@pytest.mark.parametrize(
    ("name", "arguments", "truth"),
    [
        ("elliptic", {}, lambda x: np.sin(np.pi * x).prod(axis=1) + 4 * np.sin(4 * np.pi * x).prod(axis=1)),
        ("allen_cahn", {}, lambda x: np.sin(2 * np.pi * x[:, 0]) * np.cos(2 * np.pi * x[:, 1])),
        ("advection_diffusion", {}, lambda x: np.sin(x[:, 0]) * np.exp(-x[:, 1])),
        ("poisson", {"dim": 2}, lambda x: np.exp(-x.mean(axis=1))),
        ("poisson", {"dim": 8}, lambda x: np.exp(-x.mean(axis=1))),
    ],
)
def test_the_built_in_problems_reach_ten_digits(builtin, name, arguments, truth):
    problem = builtin(name, **arguments)
    points = POINTS[:, : len(problem.coordinates)]
    found = rfpinn.solve(problem, 1e-10)(**dict(zip(problem.coordinates, points.T, strict=True)))
    assert np.linalg.norm(found - truth(points)) < 3e-10 * np.linalg.norm(truth(points))


BALL = {"shapes": {"b": {"ball": {"center": [0.5] * 3, "radius": 0.5}}}, "geometry": "b", "on": "xyz"}
KINDS = {
    "periodic slope": (
        ("-lap(u) + u = -lap(g) + g", ["periodic in x", "dn(u) = dn(g) on rest"]),
        {"define": {"g": "sin(2*pi*x + 1)*exp(y)"}},
    ),
    "mixed derivative": (("lap(u) + u_xy = 3*g", "u = g on boundary"), {"define": {"g": "exp(x + y)"}}),
    "radiation": (
        ("u_xx = 0", ["u = 900 at x = 0", "-dn(u) = 300*(u/600)^4 at x = 1"]),
        {"define": {"g": "900 - 300*x"}, "on": "x"},
    ),
    "plate": (
        ("lap(lap(u)) = 0", ["u = g on boundary", "dn(u) = dn(g) on boundary"]),
        {"define": {"g": "x*exp(x)*sin(y)"}},
    ),
    "robin on a ball": (
        ("lap(u) = 6", "dn(u) + 2*u = 1.5 on b"),
        {"define": {"g": "(x-0.5)^2 + (y-0.5)^2 + (z-0.5)^2"}, **BALL},
    ),
    "axis needs no condition": (
        ("u_xx + u_x/x + u_yy = 4", "u = g on x = 1 or y = 0 or y = 1"),
        {"define": {"g": "x^2 + y"}},
    ),
    "root of the field": (
        ("u_xx = 12*sqrt(u)", "u = g on boundary"),
        {"define": {"g": "(1 + x)^4"}, "on": "x"},
    ),
    "small change on an offset": (
        ("u_xx = -1e-3*pi^2*sin(pi*x)", "u = 300 on boundary"),
        {"define": {"g": "300 + 1e-3*sin(pi*x)"}, "on": "x"},
    ),
    "twenty dimensions": (
        ("lap(u) = 2*dim", "u = g on boundary"),
        {"define": {"g": "sum(x^2)"}, "on": "x", "dim": 20},
    ),
    "zero": (("lap(u) = 0", "u = 0 on boundary"), {"define": {"g": "0"}}),
    "constant": (("-lap(u) + u^3 = 8", "dn(u) = 0 on boundary"), {"define": {"g": "2"}}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_smooth_problem_is_solved(make, kind):
    arguments, keys = KINDS[kind]
    assert rfpinn.solve(make(*arguments, exact="g", **keys), 1e-7).result.rel_l2_centered < 3e-7


def test_a_zero_field_in_a_system_does_not_make_tol_unreachable(make):
    equations = ["u*u_x + v*u_y + p_x = lap(u)", "u*v_x + v*v_y + p_y = lap(v)", "u_x + v_y = 0"]
    conditions = ["u = y*(1 - y) on boundary", "v = 0 on boundary", "p = 0 at x = 0 and y = 0"]
    result = rfpinn.solve(
        make(equations, conditions, fields="u v p", exact={"u": "y*(1 - y)", "v": 0, "p": "-2*x"}), 1e-8
    ).result
    assert result.rel_l2_centered < 3e-8
    assert result.warnings[0].startswith("v is constant")


def test_exact_is_never_read_to_solve(builtin):
    problem = builtin("allen_cahn")
    answers = [
        rfpinn.solve(rfpinn.Problem(**problem.to_dict() | {"exact": exact}))(x=0.3, y=0.4)
        for exact in ({"u": "g"}, {"u": "7*x"}, None)
    ]
    assert answers[0] == answers[1] == answers[2]


def test_a_condition_is_evaluated_only_on_its_place(make):
    conditions = [
        "u = where(x > 0, log(-x), exp(y)) on x = 0",
        "u = where(x < 1, log(x - 1), exp(y)*cos(1)) on x = 1",
        "u = exp(y)*cos(x) on rest",
    ]
    assert rfpinn.solve(make("lap(u) = 0", conditions, exact="exp(y)*cos(x)"), 1e-9).result.rel_l2 < 3e-9


def test_given_settings_are_obeyed(builtin):
    model, points = rfpinn.RandomFeatures(300, sigma=9.0), rfpinn.Points(700, 150)
    solution = rfpinn.solve(builtin("allen_cahn"), 1e-5, model=model, points=points)
    settings = solution.result.settings
    assert (settings["features"], settings["sigma"], settings["points"]["interior"], settings["patches"]) == (
        300,
        9,
        700,
        1,
    )
    assert solution._function.basis.weights.std() == pytest.approx(9, rel=0.1)
    with pytest.raises(rfpinn.NotConverged, match="model.features") as short:
        rfpinn.solve(builtin("elliptic"), 1e-8, model=rfpinn.RandomFeatures(60))
    assert short.value.solution.result.settings["features"] == 60


@pytest.mark.parametrize(
    ("tuned", "untuned"),
    [
        (rfpinn.ELM(200), rfpinn.ELM(200, 0.05)),
        (rfpinn.RandomFeatures(200, kernel="gaussian"), rfpinn.RandomFeatures(200, 1.0)),
    ],
)
def test_cross_validation_beats_a_poor_spread(builtin, tuned, untuned):
    errors = [
        rfpinn.solve(builtin("allen_cahn"), None, model=model).result.rel_l2 for model in (tuned, untuned)
    ]
    assert errors[0] < min(1e-2, errors[1] / 30)


def test_a_linear_problem_is_one_min_norm_solve(make):
    problem, model = make("u_xx = 2", "u = x - 0.5 on boundary", on="x"), rfpinn.RandomFeatures(40, sigma=6.0)
    solution = rfpinn.solve(problem, None, model=model, points=rfpinn.Points(4, sampling="grid"))
    basis = solution._function.basis
    waves = basis.amplitude * np.cos(
        np.outer(np.array([0.125, 0.375, 0.625, 0.875, 0, 1]) - 0.5, basis.weights) + basis.phases
    )
    matrix = np.vstack([-waves[:4] * basis.weights[:, 0] ** 2, waves[4:]])
    assert solution.result.settings["steps"] == 1
    assert solution._function.coefficients.ravel() == pytest.approx(
        np.linalg.pinv(matrix) @ [2, 2, 2, 2, -0.5, 0.5], abs=1e-9
    )


def test_streamed_rows_give_the_same_solution(builtin, monkeypatch):
    def answer():
        solution = rfpinn.solve(
            builtin("allen_cahn"), None, model=rfpinn.RandomFeatures(100, 10.0), points=rfpinn.Points(9000)
        )
        return solution(x=POINTS[:, 0], y=POINTS[:, 1])

    whole = answer()
    monkeypatch.setattr(qr, "WHOLE_ENTRIES", 0)
    monkeypatch.setattr(qr, "_STREAMED_ENTRIES", 0)
    assert answer() == pytest.approx(whole, abs=1e-6)


def test_the_seed_decides_the_result_and_global_state_is_left_alone(builtin):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tobytes(),  # noqa: NPY002
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            np.geterr(),
            threadpool_info(),
        )

    rfpinn.solve(builtin("poisson"))
    before = state()
    answers = [rfpinn.solve(builtin("poisson"), seed=seed)(x=[0.1, 0.2]) for seed in (0, 0, 1)]
    assert answers[0] == answers[1] != answers[2]
    assert state() == before
