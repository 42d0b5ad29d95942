"""Pulses, bumps and switches that no residual at a fixed point shows, against closed forms."""

import numpy as np
import pytest

import rfpinn

INSULATED = ["u_x = 0 on boundary", "u = 1 + cos(pi*x) at t = 0"]
PULSE = "exp(-((t - 0.43)/1e-4)^2)/(1e-4*sqrt(pi))"


@pytest.mark.parametrize(
    ("source", "heat"),
    [(f"delta(x - 0.3)*{PULSE}", 2.0), (f"integral(u*{PULSE})", np.e)],
    ids=["delta", "integral"],
)
def test_a_short_pulse_is_felt_wherever_it_stands(make, source, heat):
    solution = rfpinn.solve(make(f"u_t = u_xx + {source}", INSULATED, on="xt"), 1e-3)
    assert solution.evaluate("integral(u)", t=1.0) == pytest.approx(heat, rel=2e-3)


LATENT = {
    "a Gaussian": ("(1 + exp(-((u - 0.43)/1e-3)^2)/(1e-3*sqrt(pi)))*u_t = 2", {}),
    "a window": ("(1 + where(abs(u - 0.43) < 0.01, 50, 0))*u_t = 2", {}),
    "a table": ("c(u)*u_t = 2", {"tables": {"c": [[0, 1], [0.42, 1], [0.43, 101], [0.44, 1], [3, 1]]}}),
    "an enthalpy": ("dt(u + tanh((u - 0.43)/1e-3)/2) = 2", {}),
}


@pytest.mark.parametrize("name", LATENT)
def test_a_latent_heat_is_not_stepped_over(make, name):
    equation, keys = LATENT[name]
    solution = rfpinn.solve(make(equation, "u = 0 at t = 0", on="t", **keys), 1e-3)
    assert solution(t=1.0) == pytest.approx(1, abs=1e-3)


NO_START = pytest.mark.xfail(raises=rfpinn.NotConverged, strict=True, reason="Newton's method finds no start")


@pytest.mark.parametrize("width", [3e-2, 1e-2, pytest.param(1e-3, marks=NO_START)])
def test_a_narrow_bump_in_a_conductivity_doubles_the_flux(make, width):
    """The flux is the integral of the conductivity over the range of u, to which the bump adds one."""
    conductivity = f"1 + exp(-((u - 0.43)/{width})^2)/({width}*sqrt(pi))"
    solution = rfpinn.solve(make(f"div(({conductivity})*grad(u)) = 0", "u = x on boundary", on="x"), 1e-3)
    assert solution.evaluate("u_x", x=1.0) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("sensor", ["u", "average(u)"])
def test_a_thermostat_switches_on_time(make, sensor, tol):
    problem = make(
        f"u_t = u_xx + where({sensor} < 0.3, 1, 3)",
        ["u_x = 0 on boundary", "u = 0 at t = 0"],
        on="xt",
        outputs={"last": "average(u at t = 1)"},
    )
    last = rfpinn.solve(problem, tol).result.outputs["last"]
    assert abs(last["value"] - 2.4) <= 3 * last["error"] <= 3 * 2.4 * tol
