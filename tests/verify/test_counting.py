"""Conditions are counted as the textbooks count them, without solving anything."""

import numpy as np
import pytest

from rfpinn.models.discrete_function import Constant
from rfpinn.physics.collocation import CollocationSampler
from rfpinn.physics.operator import Physics
from rfpinn.physics.scales.estimate import estimate_scales
from rfpinn.verify.causes import Cause
from rfpinn.verify.counting import too_few_conditions

LAPLACE = "u_xx + u_yy = 0"
START = "u = sin(pi*x) at t = 0"
ACOUSTICS = ["p_t + v_x = 0", "v_t + p_x = 0"]
ACOUSTIC_START = ["p = x at t = 0", "v = 0 at t = 0"]
PLATE_WITH_HOLE = {
    "shapes": {"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.1}}},
    "geometry": "domain - hole",
}


def verdict_of(problem, solution=None):
    physics = Physics(problem)
    return too_few_conditions(physics, estimate_scales(physics, CollocationSampler(physics)), solution)


WELL_POSED = {
    "Dirichlet": (LAPLACE, "u = x on boundary", {}),
    "mixed": (LAPLACE, ["u = y at x = 0", "dn(u) = 0 on rest"], {}),
    "hole": (LAPLACE, ["u = 0 on domain", "u = 1 on hole"], PLATE_WITH_HOLE),
    "periodic": ("u_t = u_xx", [START, "periodic in x"], {"on": "xt"}),
    "heat": ("u_t = u_xx", [START, "u = 0 on boundary"], {"on": "xt"}),
    "wave": ("u_tt = u_xx", [START, "u_t = 0 at t = 0", "u = 0 on boundary"], {"on": "xt"}),
    "clamped beam": ("u_xxxx = 1", ["u = 0 on boundary", "u_x = 0 on boundary"], {"on": "x"}),
    "KdV": ("u_t + u_xxx = 0", [START, "u = 0 on boundary", "u_x = 0 at x = 1"], {"on": "xt"}),
    "inflow on the left": ("u_t + u_x = 0", [START, "u = 0 at x = 0"], {"on": "xt"}),
    "inflow on the right": ("u_t - u_x = 0", [START, "u = 0 at x = 1"], {"on": "xt"}),
    "outflow on both sides": ("u_t + (x - 0.5)*u_x = 0", START, {"on": "xt"}),
    "acoustics": (ACOUSTICS, [*ACOUSTIC_START, "v = 0 on boundary"], {"on": "xt", "fields": "p v"}),
    "steady transport": ("u_x + 2*u_y = 0", "u = x + y at x = 0 or y = 0", {}),
    "steady transport from its outflow": ("u_x + 2*u_y = 0", "u = x + y at x = 1 or y = 1", {}),
    "degenerate at one end": ("x*u_xx + u_x = 1", "u = 0 at x = 1", {"on": "x"}),
    "degenerate at the start": ("t*u_t = u_xx + 1", "u = 0 on boundary", {"on": "xt"}),
    "Cauchy data at one end": ("u_xx = 1", ["u = 0 at x = 0", "u_x = 0 at x = 0"], {"on": "x"}),
    "sound on an axis": (
        ["p_t + v_x + v/x = 0", "v_t + p_x = 0"],
        [*ACOUSTIC_START, "p = 0 at x = 1"],
        {"on": "xt", "fields": "p v"},
    ),
    "a wind from a point": ("u_t + u_x + 2*u/x = 1", START, {"on": "xt"}),
    "poles that rounding leaves finite": ("u_xx + pi*u_x/tan(pi*x) - u = x", [], {"on": "x"}),
    "zeros that rounding leaves positive": ("dx(sin(pi*x)*u_x) - u = x", [], {"on": "x"}),
    "a value inside": ("u_xx = 1", ["u = 0 at x = 0", "u = 0 at x = 0.5"], {"on": "x"}),
}

UNDERDETERMINED = {
    "open side": (LAPLACE, "u = x at x = 0 or x = 1 or y = 0", {}, "y = 1 has no condition and needs 1"),
    "open end": ("u_t = u_xx", [START, "u = 0 at x = 0"], {"on": "xt"}, "near x = 1, t"),
    "open hole": (LAPLACE, "u = 0 on domain", PLATE_WITH_HOLE, "has no condition and needs 1"),
    "heat without a start": (
        "u_t = u_xx",
        "u = 0 on boundary",
        {"on": "xt"},
        "need 1 initial condition, and have none",
    ),
    "wave without a velocity": (
        "u_tt = u_xx",
        [START, "u = 0 on boundary"],
        {"on": "xt"},
        "need 2 initial conditions, and have 1",
    ),
    "beam": ("u_xxxx = 1", "u = 0 on boundary", {"on": "x"}, "has 1 condition and needs 2"),
    "KdV": ("u_t + u_xxx = 0", [START, "u = 0 on boundary"], {"on": "xt"}, "has 1 condition and needs 2"),
    "data on the outflow": ("u_t + u_x = 0", [START, "u = 0 at x = 1"], {"on": "xt"}, "near x = 0, t"),
    "acoustics": (
        ACOUSTICS,
        [*ACOUSTIC_START, "v = 0 at x = 0"],
        {"on": "xt", "fields": "p v"},
        "near x = 1, t",
    ),
    "sound in a pipe without a wall": (
        ["x*p_t + dx(x*v) = 0", "v_t + p_x = 0"],
        ACOUSTIC_START,
        {"on": "xt", "fields": "p v"},
        "near x = 1, t",
    ),
    "a pole that lets bounded waves in": ("u_t + u_x - u/x = 0", START, {"on": "xt"}, "near x = 0, t"),
    "a beam on supports without its free ends": (
        "u_xxxx = 1",
        "u = 0 at x = 0.2 or x = 0.7",
        {"on": "x"},
        "needs 4 conditions in space, and has 2",
    ),
    "strong damping": ("u_t + u_x + 1e6*u = 0", START, {"on": "xt"}, "near x = 0, t"),
    "steady transport": ("u_x + 2*u_y = 0", "u = y at x = 0", {}, "y = 0 has no condition and needs 1"),
}


@pytest.mark.parametrize("name", WELL_POSED)
def test_a_problem_with_enough_conditions_passes(make, name):
    equations, conditions, keys = WELL_POSED[name]
    assert verdict_of(make(equations, conditions, **keys)) is None


@pytest.mark.parametrize("name", UNDERDETERMINED)
def test_a_missing_condition_is_named(make, name):
    equations, conditions, keys, words = UNDERDETERMINED[name]
    verdict = verdict_of(make(equations, conditions, **keys))
    assert verdict.cause is Cause.NOT_UNIQUE
    assert words in verdict.reason


def test_nonlinear_characteristics_are_counted_at_the_solution(make):
    burgers = make("u_t + u*u_x = 0", ["u = 1 at t = 0", "u = 1 at x = 0"], on="xt")
    rightward = Constant(np.array([1.0]), np.zeros(0))
    leftward = Constant(np.array([-1.0]), np.zeros(0))
    assert verdict_of(burgers) is None
    assert verdict_of(burgers, rightward) is None
    assert "near x = 1, t" in verdict_of(burgers, leftward).reason


def test_observations_can_take_the_place_of_conditions(make):
    problem = ("u_xx = 1", "u = 0 at x = 0")
    assert verdict_of(make(*problem, on="x")) is not None
    assert verdict_of(make(*problem, on="x", observations={"x": [0.5], "u": [1.0]})) is None
