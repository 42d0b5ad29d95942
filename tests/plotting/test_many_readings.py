from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import PathCollection

import rfpinn
from rfpinn.plotting.observations import Readings
from rfpinn.plotting.request import read_request
from rfpinn.plotting.showing import show

COUNT = 30_000


def test_thinning_keeps_the_outliers_and_covers_a_grid():
    points = np.indices((1000, 200)).reshape(2, -1).T
    values = np.zeros(len(points))
    values[[7, 11]] = -5, 9
    drawn = Readings(0, points, values).thinned(1000)
    assert len(drawn.values) <= 1000 and set(drawn.values) == {-5, 0, 9}
    assert len(set(drawn.points[:, 1])) > 150


@pytest.mark.parametrize(("on", "has_probes"), [("x", False), ("xy", False), ("xt", False), ("xt", True)])
def test_each_panel_draws_a_bounded_number_of_readings(make, on, has_probes):
    columns = dict(zip(on, np.random.default_rng(0).random((len(on), COUNT)), strict=True))
    if has_probes:
        columns["x"] = np.where(np.arange(COUNT) < 3, 0.25, 0.5)
    solution = rfpinn.solve(make("u = x", on=on), None, model=rfpinn.RandomFeatures(20))
    observed = make("u = k*x", on=on, unknowns={"k": 1}, observations={**columns, "u": columns["x"]})
    request = read_request(observed, solution._function, solution.result, None, None, None, None)
    figure = show(request, Path("fit.png"), None)
    counts = [
        [len(each.get_offsets()) for each in ax.collections if isinstance(each, PathCollection)]
        for ax in figure.axes
    ]
    assert 4000 < max(map(sum, counts)) <= 5000
    assert not has_probes or counts[-1][0] == 3
    assert figure.texts[-1].get_text() == "At most 5,000 of the 30,000 readings are drawn."
