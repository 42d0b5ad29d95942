import numpy as np
import pytest

from rfpinn.geometry.locator import Locator, MaterialLocator


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_points_are_found_in_a_randomly_split_cube(dim):
    rng = np.random.default_rng(dim)
    boxes = [(np.zeros(dim), np.ones(dim))]
    for _ in range(100):
        lo, hi = boxes.pop(rng.integers(len(boxes)))
        is_split_axis = np.arange(dim) == rng.integers(dim)
        split = rng.uniform(lo, hi)
        boxes += [(lo, np.where(is_split_axis, split, hi)), (np.where(is_split_axis, split, lo), hi)]
    lo, hi = np.array(boxes).swapaxes(0, 1)
    assert Locator(lo, hi).locate(rng.uniform(lo, hi)).tolist() == list(range(len(boxes)))


def test_a_point_outside_all_boxes_goes_to_the_nearest():
    lo = 2.0 * np.arange(20)[:, None]
    points = np.array([[-5.0], [19.4], [19.6], [50.0]])
    assert Locator(lo, lo + 1).locate(points).tolist() == [0, 9, 10, 19]


def test_overlapping_boxes_are_told_apart_by_material():
    lo = np.array([[0.0], [0.4], [1.0]])
    hi = np.array([[0.6], [1.0], [2.0]])

    def material_at(points):
        return np.digitize(points[:, 0], [0.5, 1.9])  # The last material has no box.

    locator = MaterialLocator(lo, hi, np.array([0, 1, 1]), material_at)
    assert locator.locate(np.array([[0.49], [0.51], [1.5], [1.95]])).tolist() == [0, 1, 2, 2]
