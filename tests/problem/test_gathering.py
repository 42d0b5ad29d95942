import pytest

from rfpinn.formula.expression import ONE, coord, find_nodes
from rfpinn.formula.factors import factorise, multiply, product
from rfpinn.formula.grammar import Parser

STEP = {"k": "where(x < 0.4, 1, 3)"}


def test_factors_cancel_and_are_taken_out_of_a_sum():
    x, y, z = map(coord, range(3))
    factors = factorise(x / (y * z) ** 2 + ONE / z**2)
    assert factors == {z: -2, x / y**2 + ONE: 1}
    assert product(multiply(factors, {z: 2})) is x / y**2 + ONE


@pytest.mark.parametrize(
    "equation",
    ["div(k*grad(u)) = 1", "div(k*grad(u))/k = u", "dx(k*u_x) + dx(k*u) + u_yy = 0", "k*lap(u) = 1"],
)
def test_an_equation_in_divergence_form_stays_as_it_is_written(make, equation):
    problem = make(equation, define=STEP)
    assert list(problem.equations) == Parser(equation, problem.scope).equalities()[0].residuals


@pytest.mark.parametrize("equation", ["lap(u) = dx(k)", "div(k*grad(u))/(i + k) + lap(u)/(i + k) = 1"])
def test_each_gathered_residual_has_one_flux_across_the_jump(make, equation):
    for residual in make(equation, define=STEP).equations:
        (flux_node,) = find_nodes([residual], "flux")
        assert flux_node.has_field


def test_an_equation_is_not_divided_by_a_factor_that_switches_a_term_off(make):
    equation = "where(x < 0.7, 1, 0)*dx(k*u_x) + u_yy = 1"
    problem = make(equation, define=STEP)
    assert list(problem.equations) == Parser(equation, problem.scope).equalities()[0].residuals
