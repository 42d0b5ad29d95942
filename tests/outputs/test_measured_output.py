"""Where an output is reported, and what its error is relative to."""

import numpy as np
import pytest


def test_every_function_gets_its_own_value(output_of):
    output = output_of("integral(u) + maximum(u) + value(u at x = 0.5)", lambda x: x, lambda x: 3 * x, on="x")
    assert output.values[:, 0] == pytest.approx([2, 6])


def test_a_complex_output_has_a_complex_value(output_of):
    output = output_of("integral(exp(i*pi*u))", lambda x: x, on="x")
    assert output.values.item() == pytest.approx(2j / np.pi)


def test_an_output_that_cancels_has_the_magnitude_of_its_integrand(output_of):
    output = output_of("integral(u)", lambda x: x - 1, on={"x": [0, 2]})
    assert output.magnitudes == pytest.approx([1], rel=0.02)
    assert output.zero_scales == pytest.approx([1], rel=0.02)


@pytest.mark.parametrize(
    ("formula", "magnitude", "zero_scale"),
    [
        ("value(u at x = 0)^2", 1e-9, 1e-9),
        ("1/value(u at x = 0)", 5e17, 1),
        ("log(value(u at x = 0))", 5e8, np.log(2)),
        ("value(log(u) at x = 0)", 5e8, np.log(2)),
    ],
)
def test_a_function_of_a_small_value_amplifies_rounding_but_is_not_near_zero(
    output_of, formula, magnitude, zero_scale
):
    """The value is 1e-9, and the typical size of u is 1/2."""
    output = output_of(formula, lambda x: x + 1e-9, on="x")
    assert output.magnitudes == pytest.approx([magnitude], rel=0.02)
    assert output.zero_scales == pytest.approx([zero_scale], rel=0.02)


def test_a_derivative_that_vanishes_everywhere_has_the_magnitude_of_its_field(output_of):
    output = output_of("integral(u_y)", lambda x, y: x + 0 * y)
    assert output.magnitudes == pytest.approx([12**-0.5], rel=0.02)


def test_magnitudes_and_quadrature_errors_follow_the_chain_rule(output_of):
    """The integral is 2/3, so the derivative of its cube is 4/3."""
    integral = output_of("integral(u)", np.sqrt, on="x", accuracy=1e-4)
    cube = output_of("integral(u)^3", np.sqrt, on="x", accuracy=1e-4)
    assert integral.quadrature_errors.item() > 0
    assert cube.quadrature_errors == pytest.approx(4 / 3 * integral.quadrature_errors, rel=1e-3)
    assert cube.magnitudes == pytest.approx(4 / 3 * integral.magnitudes, rel=1e-3)


def test_a_curve_in_time_is_held_to_the_tolerance_after_its_first_instant(output_of):
    curve = output_of("average(u)", lambda x, t: x + t, on="xt")
    assert curve.axes == [1]
    assert curve.points[:, 1] == pytest.approx(np.linspace(0, 1, 101))
    assert curve.is_checked.tolist() == [False] + [True] * 100


def test_a_place_that_fixes_the_instant_gives_one_number(output_of):
    output = output_of("average(u at t = 0.25)", lambda x, t: x + t, on="xt")
    assert output.axes == []
    assert output.values.item() == pytest.approx(0.75)
    assert output.is_checked.all()


def test_there_are_no_values_after_the_function_ends(output_of):
    curve = output_of("average(u)", lambda x, t: x + t, on="xt", valid_until=0.505)
    assert np.isnan(curve.values[0]).tolist() == [False] * 51 + [True] * 50
