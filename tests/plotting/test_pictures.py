from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.contour import ContourSet
from matplotlib.quiver import Quiver
from PIL import Image

import rfpinn


@pytest.fixture(scope="module")
def channel(make):
    keys = {"shapes": {"hole": {"ball": {"center": [0.5, 0.25], "radius": 0.1}}}, "geometry": "domain - hole"}
    wide = {"x": [-1, 1], "y": [0, 0.5]}
    return rfpinn.solve(make("lap(u) = 0", "u = x*y on boundary", on=wide, exact="x*y", **keys), 1e-8)


@pytest.fixture(scope="module")
def rod(make):
    return rfpinn.solve(
        make("u_t = u_xx/pi^2", ["u = 0 on boundary", "u = sin(pi*x) on t = 0"], on="xt"), 1e-6
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def titles(figure):
    return [plot.get_title() for plot in figure.axes]


def drawn(plot, kind):
    return [collection for collection in plot.collections if isinstance(collection, kind)]


def test_a_map_is_true_to_scale_with_a_round_hole(channel):
    figure = channel.plot()
    (plot,) = figure.axes
    width, height = plot.get_position().size * figure.get_size_inches()
    rim = np.vstack(drawn(plot, LineCollection)[0].get_segments())
    radii = np.hypot(*(rim - [0.5, 0.25]).T)
    assert width / height == pytest.approx(4)
    assert (radii < 0.2).sum() > 50 and radii[radii < 0.2] == pytest.approx(0.1, rel=5e-3)
    assert "converged: estimated error" in figure.texts[-1].get_text()


@pytest.mark.parametrize(
    ("formula", "colours", "ends"), [("u + 0.2", "RdBu_r", [-0.7, 0.7]), ("u + 1", "viridis", [0.5, 1.5])]
)
def test_signed_data_diverge_from_zero(channel, formula, colours, ends):
    (bands,) = drawn(channel.plot(formula=formula).axes[0], ContourSet)
    assert bands.cmap.name == colours and bands.levels[[0, -1]] == pytest.approx(ends, abs=1e-6)


def test_a_line_has_the_solutions_values_and_a_gap_at_the_hole(channel):
    distance, values = channel.plot(formula="u_y", line=([0.2, 0.1], [0.8, 0.4])).axes[0].lines[0].get_data()
    x, in_hole = 0.2 + distance * 2 / 5**0.5, np.abs(distance - distance[-1] / 2) < 0.1
    assert np.isnan(values).tolist() == in_hole.tolist()
    assert values[~in_hole] == pytest.approx(x[~in_hole], abs=1e-6)


def test_slices_and_instants_go_into_the_users_axes(channel, rod):
    figure, (left, right) = plt.subplots(1, 2)
    assert channel.plot(at={"x": -0.5}, ax=left) is figure is rod.plot(time=0.5, ax=right)
    (y, across), (x, along) = left.lines[0].get_data(), right.lines[0].get_data()
    assert across == pytest.approx(-0.5 * y, abs=1e-7)
    assert along == pytest.approx(np.exp(-0.5) * np.sin(np.pi * x), abs=1e-5)
    assert titles(figure) == ["u at x = -0.5", "u at t = 0.5"]


@pytest.mark.parametrize(
    ("on", "wanted"),
    [
        ("t", {"u", "v"}),
        ("xyt", {"v at t = 0", "v at t = 1"}),
        ("xyz", {"v at x = 0.5", "v at y = 0.5", "v at z = 0.5"}),
    ],
)
def test_every_field_is_drawn_with_its_slice_labelled(make, on, wanted):
    solution = rfpinn.solve(
        make([f"u = {on[0]}", "v = 2*u"], on=on, fields="u v"), None, model=rfpinn.RandomFeatures(30)
    )
    assert wanted <= set(titles(solution.plot()))


def test_a_flow_gets_streamlines_and_a_solid_arrows(root):
    flow, solid = (
        rfpinn.solve(rfpinn.Problem.from_file(root / name), 1e-2).plot().axes[0]
        for name in ("examples/kovasznay_flow.yaml", "benchmarks/files/cantilever_2d.yaml")
    )
    assert flow.get_title() == "|(u, v)|" and flow.patches and not drawn(flow, Quiver)
    assert drawn(solid, Quiver)


def test_an_inverse_problem_shows_the_readings_the_fit_and_the_value(make):
    x = np.linspace(0.1, 0.9, 5)
    problem = make(
        "u_xx = k", "u = x on boundary", on="x", unknowns={"k": 1}, observations={"x": x, "u": x**2}
    )
    figure = rfpinn.solve(problem, 1e-6).plot()
    assert drawn(figure.axes[0], PathCollection)[0].get_offsets().data == pytest.approx(
        np.column_stack([x, x**2])
    )
    assert any(text.get_text().startswith(("k = 2", "k = 1.99999")) for text in figure.texts)


def test_each_mode_has_a_panel(make):
    problem = make(
        "-u_xx = m*u", "u = 0 on boundary", on={"x": [0, "pi"]}, eigenvalues={"name": "m", "count": 3}
    )
    assert titles(rfpinn.solve(problem, 1e-8).plot()) == ["u for m = 1", "u for m = 4", "u for m = 9"]


def test_diagnostics_put_the_error_on_the_scale_of_tol(make):
    problem = make("-u_xx = 100*sin(10*x)", "u = sin(10*x) on boundary", on="x", exact="sin(10*x)")
    solution = rfpinn.solve(problem, 1e-3)
    estimated, true = solution.plot_diagnostics().axes
    assert [estimated.get_title(), true.get_title()] == ["estimated error of u", "true error of u"]
    assert estimated.lines[1].get_ydata()[0] == 1e-3
    assert np.sqrt(np.mean(true.lines[0].get_ydata() ** 2)) == pytest.approx(
        solution.result.rel_l2_centered, rel=0.3
    )
    solution.save("saved")
    assert titles(rfpinn.load("saved").plot_diagnostics()) == ["true error of u", "scaled residual"]


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_command_writes_each_format(cli, channel, suffix, start):
    channel.save("saved")
    assert (
        cli("plot", "saved", "--expr", "-u_x", "--line", "-1,0:1,0.1", "--out", f"new/a.{suffix}").code == 0
    )
    assert Path(f"new/a.{suffix}").read_bytes().startswith(start)


def test_an_animation_has_a_frame_for_each_instant_on_one_scale(rod):
    last = rod.plot("rod.gif", time=[0, 0.5, 1])
    with Image.open("rod.gif") as animation:
        assert animation.n_frames == 3
    assert titles(last) == ["u at t = 1"] and last.axes[0].get_ylim()[1] >= 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--at z=1", "'z' is not a coordinate"),
        ("--at x=2", "outside its range"),
        ("--at x=0 --at y=0", "nothing to draw"),
        ("--time 1", "has no t"),
        ("--line 0,0:1", "two different points"),
        ("--out a.gif", "runs through time"),
        ("--out a.bmp", ".svg"),
    ],
)
def test_a_bad_request_is_named(cli, channel, arguments, message):
    channel.save("saved")
    done = cli("plot", "saved", "--out", "a.png", *arguments.split())
    assert done.code == 2 and message in done.err and not list(Path().glob("a.*"))
