"""The rate of convergence in the polynomial degree, against approximation theory.

A function on [-1, 1] whose nearest pole is at a > 1 is approximated at degree n to within about ρ^(-n), where
ρ = a + sqrt(a² - 1) belongs to the largest Bernstein ellipse in which the function is analytic. The fit minimises
a residual with second derivatives, which costs a power of n, so the rate at finite degrees is a little lower.
"""

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.lowrank.fixed_budget import FixedBudgetFit
from tests.methods.lowrank.shared import context_of, request_with, values_at

DEGREES = [8, 12, 16]
POINTS = np.random.default_rng(0).uniform(-1, 1, (3000, 3))


def errors_by_degree(make, formula, exact, model_of_degree):
    problem = make(
        "u - lap(u) = g - lap(g)", "u = g on boundary", on={"x": [-1, 1]}, dim=3, define={"g": formula}
    )
    context = context_of(problem)
    errors = []
    for degree in DEGREES:
        request = request_with(model=model_of_degree(degree))
        _, outcome = FixedBudgetFit().step(context, request, np.random.default_rng(degree))
        errors.append(np.sqrt(np.mean((values_at(outcome.candidate.function, POINTS) - exact) ** 2)))
    return errors


def assert_bernstein_rate(errors, pole):
    slope, _ = np.polyfit(DEGREES, np.log(errors), 1)
    assert slope == pytest.approx(-np.log(pole + np.sqrt(pole**2 - 1)), rel=0.2)


@pytest.mark.parametrize("pole", [1.5, 3])
def test_sparse_polynomials_converge_geometrically(make, pole):
    exact = (1 / (pole - POINTS)).sum(axis=1)
    errors = errors_by_degree(make, f"sum(1/({pole} - x))", exact, lambda n: rfpinn.SparsePolynomials(1, n))
    assert_bernstein_rate(errors, pole)


@pytest.mark.parametrize("pole", [1.5, 3])
def test_a_product_converges_geometrically(make, pole):
    exact = ((1 - POINTS**2) / (pole - POINTS)).prod(axis=1)
    errors = errors_by_degree(make, f"prod((1 - x^2)/({pole} - x))", exact, lambda n: rfpinn.Products(1, n))
    assert_bernstein_rate(errors, pole)
