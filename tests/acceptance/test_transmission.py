"""Whole solves of problems whose field jumps, because an inner derivative keeps another quantity continuous."""

import numpy as np
import pytest

import rfpinn

LINE = {"x": [0, 1]}
SQUARE = {"x": [0, 1], "y": [0, 1]}
LAYERS = {
    "S": "where(x < 0.5, 1, 3)",
    "D": "where(x < 0.5, 1, 2)",
    "Z": "where(x < 0.5, 1, 2 + i)",
    # This function falls from one to zero, and D S times its slope is constant.
    "q": "where(x < 0.5, 1 - 12/7*x, 2/7*(1 - x))",
}
TOL = 1e-6


def assert_solves(equation, exact, conditions=("u = e on boundary",), domain=LINE, tol=TOL, **keys):
    """Solve for u, and compare it with the exact solution, which the conditions may call `e`."""
    define = {name: text for name, text in LAYERS.items() if name != "Z" or "Z" in equation}
    problem = rfpinn.Problem(
        domain=domain,
        fields=["u"],
        define=define | keys.pop("define", {}) | {"e": exact},
        equations=[equation],
        conditions=list(conditions),
        exact={"u": exact},
        **keys,
    )
    result = rfpinn.solve(problem, tol=tol).result
    assert result.rel_l2_centered <= tol
    return result


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ("dx(D*S*dx(u/S)) = 0", "S*q"),
        ("dx(D*S*dx(u + S)) = 0", "q - S"),
        ("dx(D*S*dx(u^2/S)) = 0", "sqrt(S*(1 + q))"),
        ("dx(D*S*dx(u/Z)) = 0", "Z*q"),
        ("lap(D*u) = dx(2*u)", "where(x < 0.5, exp(2*x), exp(0.5 + x))/D"),
        ("dx(D*(u_x + u*dx(S + x))) = 0", "exp(-S - x)"),
    ],
)
def test_two_layers(equation, exact):
    assert_solves(equation, exact)


def test_conditions_on_the_slope_of_a_field_that_jumps():
    assert_solves("dx(D*S*dx(u/S)) = 0", "S*q", ["u_x = -12/7 on x = 0", "u_x + u = -6/7 on x = 1"])


def test_a_periodic_seam_is_an_interface_too():
    assert_solves("lap(D*u) - D*u = -(1 + 4*pi^2)*cos(2*pi*x)", "cos(2*pi*x)/D", ["periodic in x"])


def test_a_round_patch():
    shapes = {"patch": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}}
    define = {"D": "where(inside(patch), 3, 1)"}
    assert_solves("lap(D*u) = 0", "exp(x)*cos(y)/D", domain=SQUARE, tol=1e-4, shapes=shapes, define=define)


def test_a_coated_sphere():
    assert_solves(
        "div(S*grad(u/S)) = -6",
        "S*where(r < 0.5, 0.5 - r^2, (1 - r^2)/3)",
        domain={"r": [0, 1]},
        coordinates="spherical",
        define={"S": "where(r < 0.5, 1, 3)", "D": "1", "q": "1"},
    )


def test_the_mixed_term_of_a_diffusion_tensor_joins_the_flux():
    define = {"B": "where(x < 0.5, 0, 0.5)"}
    exact = "where(x < 0.5, y, y/2 - (x - 0.5)/4)"
    assert_solves("div(div([[D, B], [B, D]]*u)) = 0", exact, domain=SQUARE, define=define)


def test_least_squares_keeps_the_same_value_continuous():
    observations = {"x": [0.75], "u": [3 / 14]}
    result = assert_solves("dx(D*S*dx(u/S)) = f", "S*q", unknowns={"f": 1}, observations=observations)
    assert result.unknowns["f"]["value"] == pytest.approx(0, abs=TOL)


def test_a_wave_is_compressed_where_it_changes_speed():
    exact = "sin(3*(t - where(x < 0.5, x, 0.25 + x/2)))/D"
    conditions = ["u = e on x = 0", "u = e on t = 0"]
    assert_solves("u_t + dx(D*u) = 0", exact, conditions, domain=LINE | {"t": [0, 1]}, tol=1e-4)


def test_a_solute_partitions_between_two_layers_and_keeps_its_mass():
    problem = rfpinn.Problem(
        domain=LINE | {"t": [0, 3]},
        fields=["c"],
        define={"S": LAYERS["S"]},
        equations=["c_t = dx(S*dx(c/S))"],
        conditions=["c_x = 0 on boundary", "c = 1 on t = 0"],
        outputs={"mass": "integral(c)"},
    )
    solution = rfpinn.solve(problem, tol=1e-4)
    assert np.array(solution.result.outputs["mass"]["value"]) == pytest.approx(1, rel=1e-4)
    assert solution(x=np.array([0.499, 0.501]), t=3) == pytest.approx([0.5, 1.5], rel=1e-4)


def test_eigenvalues():
    problem = rfpinn.Problem(
        domain=LINE,
        fields=["p"],
        define={"D": LAYERS["D"]},
        eigenvalues={"name": "E", "count": 2},
        equations=["-lap(D*p) = E*D*p"],
        conditions=["p = 0 on boundary"],
    )
    values = [entry["value"] for entry in rfpinn.solve(problem, tol=TOL).result.eigenvalues]
    assert values == pytest.approx([np.pi**2, 4 * np.pi**2], rel=TOL)


def test_a_term_without_a_meaning_is_refused_with_the_continuous_quantity():
    with pytest.raises(rfpinn.InputError, match=r"\*u must be continuous across the jump along x"):
        assert_solves("lap(D*u) = u*u_x", "x")
