"""Legendre modes and the functions built from them are checked against NumPy's series and closed forms."""

import math

import numpy as np
import pytest
from numpy.polynomial import Legendre

from rfpinn.models.archive import from_arrays, to_arrays
from rfpinn.models.legendre import (
    EUCLIDEAN_DEGREE,
    TENSOR_PRODUCT,
    TOTAL_DEGREE,
    LegendreTable,
    differentiation_matrix,
    legendre_modes,
)
from rfpinn.models.piecewise import Elements, TimeSlab, TransientFunction, element_boxes_of


def test_each_degree_norm_keeps_the_expected_modes():
    assert len(legendre_modes((4, 4, 4), TOTAL_DEGREE)) == math.comb(7, 3)
    assert len(legendre_modes((4, 2, 0), TENSOR_PRODUCT)) == 15
    euclidean = legendre_modes((4, 4), EUCLIDEAN_DEGREE).indices.tolist()
    assert [4, 1] in euclidean
    assert [4, 3] not in euclidean


@pytest.mark.parametrize("order", range(4))
def test_tabulated_polynomials_are_numpys_legendre_polynomials_normalised(order):
    x = np.linspace(2, 5, 7)
    table = LegendreTable(x[:, None], np.array([[2.0]]), np.array([[5.0]]), 6)
    expected = [np.sqrt(2 * n + 1) * Legendre.basis(n, domain=[2, 5]).deriv(order)(x) for n in range(7)]
    assert table.along(0, order) == pytest.approx(np.array(expected), abs=1e-11)


@pytest.mark.parametrize("derivative", [(0,), (1, 1), (0, 0, 1)])
def test_the_differentiation_matrix_expands_derivatives_in_the_modes(derivative):
    indices = legendre_modes((5, 3), TOTAL_DEGREE).indices
    table = LegendreTable(np.random.default_rng(0).random((30, 2)), np.zeros((1, 2)), np.ones((1, 2)), 5)
    expanded = differentiation_matrix((5, 3), TOTAL_DEGREE, derivative) @ table.products(indices)
    assert expanded == pytest.approx(table.products(indices, derivative), abs=1e-9)


def x_times_t(times):
    """Return u = x t on the single element [0, 1], as a time slab with the given steps."""
    element = Elements(np.zeros((1, 1)), np.ones((1, 1)), np.array([[1]]), np.array([TENSOR_PRODUCT]))

    def series(start, end):
        return [(start + end) / 2, (end - start) / 2 / np.sqrt(3)]

    steps = [np.outer(series(*ends), series(0, 1))[:, None] for ends in zip(times, times[1:], strict=False)]
    return TimeSlab(element, np.array(times), np.array(steps))


def evolution():
    return TransientFunction((x_times_t([0, 0.2, 1.0]), x_times_t([1.0, 3.0])), np.array([7.0]), np.zeros(0))


@pytest.mark.parametrize("t", [np.linspace(0, 3, 10), np.full(10, 0.6)], ids=["many instants", "one instant"])
def test_time_slabs_reproduce_a_polynomial_after_a_round_trip_through_arrays(make, t):
    problem = make("u_t = u_xx", on={"x": [0, 1], "t": [0, 3]})
    x = np.linspace(0, 1, 10)
    expected = {(0, ()): 7 + x * t, (0, (0,)): t, (0, (1,)): x, (0, (0, 1)): np.ones(10)}
    results = from_arrays(*to_arrays(evolution()), problem).derivatives(
        np.column_stack([x, t]), list(expected)
    )
    for key, values in expected.items():
        assert results[key] == pytest.approx(values, abs=1e-13)


def test_an_element_of_a_time_slab_spans_the_whole_slab():
    lo, hi = element_boxes_of(evolution())
    assert lo.tolist() == [[0, 0], [0, 1]]
    assert hi.tolist() == [[1, 1], [1, 3]]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("degrees", [[-1]], "out of range"),
        ("degrees", [[10**7]], "out of range"),
        ("norms", [9], "no known kind"),
    ],
)
def test_damaged_elements_are_refused(make, name, value, message):
    kind, arrays = to_arrays(evolution())
    arrays[f"epochs.1.{name}"] = np.array(value)
    with pytest.raises(ValueError, match=message):
        from_arrays(kind, arrays, make("u_t = u_xx", on={"x": [0, 1], "t": [0, 3]}))
