"""Inputs at the edge of each method's range, solved whole."""

import pytest

import rfpinn


@pytest.mark.parametrize("features", [64, 128, 500])
def test_many_features_on_a_line_still_fit_a_smooth_solution(make, features):
    problem = make("u_xx = exp(x)", "u = exp(x) on boundary", on="x", exact="exp(x)")
    result = rfpinn.solve(problem, None, model=rfpinn.RandomFeatures(features=features)).result
    assert result.rel_l2 < 1e-11


def test_products_start_from_a_guess(make):
    problem = make(
        "lap(u) + u^2 = lap(g) + g^2",
        "u = g on boundary",
        on="x",
        dim=5,
        define={"g": "prod(1 + x^2)"},
        guess={"u": "prod(1 + x)"},
        exact="g",
    )
    assert rfpinn.solve(problem, 1e-4, model=rfpinn.Products()).result.rel_l2_centered < 1e-4


def test_an_eigenvalue_with_a_vanishing_coefficient_is_reported(make):
    problem = make(
        "-u_xx = s*where(x < 2, 0, 1)*u", "u = 0 on boundary", on="x", eigenvalues={"name": "s", "count": 2}
    )
    with pytest.raises(rfpinn.NotConverged, match="only 0 finite eigenvalues"):
        rfpinn.solve(problem, 1e-4)
