"""Switches that the solution itself throws, at instants that no breakpoint foretells. All have closed forms."""

import numpy as np
import pytest

import rfpinn


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_dry_friction(make, tol):
    exact = "where(t < pi, 0.1 + 0.9*cos(t), -0.1 + 0.7*cos(t))"
    problem = make("u'' + u + 0.1*sign(u') = 0", ["u(0) = 1", "u'(0) = 0"], on={"t": [0, 6]}, exact=exact)
    assert rfpinn.solve(problem, tol=tol).result.rel_l2_centered < tol


def test_a_mass_that_strikes_a_stiff_stop(make):
    # The mass swings freely while u < 0, and ten times as fast while u > 0.
    define = {"s": "mod(t, 1.1*pi)"}
    exact = "where(s < pi, -sin(s), sin(10*(s - pi))/10)"
    conditions = ["u(0) = 0", "u'(0) = -1"]
    problem = make("u'' + u + 99*max(u, 0) = 0", conditions, on={"t": [0, 10]}, exact=exact, define=define)
    assert rfpinn.solve(problem, tol=1e-5).result.rel_l2_centered < 1e-5


def test_a_heater_that_switches_with_the_temperature_of_its_wall(make):
    # The wall's temperature is t + 1/2 until it reaches 0.9.
    conditions = ["u_x = 0 on x = 0", "dn(u) = where(u < 0.9, 1, 2) on x = 1", "u = x^2/2 on t = 0"]
    problem = make("u_t = u_xx", conditions, on="xt", outputs={"heat": "integral(u on t = 1)"})
    heat = rfpinn.solve(problem, tol=1e-4).result.outputs["heat"]["value"]
    np.testing.assert_allclose(heat, 1 / 6 + 0.4 + 2 * 0.6, rtol=1e-4)


def test_an_unknown_that_only_moves_a_jump_is_refused(make):
    observations = {"t": [0.5, 0.9], "u": [0.2, 0.6]}
    problem = make(
        "u' = heaviside(t - a)", "u(0) = 0", on="t", unknowns={"a": 0.5}, observations=observations
    )
    with pytest.raises(rfpinn.InputError, match="only moves a jump"):
        rfpinn.solve(problem)
