import numpy as np
import pytest
from scipy.stats import qmc

from rfpinn.numerics import sobol
from rfpinn.numerics.sobol import sobol_points


@pytest.mark.parametrize(("doublings", "dim"), [(0, 1), (12, 3), (9, 150)])
def test_the_points_are_scipys(doublings, dim):
    assert np.array_equal(
        sobol_points(doublings, dim), qmc.Sobol(dim, scramble=False).random_base2(doublings)
    )


def test_the_points_are_the_same_if_scipy_moves_its_table(monkeypatch, tmp_path):
    expected = sobol_points(5, 4)
    monkeypatch.setattr(sobol, "_DIRECTION_FILE", tmp_path / "missing.npz")
    assert np.array_equal(sobol_points(5, 4), expected)


def test_a_solve_does_not_import_scipy_stats(python, root):
    code = "import rfpinn, sys; rfpinn.solve(rfpinn.Problem.from_file(sys.argv[1])); print('scipy.stats' in sys.modules)"
    assert python("-c", code, root / "examples/cooled_plate.yaml").out.strip() == "False"
