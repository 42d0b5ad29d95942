"""These tests solve problems with a narrow spot that is written as a product of one peak for each coordinate."""

import pytest

import rfpinn


def peak(offset, width=1e-3):
    """Return a Gaussian of unit integral."""
    return f"exp(-(({offset})/{width})^2)/({width}*sqrt(pi))"


def test_a_spot_in_a_source_delivers_its_heat(make):
    problem = make(f"u - lap(u) = x + {peak('x - 0.31')}*{peak('y - 0.71')}", "dn(u) = 0 on boundary")
    assert rfpinn.solve(problem, 1e-2).evaluate("integral(u)") == pytest.approx(1.5, rel=1e-2)


def test_a_short_pulse_at_a_spot_delivers_its_heat(make):
    conditions = ["u_x = 0 on boundary", "u = 1 + cos(pi*x) at t = 0"]
    problem = make(f"u_t = u_xx + {peak('x - 0.31')}*{peak('t - 0.71')}", conditions, on="xt")
    assert rfpinn.solve(problem, 1e-2).evaluate("integral(u)", t=1.0) == pytest.approx(2, rel=1e-2)


SENSORS = {
    "a spot": (f"integral(u*{peak('x - 0.31', 1e-5)}*{peak('y - 0.71', 1e-5)})", 1.31),
    "a strip on a place": (f"integral(u*{peak('x - 0.31', 1e-5)} on y > 0.5)", 0.655),
    "a switched strip": (f"integral(u*{peak('x - 0.31', 1e-5)}*where(y > 0.5, 1, 0))", 0.655),
}


@pytest.mark.parametrize("name", SENSORS)
def test_a_narrow_weight_is_found_wherever_it_lies(make, name):
    formula, reading = SENSORS[name]
    problem = make("lap(u) = 0", "u = 1 + x on boundary", outputs={"reading": formula})
    assert rfpinn.solve(problem, 1e-4).result.outputs["reading"]["value"] == pytest.approx(reading, rel=1e-4)
