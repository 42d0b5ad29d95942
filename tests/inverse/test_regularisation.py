"""The posterior of a Legendre series that is fitted to samples of a known function."""

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander

from rfpinn.formula.expression import ONE
from rfpinn.inverse.regularisation import posterior
from rfpinn.inverse.uncertainty import uncertainty_of_functions
from rfpinn.problem.unknown_functions import UnknownFunction

X = np.linspace(-1, 1, 60)
DEGREES = np.arange(21.0)
BASIS = legvander(X, 20)


def fit(data):
    return posterior(BASIS, data, DEGREES, len(X), 0.0)


def root_mean_square(values):
    return np.sqrt(np.mean(values**2))


def test_exact_observations_are_not_smoothed():
    coefficients = (-0.6) ** DEGREES
    assert fit(BASIS @ coefficients).mean == pytest.approx(coefficients, abs=1e-9)


def test_noisy_observations_are_fitted_better_than_by_least_squares_and_the_covariance_says_how_well():
    rng = np.random.default_rng(0)
    errors = []
    predicted_errors = []
    unregularised_errors = []
    for noise in 0.05 * rng.standard_normal((20, len(X))):
        estimate = fit(np.exp(X) + noise)
        errors.append(BASIS @ estimate.mean - np.exp(X))
        predicted_errors.append(np.linalg.norm(BASIS @ estimate.covariance_root, axis=1))
        unregularised_errors.append(BASIS @ np.linalg.lstsq(BASIS, noise, rcond=None)[0])
    error = root_mean_square(np.array(errors))
    assert error < 0.6 * root_mean_square(np.array(unregularised_errors))
    assert 0.7 < root_mean_square(np.array(predicted_errors)) / error < 1.4


def test_the_constant_term_is_free():
    data = np.exp(X) + 0.05 * np.random.default_rng(0).standard_normal(len(X))
    assert fit(data + 10).mean - fit(data).mean == pytest.approx(10 * (DEGREES == 0), abs=1e-4)


@pytest.mark.parametrize(("coefficient_error", "truncation", "warnings"), [(1e-3, 0.05, 0), (0.1, 0.0, 1)])
def test_a_function_is_either_too_detailed_or_too_uncertain(make, coefficient_error, truncation, warnings):
    """The basis is orthonormal, so a root mean square is the Euclidean norm of the coefficients."""
    problem = make("u_xx = 1", "u = 0 on boundary", on="x")
    function = UnknownFunction("k", [0], ONE, 3, 0, problem.region)
    coefficients = np.array([0.0, 0.2, 0.03, 0.04])
    uncertainty = uncertainty_of_functions([function], coefficients, coefficient_error * np.eye(4))
    assert uncertainty.stderr == pytest.approx([2 * coefficient_error] * 4, rel=1e-2)
    assert uncertainty.truncation_errors == pytest.approx([truncation], rel=1e-2)
    assert len(uncertainty.warnings) == warnings
