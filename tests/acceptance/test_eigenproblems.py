"""Eigenvalues and modes, against closed forms."""

import numpy as np
import pytest
from scipy.special import jn_zeros

import rfpinn
from rfpinn import InputError


def values(solution):
    return [each["value"] for each in solution.result.eigenvalues]


def test_a_square_has_every_double_eigenvalue_with_orthonormal_modes(make):
    solution = rfpinn.solve(
        make("-lap(u) = E*u", "u = 0 on boundary", eigenvalues={"name": "E", "count": 6}), 1e-7
    )
    truths = np.pi**2 * np.array([2, 5, 5, 8, 10, 10])
    assert values(solution) == pytest.approx(truths, rel=1e-7)
    assert all(
        abs(each["value"] - truth) <= 3 * each["error"]
        for each, truth in zip(solution.result.eigenvalues, truths, strict=True)
    )
    grid = (np.arange(40) + 0.5) / 40
    modes = np.array([solution.mode(index)(x=grid, y=grid[:, None]).ravel() for index in range(6)])
    assert modes @ modes.T / 1600 == pytest.approx(np.eye(6), abs=1e-5)
    assert solution.mode(0)(x=0.5, y=0.5) == pytest.approx(2, rel=1e-6)


def test_the_nearest_come_first(make):
    wanted = {"name": "E", "count": 3, "near": 240}
    solution = rfpinn.solve(make("-u_xx = E*u", "u = 0 on boundary", on="x", eigenvalues=wanted), 1e-8)
    assert values(solution) == pytest.approx(np.pi**2 * np.array([25, 16, 36]), rel=1e-8)


def test_a_drum_in_polar_coordinates(make):
    problem = make(
        "-lap(u) = E*u",
        "u = 0 on boundary",
        on="r",
        coordinates="polar",
        eigenvalues={"name": "E", "count": 3},
    )
    solution = rfpinn.solve(problem, 1e-7)
    assert values(solution) == pytest.approx(jn_zeros(0, 3) ** 2, rel=1e-7)
    assert solution.mode(2).evaluate("integral(u^2)") == pytest.approx(1, rel=1e-6)


def test_a_real_problem_may_have_complex_modes_and_they_are_saved(make):
    problem = make(
        "-u_xx + 3*u_x = E*u", "periodic in x", on="x", eigenvalues={"name": "E", "count": 3, "near": 1}
    )
    rfpinn.solve(problem, 1e-7).save("s.safetensors")
    solution = rfpinn.load("s.safetensors")
    assert sorted(values(solution), key=np.imag) == pytest.approx(
        [4 * np.pi**2 - 6j * np.pi, 0, 4 * np.pi**2 + 6j * np.pi], abs=1e-5
    )
    assert np.abs(solution.mode(1)(x=[0.1, 0.7])) == pytest.approx([1, 1], rel=1e-5)
    with pytest.raises(InputError, match="numbered from 0 to 2"):
        solution.mode(3)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("-u_xx + u^3 = E*u", "linear in its fields"),
        ("-u_xx = E^2*u", "linear in E"),
        ("-u_xx = E*u + 1", "no source or boundary value"),
        ("-u_xx = u", "'E' appears in no equation"),
    ],
)
def test_what_is_no_linear_eigenproblem_is_named(make, equation, message):
    with pytest.raises(InputError, match=message):
        make(equation, "u = 0 on boundary", on="x", eigenvalues={"name": "E"})


@pytest.mark.parametrize(("ends", "is_multiple"), [("u_xx = u_xxx", True), ("u = u_xx", False)])
def test_an_output_of_a_multiple_mode_comes_with_a_warning(make, ends, is_multiple):
    keys = {"eigenvalues": {"name": "E", "count": 1}, "outputs": {"moment": "integral(x^2*u^2)"}}
    problem = make("u_xxxx + 100*u = E*u", [f"{ends} = 0 on boundary"], on="x", **keys)
    warnings = rfpinn.solve(problem, 1e-5).result.warnings
    assert any("mode 0 is multiple" in warning for warning in warnings) == is_multiple
