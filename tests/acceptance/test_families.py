"""A family is solved only if its equations are invertible over the whole range of its parameters."""

import re

import numpy as np
import pytest
from scipy.special import jn_zeros

import rfpinn

LINE = {"x": [0, 1]}
FIXED = "u = 0 on boundary"
DISC = {
    "domain": {"x": [-1, 1], "y": [-1, 1]},
    "shapes": {"disc": {"ball": {"center": [0, 0], "radius": 1}}},
    "geometry": "disc",
}


def family(equations, span, conditions=FIXED, **entries):
    entries = {"domain": LINE, "fields": "u"} | entries
    return rfpinn.Problem(equations=equations, conditions=conditions, vary={"k": span}, **entries)


SINGULAR = {
    "string": (lambda: family("u_xx + k^2*u = 1 + 0.005*x", [4, 8]), 2 * np.pi),
    "high mode": (lambda: family("u_xx + k^2*u = 1 + 1e-6*x", [61, 65], "u_x = 0 on boundary"), 20 * np.pi),
    "column": (
        lambda: family("u_xxxx + k*u_xx = 1 + 0.001*x", [15, 60], "u = u_xx = 0 on boundary"),
        4 * np.pi**2,
    ),
    "double mode of a disc": (
        lambda: family("lap(u) + k^2*u = 1 + 0.001*x", [3, 4.5], **DISC),
        jn_zeros(1, 1)[0],
    ),
    "complex load": (lambda: family("u_xx + k^2*u = i + 0.005*x", [4, 8]), 2 * np.pi),
    "first order": (
        lambda: family(["u_x = k*v", "v_x + k*u = 1 + 0.005*x"], [4, 8], fields=["u", "v"]),
        2 * np.pi,
    ),
    "condition": (
        lambda: family("u_xx = 0", [-2, 1], ["u = 1 on x = 0", "u_x + k*u = k + 1e-4 on x = 1"]),
        -1,
    ),
    "brief excursion": (
        lambda: family("u_xx + (5 + 2*exp(-((k - 0.3)/0.05)^2))^2*u = 1 + 1e-4*x", [0, 1]),
        0.3 - 0.05 * np.sqrt(-np.log(np.pi - 2.5)),
    ),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_weakly_excited_resonance_is_found_and_placed(name):
    build, expected = SINGULAR[name]
    with pytest.raises(rfpinn.NotConverged) as stop:
        rfpinn.solve(build(), tol=1e-2)
    result = stop.value.solution.result
    assert result.cause == "not_unique"
    assert float(re.search(r"near k = ([-\d.]+)", result.reason)[1]) == pytest.approx(expected, rel=1e-3)


def test_a_resonance_that_no_corner_of_two_ranges_shows_is_found():
    problem = rfpinn.Problem(
        domain=LINE,
        fields="u",
        vary={"a": [0, 1], "b": [0, 1]},
        equations="u_xx + (5 + 8*a*(1 - a)*b)^2*u = 1 + 0.001*x",
        conditions=FIXED,
    )
    with pytest.raises(rfpinn.NotConverged, match="no unique solution near a = "):
        rfpinn.solve(problem, tol=1e-2)


def test_a_nonlinear_family_does_not_pass_a_bifurcation():
    with pytest.raises(rfpinn.NotConverged, match=r"branch off near k = 39\.4"):
        rfpinn.solve(family("u_xx + k*u - u^3 = 1 + 1e-4*x", [25, 60]), tol=1e-2)


def test_a_range_between_two_resonances_is_solved():
    solution = rfpinn.solve(family("u_xx + k^2*u = 1", [3.5, 6.2]), tol=1e-5)
    x, k = np.meshgrid(np.linspace(0, 1, 21), np.linspace(3.5, 6.2, 21))
    exact = (1 - np.cos(k * (x - 0.5)) / np.cos(k / 2)) / k**2
    assert np.abs(solution(x=x, k=k) - exact).max() < 1e-4 * exact.std()


def test_a_narrow_and_weakly_excited_peak_is_resolved():
    solution = rfpinn.solve(family("u_xx + k^2*(1 + 3e-4*i)*u = 1 + 0.002*x", [5, 7.5]), tol=1e-2)
    x = np.linspace(0, 1, 21)
    wavenumber = 2 * np.pi * np.sqrt(1 + 3e-4j)
    homogeneous = (np.sin(wavenumber * (1 - x)) + 1.002 * np.sin(wavenumber * x)) / np.sin(wavenumber)
    exact = (1 + 0.002 * x - homogeneous) / wavenumber**2
    assert np.abs(solution(x=x, k=2 * np.pi) - exact).max() < 0.05 * np.abs(exact).max()
