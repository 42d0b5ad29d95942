"""The modal decay is read correctly from Legendre series whose coefficients are known."""

import numpy as np
import pytest
from numpy.polynomial import legendre

from rfpinn.methods.elements.adaptivity.mean_squares import element_mean_squares, field_means
from rfpinn.methods.elements.adaptivity.modal_decay import (
    read_modal_decay,
    unresolved_layer_errors,
    unweighted_modal_decay,
)
from rfpinn.methods.elements.adaptivity.saturation import RoundSummary, modal_saturation_factor
from rfpinn.methods.elements.forms.galerkin import Jumps
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.numerics.quadrature import Nodes
from tests.methods.shared import selected

DEGREE = 10
ORDERS = np.arange(DEGREE + 1)


@pytest.fixture(scope="module")
def line(make):
    problem = make(["-u_xx = 1"], ["u = 0 on boundary"], on="x")
    return selected(problem, "elements").first.discretisation.initial_mesh


@pytest.fixture(scope="module")
def square(make):
    problem = make(["-lap(u) = 1"], ["u = 0 on boundary"])
    return selected(problem, "elements").first.discretisation.initial_mesh


def space_on(mesh, field_count=1):
    return PolynomialSpace(mesh, np.full(mesh.lo.shape, DEGREE), (0,) * field_count, False)


def split_at_a_quarter(line):
    return line.with_cells(np.array([[0.0], [0.25]]), np.array([[0.25], [1.0]]))


def decay_of(mesh, coefficients):
    """Return the modal decay on one element, from coefficients with one array axis for each coordinate."""
    space = space_on(mesh)
    indices = space.batches[0].modes.indices
    return unweighted_modal_decay(space, coefficients[tuple(indices.T)][None])


def series_of(function):
    """Return the coefficients of a function on [0, 1] in the Legendre polynomials of mean square one."""
    points, weights = legendre.leggauss(200)
    table = legendre.legvander(points, DEGREE) * np.sqrt(2 * ORDERS + 1)
    return (weights / 2 * function((points + 1) / 2)) @ table


@pytest.mark.parametrize("ratio", [0.2, 0.7, -0.5])
def test_a_geometric_series_gives_its_tail_its_ratio_and_its_sign(line, ratio):
    decay = decay_of(line, ratio**ORDERS)
    assert decay.errors.item() == pytest.approx(ratio**18 + ratio**20, rel=1e-12, abs=0)
    assert decay.decay_ratio.item() == pytest.approx(ratio**2)
    assert decay.lag1_correlation.item() == pytest.approx(np.sign(ratio))
    assert decay.lag2_correlation.item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "direction"),
    [(np.sqrt, -1), (lambda x: np.sqrt(1 - x), 1), (lambda x: np.sqrt(x * (1 - x)), 0)],
)
def test_the_correlations_point_to_the_singular_ends(line, function, direction):
    decay = decay_of(line, series_of(function))
    assert decay.lag1_correlation.item() == pytest.approx(direction, abs=0.01)
    assert decay.lag2_correlation.item() == pytest.approx(1, abs=0.01)


def test_a_kink_in_the_middle_points_to_neither_end(line):
    decay = decay_of(line, series_of(lambda x: np.abs(x - 0.5)))
    assert decay.lag1_correlation.item() == pytest.approx(0, abs=1e-6)
    assert decay.lag2_correlation.item() == pytest.approx(-1)


def test_the_decay_of_a_pole_is_that_of_its_bernstein_ellipse(line):
    # On [-1, 1] the pole lies at 2, so each degree gains the factor 2 + √3.
    decay = decay_of(line, series_of(lambda x: 1 / (1.5 - x)))
    assert decay.decay_ratio.item() == pytest.approx((2 + np.sqrt(3)) ** -2, rel=0.01)


def test_a_layer_belongs_to_one_axis_and_a_corner_to_both(square):
    layer = decay_of(square, np.outer(0.8**ORDERS, ORDERS < 2))
    assert layer.errors[0] == pytest.approx([2 * (0.8**18 + 0.8**20), 0], abs=1e-8)
    assert layer.anisotropy[0, 0] == pytest.approx(1)

    corner = decay_of(square, np.outer((-0.95) ** ORDERS, 0.95**ORDERS))
    assert corner.errors[0, 0] == pytest.approx(corner.errors[0, 1])
    assert corner.lag1_correlation[0] == pytest.approx([-1, 1])
    assert (corner.anisotropy < 0.6).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_indicators_sum_to_the_squares_of_the_modes_that_the_base_space_lacks(square, seed):
    coefficients = np.random.default_rng(seed).standard_normal((DEGREE + 1, DEGREE + 1))
    expected = (coefficients**2).sum() - (coefficients[:-2, :-2] ** 2).sum()
    assert decay_of(square, coefficients).errors.sum() == pytest.approx(expected)


def test_rows_and_weighted_fields_add_up_in_proportion_to_the_volumes(line):
    space = space_on(split_at_a_quarter(line), field_count=2)
    rng = np.random.default_rng(0)
    coefficients = rng.standard_normal((3, 2, 2, DEGREE + 1))  # (rows, elements, fields, modes)
    weights = rng.random((2, 2))
    vectors = coefficients[:, *space.dof_labels]
    volumes = np.array([0.25, 0.75])

    decay = read_modal_decay(space, vectors, weights, np.zeros((2, 1, 2, 2)))
    tails = (coefficients[..., -2:] ** 2).sum(axis=(0, 3))
    assert decay.errors[:, 0] == pytest.approx((tails * weights).sum(axis=1) * volumes)
    mean_squares = (coefficients[0] ** 2).sum(axis=2) * volumes[:, None]
    assert element_mean_squares(space, vectors[0] ** 2) == pytest.approx(mean_squares)
    assert field_means(space, vectors[0]) == pytest.approx(volumes @ coefficients[0, :, :, 0])


def test_a_jump_counts_as_a_layer_at_its_own_element_and_end(line):
    nodes = Nodes(np.array([[0.25]]), np.array([1]), np.ones(1), np.array([[-1.0]]))
    jump = Jumps(nodes, np.array([[6.0]]), np.array([0.01]), False)
    errors = unresolved_layer_errors(space_on(split_at_a_quarter(line)), [jump], np.array([2.0]))
    assert errors[:, 0, :, 0] == pytest.approx(np.array([[0, 0], [3**2 * 0.01, 0]]))


def test_the_modal_saturation_factor_sums_the_geometric_series_of_further_corrections(line):
    factor = modal_saturation_factor(decay_of(line, 0.6**ORDERS), np.zeros((1, 1)), np.array([[8]]))
    assert factor == pytest.approx(1.25 * sum(0.36**step for step in range(50)))


def test_two_rounds_reveal_the_error_that_the_correction_does_not_show():
    # The errors are 1 and 0.4, and each correction shows a tenth of its error.
    first = RoundSummary(correction=0.1, energy=0.0, saturation_factor=1.0)
    distance = 0.9 - 0.36
    assert first.extrapolated_factor(distance, 0.04, 0.0) == pytest.approx(1.25 * 10)
    assert first.extrapolated_factor(distance, 0.09, 0.0) == 1.0
