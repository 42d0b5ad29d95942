"""The nonlinear iteration, its start, and continuation."""

import numpy as np
import pytest
from scipy.optimize import brentq

from rfpinn.methods.features.continuation import needs_continuation, retry_by_continuation
from rfpinn.methods.features.gauss_newton import converge
from rfpinn.methods.features.starting import cold_start, start_iteration
from rfpinn.models.discrete_function import field_values
from rfpinn.numerics.breakdown import Breakdown
from tests.methods.features.fits import context_of, fitted, set_up, true_error


def bratu(x):
    """Return the lower solution of u'' + 3 exp(u) = 0 that vanishes at 0 and 1."""
    theta = brentq(lambda theta: theta - np.sqrt(6) * np.cosh(theta / 4), 0, 4)
    return -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))


@pytest.fixture(scope="module")
def bratu_context(make):
    return context_of(make("u_xx + 3*exp(u) = 0", "u = 0 on boundary", on="x"))


def test_a_nonlinear_fit_converges_and_reuses_its_factorisations(bratu_context):
    iterate = fitted(bratu_context, 44)
    assert iterate.is_done and not iterate.has_failed
    assert true_error(iterate.function, bratu, 1) < 1e-8
    assert iterate.factorisations < iterate.steps


def test_one_step_from_a_fit_in_another_basis_squares_its_error(bratu_context):
    coarse = fitted(bratu_context, 6).function
    coarse_error = true_error(coarse, bratu, 1)
    assert 1e-6 < coarse_error < 1e-2
    iterate = start_iteration(set_up(bratu_context, 44, seed=1), coarse)
    assert true_error(iterate.function, bratu, 1) < coarse_error**2


def test_a_cold_start_extends_the_conditions_harmonically(make):
    context = context_of(make("lap(u) = u^3", "u = x^2 - y^2 on boundary"))
    assert true_error(cold_start(set_up(context, 80)), lambda x, y: x**2 - y**2, 2) < 1e-3


def test_equations_that_are_finite_at_no_start_break_down(make):
    context = context_of(make("u_xx = log(-1 - u^2)", "u = 0 on boundary", on="x"))
    with np.errstate(all="ignore"), pytest.raises(Breakdown):
        start_iteration(set_up(context, 12), None)


def test_continuation_rescues_an_iteration_that_ran_out_of_steps(bratu_context):
    failed = converge(start_iteration(set_up(bratu_context, 44), None), max_steps=1, max_factorisations=1)
    assert needs_continuation(failed)
    middle = np.array([[0.5]])
    assert field_values(failed.function, middle, 1)[0, 0] != pytest.approx(bratu(0.5), rel=1e-2)
    assert true_error(retry_by_continuation(failed).function, bratu, 1) < 1e-8
