from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.special import roots_jacobi

from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.options import ElementOptions
from rfpinn.methods.elements.options.transient import TransientOptions
from rfpinn.methods.elements.transient import passes
from rfpinn.methods.elements.transient.element_stepper import as_function, as_time_slab
from rfpinn.methods.elements.transient.growth import unresolved_growth
from rfpinn.methods.elements.transient.initial_refinement import resolve_initial_values
from rfpinn.methods.elements.transient.local_error import estimate_local_error
from rfpinn.methods.elements.transient.marching import Marching
from rfpinn.methods.elements.transient.pace import Pace
from rfpinn.methods.elements.transient.time_direction import is_ill_posed
from rfpinn.methods.elements.transient.timeline import Timeline
from rfpinn.methods.elements.transient.tolerance import LocalTolerance
from rfpinn.methods.elements.transient.workspace import Workspace
from rfpinn.models.discrete_function import field_values
from rfpinn.models.piecewise import TransientFunction
from rfpinn.numerics.clock import Clock
from rfpinn.verify import causes
from rfpinn.verify.estimate import Moments
from rfpinn.verify.rounding_levels import LIKELY_ROUNDING_LEVEL
from tests.methods.shared import selected

SINE = ["u = sin(pi*x) at t = 0", "u = 0 on boundary"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def decaying_sine(x, t):
    return np.exp(-(np.pi**2) * t / 10) * np.sin(np.pi * x)


@pytest.fixture
def heat(make):
    """The solution of this problem is `decaying_sine`."""
    return make("u_t = u_xx/10", SINE, on="xt")


def prepared(problem, tol=1e-5, **options):
    """Return the context and the discretisation of a solve with these transient options."""
    selection = selected(problem, "elements", tol)
    options = ElementOptions(transient=TransientOptions(**options))
    return selection.context, replace(selection.first.discretisation, options=options)


def workspace_for(problem, stages, degree):
    context, discretisation = prepared(problem, min_stages=stages, max_stages=stages)
    mesh = discretisation.initial_mesh
    layout = Layout(mesh, np.full(mesh.lo.shape, degree))
    return Workspace(context, discretisation, LocalTolerance(context.scales, 1e-6), layout)


def take_step(stepper, state, time, length):
    weights = stepper.norm_weights(np.full((len(stepper.space.mesh), 1), 1e13))
    stepper.forget_jacobians()
    return stepper.step(state, time, length, np.zeros((stepper.stages, state.shape[1])), weights)


def rms_error(function, exact, start, end):
    """Return the root mean square error over 0 < x < 1 and the times from `start` to `end`, by Gauss quadrature."""
    fractions = (NODES + 1) / 2
    x, t = (grid.ravel() for grid in np.meshgrid(fractions, start + (end - start) * fractions))
    errors = field_values(function, np.column_stack([x, t]), 1)[0] - exact(x, t)
    return np.sqrt(np.outer(WEIGHTS, WEIGHTS).ravel() @ errors**2 / 4)


def errors_of_equal_steps(workspace, exact, span, count):
    """Return the error of the base solution at the end of the span, and over all of it."""
    base = workspace.pair.base
    times = np.linspace(0, span, count + 1)
    state = workspace.level.states.base
    modes = []
    for time in times[:-1]:
        step = take_step(base, state, time, span / count)
        state = step.end_state
        modes.append(step.modes)
    scales = base.galerkin.scales
    function = TransientFunction(
        (as_time_slab(base.galerkin, times, modes),), scales.offsets, scales.unknowns
    )
    at_end = rms_error(as_function(base.galerkin, state[0]), exact, span, span)
    by_step = [rms_error(function, exact, start, end) for start, end in zip(times, times[1:], strict=False)]
    return np.array([at_end, np.sqrt(np.mean(np.square(by_step)))])


def observed_orders(workspace, exact, count):
    coarse = errors_of_equal_steps(workspace, exact, 1.0, count)
    fine = errors_of_equal_steps(workspace, exact, 1.0, 2 * count)
    return np.log2(coarse / fine)


@pytest.mark.parametrize("stages", [2, 3, 4])
def test_the_order_is_2s_less_1_at_the_ends_of_steps_and_s_plus_1_between_them(heat, stages):
    orders = observed_orders(workspace_for(heat, stages, degree=16), decaying_sine, count=3)
    assert orders == pytest.approx([2 * stages - 1, stages + 1], abs=0.15)


@pytest.mark.parametrize("stages", [2, 3])
def test_a_wave_equation_has_the_same_orders(make, stages):
    problem = make("u_tt = u_xx/9", [*SINE, "u_t = 0 at t = 0"], on="xt")

    def exact(x, t):
        return np.cos(np.pi * t / 3) * np.sin(np.pi * x)

    orders = observed_orders(workspace_for(problem, stages, degree=16), exact, count=8)
    assert orders == pytest.approx([2 * stages - 1, stages + 1], abs=0.2)


@pytest.mark.parametrize("stages", [2, 3])
def test_a_nonlinear_equation_has_the_same_orders(make, stages):
    problem = make("u_t = u_xx + u*(1 - u)", ["u = 0.2 at t = 0", "u_x = 0 on boundary"], on="xt")

    def exact(x, t):
        return 1 / (1 + 4 * np.exp(-t))

    orders = observed_orders(workspace_for(problem, stages, degree=4), exact, count=6)
    assert orders == pytest.approx([2 * stages - 1, stages + 1], abs=0.2)


def estimated_and_true_local_error(workspace, length):
    """Return the estimate for the first step of the heat problem, and the base step's true error in the same norm."""
    enriched_step = take_step(workspace.pair.enriched, workspace.level.states.enriched, 0.0, length)
    estimate = estimate_local_error(workspace, enriched_step)
    _, true_error = errors_of_equal_steps(workspace, decaying_sine, length, 1)
    return estimate, true_error / (workspace.tolerance.scales.sizes * estimate.magnitudes)[0]


def collocation_error_per_last_mode(stages):
    """Return the limit, for short steps, of the collocation error over the first mode that it lacks.

    For y = t^(s+1) the derivative of the error is s + 1 times the monic polynomial that vanishes at the Radau nodes.
    The last mode of y is the monic Legendre polynomial of degree s + 1.
    """
    radau_nodes = np.append(roots_jacobi(stages - 1, 1, 0)[0], 1)
    error = (stages + 1) * Polynomial.fromroots(radau_nodes).integ(lbnd=-1)
    last_mode = Polynomial.fromroots(roots_jacobi(stages + 1, 0, 0)[0])
    return np.sqrt(WEIGHTS @ error(NODES) ** 2 / (WEIGHTS @ last_mode(NODES) ** 2))


@pytest.mark.parametrize("stages", [2, 3, 5])
@pytest.mark.parametrize("length", [0.1, 0.3])
def test_the_true_local_error_in_time_is_a_known_multiple_of_its_estimate(heat, stages, length):
    estimate, true_error = estimated_and_true_local_error(workspace_for(heat, stages, degree=16), length)
    assert estimate.in_space < true_error / 10
    expected = collocation_error_per_last_mode(stages)
    assert true_error / estimate.in_time == pytest.approx(expected, rel=length / 2)


@pytest.mark.parametrize("degree", [4, 6, 8])
def test_the_local_error_in_space_is_estimated_within_a_factor_of_two(heat, degree):
    estimate, true_error = estimated_and_true_local_error(workspace_for(heat, 7, degree), 0.1)
    assert estimate.in_time < true_error / 10
    assert 0.5 < true_error / estimate.in_space < 2


def outcomes_of_solve(context, discretisation):
    state = Marching.first(context, discretisation, context.scales)
    outcomes = []
    while not outcomes or outcomes[-1].candidate is None:
        state, outcome = state.step(context, discretisation)
        assert outcome.stop is None
        outcomes.append(outcome)
    return outcomes


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_the_estimate_of_a_pass_is_a_little_above_its_true_error(heat, tol):
    candidate = outcomes_of_solve(*prepared(heat, tol))[-1].candidate
    root_mean_square = np.sqrt((1 - np.exp(-(np.pi**2) / 5)) * 2.5) / np.pi
    mean = (1 - np.exp(-(np.pi**2) / 10)) * 20 / np.pi**3
    true_error = rms_error(candidate.function, decaying_sine, 0, 1) / np.sqrt(root_mean_square**2 - mean**2)
    assert true_error < candidate.estimate < min(2 * true_error, tol)


def test_the_options_set_the_first_step_and_the_length_of_a_stretch(heat):
    outcomes = outcomes_of_solve(*prepared(heat, 1e-3, first_step=0.01, attempts_per_stretch=1))
    assert outcomes[0].label.startswith("t = 0.01, ")
    assert len(outcomes) >= outcomes[-1].candidate.settings["windows"] > 1


def test_the_mesh_is_refined_for_the_initial_values_before_any_step(make):
    problem = make("u_t = -u_x", ["u = exp(-900*(x - 0.4)^2) at t = 0", "periodic in x"], on="xt")
    workspace = workspace_for(problem, stages=3, degree=6)

    def relative_error():
        function = as_function(workspace.pair.base.galerkin, workspace.level.states.base[0])
        error = rms_error(function, lambda x, t: np.exp(-900 * (x - 0.4) ** 2), 0, 0)
        return error / workspace.tolerance.scales.sizes[0]

    assert relative_error() > 1e-2
    assert resolve_initial_values(workspace) is None
    assert relative_error() < 2 * workspace.tolerance.target


@pytest.mark.parametrize(
    ("equation", "length", "rate"),
    [
        ("u_t = u_xx + 200*u", 0.5, 200 - np.pi**2),
        ("u_t = u_xx + 200*u", 0.001, 0),  # The step resolves the growth.
        ("u_t = 100*u_xx + 200*u", 0.5, 0),  # Diffusion holds back what would grow at a point.
        ("u_t = u_xx - 200*u", 0.5, 0),
    ],
)
def test_growth_is_reported_only_if_it_is_real_and_unresolved(make, equation, length, rate):
    workspace = workspace_for(make(equation, SINE, on="xt"), stages=3, degree=10)
    base = workspace.pair.base
    mode = unresolved_growth(base, take_step(base, workspace.level.states.base, 0.0, length), span=1.0)
    assert (0 if mode is None else mode.rate) == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize(
    ("equation", "conditions", "expected"),
    [
        ("u_t = u_xx", [], False),
        ("u_t = -u_xx", [], True),
        ("u_tt = u_xx", ["u_t = 0 at t = 0"], False),
        ("u_t = -u_xxxx - u_xx", ["u_x = 0 on boundary"], False),
        ("u_t = u_xxxx", ["u_x = 0 on boundary"], True),
    ],
)
def test_the_sign_of_the_highest_derivative_decides_well_posedness(make, equation, conditions, expected):
    workspace = workspace_for(make(equation, SINE + conditions, on="xt"), stages=2, degree=6)
    assert is_ill_posed(workspace.pair.base.galerkin, workspace.level.states.base, 0.0) is expected


def test_the_timeline_breaks_at_switches_and_pulses(make):
    context, _ = prepared(make("u_t = where(t < 0.25, 1, 0)", "u = 0 at t = 0", on="t"))
    timeline = Timeline(context.physics.structure, pulse_times=[0.5])
    intervals = [timeline.interval_at(time) for time in (0.0, 0.25, 0.3, 1.0)]
    assert intervals == [(0, 0.25), (0.25, 0.5), (0.25, 0.5), (0.5, 1)]
    # The first step after a breakpoint may spend a quarter of the budget, whatever its length.
    for length in (1e-8, 1e-2):
        assert (timeline.target_factor(0.25, length, 2.0) ** 2 - 1) * length == pytest.approx(0.5)


def test_a_steady_pace_that_is_far_too_slow_is_hopeless_but_a_rising_one_is_not(heat):
    options = TransientOptions()

    def pace_of(times):
        pace = Pace()
        for seconds, time in enumerate(times):
            pace = pace.with_sample(seconds, time, options)
        return pace

    steady = pace_of(1e-4 * np.arange(21))
    assert steady.forecast(heat.region) == pytest.approx((2e-3, 9980))
    assert steady.hopeless_verdict(heat.region, Clock(100), options) is not None
    assert steady.hopeless_verdict(heat.region, Clock(1000), options) is None
    assert pace_of(1e-12 * 2.0 ** np.arange(21)).hopeless_verdict(heat.region, Clock(100), options) is None


@pytest.mark.parametrize(
    ("error", "fraction_done", "ratio"),
    [(4e-3, 1.0, 0.1), (0.1, 1.0, 4e-3), (0.1, 0.8, 4e-4 / 1e-4**-0.25), (0.1, 0.1, 3e-5)],
)
def test_the_next_target_falls_in_proportion_to_the_error_over_the_whole_span(
    heat, error, fraction_done, ratio
):
    context, _ = prepared(heat)
    sizes = context.scales.sizes
    result = passes.PassResult(
        tolerance=LocalTolerance(context.scales, 1e-4),
        moments=Moments(1.0, 0 * sizes, sizes**2, (error * sizes) ** 2),
        fraction_done=fraction_done,
        is_complete=fraction_done == 1,
        output_error=0.0,
        is_perturbed=False,
    )
    assert passes.next_tolerance(result, 1e-3, False, TransientOptions()).target == pytest.approx(
        1e-4 * ratio
    )


@pytest.mark.parametrize(
    ("estimate", "earlier", "target", "verdict"),
    [
        (1e-4, (1e-2, 1e-3), 1e-6, None),
        (5.0, (6.0, 5.0), 1e-6, None),
        (1e-4, (1.5e-4, 1.2e-4), 1e-6, causes.STALLED),
        (1e-4, (1.5e-4, 1.2e-4), 1e-9, causes.ERROR_GROWTH),
        (1e-12, (), 2e-14, causes.PRECISION_LIMIT),
        (0.9 * LIKELY_ROUNDING_LEVEL, (), 2e-14, causes.PRECISION_LIMIT),
        (1.1 * LIKELY_ROUNDING_LEVEL, (), 2e-14, causes.ERROR_GROWTH),
    ],
)
def test_passes_end_once_the_error_no_longer_falls(estimate, earlier, target, verdict):
    assert passes.final_verdict(estimate, earlier, target, TransientOptions()) is verdict
