import numpy as np
import pytest

from rfpinn.numerics.singular_points import find_poles, locate_pole

SIZE = 40
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((SIZE, SIZE)))[0]


class Path:
    """J(s) = Q (A - f(s) I) Qᵀ is singular where f(s) is an eigenvalue of A."""

    size = SIZE

    def __init__(self, matrix, shift):
        self.at = lambda s: ROTATION @ (matrix - shift(s) * np.eye(SIZE)) @ ROTATION.T

    def apply(self, s, vector):
        return self.at(s) @ vector

    def solve(self, s, load):
        return np.linalg.solve(self.at(s), load)


def located(path):
    rng = np.random.default_rng(1)
    poles = [locate_pole(path, rough.position, rng) for rough in find_poles(path, [0, 1], 0.01, rng)]
    return [pole for pole in poles if pole is not None]


def squares():
    return np.diag(np.arange(1.0, SIZE + 1) ** 2)


def test_every_singular_point_is_found_where_the_dependence_is_not_linear():
    poles = located(Path(squares(), lambda s: (1.3 + 7.1 * s) ** 2))
    assert all(pole.is_real for pole in poles)
    found = np.unique([round(1.3 + 7.1 * pole.position, 5) for pole in poles])
    assert found.tolist() == [2, 3, 4, 5, 6, 7, 8]


def test_a_double_eigenvalue_is_found_although_the_determinant_keeps_its_sign():
    matrix = squares()
    matrix[2, 2] = 4
    pole, *_ = located(Path(matrix, lambda s: 3.1 + 3 * s))
    assert pole.is_real
    assert pole.position == pytest.approx(0.3)


def test_a_damped_pole_has_its_distance_from_the_real_axis_as_its_width():
    matrix = squares()
    matrix[1:3, 1:3] = [[4, 3e-4], [-3e-4, 4]]
    pole, *_ = located(Path(matrix, lambda s: 3.1 + 3 * s))
    assert not pole.is_real
    assert (pole.position, pole.width) == pytest.approx((0.3, 1e-4), rel=1e-3)


def test_a_singular_point_just_beyond_the_end_is_not_reported():
    assert located(Path(squares(), lambda s: 1.5 + 2.499 * s)) == []
