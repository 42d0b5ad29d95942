"""Which method takes a problem, and the reasons that the user is given."""

import json
from pathlib import Path

import pytest

import rfpinn
from rfpinn.methods import checkpoint
from rfpinn.methods.base import Request
from rfpinn.methods.driver import Driver
from rfpinn.solution.solve import solution_of
from tests.methods.shared import HOLE, selected

SMOOTH = ("lap(u) = 0", "u = exp(x)*sin(y) on boundary")
LAYERED = ("dx(where(x < 0.5, 1, 10)*u_x) = 1", "u = 0 on boundary")
CORNERS = ("-lap(u) = 1", "u = 0 on boundary")


def names(selection):
    return [method.name for method in selection.methods]


def test_a_smooth_problem_starts_with_features_and_may_hand_over(make):
    assert names(selected(make(*SMOOTH))) == ["features", "elements"]


@pytest.mark.parametrize(
    ("arguments", "keys", "reason"),
    [
        (SMOOTH, HOLE, "several shapes"),
        (LAYERED, {"on": "x"}, "a derivative across a jump"),
        (("u_xx = abs(x - 0.3)", "u = 0 on boundary"), {"on": "x"}, "a jump or a kink"),
        (("u_t = u_xx", ["u = 1 at t = 0", "u = 0 on boundary"]), {"on": "xt"}, "disagree"),
        (("u_xx = sin(400*x)", "u = 0 on boundary"), {"on": "x"}, "would need about"),
    ],
)
def test_a_rough_problem_goes_to_elements_with_its_reason(make, arguments, keys, reason):
    selection = selected(make(*arguments, **keys))
    assert names(selection) == ["elements"]
    assert reason in selection.reasons[0]


def test_many_coordinates_go_to_the_race(builtin):
    selection = selected(builtin("poisson", dim=6))
    assert names(selection) == ["lowrank"]
    assert "6 coordinates" in selection.reasons[0]


def test_a_model_with_settings_keeps_its_features(make):
    selection = selected(make(*SMOOTH, **HOLE), model=rfpinn.RandomFeatures(features=50))
    assert names(selection) == ["features"]
    assert "left on auto" in selection.reasons[0]


LEAST_SQUARES = {
    "inside the domain": (("u_xx = 1", ["u = 0 at x = 0", "u = 0 at x = 0.5"]), {"on": "x"}),
    "do not pair up": (("u_xx = -u", ["u = 0 at x = 0", "u_x = 1 at x = 0"]), {"on": "x"}),
    "odd order in space": (("u_x + u_y = 1", "u = 0 on x = 0 or y = 0"), {}),
    "not an initial value problem": (
        ("u_tt = u_xx", ["u = 0 on boundary", "u = x at t = 0", "u = 0 at t = 1"]),
        {"on": "xt"},
    ),
    "pair up with the fields": (
        (["lap(u) = v", "lap(v) = 1"], ["u = 0 on boundary", "dn(u) = 0 on boundary"]),
        {"fields": "u v"},
    ),
    "not linear in its highest derivatives": (("u_xx*u_yy - u_xy^2 = 1", "u = x^2 + y^2 on boundary"), {}),
}


@pytest.mark.parametrize("reason", LEAST_SQUARES)
def test_least_squares_takes_what_galerkin_cannot_and_says_why(make, reason):
    arguments, keys = LEAST_SQUARES[reason]
    selection = selected(make(*arguments, **keys), "elements")
    assert selection.first.discretisation.form is None
    assert reason in selection.reasons[0]


@pytest.mark.parametrize(
    ("method", "setting"), [("features", "kernel"), ("elements", "degrees"), ("lowrank", "rank")]
)
def test_each_named_method_solves_a_smooth_problem(make, method, setting):
    problem = make("lap(u) = 2*x + 2", "u = x*y^2 + x^2 on boundary", exact="x*y^2 + x^2")
    result = rfpinn.solve(problem, 1e-7, method=method).result
    assert setting in result.settings
    assert result.rel_l2_centered < 1e-7


def test_named_features_do_not_race_in_many_coordinates(builtin):
    assert names(selected(builtin("poisson", dim=6), "features")) == ["features"]


def test_auto_hands_over_and_says_why_where_named_features_stay(make):
    problem = make(*CORNERS)
    solution = rfpinn.solve(problem, 1e-4)
    assert "Galerkin" in solution.result.settings["method"]
    assert "Elements take over, because" in str(solution)
    # The series of the torsion problem on the unit square gives 0.07367135 at its centre.
    assert solution(x=0.5, y=0.5) == pytest.approx(0.07367135, rel=1e-4)

    named = rfpinn.solve(problem, 1e-2, method="features")
    assert named.result.settings["method"] == "global features"
    assert named(x=0.5, y=0.5) == pytest.approx(0.07367135, rel=1e-2)
    assert names(selected(problem, "features")) == ["features"]


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        ("features", {"model": rfpinn.Products()}, "has no random features"),
        ("lowrank", {"model": rfpinn.ELM()}, "ask for random features"),
        ("lowrank", {"tol": None}, "without a tol"),
        ("elements", {"tol": None}, "need a tol"),
        ("elements", {"model": rfpinn.RandomFeatures(sigma=2.0)}, "left on auto"),
        ("elements", {"points": rfpinn.Points(interior=50)}, "their own points"),
        ("element", {}, "unknown method 'element'.*did you mean 'elements'"),
    ],
)
def test_a_named_method_refuses_settings_that_it_cannot_honour(make, method, options, reason):
    with pytest.raises(rfpinn.InputError, match=reason):
        rfpinn.solve(make(*SMOOTH), method=method, **options)


def test_a_named_method_refuses_a_problem_that_it_cannot_take(make, builtin):
    with pytest.raises(rfpinn.InputError, match="method=features cannot.*across a jump"):
        rfpinn.solve(make(*LAYERED, on="x"), method="features")
    with pytest.raises(rfpinn.InputError, match="method=elements cannot.*at most 4 coordinates"):
        rfpinn.solve(builtin("poisson", dim=5), method="elements")


def test_what_needs_galerkin_is_refused_with_galerkins_reason(make):
    with pytest.raises(rfpinn.InputError, match="a delta needs Galerkin.*odd order in space"):
        rfpinn.solve(make("u_x = delta(x - 0.5)", "u = 0 at x = 0", on="x"))


def test_a_solve_by_features_resumes_with_a_tol_at_which_they_would_have_been_skipped(make):
    wave = "sin(8*pi*x)*sin(8*pi*y)"
    problem = make("lap(u) = lap(g)", "u = g on boundary", define={"g": wave}, exact="g")
    loose, tight = (
        Driver(problem, Request(rfpinn.RandomFeatures(), rfpinn.Points(), tol), None, 0)
        for tol in (1e-2, 1e-9)
    )
    assert (names(loose.selection), names(tight.selection)) == (["features", "elements"], ["elements"])
    while not loose.done:
        loose.step()
    tight.progress = checkpoint.read(checkpoint.write(loose.progress), tight.selection)
    tight.reopen()
    assert tight.progress.method.name == "features"
    while not tight.done:
        tight.step()
    assert solution_of(tight).result.rel_l2_centered < 1e-9


def test_the_command_line_takes_the_method_and_shows_the_reasons(train):
    named = train("pde=allen_cahn", "method=elements", "tol=1e-3", "output_dir=named")
    assert named.code == 0
    assert "Galerkin" in json.loads(Path("named/result.json").read_text())["settings"]["method"]
    assert "Random features go first" in train("pde=allen_cahn", "tol=1e-3").out

    resumed = train("pde=allen_cahn", "method=features", "tol=1e-3", "ckpt_path=named")
    assert resumed.code == 2 and "another method" in resumed.err
    trained = train("pde=allen_cahn", "model=pinn", "method=elements")
    assert trained.code == 2 and "cannot honour method=elements" in trained.err


def test_check_shows_the_choice_and_each_refusal(cli, root):
    shown = " ".join(cli("check", root / "examples" / "drum_modes.yaml").out.split())
    assert "method elements" in shown
    assert "method=features cannot take it, because only elements can honour an eigenproblem" in shown
