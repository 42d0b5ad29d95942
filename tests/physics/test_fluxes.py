"""These tests compare the fluxes that are read from strong forms with fluxes derived by hand."""

import numpy as np
import pytest

from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import ONE, ZERO, field
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.program import Program
from rfpinn.physics.fluxes import Fluxes, fluxes_or_reason, read_fluxes
from rfpinn.physics.pairing import spatial_part
from rfpinn.problem.problem import Problem
from rfpinn.problem.structure import Structure

X, Y = 0, 1


def read(make, equations, conditions=(), **keys) -> tuple[Problem, Fluxes]:
    problem = make(equations, conditions, **keys)
    fluxes = fluxes_or_reason(Structure(problem))
    assert isinstance(fluxes, Fluxes), fluxes
    return problem, fluxes


def assert_same_function(problem, formula, expected):
    """Compare two formulas at random points, with independent random values for all derivatives of the fields."""
    if isinstance(expected, str):
        expected = parse_formula(expected, problem.scope)
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(20, problem.region.dim))
    program = Program([formula, expected])
    fields = {key: rng.standard_normal(len(points)) for key in program.keys}
    computed, wanted = program.run(program.bind(points), fields, ())
    assert computed == pytest.approx(wanted, rel=1e-12)


def assert_entries(problem, formulas, expected):
    assert set(formulas) == set(expected)
    for key, text in expected.items():
        assert_same_function(problem, formulas[key], text)


@pytest.mark.parametrize("conductivity", ["1 + x*y", "1 + u^2", "where(x < 0.5, 1, 10)"])
def test_diffusion_has_fouriers_flux(make, conductivity):
    problem, fluxes = read(make, f"-div(({conductivity})*grad(u)) = 1")
    expected = {(0, 0, X): f"-({conductivity})*u_x", (0, 0, Y): f"-({conductivity})*u_y"}
    assert_entries(problem, fluxes.components, expected)
    assert fluxes.orders == (2,)
    assert fluxes.trace_count(0) == 1
    assert fluxes.pairings == {0: (0, ONE)}
    assert not fluxes.multipliers and not fluxes.kinked


def test_a_flux_that_is_nonlinear_in_the_gradient_is_kept_as_written(make):
    problem, fluxes = read(make, "div(grad(u)/sqrt(1 + u_x^2 + u_y^2)) = 0")
    expected = {(0, 0, X): "u_x/sqrt(1 + u_x^2 + u_y^2)", (0, 0, Y): "u_y/sqrt(1 + u_x^2 + u_y^2)"}
    assert_entries(problem, fluxes.components, expected)


def test_a_mixed_derivative_is_shared_between_its_axes(make):
    problem, fluxes = read(make, "u_xx + 3*u_xy + 5*u_yy = 0")
    assert_entries(problem, fluxes.components, {(0, 0, X): "u_x + 1.5*u_y", (0, 0, Y): "1.5*u_x + 5*u_y"})


def test_advection_and_rates_stay_outside_the_flux(make):
    problem, fluxes = read(make, "2*u_t + u*u_x + 7*u = 0.1*u_xx", on="xt")
    assert_entries(problem, fluxes.components, {(0, 0, X): "-0.1*u_x"})
    assert_entries(problem, fluxes.first_order_coefficients, {(0, 0, (0,)): "u", (0, 0, (1,)): "2"})


def test_a_coefficient_that_jumps_outside_the_divergence_is_divided_out(make):
    problem, fluxes = read(make, "where(x < 0.5, 2, 8)*lap(u) = 1")
    assert_entries(problem, fluxes.components, {(0, 0, X): "u_x", (0, 0, Y): "u_y"})
    assert_same_function(problem, fluxes.pairings[0].divisor, "where(x < 0.5, 2, 8)")
    assert_same_function(problem, fluxes.equations[0], "lap(u) - 1/where(x < 0.5, 2, 8)")


def test_elasticity_has_the_stress_as_its_flux(make):
    """With Lamé's constants λ = 3 and μ = 2, the stress is λ div(u) I + μ (∇u + ∇uᵀ)."""
    equation = "div(3*div([u, v])*[[1, 0], [0, 1]] + 2*(grad([u, v]) + transpose(grad([u, v])))) = [0, 1]"
    problem, fluxes = read(make, equation, fields="u v")
    stress = {
        (0, 0, X): "7*u_x + 3*v_y",
        (0, 0, Y): "2*(u_y + v_x)",
        (1, 0, X): "2*(u_y + v_x)",
        (1, 0, Y): "3*u_x + 7*v_y",
    }
    assert_entries(problem, fluxes.components, stress)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0), (1, 0, 2)])
def test_stokes_has_the_pressure_in_its_flux_in_any_order_of_the_equations(make, order):
    equations = ["-3*lap(u) + p_x = 0", "-3*lap(v) + p_y = 1", "u_x + v_y = 0"]
    problem, fluxes = read(make, [equations[index] for index in order], fields="u v p")
    expected = {(0, 0, X): "p - 3*u_x", (0, 0, Y): "-3*u_y", (1, 0, X): "-3*v_x", (1, 0, Y): "p - 3*v_y"}
    assert_entries(problem, fluxes.components, expected)
    assert_entries(problem, fluxes.first_order_coefficients, {(2, 0, (X,)): "1", (2, 1, (Y,)): "1"})
    assert fluxes.orders == (2, 2, 0)
    assert fluxes.multipliers == (2,)
    assert [fluxes.pairings[row].field for row in range(3)] == list(order)


def test_a_plate_has_a_shear_force_and_a_bending_moment(make):
    problem, fluxes = read(make, "5*lap(lap(u)) = 1")
    expected = {
        (0, 0, X): "5*(u_xxx + u_xyy)",
        (0, 0, Y): "5*(u_xxy + u_yyy)",
        (0, 1, X): "-5*lap(u)",
        (0, 1, Y): "-5*lap(u)",
    }
    assert_entries(problem, fluxes.components, expected)
    assert fluxes.orders == (4,)
    assert fluxes.trace_count(0) == 2


def test_the_levels_of_a_sixth_order_equation_alternate_in_sign(make):
    problem, fluxes = read(make, "u_xxxxxx = 1", on="x")
    assert_entries(
        problem, fluxes.components, {(0, 0, X): "u_xxxxx", (0, 1, X): "-u_xxxx", (0, 2, X): "u_xxx"}
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_divergence_of_the_flux_is_any_principal_part_with_constant_coefficients(make, seed):
    derivatives = ["u_xxxx", "u_xxxy", "u_xxyz", "u_yyzz", "u_zzzz", "u_xyz", "u_xz", "u_yy"]
    coefficients = np.random.default_rng(seed).uniform(1, 2, len(derivatives))
    operator = " + ".join(
        f"{c}*{derivative}" for c, derivative in zip(coefficients, derivatives, strict=True)
    )
    problem, fluxes = read(make, f"{operator} + u_x + u = 1", on="xyz")
    divergence = sum((smooth_derivative(fluxes.components[0, 0, axis], axis) for axis in range(3)), ZERO)
    assert_same_function(problem, divergence, operator)


def test_a_rate_pairs_each_equation_of_a_wave_system_with_its_field(make):
    _, fluxes = read(make, ["v_t = u_x", "u_t = v_x"], fields="u v", on="xt")
    assert [fluxes.pairings[row].field for row in range(2)] == [1, 0]
    assert fluxes.orders == (1, 1)
    assert not fluxes.components and not fluxes.multipliers


def test_the_multiplier_of_an_integral_constraint_is_a_source_term(make):
    problem, fluxes = read(make, "u_xx = x - 0.5", ["u_x = 0 on boundary", "integral(u) = 0"], on="x")
    (multiplier,) = problem.multipliers
    assert_same_function(problem, fluxes.equations[0], problem.equations[0] + field(multiplier))


@pytest.mark.parametrize(("argument", "is_kinked"), [("u", True), ("x", False)])
def test_only_kinks_that_no_mesh_can_follow_are_recorded(make, argument, is_kinked):
    tables = {"k": {"rows": [[-5, 1], [0.5, 2], [5, 4]]}}
    problem, fluxes = read(make, f"-div(k({argument})*grad(u)) = 1", on="x", tables=tables)
    assert_entries(problem, fluxes.kinked, {(0, X): "-k(u)*u_x"} if is_kinked else {})


@pytest.mark.parametrize(
    ("equations", "keys", "reason"),
    [
        (["lap(u) = 0", "u_x = u_y"], {}, "not exactly one equation for each field"),
        (["lap(u) = g", "g_xx = 1"], {"fields": "u g(x)"}, "depends on only some of the coordinates"),
        (["u_xxxx + v_xxxx = 0", "u_xx = v"], {"fields": "u v", "on": "x"}, "highest derivative of u is not"),
        ("u_x + u_y = 1", {}, "u is of odd order in space"),
        ("u_tt = u_xxx", {"on": "xt"}, "u is of odd order in space"),
        (["u_t = p_x", "u = x"], {"fields": "u p", "on": "xt"}, "no field is of high enough order"),
        ("u_xx*u_yy - u_xy^2 = 1", {}, "'u_xx*u_yy - u_xy^2 = 1' is not linear in its highest derivatives"),
        ("where(x < 0.5, 1, 2)*u_xx + u_yy = 1", {}, "jumps outside a divergence"),
        ("div(where(x < 0.5, 1, 2)*grad(u_xx)) = 1", {"on": "x"}, "above second order, and has a jump"),
    ],
)
def test_equations_without_a_flux_form_get_a_reason(make, equations, keys, reason):
    structure = Structure(make(equations, **keys))
    refusal = fluxes_or_reason(structure)
    assert isinstance(refusal, str) and reason in refusal
    assert read_fluxes(structure) is None


def test_the_spatial_part_of_a_derivative_leaves_time_out():
    assert spatial_part((0, 1, 1, 2, 2), 2) == (0, 1, 1)
