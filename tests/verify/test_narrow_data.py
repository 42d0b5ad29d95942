"""The search finds features that were planted in a formula, and charges about the error that they cause."""

import numpy as np
import pytest

from rfpinn.models.discrete_function import Constant
from rfpinn.numerics.quadrature import gauss_rule
from rfpinn.physics.guess import InitialGuess
from rfpinn.physics.narrow.bumps import BumpFinder
from rfpinn.physics.narrow.grid_bumps import find_bumps
from rfpinn.physics.narrow.missed_loads import missed_load_errors
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.narrow.survey import survey_narrow_data
from rfpinn.physics.operator import Physics

ZERO = Constant(np.zeros(1), np.zeros(0))


@pytest.fixture
def poisson(make):
    def build(source, on="x", **keys):
        return Physics(make(f"-lap(u) = {source}", "u = 0 on boundary", on=on, **keys))

    return build


def interval_grid(edges, points):
    edges = np.array(edges, dtype=float)[:, None]
    return SampleGrid(edges[:-1], edges[1:], np.full((len(edges) - 1, 1), points))


def width_of_cell_at(cells, point):
    holds = ((cells.lo <= point) & (point <= cells.hi)).all(axis=1)
    return (cells.hi - cells.lo)[holds].max()


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_spike_gets_a_cell_of_its_own_width(poisson, seed):
    rng = np.random.default_rng(seed)
    axes = "xyz"[: 1 + seed % 3]
    centre = rng.uniform(0.1, 0.9, len(axes))
    width = 10 ** rng.uniform(-8, -3)
    squared_distance = " + ".join(f"({axis} - {at})^2" for axis, at in zip(axes, centre, strict=True))
    physics = poisson(f"1 + exp(-({squared_distance})/{width}^2)", on=axes)

    (spike,) = survey_narrow_data(physics, ends_at_breaks=False).narrow_data
    assert width / 8 < width_of_cell_at(spike.cells, centre) < 4 * width
    points, _ = spike.extreme_points(physics, spike.cells)
    assert np.linalg.norm(points - centre, axis=1).min() < width


@pytest.mark.parametrize(
    "source",
    ["1 + x^3*y", "sin(200*x)*cos(y)", "exp(x + y)", "exp(-(x - 0.5)^2)", "1/(2 + x)", "tanh(x - y)"],
)
def test_smooth_data_have_nothing_narrow(poisson, source):
    result = survey_narrow_data(poisson(source, on="xy"), ends_at_breaks=False)
    assert (result.narrow_data, result.warnings, result.singular_coordinates) == ([], [], [[], []])


def test_a_front_at_the_exact_centre_is_found(poisson):
    (front,) = survey_narrow_data(poisson("tanh((x - 0.5)/1e-6)"), ends_at_breaks=False).narrow_data
    assert 1e-7 < width_of_cell_at(front.cells, 0.5) < 4e-6


def test_a_spike_in_a_condition_is_found_on_its_side(make):
    physics = Physics(make("lap(u) = 0", ["u = exp(-(x - 0.3)^2/1e-10) at y = 1", "u = 0 on rest"]))
    (spike,) = survey_narrow_data(physics, ends_at_breaks=False).narrow_data
    assert spike.operator is physics.conditions[0]
    assert width_of_cell_at(spike.cells, [0.3, 1.0]) < 4e-5


def test_a_pole_is_located_to_rounding(poisson):
    assert survey_narrow_data(poisson("abs(x - 0.3)^-0.25"), ends_at_breaks=False).singular_coordinates[
        0
    ] == pytest.approx([0.3], abs=1e-12)


def test_a_switch_is_left_out_only_if_elements_end_at_it(poisson):
    physics = poisson("where(x < 0.3, 1, 0)")
    assert survey_narrow_data(physics, ends_at_breaks=False).singular_coordinates[0] == pytest.approx(
        [0.3], abs=1e-12
    )
    assert survey_narrow_data(physics, ends_at_breaks=True).narrow_data == []


def test_time_steps_are_told_of_a_pulse_in_a_point_source(make):
    equation = "u_t = u_xx + exp(-(t - 0.7)^2/1e-10)*delta(x - 0.5)"
    physics = Physics(make(equation, ["u = 0 on boundary", "u = 0 at t = 0"], on="xt"))
    offsets = np.array(survey_narrow_data(physics, ends_at_breaks=False).pulse_times) - 0.7
    assert offsets[offsets < 0].max() > -2e-5
    assert offsets[offsets > 0].min() < 2e-5


def test_too_many_spikes_to_follow_are_warned_of(poisson):
    (warning,) = survey_narrow_data(poisson("exp(-1e8*sin(10000*x)^2)"), ends_at_breaks=False).warnings
    assert "could not all be found" in warning


@pytest.mark.parametrize(("centre", "width"), [(0.31, 1e-4), (0.31, 1e-7), (0.47, 1e-5), (0.003, 1e-6)])
def test_a_missed_source_is_charged_about_the_error_that_it_causes(poisson, centre, width):
    physics = poisson(f"exp(-(x - {centre})^2/{width}^2)")
    # The true solution is a tent, of height load * c (1 - c). Its root mean square is that over sqrt(3).
    true_error = np.sqrt(np.pi) * width * centre * (1 - centre) / np.sqrt(3)
    grid = interval_grid([0, 0.6, 1], points=6)
    errors = missed_load_errors(
        physics, survey_narrow_data(physics, ends_at_breaks=False).narrow_data, ZERO, np.ones(1), grid
    )
    assert true_error / 2 < errors[0, 0] < 4 * true_error
    assert errors[1, 0] == 0


def test_a_source_that_the_points_resolve_is_not_charged(poisson):
    physics = poisson("exp(-(x - 0.31)^2/1e-4^2)")
    grid = interval_grid([0, *np.linspace(0.309, 0.311, 21), 1], points=8)
    assert (
        missed_load_errors(
            physics, survey_narrow_data(physics, ends_at_breaks=False).narrow_data, ZERO, np.ones(1), grid
        ).sum()
        < 1e-20
    )


def test_the_error_is_charged_to_the_axis_across_the_feature(poisson):
    physics = poisson("exp(-(y - 0.31)^2/1e-10)", on="xy")
    grid = SampleGrid(np.zeros((1, 2)), np.ones((1, 2)), np.full((1, 2), 6))
    ((along, across),) = missed_load_errors(
        physics, survey_narrow_data(physics, ends_at_breaks=False).narrow_data, ZERO, np.ones(1), grid
    )
    assert along == 0 < across


@pytest.mark.parametrize("at_gauss_point", [False, True])
def test_a_bump_is_found_where_the_solution_passes_through_it(poisson, at_gauss_point):
    """A bump that a single point sees is still not resolved."""
    location = gauss_rule(8).nodes[3] if at_gauss_point else 0.31
    physics = poisson(f"exp(-(u - {2 * location})^2/1e-10)", guess={"u": "2*x"})
    finder = BumpFinder(physics.equations)
    line = InitialGuess(physics, ZERO)
    assert finder.meets_bump(line, np.linspace(0, 1, 5)[:, None])
    (bump,) = find_bumps(physics, [finder], line, interval_grid([0, 1], points=8))
    assert (bump.cells.lo + bump.cells.hi) / 2 == pytest.approx(location, abs=1e-5)


@pytest.mark.parametrize("source", ["exp(-(u - 3)^2/1e-10)", "exp(u)", "1/(1 + u^2)"])
def test_there_is_no_bump_beyond_the_solutions_range_or_in_a_smooth_function(poisson, source):
    physics = poisson(source, guess={"u": "2*x"})
    finder = BumpFinder(physics.equations)
    line = InitialGuess(physics, ZERO)
    assert not finder.meets_bump(line, np.linspace(0, 1, 5)[:, None])
    assert find_bumps(physics, [finder], line, interval_grid([0, 1], points=8)) == []
