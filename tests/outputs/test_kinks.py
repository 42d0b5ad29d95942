"""Integrals with a kink or a jump that the solution sets, against closed forms."""

import numpy as np
import pytest


def mean_distance(level):
    """Return the integral of |x - level| from 0 to 1."""
    return (level**2 + (1 - level) ** 2) / 2


@pytest.mark.parametrize("level", [0.5005, 0.001, 0.99999])
@pytest.mark.parametrize(
    "formula", ["abs(u - c)", "2*max(u, c) - u - c", "u + c - 2*min(u, c)", "where(u > c, u - c, c - u)"]
)
def test_a_kink_beside_the_end_of_a_cell_is_found(output_of, formula, level):
    output = output_of(f"integral({formula})", lambda x: x, on="x", accuracy=1e-12, parameters={"c": level})
    assert output.values.item() == pytest.approx(mean_distance(level), abs=2e-11)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(abs(dn(u) - 0.001) on y = 1)", mean_distance(0.001)),
        ("integral(abs(u_y - 0.001) on boundary)", 2 * mean_distance(0.001) + 1),
    ],
)
def test_a_kink_beside_the_end_of_a_wall_is_found(output_of, formula, expected):
    output = output_of(formula, lambda x, y: x * y, accuracy=1e-11)
    assert output.values.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y: 1e-3 - x - y, 1e-9 / 6),
        (lambda x, y: 1e-6 - (x - 0.37) ** 2 - 9 * (y - 0.61) ** 2, np.pi / 6 * 1e-12),
    ],
)
def test_a_corner_or_a_peak_that_barely_passes_a_threshold_is_found(output_of, function, expected):
    output = output_of("integral(max(u, 0))", function, accuracy=1e-4)
    assert output.values.item() == pytest.approx(expected, rel=1e-3, abs=0)


def squared_radius(x, y):
    return (x - 0.47) ** 2 + (y - 0.52) ** 2


@pytest.mark.parametrize(
    ("formula", "function", "expected"),
    [
        ("integral(where(0.04 < u < 0.09, x, 0))", squared_radius, 0.05 * np.pi * 0.47),
        ("average(where(u > 1e-6, 0, 1))", squared_radius, 1e-6 * np.pi),
        ("integral(where(u > 0, 1, 0))", lambda x, y: (x - 0.3) * (y - 0.6), 0.3 * 0.6 + 0.7 * 0.4),
        ("integral(where(u > 0, 1, 0))", lambda x, y: y - 0.4 - 0.3 * np.sin(20 * np.pi * x), 0.6),
    ],
)
def test_a_jump_along_a_curve_is_integrated_to_many_digits(output_of, formula, function, expected):
    output = output_of(formula, function, accuracy=1e-9)
    assert output.values.item() == pytest.approx(expected, rel=1e-8, abs=0)
    assert output.quadrature_errors.item() < 2e-8 * expected


def test_each_function_is_integrated_up_to_its_own_front(output_of):
    output = output_of(
        "integral(where(u < 0.09, 1, 0))", squared_radius, lambda x, y: squared_radius(x, y) - 1e-7
    )
    assert output.values[1, 0] - output.values[0, 0] == pytest.approx(1e-7 * np.pi, rel=1e-3)
