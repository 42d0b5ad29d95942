import pickle

import matplotlib.pyplot as plt
import pytest

import rfpinn
from rfpinn.plotting import canvas


@pytest.mark.parametrize(
    ("backend", "stays"), [("module://matplotlib_inline.backend_inline", 0), ("widget", 1)]
)
def test_a_figure_that_a_cell_has_shown_is_not_left_for_pyplot_to_show(make, monkeypatch, backend, stays):
    monkeypatch.setattr(canvas, "get_backend", lambda: backend)
    solution = rfpinn.solve(make("u_xx = 0", "u = x on boundary", on="x"), 1e-6)
    for draw in (solution.plot, solution.plot_diagnostics, lambda: solution.plot(ax=plt.subplots()[1])):
        plt.close("all")
        figure = draw()
        assert len(plt.get_fignums()) == 1
        assert figure._repr_mimebundle_(include=None, exclude=None) == {}
        assert len(plt.get_fignums()) == stays
    plt.close("all")


def test_a_figure_can_still_be_pickled():
    figure = canvas.blank_figure(2, 1, managed=True)
    assert pickle.loads(pickle.dumps(figure)).get_figwidth() == 2
    plt.close("all")
