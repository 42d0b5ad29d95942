"""Random features and ELMs are checked against their formulas and their distributions."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy import special, stats

import rfpinn
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.models.activations import gelu_or_silu_derivative, tanh_derivative
from rfpinn.models.model import Spectrum
from rfpinn.models.ridge import RidgeBasis

ACTIVATIONS = {
    "tanh": np.tanh,
    "gelu": lambda x: x * special.ndtr(x),
    "silu": lambda x: x * special.expit(x),
}


@pytest.fixture(scope="module")
def region(make):
    return make("lap(u) = 0", on={"x": [0, 4], "y": [5, 6]}).region


@pytest.mark.parametrize("order", range(5))
@pytest.mark.parametrize("name", ACTIVATIONS)
def test_activation_derivatives_agree_with_a_chebyshev_interpolant(name, order):
    x = np.linspace(-1.5, 1.5, 11)
    expected = Chebyshev.interpolate(ACTIVATIONS[name], 50, domain=[-2, 2]).deriv(order)(x)
    if name == "tanh":
        assert tanh_derivative(np.tanh(x), order) == pytest.approx(expected, abs=1e-7)
    else:
        assert gelu_or_silu_derivative(name, x, order) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("pairs", [0, 13, 20])
def test_an_operator_on_cosine_features_matches_the_closed_form(pairs):
    # There are enough points for the table to be built in several blocks.
    rng = np.random.default_rng(pairs)
    weights = rng.normal(0, 3, (40, 2))
    phases = rng.uniform(0, 6, 40)
    weights[1 : 2 * pairs : 2] = weights[0 : 2 * pairs : 2]
    phases[: 2 * pairs] = np.resize([0, -np.pi / 2], 2 * pairs)
    points = rng.uniform(0, 2, (3000, 2))
    a, b, c = rng.standard_normal((3, 3000))

    basis = RidgeBasis(np.zeros(2), np.full(2, 2.0), weights, phases, "cos", 2)
    result = np.full((40, 3000), np.nan)
    basis.table(points).apply_operator({(): a, (1,): b, LAPLACIAN: c}, result)

    angles = weights @ (points - 1).T + phases[:, None]
    squared_norms = (weights**2).sum(axis=1, keepdims=True)
    expected = (a - c * squared_norms) * np.cos(angles) - b * weights[:, 1:] * np.sin(angles)
    assert basis.paired == 2 * pairs
    np.testing.assert_allclose(result, np.sqrt(2 / 40) * expected, atol=1e-12)


@pytest.mark.parametrize(("kernel", "distribution"), [("gaussian", stats.norm), ("laplace", stats.cauchy)])
def test_sigma_is_the_scale_of_the_frequencies_in_the_users_units(region, kernel, distribution):
    model = rfpinn.RandomFeatures(sigma=3.0, kernel=kernel)
    basis = model.draw(region, 2000, Spectrum(np.ones(2)), np.random.default_rng(0))
    for component in basis.weights.T:
        assert stats.kstest(component, distribution(scale=3).cdf).pvalue > 0.01


def test_a_band_fills_half_an_ellipse_and_ends_with_a_constant(region):
    radii = np.array([10.0, 3.0])
    basis = rfpinn.RandomFeatures().draw(region, 512, Spectrum(radii), np.random.default_rng(0))
    in_unit_disc = basis.weights[::2] * [2, 0.5] / radii
    quantiles = np.arcsin((in_unit_disc**2).sum(axis=1)) * 2 / np.pi
    assert stats.kstest(quantiles, "uniform").statistic < 0.02
    assert (in_unit_disc[:, 1] >= 0).all()
    assert not basis.weights[-1].any()
    assert basis.phases[-1] == 0


def test_high_dimensional_frequencies_are_isotropic_tempered_and_aligned_in_turn():
    eigenvalues = np.array([81, 16, 1, 1, 1]) / 100
    spectrum = Spectrum(np.full(5, 2.0), np.diag(eigenvalues), isotropy=0.5)
    groups = np.split(spectrum.shaped(np.ones((8, 5))), [2, 4])
    for group, variances in zip(
        groups, [np.ones(5) / 5, np.array([9, 4, 1, 1, 1]) / 16, eigenvalues], strict=True
    ):
        assert group**2 == pytest.approx(np.broadcast_to(4 * variances, group.shape))


def test_an_elm_has_uniform_biases_on_the_users_coordinates(region):
    basis = rfpinn.ELM(range=0.5).draw(region, 2000, Spectrum(np.ones(2)), np.random.default_rng(0))
    biases = basis.phases - basis.weights @ [2, 5.5]
    assert stats.kstest(biases, stats.uniform(-0.5, 1).cdf).pvalue > 0.01
