"""These tests check the words and the digits in which a result is shown."""

import math

import pytest

from rfpinn.results.result import Result
from rfpinn.results.summary import format_with_error, how_solved, summary

SETTINGS = {"model": "rf", "solver": "gauss_newton"}


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (math.pi, 1.2e-3, "3.1416 +- 0.0012"),
        (math.pi, 50, "3.1 +- 50"),
        (math.pi, 1e-30, "3.14159265358979 +- 1e-30"),
        (math.pi, None, "3.14159265"),
        (0.0, 0.1, "0 +- 0.1"),
        (1.23456 - 2.34567j, 0.03, "1.23-2.35i +- 0.03"),
        (None, 0.1, "nan"),
    ],
)
def test_a_value_has_the_digits_that_its_error_leaves(value, error, text):
    assert format_with_error(value, error) == text


@pytest.mark.parametrize(
    ("sizes", "text"),
    [
        ({}, "M"),
        ({"features": 240}, "M, 240 features"),
        ({"features": 240, "rank": 3}, "M, 240 coefficients"),
        ({"features": 9, "patches": 1, "degrees": [8, 8]}, "M, 1 element of degree 8"),
        ({"patches": 12, "degrees": [3, 7], "windows": 20}, "M, 12 elements of degree 3 to 7, 20 steps"),
        ({"features": 1, "patches": 1, "degrees": [0, 0], "windows": 1}, "M, 1 step"),
    ],
)
def test_the_method_is_shown_with_its_sizes(sizes, text):
    result = Result("converged", "", settings={**SETTINGS, "method": "M", **sizes})
    assert dict(how_solved(result))["method"] == text


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        ("Galerkin on patches", "Galerkin on elements"),
        ("Galerkin on patches, Radau steps", "Galerkin on elements, Radau steps"),
        ("least squares on patches", "least squares on elements"),
    ],
)
def test_the_patches_of_the_stored_name_are_shown_as_elements(stored, shown):
    result = Result("converged", "", settings={**SETTINGS, "method": stored})
    assert dict(how_solved(result))["method"] == shown
    assert result.settings["method"] == stored


def test_a_converged_result_needs_no_reason():
    assert summary(Result("converged", "all is well", settings=SETTINGS))[0] == ("status", "converged")


def test_a_summary_has_a_line_for_everything_in_a_result():
    result = Result(
        status="not_converged",
        reason="time ran out",
        cause="time_limit",
        tol=1e-5,
        estimated_error=2e-3,
        test_mse=4e-8,
        rel_l2_centered=1e-3,
        solve_seconds=1.234,
        unknowns={"k": {"value": 2.5, "stderr": 0.1}, "f": {"value": 3.0, "stderr": 0.2, "degree": 4}},
        eigenvalues=[{"value": 9.87, "error": 0.01}],
        outputs={
            "q": {"t": [0, 0.5], "value": [1.0, 2.0], "error": [0.1, 0.2]},
            "m": {"value": [1.0, 2.0], "error": [None, None], "mode": [0, 1]},
        },
        misfit={"u": 0.01234},
        warnings=["beware"],
        settings={**SETTINGS, "method": "M", "method_reasons": ["It is fast."]},
    )
    assert summary(result) == [
        ("status", "not_converged: time ran out"),
        ("cause", "time_limit"),
        ("error", "estimated 2.0e-03, tol 1.0e-05"),
        ("true error", "1.0e-03 of the spread, test MSE 4.0e-08"),
        ("unknown", "k = 2.5 +- 0.1"),
        ("unknown", "f is a function, known to +- 0.2; its mean is 3"),
        ("eigenvalue", "9.87 +- 0.01"),
        ("output", "q = 2 +- 0.2 at t = 0.5 (the last of 2 points in result.json)"),
        ("output", "m = 1, 2"),
        ("misfit", "u: 0.0123 (root mean square)"),
        ("time", "1.23 s"),
        ("model", "rf by gauss_newton"),
        ("method", "M"),
        ("why", "It is fast."),
        ("warning", "beware"),
    ]
