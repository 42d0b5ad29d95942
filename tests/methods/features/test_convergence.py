"""How the true error falls with the number of features."""

import numpy as np
import pytest

import rfpinn
from tests.methods.features.fits import context_of, fitted, true_error


def errors_at(context, counts, exact, **keys):
    dim = context.problem.region.dim
    return np.array([true_error(fitted(context, count, **keys).function, exact, dim) for count in counts])


def test_an_analytic_solution_converges_exponentially_in_the_root_of_the_count(make):
    context = context_of(make("lap(u) = 0", "u = log((x + 0.5)^2 + (y + 0.3)^2) on boundary"))
    counts = np.array([36, 100, 196, 324])
    errors = errors_at(context, counts, lambda x, y: np.log((x + 0.5) ** 2 + (y + 0.3) ** 2))
    # The roots of the counts are evenly spaced, so each error is a like fraction of the one before.
    assert (errors[1:] < errors[:-1] / 5).all()
    assert np.corrcoef(np.sqrt(counts), np.log(errors))[0, 1] < -0.98
    assert errors[-1] < 1e-5


def test_a_solution_with_a_jump_in_its_third_derivative_converges_algebraically(make):
    context = context_of(make("u_xx = 6*abs(x - 0.4)", "u = abs(x - 0.4)^3 on boundary", on="x"))
    counts = np.array([8, 16, 32, 64])
    errors = np.mean(
        [errors_at(context, counts, lambda x: np.abs(x - 0.4) ** 3, seed=seed) for seed in range(3)], axis=0
    )
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert -3.5 < slope < -1


@pytest.mark.parametrize("kernel", ["gaussian", "laplace"])
def test_the_papers_kernels_beat_the_rate_of_its_theorem(make, kernel):
    context = context_of(make("lap(u) = 0", "u = exp(x)*sin(y) on boundary"))
    counts = np.array([20, 40, 80, 160])
    model = rfpinn.RandomFeatures(kernel=kernel, sigma=2.0)
    errors = errors_at(context, counts, lambda x, y: np.exp(x) * np.sin(y), model=model)
    # The theorem gives the slope -1/2.
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] < -2
