"""The building blocks of structured functions are checked against SciPy and brute force."""

import numpy as np
import pytest
from scipy.special import roots_jacobi

import rfpinn
from rfpinn.models.structured.axis_polynomials import AxisPolynomials, leave_one_out_products
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.terms import CODE_BASE, canonical_terms

LEGENDRE = AxisPolynomials(-np.ones(4), np.ones(4), np.zeros(4), 3)
POINTS = np.random.default_rng(0).uniform(-1, 1, (9, 4))


@pytest.mark.parametrize("exponent", [0, 0.5, 4.5])
def test_axis_polynomials_are_orthonormal_under_gauss_jacobi_quadrature(exponent):
    nodes, weights = roots_jacobi(13, exponent, exponent)
    basis = AxisPolynomials(np.array([1.0]), np.array([5.0]), np.array([exponent]), 1)
    (values,) = basis.table(3 + 2 * nodes[:, None]).polynomials(0, 12)
    assert values * weights @ values.T / weights.sum() == pytest.approx(np.eye(13), abs=1e-12)


def test_leave_one_out_products_allow_a_zero_factor():
    factors = np.random.default_rng(0).standard_normal((5, 3))
    factors[2, 0] = 0
    expected = [np.delete(factors, index, axis=0).prod(axis=0) for index in range(5)]
    assert leave_one_out_products(factors) == pytest.approx(np.array(expected))


def test_equal_terms_have_equal_rows():
    terms = canonical_terms(np.array([[2, 3 * CODE_BASE + 1, CODE_BASE], [3 * CODE_BASE + 1, 0, 2]]))
    assert terms.tolist() == [[193, 2, 0, 0, 0, 0]] * 2


def test_widening_and_adding_products_preserve_their_values():
    rng = np.random.default_rng(0)
    first = ProductSum(rng.standard_normal((3, 2, 3, 2)), np.ones((3, 2, 3, 2), dtype=bool))
    second = ProductSum(rng.standard_normal((3, 1, 5, 1)), np.ones((3, 1, 5, 1), dtype=bool))
    table = LEGENDRE.table(POINTS)
    expected = first.values(table, [()])[0] + second.values(table, [()])[0]
    wider = first.with_higher_degrees(2, 1)
    assert len(wider.parameters) == 3 * 2 * (5 * 2 + 3)
    assert (wider + second).values(table, [()])[0] == pytest.approx(expected)


def test_a_radial_term_is_a_hermite_polynomial_of_the_standardised_squared_distance():
    standardised = ((POINTS[:, :3] ** 2).sum(axis=1) - 1) / np.sqrt(3 * (1 / 5 - 1 / 9))
    expected = (standardised**2 - 1) / np.sqrt(2) * np.sqrt(3) * POINTS[:, 3]
    term = RadialSum(np.array([[2, 1]]), np.ones(1), 3)
    assert term.values(LEGENDRE.table(POINTS), [()])[0] == pytest.approx(expected)


def test_sparse_polynomials_list_every_allowed_term_once(make):
    region = make("lap(u) = 0", on="x", dim=4).region
    model = rfpinn.SparsePolynomials(axes=3, degree=5)
    (part,) = model.initial_parts(region, False, False, np.random.default_rng(0))
    allowed = [index for index in np.ndindex(6, 6, 6, 6) if sum(index) <= 5 and np.count_nonzero(index) <= 3]
    expected = canonical_terms(CODE_BASE * np.arange(4) + np.array(allowed))
    assert sorted(part.terms.tolist()) == sorted(expected.tolist())
    assert model.parameter_count(4) == len(allowed)
