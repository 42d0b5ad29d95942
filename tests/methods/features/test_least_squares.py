"""The weighted rows, their Jacobian, and the Gauss-Newton step with its ridge."""

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.features.fitting import Knowledge
from rfpinn.methods.features.least_squares import FactorisedJacobian
from rfpinn.models.model import Spectrum
from tests.methods.features.fits import context_of, fitter_of, set_up
from tests.methods.shared import assert_is_derivative, coupled_problem

RNG = np.random.default_rng


def dense(jacobian):
    columns = np.eye(jacobian.fit.system.column_count)
    return np.column_stack([jacobian.linearisation.apply_jacobian(column) for column in columns])


def test_features_have_the_jacobian_of_their_residual_and_solve_with_it(make):
    context = context_of(coupled_problem(make, unknowns={"k": 2}))
    basis = rfpinn.RandomFeatures(sigma=8.0).draw(context.problem.region, 20, Spectrum(np.ones(2)), RNG(0))
    rows = context.sampler.rows(rfpinn.Points(80, 40, 1), RNG(0))
    fit = fitter_of(context).set_up(basis, rows, Knowledge(context.scales))
    coefficients = 0.05 * RNG(1).standard_normal(40)
    change = RNG(2).standard_normal(40)
    jacobian = FactorisedJacobian(fit, fit.system.expansion(coefficients, np.array([2.0])))
    linearisation = jacobian.linearisation

    def residual(step):
        return linearisation.residual_of(
            fit.system.expansion(coefficients + step * change, np.array([2 + step]))
        )

    assert_is_derivative(
        residual, linearisation.apply_jacobian(change) + linearisation.unknowns_jacobian()[:, 0]
    )
    matrix = dense(jacobian)
    assert linearisation.function_part == pytest.approx(matrix @ coefficients, abs=1e-12)
    solved = jacobian.qr.solve(linearisation.residual[:, None], np.zeros((40, 1)), 0.0)[:, 0]
    assert solved == pytest.approx(np.linalg.lstsq(matrix, linearisation.residual)[0], rel=1e-5, abs=1e-6)


def test_one_step_from_anywhere_minimises_the_penalised_objective_of_a_linear_problem(make):
    fit = set_up(context_of(make("-u_xx + u = exp(x)", "u = x on boundary", on="x")), 12)
    ridge = 0.05
    no_unknowns = np.zeros(0)
    at_zero = FactorisedJacobian(fit, fit.system.expansion(np.zeros(12), no_unknowns))
    matrix = dense(at_zero)
    minimiser = np.linalg.solve(
        matrix.T @ matrix + ridge**2 * np.eye(12), -matrix.T @ at_zero.linearisation.residual
    )

    start = RNG(3).standard_normal(12)
    jacobian = FactorisedJacobian(fit, fit.system.expansion(start, no_unknowns))
    change, _ = jacobian.step(jacobian.linearisation.residual, start, no_unknowns, ridge)
    assert start + change == pytest.approx(minimiser, abs=1e-10)


def test_the_weights_follow_their_formula(make):
    context = context_of(make("7*u_xx = 1", "u = 0 on boundary", on="x"))
    system = set_up(context, 12).system
    weights = system.linearise(context.scales.rest_state).weights
    size = context.scales.sizes[0]
    gains = [7 * system.basis.frequencies()[0] ** 2 * size, size]
    for gain, rows in zip(gains, system.row_slices, strict=True):
        assert weights[rows] == pytest.approx(1 / (gain * np.sqrt(rows.stop - rows.start)))


def test_random_weights_differ_between_draws_and_stay_within_their_range(make):
    context = context_of(make("u_xx = 1", "u = 0 on boundary", on="x"))
    plain = set_up(context, 12).system
    tilted = set_up(context, 12, random_weights=True).system
    ratios = (
        tilted.linearise(context.scales.rest_state).weights
        / plain.linearise(context.scales.rest_state).weights
    )
    interior = ratios[plain.row_slices[0]]
    assert interior.max() / interior.min() == pytest.approx(np.exp(0.7), rel=0.02)
    factors = {
        set_up(context, 12, seed, random_weights=True).system.kind_weights["condition"] for seed in range(4)
    }
    assert len(factors) == 4
    assert all(1 <= factor <= 3 for factor in factors)
