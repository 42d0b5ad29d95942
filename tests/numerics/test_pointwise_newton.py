"""The pointwise Newton iteration finds known roots, and tells the points that fail from those that converge."""

import numpy as np
import pytest

from rfpinn.numerics.pointwise_newton import pointwise_newton


def test_roots_of_any_magnitude_are_found_and_a_point_without_one_is_marked():
    squares = np.array([[1e-40], [2.0], [1e30], [-3.0]])
    start = np.full((4, 1), 0.7)
    roots, has_converged = pointwise_newton(lambda x: (squares - x**2) / (2 * x), start, 1e-12, 100)
    assert has_converged.tolist() == [True, True, True, False]
    assert roots[:3] == pytest.approx(np.sqrt(squares[:3]), rel=1e-15, abs=0)
    assert (start == 0.7).all()


@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_an_undefined_point_does_not_hold_up_the_others(undefined):
    iterates = []

    def correction(x):
        iterates.append(x)
        return np.array([5 - x[0], [undefined]])

    roots, has_converged = pointwise_newton(correction, np.zeros((2, 1)), 1e-12, 100)
    assert (roots[0, 0], len(iterates)) == (5, 2)
    assert has_converged.tolist() == [True, False]


def test_only_sizes_let_a_double_root_at_zero_converge():
    sizes = np.array([1e-6, 1e6])
    start = sizes[None]
    roots, has_converged = pointwise_newton(lambda x: -x / 2 / sizes, start, 1e-10, 50, sizes)
    assert has_converged.all()
    assert (roots / sizes).tolist() == [[2.0**-34, 2.0**-34]]
    assert not pointwise_newton(lambda x: -x / 2, start, 1e-10, 50)[1].any()
