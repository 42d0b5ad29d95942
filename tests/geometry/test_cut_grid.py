import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfpinn.geometry.cut_grid import cut_grid


def volumes(grid):
    corners = grid.points[grid.all_simplices]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(corners.shape[2])


@given(st.lists(st.floats(1, 3), min_size=1, max_size=3), st.integers(2, 7))
def test_a_flat_boundary_is_followed_exactly(slopes, count):
    grid = cut_grid([np.linspace(0, 1, count)] * len(slopes), lambda points: points @ slopes <= 1)
    assert volumes(grid).min() > 0
    assert volumes(grid).sum() == pytest.approx(1 / math.prod(slopes) / math.factorial(len(slopes)), rel=1e-5)


@pytest.mark.parametrize(("dim", "ball"), [(2, np.pi), (3, 4 * np.pi / 3)])
def test_a_round_hole_is_followed_to_second_order(dim, ball):
    errors = []
    for count in (12, 24):
        grid = cut_grid(
            [np.linspace(-1.5, 1.5, count + 1)] * dim, lambda points: (points**2).sum(axis=1) >= 1
        )
        errors.append(volumes(grid).sum() - (3**dim - ball))
        assert np.linalg.norm(grid.points[(count + 1) ** dim :], axis=1) == pytest.approx(1, abs=1e-10)
    assert 0 < errors[1] < errors[0] / 3 < 0.05
