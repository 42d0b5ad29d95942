"""Maxima, minima and point values of known functions, against closed forms."""

import numpy as np
import pytest

DISC = {"shapes": {"disc": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}}}


@pytest.mark.parametrize("seed", range(4))
def test_an_interior_peak_is_found_with_its_position(output_of, seed):
    a, b = np.random.default_rng(seed).uniform(0.05, 0.95, 2)
    output = output_of("maximum(u)", lambda x, y: 3 * np.exp(-20 * (x - a) ** 2 - 5 * (y - b) ** 2))
    ((_, result),) = output.reductions
    assert output.values.item() == pytest.approx(3, rel=1e-13)
    assert result.points[0] == pytest.approx([a, b], abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("maximum(u)", 7),
        ("minimum(u)", 0),
        ("minimum(u on y = 0.5)", 2),
        ("maximum(u on x < 0.4)", 5.2),
        ("minimum(dn(u) on boundary)", -4),
        ("maximum(-abs(u - 2.345) on y = 0)", 0),
        ("minimum(sqrt(u - 1) + 1 on y = 0 and x > 0.5)", 1 + 0.5**0.5),
    ],
)
def test_an_extreme_at_a_corner_an_edge_or_a_kink(output_of, formula, expected):
    assert output_of(formula, lambda x, y: 3 * x + 4 * y).values.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("maximum(u)", 4.75), ("minimum(u on boundary)", 2.25), ("maximum(dn(u) on disc)", 5)],
)
def test_an_extreme_on_a_curved_boundary(output_of, formula, expected):
    output = output_of(formula, lambda x, y: 3 * x + 4 * y, geometry="disc", **DISC)
    assert output.values.item() == pytest.approx(expected, rel=1e-8)


def test_a_spike_of_the_data_between_the_gauss_points_is_found(output_of):
    spike = "0.9*exp(-((x - 0.3)^2 + (y - 0.41)^2)/1e-10)"
    assert output_of(f"maximum(u + {spike})", lambda x, y: 1 + x * y).values.item() == pytest.approx(2.023)


def test_undefined_values_are_passed_over_unless_there_are_no_others(output_of):
    assert output_of("maximum(sqrt(u))", lambda x: 0.25 - x, on="x").values.item() == pytest.approx(0.5)
    assert np.isnan(output_of("maximum(sqrt(u))", lambda x: -1 - x, on="x").values.item())


def test_a_moving_peak_is_found_at_every_instant(output_of):
    output = output_of("maximum(u)", lambda x, t: t - (x - t) ** 2, on="xt")
    assert output.values[0] == pytest.approx(np.linspace(0, 1, 101), abs=1e-12)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("value(u at x = 0.3 and y = 0.6)", 0.6 * np.exp(0.3)),
        ("value(u_y at x = 0.3 and y = 0.6) - 1", np.exp(0.3) - 1),
        ("value(dn(u) at x = 0 and y = 0.6)", -0.6),
    ],
)
def test_a_point_value(output_of, formula, expected):
    assert output_of(formula, lambda x, y: np.exp(x) * y).values.item() == pytest.approx(expected)


@pytest.mark.parametrize("a", [0.013, 0.37, 0.999])
def test_the_highest_of_hundreds_of_peaks_is_found(output_of, a):
    output = output_of("maximum(u)", lambda x: np.cos(2000 * (x - a)) - 0.01 * (x - a) ** 2, on="x")
    assert output.values.item() == pytest.approx(1, abs=1e-9)


def test_the_lowest_of_many_dips_in_a_plane_is_found(output_of):
    def dips(x, y):
        return -np.cos(90 * (x - 0.3)) * np.cos(70 * (y - 0.8)) + 1e-3 * ((x - 0.3) ** 2 + (y - 0.8) ** 2)

    assert output_of("minimum(u)", dips).values.item() == pytest.approx(-1, abs=1e-9)


def test_the_highest_of_many_peaks_is_found_at_every_instant(output_of):
    output = output_of("maximum(u)", lambda x, t: np.cos(200 * (x - t)) - 0.01 * (x - t) ** 2, on="xt")
    assert output.values[0] == pytest.approx(np.ones(101), abs=1e-9)


@pytest.mark.parametrize("formula", ["maximum(u)", "maximum(u on disc)"])
def test_the_highest_of_many_peaks_on_a_curved_wall_is_found(output_of, formula):
    def ripples(x, y):
        angle = np.arctan2(y - 0.5, x - 0.5) - 2
        return 16 * ((x - 0.5) ** 2 + (y - 0.5) ** 2) * (np.cos(40 * angle) + 1e-3 * np.cos(angle))

    output = output_of(formula, ripples, geometry="disc", **DISC)
    assert output.values.item() == pytest.approx(1.001, abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("maximum(1 - 1e4*(x - 0.7*y)^2 - (y - 0.4)^2/10)", 1),
        ("maximum(1 - abs(x - 0.7*y) - (y - 0.4)^2/10)", 1),
        ("maximum(1 - abs(u - 0.09) + (3*x + 4*y)/1e3)", 1.005),
        ("maximum(where((x - 0.5)^2 + (y - 0.5)^2 < 0.09, u + (3*x + 4*y)/1e3, 0))", 0.095),
        ("maximum(u + (3*x + 4*y)/1e3 on (x - 0.5)^2 + (y - 0.5)^2 < 0.09)", 0.095),
    ],
)
def test_a_search_follows_a_ridge_a_kink_or_a_jump_in_any_direction(output_of, formula, expected):
    output = output_of(formula, lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2)
    assert output.values.item() == pytest.approx(expected, abs=1e-9)
