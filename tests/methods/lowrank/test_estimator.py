"""The error estimator: the amplification against eigenvalues, its formula by hand, and its result against true errors."""

from dataclasses import replace

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.lowrank.collocation_system import CollocationSystem
from rfpinn.methods.lowrank.estimator import estimate_error, find_weakest_mode, shared_error
from rfpinn.methods.lowrank.initial_functions import function_with_given_sizes
from rfpinn.methods.lowrank.sampling import RoundSampler
from rfpinn.numerics.levenberg_marquardt import WARM_START_DAMPING
from tests.methods.lowrank.shared import context_of, plain_system, polynomial, request_with, values_at

POINTS = np.random.default_rng(0).random((4000, 2))


def weakest_mode(context, condition_scale=1.0):
    function = polynomial(context)
    rows = plain_system(context, function, count=1024).rows
    system = CollocationSystem(rows, [np.ones(1), np.full(1, condition_scale)], function, lambda: None)
    value_rows = replace(rows[0], operator=context.physics.identity)
    return find_weakest_mode(
        system, CollocationSystem([value_rows], [np.ones(1)], function, lambda: None), function
    )


@pytest.mark.parametrize("shift", [0, 5])
def test_the_amplification_is_the_inverse_of_the_lowest_eigenvalue(make, shift):
    context = context_of(make(f"-u_xx - {shift}*u = 1", "u = 0 on boundary", on="x"))
    mode = weakest_mode(
        context, condition_scale=1e-3
    )  # The small scale enforces the condition almost exactly.
    assert mode.amplification == pytest.approx(1 / (np.pi**2 - shift), rel=0.01)
    x = np.linspace(0, 1, 9)
    assert np.abs(values_at(mode.function, x[:, None])) == pytest.approx(2**0.5 * np.sin(np.pi * x), abs=0.01)


def test_a_pure_neumann_problem_leaves_the_constant_free(make):
    mode = weakest_mode(context_of(make("lap(u) = cos(pi*x)", "dn(u) = 0 on boundary")))
    assert mode.amplification > 1e6
    assert np.abs(values_at(mode.function, POINTS[:20])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("difference", "enriched_norms", "expected"),
    [
        (4.0, [0.0, 0.0], 0),  # An exact enriched function shares no error.
        (4.0, [3.0, 0.0], 10 * 0.6 * 3),
        (8.0, [0.0, 3.0], 8 / 4 * 3),  # A residual of norm 4 is gone, so the observed ratio is 8 / 4.
        (400.0, [0.0, 3.0], 10 * 3),
        (0.0, [0.0, 3.0], 10 * 0.6**6 * 3),
        (
            1.0,
            [30.0, 40.0],
            10 * (3 + 4),
        ),  # The enriched function is worse, so the base's residuals count in full.
    ],
)
def test_the_shared_error_by_hand(difference, enriched_norms, expected):
    error = shared_error(
        np.array([difference]), np.array([3.0, 4.0]), np.array(enriched_norms), np.array([10.0])
    )
    assert error == pytest.approx([expected])


def test_an_exact_enriched_function_gives_the_true_error_times_the_safety_factor(make):
    # The solution is 5 + 2 p_1(x) + 0.01 p_2(y), and the base function lacks its last term.
    exact = "5 + 2*sqrt(3)*(2*x - 1) + 0.01*sqrt(5)*(6*y^2 - 6*y + 1)"
    context = context_of(make("lap(u) = lap(g)", "u = g on boundary", define={"g": exact}))
    base = polynomial(context, [{}, {0: 1}], [5, 2])
    enriched = polynomial(context, [{}, {0: 1}, {1: 2}], [5, 2, 0.01])
    estimate, error_scales = estimate_error(
        plain_system(context, base, 1024), base, enriched, 1.0, context.scales
    )
    assert error_scales.sizes == pytest.approx([2], rel=1e-3)
    assert estimate == pytest.approx(1.5 * 0.01 / 2, rel=1e-3)


@pytest.mark.parametrize("condition", ["u = g", "dn(u) + u = dn(g) + g"])
@pytest.mark.parametrize(("degree", "enriched_degree"), [(3, 5), (6, 7), (6, 10), (5, 5)])
def test_the_estimate_covers_the_true_error_even_if_nothing_was_enriched(
    make, condition, degree, enriched_degree
):
    context = context_of(make("lap(u) = lap(g)", f"{condition} on boundary", define={"g": "exp(x)*sin(3*y)"}))
    rng = np.random.default_rng(degree)
    base, enriched = (
        function_with_given_sizes(context, rfpinn.SparsePolynomials(2, n)) for n in (degree, enriched_degree)
    )
    sampler = RoundSampler.for_function(context, request_with(), base, context.scales.sizes, rng)
    system = sampler.fitting_system(enriched.size, 1.0, rng)
    base, enriched = (system.fit(start, WARM_START_DAMPING, 5).iterate for start in (base, enriched))
    validation = sampler.validation_system(system, enriched.size, 1.0, rng)
    mode = find_weakest_mode(validation, sampler.value_system(validation), enriched)
    estimate, _ = estimate_error(validation, base, enriched, mode.amplification, context.scales)

    exact = np.exp(POINTS[:, 0]) * np.sin(3 * POINTS[:, 1])
    error = np.sqrt(np.mean((values_at(base, POINTS) - exact) ** 2)) / exact.std()
    assert error < estimate < (2.5 if enriched_degree > degree + 1 else 30) * error
