from math import comb, perm

import numpy as np
import pytest

from rfpinn.methods.elements.transient.radau import tableau


@pytest.mark.parametrize("stages", [2, 5, 9])
def test_a_radau_step_is_l_stable_and_of_order_twice_its_stages_less_one(stages):
    rates = tableau(stages).rates

    def growth(z):
        return 1 + np.linalg.solve(rates - z * np.eye(stages), np.full(stages, z))[-1]

    assert abs(growth(-1e9)) < 1e-6 and all(abs(growth(1j * each)) <= 1 + 1e-10 for each in (0.5, 3, 20, 500))
    above, below = (
        [comb(degree, k) / perm(2 * stages - 1, k) for k in range(degree + 1)]
        for degree in (stages - 1, stages)
    )
    for z in (-0.3, 2j, -stages + 1j):  # Pade's approximant to exp(z) of that order
        assert growth(z) == pytest.approx(np.polyval(above[::-1], z) / np.polyval(below[::-1], -z), abs=1e-11)
