from itertools import combinations

import numpy as np
import pytest

from rfpinn.plotting.canvas import wrapped_subplots
from rfpinn.plotting.layout import draw_page
from rfpinn.plotting.panels import Panel


@pytest.mark.parametrize("seed", range(3))
def test_plots_keep_their_shapes_and_stay_apart_on_the_page(seed):
    rng = np.random.default_rng(seed)
    groups = [
        [Panel("", [], aspect_ratio=10 ** rng.uniform(-1, 1)) for _ in range(size)] for size in (1, 4, 2)
    ]
    figure = draw_page(groups, [("heading", "k")], managed=False)
    boxes = [ax.get_position() for ax in figure.axes]
    sizes = np.array([box.size * figure.get_size_inches() for box in boxes])
    assert sizes[:, 0] / sizes[:, 1] == pytest.approx(
        [panel.aspect_ratio for group in groups for panel in group]
    )
    assert all(box.min.min() > 0 and box.max.max() < 1 for box in boxes)
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_a_group_moves_to_the_next_row_whole():
    groups = [[Panel("", [], aspect_ratio=1) for _ in range(size)] for size in (2, 3)]
    heights = [ax.get_position().y0 for ax in draw_page(groups, [], managed=False).axes]
    assert heights[0] == heights[1] > heights[2] == heights[3] == heights[4]


def test_the_unused_end_of_a_grid_is_blank():
    figure, subplots = wrapped_subplots(4)
    assert [ax.axison for ax in figure.axes] == [True] * 4 + [False] * 2
    assert subplots == figure.axes[:4]
