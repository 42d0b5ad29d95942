"""Outputs that are far smaller than the fields, or exactly zero, against closed forms."""

import numpy as np
import pytest
from scipy.special import erfc

import rfpinn

TOL = 1e-3
SHIELD = {"conditions": ["u = 1 on x = 0", "u = 0 on x = 1"], "on": "x"}
THIN_SHIELD = {"equations": "u_xx = 400*u", **SHIELD}
THICK_SHIELD = {"equations": "u_xx = 2500*u", **SHIELD}
SINE = {"equations": "-u_xx = 4*pi^2*sin(2*pi*x)", "conditions": "u = 0 on boundary", "on": "x"}
BARRIER = {
    "equations": "u_xx + (25 - where(0.1 < x < 0.9, 400, 0))*u = 0",
    "conditions": ["u_x + 5*i*u = 10*i on x = 0", "u_x = 5*i*u on x = 1"],
    "on": "x",
}
QUENCH = {
    "equations": "u_t = u_xx",
    "conditions": ["u = 0 on boundary", "u = 1 at t = 0"],
    "on": {"x": [0, 1], "t": [0, 4]},
}
FRONT = {
    "equations": "u_t = u_xx",
    "conditions": ["u = 1 on x = 0", "u_x = 0 on x = 1", "u = 0 at t = 0"],
    "on": {"x": [0, 1], "t": [0, 0.015]},
}
DUCT = {
    "equations": "lap(u) = 0",
    "conditions": ["u = 1 on x = 0", "u = 0 on rest"],
    "on": {"x": [0, 7], "y": [0, 1]},
}

SMALL = {
    "a leak": (THIN_SHIELD, "value(-u_x at x = 1)", 20 / np.sinh(20)),
    "decibels": (THIN_SHIELD, "20*log10(value(-u_x at x = 1))", 20 * np.log10(20 / np.sinh(20))),
    "a ratio": (THIN_SHIELD, "value(u at x = 0.8)/value(u at x = 0.9)", np.sinh(4) / np.sinh(2)),
    "an integral that nearly cancels": (SINE, "integral(u + 1e-8)", 1e-8),
    "a difference of kinked integrals": (
        SINE,
        "integral(abs(u + 0.3 + 1e-7)) - integral(abs(u - 0.3))",
        2e-7 / np.pi * np.arcsin(0.3),
    ),
    "tunnelling": (
        BARRIER,
        "abs(value(u at x = 1))^2",
        1 / (1 + 400**2 * np.sinh(0.8 * 375**0.5) ** 2 / (4 * 25 * 375)),
    ),
    "a late value": (QUENCH, "value(u at x = 0.5 and t = 4)", 4 / np.pi * np.exp(-4 * np.pi**2)),
    "an early breakthrough": (FRONT, "value(u at x = 1 and t = 0.015)", 2 * erfc(0.5 / 0.015**0.5)),
    "the far end of a duct": (
        DUCT,
        "value(u at x = 6 and y = 0.5)",
        4 / np.pi * np.sinh(np.pi) / np.sinh(7 * np.pi),
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_a_small_output_is_within_tol_of_its_own_value(make, name):
    keys, formula, truth = SMALL[name]
    result = rfpinn.solve(make(**keys, outputs={"q": formula}), TOL).result
    assert result.outputs["q"]["value"] == pytest.approx(truth, rel=TOL, abs=0)
    assert not any("from zero" in warning for warning in result.warnings)


def test_a_small_curve_is_within_tol_of_its_own_size(make):
    problem = make("u_xx = k^2*u", **SHIELD, vary={"k": [15, 18]}, outputs={"q": "value(-u_x at x = 1)"})
    curve = rfpinn.solve(problem, TOL).result.outputs["q"]
    truth = np.array(curve["k"]) / np.sinh(curve["k"])
    assert np.linalg.norm(curve["value"] - truth) <= TOL * np.linalg.norm(truth)


def test_a_zero_output_does_not_excuse_a_small_one(make):
    outputs = {"wall": "value(u at x = 1)", "leak": "value(-u_x at x = 1)"}
    result = rfpinn.solve(make(**THIN_SHIELD, outputs=outputs), TOL).result
    assert result.outputs["leak"]["value"] == pytest.approx(20 / np.sinh(20), rel=TOL, abs=0)
    assert abs(result.outputs["wall"]["value"]) < 1e-10
    assert [warning.split("'")[1] for warning in result.warnings] == ["wall"]


@pytest.mark.parametrize("formula", ["integral(u_y)", "average(v)", "value(u_x at x = 0.5 and y = 0.3)"])
def test_an_output_that_is_zero_converges_with_a_warning(make, formula):
    conditions = ["u = 0 on x = 0 or x = 1", "dn(u) = 0 on y = 0 or y = 1", "v = 0 on boundary"]
    problem = make(["lap(u) = 1", "lap(v) = u_y"], conditions, fields="u v", outputs={"q": formula})
    result = rfpinn.solve(problem, TOL).result
    assert abs(result.outputs["q"]["value"]) < 1e-8
    assert any("'q' cannot be told from zero" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "formula", ["log(value(-u_x at x = 1))", "value(log(u) at x = 0.9)", "1/value(u at x = 0.9)"]
)
def test_a_function_of_a_value_below_rounding_ends_in_precision(make, formula):
    with pytest.raises(rfpinn.NotConverged, match="the output 'q' rests on a value") as short:
        rfpinn.solve(make(**THICK_SHIELD, outputs={"q": formula}), TOL)
    assert short.value.solution.result.cause == "precision"


def test_an_output_that_is_zero_to_rounding_does_not_stop_the_refinement_of_the_fields(make):
    """The layers take many rounds, and the moment is zero by symmetry in all of them."""
    problem = make("u_xx = 1e10*u", "u = 1 on boundary", on="x", outputs={"q": "integral(u*(x - 0.5))"})
    solution = rfpinn.solve(problem, 1e-9, method="elements")
    assert solution.evaluate("u", x=1e-5) == pytest.approx(np.exp(-1), rel=1e-6)
