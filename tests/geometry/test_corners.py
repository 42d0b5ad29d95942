import numpy as np
import pytest

from rfpinn.geometry.corners import region_corners

HALF = np.sqrt(3) / 2
DISC = {"ball": {"center": [0, 0], "radius": 1}}
REGIONS = {
    "a box of unlike units": ({"on": {"x": [0, 1e-9], "y": [0, 1e5]}}, [[0, 0], [0, 1e5], [1e-9, 0], [1e-9, 1e5]], [90] * 4),
    "an L": (
        {"shapes": {"s": {"box": {"x": [0.5, 1], "y": [0.5, 1]}}}, "geometry": "domain - s"},
        [[0, 0], [0, 1], [0.5, 0.5], [0.5, 1], [1, 0], [1, 0.5]],
        [90, 90, 270, 90, 90, 90],
    ),
    "a triangle": (
        {"shapes": {"s": {"polygon": [[0, 0], [HALF, 0], [0, 0.5]]}}, "geometry": "s"},
        [[0, 0], [0, 0.5], [HALF, 0]],
        [90, 60, 30],
    ),
    "a segment of a disc": (
        {"on": {"x": [0.5, 1], "y": [-1, 1]}, "shapes": {"s": DISC}, "geometry": "domain & s"},
        [[0.5, -HALF], [0.5, HALF]],
        [60, 60],
    ),
    "a disc": ({"on": {"x": [-1, 1], "y": [-1, 1]}, "shapes": {"s": DISC}, "geometry": "s"}, np.zeros((0, 2)), []),
}  # fmt: skip


@pytest.mark.parametrize("name", REGIONS)
def test_corners_are_found_with_their_angles(make, name):
    keys, points, angles = REGIONS[name]
    region = make("lap(u) = 0", **keys).region
    ends = region_corners(region)
    extents = region.hi - region.lo
    order = np.lexsort((ends.points[0::2] / extents).round(6).T[::-1])
    assert ends.points[0::2][order] / extents == pytest.approx(np.array(points) / extents, abs=1e-8)
    directions = np.degrees(np.arctan2(ends.tangents[:, 1], ends.tangents[:, 0]))
    assert ((directions[1::2] - directions[0::2]) % 360)[order] == pytest.approx(angles, abs=1e-5)
    assert not region.is_in_material(ends.probes + 1e-8 * extents * ends.normals).any()
