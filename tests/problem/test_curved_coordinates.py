"""Cylindrical and spherical coordinates, against Cartesian formulas and closed forms."""

import numpy as np
import pytest

import rfpinn
from rfpinn import InputError
from tests.problem.test_notation import value_of

ELASTIC = {"E": "(grad(U) + transpose(grad(U)))/2", "S": "2*E + trace(E)*identity"}
FIELD = {"U": "[r^2*z*cos(theta), r*sin(2*theta) + z^2, r^3*z]"}


@pytest.mark.parametrize(
    "text", ["div(U)", "curl(U)", "lap(U)", "grad(U)", "div(S)", "dot(grad(U), U)", "lap(norm(U))"]
)
def test_cylindrical_operators_are_the_cartesian_ones_turned(make, text):
    curved = make(
        "lap(u) = 0",
        on={"r": [1, 2], "theta": [0, 1], "z": [0, 1]},
        coordinates="polar",
        define=FIELD | ELASTIC,
    )
    turned = {
        "r": "sqrt(x^2 + y^2)",
        "theta": "atan2(y, x)",
        "U": f"dot([[x/r, -y/r, 0], [y/r, x/r, 0], [0, 0, 1]], {FIELD['U']})",
    }
    straight = make("lap(u) = 0", on="xyz", define=turned | ELASTIC)
    cos, sin = np.cos(0.7), np.sin(0.7)
    expected = value_of(straight, text, [1.3 * cos, 1.3 * sin, 0.4])
    rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    expected = [lambda e: e, lambda e: rotation @ e, lambda e: rotation @ e @ rotation.T][expected.ndim](
        expected
    )
    assert value_of(curved, text, [1.3, 0.7, 0.4]) == pytest.approx(expected, abs=1e-12)


def test_angles_that_are_left_out_still_act(make):
    ring = make(
        "lap(u) = 0", on={"r": [1, 2], "z": [0, 1]}, coordinates="cylindrical", define={"U": "[r*z, r^2]"}
    )
    found = value_of(ring, "[grad(U)[theta, theta], div(U), curl(U), curl(r^2)[z]]", [2.0, 3.0])
    assert found == pytest.approx([3, 6, 2 - 4, 6])
    shell = make("lap(u) = 0", on={"r": [1, 2]}, coordinates="spherical")
    assert value_of(shell, "[lap(1/r), lap(r^2), div([r]), lap([r^3])]", [2.0]) == pytest.approx(
        [0, 6, 3, 20]
    )


@pytest.mark.parametrize(
    ("system", "on", "equation", "conditions", "exact"),
    [
        ("spherical", "r", "lap(u) + 9*u = 0", ["u = sin(3) on boundary"], "sin(3*r)/r"),
        ("cylindrical", "rz", "lap(u) = 0", ["u = besselj(0, 2*r)*exp(2*z) on boundary"], "besselj(0, 2*r)*exp(2*z)"),
        ("cylindrical", "rt", "u_t = lap(u)", ["u(r, 0) = besselj(0, 2*r)", "dn(u) = -2*besselj(1, 2)*exp(-4*t) on rest"], "besselj(0, 2*r)*exp(-4*t)"),
        ("cylindrical", "r", "lap(u) - u/r^2 + 4*u = 0", ["u = besselj(1, 2) on boundary"], "besselj(1, 2*r)"),
        ("spherical", "r", "-div(where(r < 0.5, 10, 1)*grad(u)) = 6", ["u = 0 on boundary"], "where(r < 0.5, 0.775 - r^2/10, 1 - r^2)"),
    ],
)  # fmt: skip
def test_the_axis_needs_no_condition(make, system, on, equation, conditions, exact):
    problem = make(equation, conditions, on=on, coordinates=system, exact=exact)
    assert rfpinn.solve(problem, 1e-6).result.rel_l2_centered < 3e-6


def test_a_quenched_ball_cools_as_its_series_says(make):
    problem = make("u_t = lap(u)", ["u = 0 on boundary", "u = 1 at t = 0"], on="rt", coordinates="spherical")
    modes = np.arange(1, 30)
    centre = -2 * ((-1.0) ** modes * np.exp(-0.1 * (np.pi * modes) ** 2)).sum()
    assert rfpinn.solve(problem, 1e-5)(r=0, t=0.1) == pytest.approx(centre, rel=1e-5)


def test_a_round_plate_is_solved_as_two_equations_of_second_order(make):
    conditions = ["u = dn(u) = 0 on boundary"]
    with pytest.raises(InputError, match=r"as in m = lap\(u\)"):
        make("lap(lap(u)) = 64", conditions, on="r", coordinates="polar")
    problem = make(["m = lap(u)", "lap(m) = 64"], conditions, on="r", fields="u m", coordinates="polar")
    assert rfpinn.solve(problem, 1e-8)(r=0)["u"] == pytest.approx(1)


def test_a_sphere_under_pressure_has_lames_hoop_stress(make):
    conditions = ["dot(S, n) = -n on r = 1", "dot(S, n) = 0 on r = 2"]
    problem = make(
        "div(S) = 0", conditions, on={"r": [1, 2]}, coordinates="spherical", define={"U": "[u]"} | ELASTIC
    )
    assert rfpinn.solve(problem, 1e-9).evaluate("S[theta, theta]", r=1) == pytest.approx(5 / 7)


def test_a_solid_rod_stretches_about_its_axis(make):
    truth = {"u": "r*exp(z)*cos(r)", "w": "cos(r)*z^2"}
    exactly = {
        key: text.replace("U", "V").replace("E", "F")
        for key, text in zip("FT", ELASTIC.values(), strict=True)
    }
    problem = make(
        "div(S) = div(T)",
        ["U = V on z = 0", "dot(S, n) = dot(T, n) on rest"],
        on="rz",
        fields="u w",
        coordinates="cylindrical",
        define={"U": "[u, w]", "V": f"[{truth['u']}, {truth['w']}]"} | ELASTIC | exactly,
        exact=truth,
    )
    assert rfpinn.solve(problem, 1e-5).result.rel_l2_centered < 3e-5


def test_a_sector_and_its_saved_solution(make):
    conditions = ["u = r^2*sin(2*theta) on r = 1 or r = 2 or theta = 0", "dn(u) = 2*r*cos(2) on rest"]
    problem = make("lap(u) = 0", conditions, on={"r": [1, 2], "theta": [0, 1]}, coordinates="polar")
    rfpinn.solve(problem, 1e-8).save("sector.safetensors")
    found = rfpinn.load("sector.safetensors").evaluate("norm(grad(u))", r=1.5, theta=0.6)
    assert found == pytest.approx(3)


@pytest.mark.parametrize("place", ["boundary", "rest", "domain"])
def test_the_axis_is_no_part_of_the_boundary(make, place):
    problem = make("u_z + u/(1 + r) = 1", [f"u = 0 on {place}"], on="rz", coordinates="cylindrical")
    points = (
        problem.conditions[0].place[0].sample(problem.region, 200, "sobol", np.random.default_rng(0)).points
    )
    assert points[:, 0].min() > 0 and points[:, 0].max() == 1


def test_a_radius_without_the_key_gets_a_warning(make):
    assert "coordinates: cylindrical" in make("lap(u) = 1", on="r").warnings[0]
    assert (
        not make("u_rr + u_r/r = 1", on="r").warnings
        + make("lap(u) = 1", on="r", coordinates="cartesian").warnings
    )


@pytest.mark.parametrize(
    ("system", "on", "message"),
    [
        ("cilindrical", "r", "did you mean 'cylindrical'"),
        ("spherical", "rz", "r alone, but the domain has r, z"),
        ("polar", {"r": [-1, 1]}, "not negative"),
        ("polar", {"r": [0, 1], "theta": [0, 1]}, "for a whole disc"),
    ],
)
def test_coordinates_that_do_not_fit_are_named(make, system, on, message):
    with pytest.raises(InputError, match=message):
        make("lap(u) = 1", on=on, coordinates=system)
