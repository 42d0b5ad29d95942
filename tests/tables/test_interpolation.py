from itertools import product

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

from rfpinn import InputError
from rfpinn.tables.interpolation import interpolate

GRID = np.array(list(product([0, 0.3, 1, 1.4, 2], [-1, 0, 0.5, 3])))


def test_a_cubic_on_a_grid_reproduces_a_bicubic_and_its_derivatives():
    table = interpolate("f", np.column_stack([GRID, GRID[:, 0] ** 3 * GRID[:, 1] ** 2]), "cubic")
    x, y = np.random.default_rng(0).uniform([0, -1], [2, 3], (30, 2)).T
    assert table(x, y) == pytest.approx(x**3 * y**2)
    assert table.derivative(0).derivative(1)(x, y) == pytest.approx(6 * x**2 * y)
    # Beyond x = 2 the function is constant in x, but still varies with y.
    assert table.derivative(0)(5.0, y).tolist() == [0] * 30
    assert table.derivative(1)(5.0, y) == pytest.approx(16 * y)


def test_scattered_linear_interpolation_is_scipys_and_ignores_the_units():
    rng = np.random.default_rng(1)
    points = np.vstack([list(product([0, 1], repeat=2)), rng.random((20, 2))])
    values = rng.random(len(points))
    x, y = rng.random((2, 50))
    table = interpolate("f", np.column_stack([points * [1000, 1], values]), "linear")
    assert table(1000 * x, y) == pytest.approx(LinearNDInterpolator(points, values)(x, y))


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_scattered_points_on_a_plane_give_its_gradient(kind):
    points = np.random.default_rng(2).random((25, 2)) * [10, 1]
    table = interpolate("f", np.column_stack([points, points @ [2, -3]]), kind)
    assert [table.derivative(axis)(*points.mean(axis=0)) for axis in (0, 1)] == pytest.approx(
        [2, -3], rel=1e-6
    )


def test_the_bounds_of_a_linear_table_of_one_argument_are_its_range():
    rng = np.random.default_rng(3)
    x = np.arange(11.0)
    values = rng.random(11)
    lo, hi = np.sort(rng.integers(-4, 25, (2, 40)) / 2, axis=0)
    samples = [np.interp(np.arange(a, b + 0.25, 0.5), x, values) for a, b in zip(lo, hi, strict=True)]
    low, high = interpolate("f", np.column_stack([x, values]), "linear").bounds((lo, hi))
    assert low == pytest.approx([min(sample) for sample in samples])
    assert high == pytest.approx([max(sample) for sample in samples])


@pytest.mark.parametrize(("row", "arguments"), [(0, "0, -1"), (6, "0.3, 0.5"), (19, "2, 3")])
def test_a_gap_in_a_grid_is_named(row, arguments):
    with pytest.raises(InputError, match=f"the arguments {arguments} is missing"):
        interpolate("f", np.delete(np.column_stack([GRID, GRID[:, 0]]), row, axis=0), "linear")


def test_the_bounds_of_a_bilinear_table_reach_every_corner_of_the_box():
    table = interpolate("f", np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0.0]]), "linear")
    assert np.ravel(table.bounds((0, 0.9), (0, 0.9))) == pytest.approx([0, 0.9])
    assert np.ravel(table.bounds((-np.inf, np.nan), (0.25, 0.25))) == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize(
    ("kind", "orders"),
    [("step", (0, 0))]
    + [("linear", orders) for orders in [(1,), (0, 0), (0, 1), (2, 0), (0, 0, 0)]]
    + [("cubic", orders) for orders in [(0,), (1,), (3,), (0, 0), (2, 1), (0, 0, 0)]],
)
def test_bounds_enclose_the_values_and_shrink_with_the_box(kind, orders):
    rng = np.random.default_rng(4)
    grid_lines = [[0, 0.2, 0.3, 0.55, 0.8, 1], [0, 0.4, 0.5, 0.7, 1], [0, 0.6, 1]][: len(orders)]
    points = np.array(list(product(*grid_lines)))
    table = interpolate("f", np.column_stack([points, rng.normal(size=len(points))]), kind)
    for axis in np.repeat(range(len(orders)), orders):
        table = table.derivative(axis)

    # Some boxes are flat, some end on grid lines, and some lie partly or wholly beyond the table.
    lo, hi = np.sort(rng.integers(-5, 26, (2, len(orders), 40)) / 20, axis=0)
    low, high = table.bounds(*zip(lo, hi, strict=True))
    for box in range(40):
        positions = [
            np.union1d(np.linspace(a, b, 15), np.clip(lines, a, b))
            for lines, a, b in zip(grid_lines, lo[:, box], hi[:, box], strict=True)
        ]
        values = table(*np.meshgrid(*positions))
        assert low[box] - 1e-9 <= values.min() and values.max() <= high[box] + 1e-9
        if kind != "cubic":
            assert (low[box], high[box]) == pytest.approx((values.min(), values.max()), abs=1e-12)

    centres = rng.uniform(-0.2, 1.2, (len(orders), 40))
    for bound in table.bounds(*zip(centres - 1e-9, centres + 1e-9, strict=True)):
        assert bound == pytest.approx(table(*centres), rel=1e-5, abs=1e-5)


def test_the_bounds_of_a_cubic_table_hold_a_peak_between_its_rows():
    x = np.arange(4.0)
    table = interpolate("f", np.column_stack([x, -((x - 1.5) ** 2)]), "cubic")
    # On [1.5 - r, 1.5 + r], the parabola has the Bernstein coefficients r² (-1, 1/3, 1/3, -1).
    for r in (0.5, 0.05):
        assert np.ravel(table.bounds((1.5 - r, 1.5 + r))) == pytest.approx([-(r**2), r**2 / 3])


def test_a_long_table_gives_each_of_many_unsorted_points_its_own_value():
    x = np.linspace(0, 2, 5001)
    table = interpolate("f", np.column_stack([x, x**3]), "cubic")
    points = np.append(np.random.default_rng(0).uniform(0, 2, 1000), [2, 0, np.nan])
    assert table(points) == pytest.approx(points**3, nan_ok=True)
    assert table.derivative(0)(points[:-1]) == pytest.approx(3 * points[:-1] ** 2, abs=1e-9)
