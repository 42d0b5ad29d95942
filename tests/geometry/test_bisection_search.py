import numpy as np
import pytest

from rfpinn.geometry.region import Region
from rfpinn.geometry.search_boxes import SearchBoxes, boxes_on_surface, corner_masks
from rfpinn.geometry.shapes.ball import Ball


def test_few_axes_give_all_corners_and_many_give_eight_balanced_ones():
    assert corner_masks(np.array([True, False, True])).tolist() == [
        [0, 0, 0],
        [1, 0, 0],
        [0, 0, 1],
        [1, 0, 1],
    ]
    assert corner_masks(np.ones(7, dtype=bool)).sum(axis=0).tolist() == [4] * 7


def test_halving_around_a_circle_keeps_it_covered_and_probes_lie_on_it():
    disc = Ball(np.array([0.3, 0.1]), 0.7)
    region = Region({"disc": disc}, "disc", None)
    boxes = boxes_on_surface(region, disc, np.zeros(2, dtype=bool))
    for axis in [0, 1] * 5:
        boxes, _ = boxes.halved(axis)
    points, _ = disc.surface(np.random.default_rng(0).random((100, 2)))
    assert ((boxes.lo[:, None] <= points) & (points <= boxes.hi[:, None])).all(axis=2).any(axis=0).all()
    assert len(boxes) < 32**2 / 4
    assert disc.distance(boxes.probes(region).reshape(-1, 2)) == pytest.approx(0, abs=1e-12)


def test_touching_counts_as_overlap_only_for_a_flat_box():
    boxes = SearchBoxes(np.array([[0.0], [1.0]]), np.array([[1.0], [1.0]]), np.array([True]))
    indices, other_indices = boxes.overlapping_pairs(np.array([[0.5], [1.0]]), np.array([[1.0], [2.0]]))
    assert list(zip(indices, other_indices, strict=True)) == [(0, 0), (1, 0), (1, 1)]
