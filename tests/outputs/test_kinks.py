"""Integrals with a kink that the solution sets, and that no Gauss point of the first mesh lies beyond."""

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
