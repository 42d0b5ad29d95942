"""The law of resolution, the choice of frequencies, and the search of cross-validation."""

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.features.cross_validation import locate_minimum
from rfpinn.methods.features.resolution import (
    count_of_degree,
    degree_of_count,
    degrees_for_accuracy,
    radii_for_accuracy,
)
from rfpinn.methods.features.spectrum import aligned_spectrum, band_radii, scaled_gradients
from rfpinn.models.expansion import Expansion
from rfpinn.models.model import Spectrum
from rfpinn.models.ridge import RidgeBasis
from tests.methods.features.fits import OPTIONS


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_count_of_a_degree_is_that_of_the_fourier_modes_below_it(dim):
    degree = 80.0
    lattice = np.pi * (np.indices((61,) * dim) - 30)
    modes = np.count_nonzero((lattice**2).sum(axis=0) <= degree**2)
    assert count_of_degree(degree, dim) == pytest.approx(modes, rel=0.02)
    assert degree_of_count(modes, dim) == pytest.approx(degree, rel=0.01)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-10])
def test_degrees_and_radii_are_inverse_to_each_other(accuracy):
    radii = np.array([1.0, 7.0, 40.0, 200.0])
    assert radii_for_accuracy(degrees_for_accuracy(radii, accuracy), accuracy) == pytest.approx(
        radii, rel=1e-2
    )


@pytest.mark.parametrize("accuracy", [1e-4, 1e-8])
def test_the_law_predicts_how_well_a_band_fits_its_waves(make, accuracy):
    region = make("u_xx = 0", on={"x": [-1, 1]}).region
    count = 24
    radii = radii_for_accuracy(np.array([degree_of_count(count, 1)]), accuracy)
    basis = rfpinn.RandomFeatures().draw(region, count, Spectrum(radii), np.random.default_rng(0))
    x = np.linspace(-1, 1, 300)[:, None]
    features = np.cos(x * basis.weights.T + basis.phases)
    waves = np.cos(x * np.linspace(0, radii[0], 40) + 1)
    misfit = features @ np.linalg.lstsq(features, waves, rcond=1e-15)[0] - waves
    assert accuracy / 100 < np.sqrt((misfit**2).mean(axis=0)).max() < 10 * accuracy


def test_a_band_widens_with_the_count_and_follows_the_required_shape():
    required = np.array([20.0, 2.0])
    few, many = (band_radii(count, required, 1e-8, 1e-8) for count in (300, 900))
    assert (many > few).all()
    assert many[0] > 3 * many[1]


def test_high_dimension_follows_the_one_direction_in_which_a_solution_varies(make):
    region = make("lap(u) = 0", on={name: [0, 4] for name in "xyzab"}).region
    direction = np.array([0.6, 0, -0.8, 0, 0])
    basis = RidgeBasis(region.lo, region.hi, 3 * direction[None], np.zeros(1), "cos", region.space_dim)
    wave = Expansion(basis, np.array([[50.0]]), np.array([7.0]), np.zeros(0))
    gradients = scaled_gradients(wave, region, 4 * np.random.default_rng(0).random((512, 5)), np.ones(1))
    # The frequency 3 becomes 6 on a domain of half the width.
    assert np.sqrt((gradients**2).sum(axis=2).mean()) == pytest.approx(6, rel=0.1)
    assert aligned_spectrum(200, 5, gradients, OPTIONS).covariance == pytest.approx(
        np.outer(direction, direction)
    )


@pytest.mark.parametrize("minimiser", [-3.3, 0.2, 4.6])
def test_cross_validation_locates_a_minimum_between_its_trials(minimiser):
    assert locate_minimum(lambda power: np.exp((power - minimiser) ** 2), bound=6) == pytest.approx(minimiser)


def test_cross_validation_stops_at_its_bound():
    with np.errstate(invalid="ignore"):
        assert locate_minimum(lambda power: 2.0**-power, bound=3) == 3
