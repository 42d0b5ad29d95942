import numpy as np
import pytest

from rfpinn.numerics.linalg.equilibration import column_divisors, nonzero_norms


def equilibrated(matrices):
    scaled = matrices / column_divisors(matrices)
    return scaled / nonzero_norms(scaled, axis=2)


@pytest.mark.parametrize("seed", range(4))
def test_the_scaled_matrix_does_not_depend_on_the_units(seed):
    chain = np.array([[[1.0, 1, 0, 0], [0, 1, 1, 0], [1, -1, 3, 0], [0, 0, 0, 0]]])
    row_units, column_units = 10 ** np.random.default_rng(seed).uniform(-30, 30, (2, 4))
    scaled = equilibrated(row_units[:, None] * chain * column_units)
    assert scaled == pytest.approx(equilibrated(chain))
    assert np.linalg.cond(scaled[0, :3, :3]) < 3


def test_columns_that_no_row_couples_keep_their_units():
    assert column_divisors(np.diag([1e-20, 1e20])[None]).tolist() == [[[1, 1]]]
