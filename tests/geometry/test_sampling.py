import numpy as np
import pytest

from rfpinn.geometry.sampling import rejection_sample, unit_points
from rfpinn.numerics.quadrature import Nodes


def test_a_grid_is_rounded_to_a_whole_lattice_of_cell_centres():
    points = unit_points(5, 2, "grid", np.random.default_rng(0))
    assert points.tolist() == [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]


def test_shifted_sobol_points_put_one_point_in_every_stratum():
    points = unit_points(64, 3, "sobol", np.random.default_rng(0))
    assert (np.sort((64 * points).astype(int), axis=0) == np.arange(64)[:, None]).all()


@pytest.mark.parametrize(("acceptance", "expected"), [(0.5, 50), (0.001, 50), (0.0, 0)])
def test_rejection_sampling_reaches_its_count_or_gives_up(acceptance, expected):
    rng = np.random.default_rng(0)

    def draw(count):
        points = rng.random((count, 1))
        return Nodes.scattered(points[points[:, 0] < acceptance])

    assert len(rejection_sample(draw, 50, 8, rng)) == expected
