import numpy as np
import pytest

from rfpinn.numerics.anderson import AndersonAccelerator


def test_anderson_converges_where_the_plain_iteration_diverges():
    diagonal = np.array([0.3, 1.0, 2.5, 4.0])
    accelerator = AndersonAccelerator(np.ones(4))
    point = np.zeros(4)
    for _ in range(7):
        point = accelerator.next_iterate(point, 1 - diagonal * point)
    assert point == pytest.approx(1 / diagonal, abs=1e-6)


def test_anderson_keeps_the_shape_of_a_nonlinear_iteration_and_stays_at_its_fixed_point():
    accelerator = AndersonAccelerator(np.ones(3))
    point = np.zeros((2, 3))
    for _ in range(15):
        point = accelerator.next_iterate(point, np.cos(point) - point)
    assert point == pytest.approx(np.full((2, 3), 0.7390851332151607), abs=1e-12)
