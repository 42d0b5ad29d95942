import numpy as np
import pytest
from matplotlib.contour import ContourSet

import rfpinn
from rfpinn.plotting.error_colours import error_colours


@pytest.mark.parametrize("exact", ["10*x", "3", "0"])
def test_the_true_error_has_the_scale_of_the_reported_one(make, exact):
    solution = rfpinn.solve(make("u_xx = 0", "u = x on boundary", on="x", exact=exact), 1e-6)
    errors = solution.plot_diagnostics("errors.png").axes[1].lines[0].get_ydata()
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(solution.result.rel_l2_centered, rel=0.05)


@pytest.mark.parametrize(
    ("size", "colormap"), [(1e-11, "Purples_r"), (1e-7, "Purples_r"), (1e-5, "PuOr_r"), (10, "Oranges")]
)
def test_errors_of_any_size_fill_several_bands(size, colormap):
    exponents = np.log10(size * np.linspace(1e-3, 1, 500))
    colours = error_colours(exponents, tol=1e-5)
    assert colours.colormap == colormap
    assert len(set(np.digitize(exponents, colours.levels))) >= 6
    assert ("tol" in colours.ticks.values()) == (colormap == "PuOr_r")


@pytest.mark.parametrize("exponents", [[], [-300.0] * 9, [0.3] * 9])
def test_missing_zero_and_constant_errors_have_a_scale(exponents):
    colours = error_colours(np.array(exponents), tol=1e-5)
    assert (np.diff(colours.levels) > 0).all()
    assert len(set(colours.ticks.values())) == len(colours.ticks) > 1


def test_a_map_far_above_tol_covers_its_errors(make):
    solution = rfpinn.solve(make("lap(u) = 0", "u = x on boundary", exact="2*x"), 1e-6)
    true = solution.plot_diagnostics("errors.png").axes[1]
    (bands,) = [each for each in true.collections if isinstance(each, ContourSet)]
    assert 10 ** bands.levels[-1] == pytest.approx(3**0.5, rel=0.05)  # This is max|x - 2x| / std(2x).
