import numpy as np
import pytest

import rfpinn

X = np.linspace(0.05, 0.95, 25)


def decay(make, values, equation="u_xx = k*u", unknowns=None):
    return make(
        equation,
        ["u = 1 at x = 0", "u_x = 0 at x = 1"],
        on="x",
        unknowns=unknowns or {"k": 1},
        observations={"x": X, "u": values},
    )


def truth(x, k=4.0):
    return np.cosh(k**0.5 * (1 - x)) / np.cosh(k**0.5)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e7])
def test_clean_data_give_the_constant_in_any_unit(make, unit):
    problem = decay(make, truth(X), f"u_xx = k/{unit}*u", {"k": unit})
    assert rfpinn.solve(problem, 1e-8).result.unknowns["k"]["value"] == pytest.approx(4 * unit, rel=1e-6)


def test_noise_is_fitted_and_the_equation_still_holds(make):
    noise = np.random.default_rng(0).normal(0, 0.02, len(X))
    solution = rfpinn.solve(decay(make, truth(X) + noise), 1e-8)
    assert solution(x=X) == pytest.approx(truth(X, solution.result.unknowns["k"]["value"]), abs=1e-8)
    assert solution.result.misfit["u"] == pytest.approx(np.sqrt(np.mean(noise**2)), rel=0.1)


def test_standard_errors_cover_the_truth_as_often_as_they_should(make):
    rng = np.random.default_rng(1)
    fits = [
        rfpinn.solve(decay(make, truth(X) + rng.normal(0, 0.01, len(X)))).result.unknowns["k"]
        for _ in range(60)
    ]
    scores = np.array([(fit["value"] - 4) / fit["stderr"] for fit in fits])
    assert np.mean(np.abs(scores) < 2.06) >= 0.87 and 0.75 < scores.std() < 1.3


def test_constants_that_the_data_cannot_tell_apart_are_named(make):
    result = rfpinn.solve(decay(make, truth(X), "a*u_xx = b*u + c", {"a": 1, "b": 2, "c": 0.1})).result
    assert "cannot tell a and b apart" in result.warnings[0]
    assert result.unknowns["a"]["stderr"] is None
    assert result.unknowns["b"]["value"] / result.unknowns["a"]["value"] == pytest.approx(4, rel=1e-3)


def test_observations_can_stand_in_for_a_condition(make):
    problem = make("u_xx = 4*u", "u = 1 at x = 0", on="x", observations={"x": X, "u": truth(X)})
    assert rfpinn.solve(problem, 1e-7)(x=1) == pytest.approx(truth(1), abs=1e-6)


def test_an_extra_condition_can_fix_an_unknown(make):
    problem = make("u_xx + k*u = 0", ["u = 0 on boundary", "u_x = 1 at x = 0"], on="x", unknowns={"k": 8})
    assert rfpinn.solve(problem, 1e-8).result.unknowns["k"]["value"] == pytest.approx(np.pi**2, rel=1e-7)


def test_a_material_behind_a_jump_is_recovered(make):
    values = np.where(X < 0.5, X / 3, 0.5 / 3 + X - 0.5) + np.random.default_rng(0).normal(0, 1e-3, len(X))
    keys = {
        "unknowns": {"a": 1},
        "define": {"k": "where(x < 0.5, a, 1)"},
        "observations": {"x": X, "u": values},
    }
    fit = rfpinn.solve(
        make("div(k*grad(u)) = 0", ["u = 0 at x = 0", "u_x = 1 at x = 1"], on="x", **keys)
    ).result.unknowns["a"]
    assert abs(fit["value"] - 3) < 3 * fit["stderr"] < 0.03
