import numpy as np
import pytest

from rfpinn.geometry.cut_grid import cut_grid
from rfpinn.plotting.colours import ColourScale
from rfpinn.plotting.panels import tick_formatter
from rfpinn.plotting.views import View


def fitted(function, x=None, **options):
    """Fit a scale to a function of x on the unit square."""
    lines = [np.linspace(0, 1, 201) if x is None else x, np.array([0.0, 1.0])]
    grid = cut_grid(lines, lambda points: np.ones(len(points), dtype=bool))
    view = View(None, (0, 1), grid.points, grid.points, title_axes=(), triangles=grid.all_simplices)
    return ColourScale.fit([(view, function(grid.points[:, 0]))], **options)


@pytest.mark.parametrize(
    ("function", "colormap", "limits"),
    [
        (lambda x: x - 0.25, "RdBu_r", [-0.75, 0.75]),
        (lambda x: x - 0.01, "viridis", [-0.01, 0.99]),
        (lambda x: 0 * x + 200, "viridis", [198, 202]),
        (lambda x: 0 * x, "viridis", [-0.01, 0.01]),
        (lambda x: np.where(x > 0.5, np.nan, x), "viridis", [0, 0.5]),
        (lambda x: np.nan * x, "viridis", [0, 1]),
    ],
)
def test_the_scale_covers_the_finite_data(function, colormap, limits):
    scale = fitted(function)
    assert (scale.colormap, scale.extend) == (colormap, "neither")
    assert scale.levels[[0, -1]] == pytest.approx(limits, abs=1e-7)


def test_zero_lies_in_the_middle_of_a_band():
    levels = fitted(lambda x: x, force_diverging=True).levels
    assert levels[levels < 0].max() == pytest.approx(-levels[levels > 0].min())


@pytest.mark.parametrize(("sign", "extend"), [(1, "max"), (-1, "min")])
def test_a_spike_is_judged_by_its_area_and_not_by_its_number_of_points(sign, extend):
    x = np.append(np.linspace(0, 1e-3, 500), np.linspace(5e-3, 1, 200))
    scale = fitted(lambda x: sign * np.where(x < 2e-3, 1e3, x), x)
    # The bulk fills about [0, 1], and the scale reaches half of that width beyond it.
    assert np.abs(scale.levels).max() == pytest.approx(1.5, rel=0.03)
    assert scale.extend == extend


def test_tick_labels_differ_however_narrow_the_axis():
    rng = np.random.default_rng(0)
    for _ in range(50):
        start = rng.normal() * 10.0 ** rng.integers(-8, 8)
        ticks = start + abs(start) * 10.0 ** rng.integers(-9, 2) * np.arange(5)
        labels = tick_formatter(ticks[[0, -1]]).format_ticks(list(ticks))
        read_back = [float(label.replace("\N{MINUS SIGN}", "-")) for label in labels]
        assert read_back == pytest.approx(ticks, rel=0, abs=0.01 * np.ptp(ticks))
