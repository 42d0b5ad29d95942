"""Importance sampling and thinning: the weighted sums must be unbiased, and the points must go where they are needed."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import erf

from rfpinn.methods.lowrank.importance_sampling import (
    ProposalDensity,
    densities_for_data,
    effective_fraction,
    fit_proposal_density,
    redraw_from_mixture,
)
from rfpinn.methods.lowrank.sampling import thin_rows
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.operator import Physics
from tests.methods.lowrank.shared import context_of, polynomial

DENSITIES = [
    ProposalDensity(alpha=np.array([4.0, 1.0, 0.7]), beta=np.array([1.5, 3.0, 0.7])),
    ProposalDensity(alpha=np.array([0.8, 5.0, 2.0]), beta=np.array([2.0, 1.0, 2.0])),
]
BOX = {"x": [0, 2], "y": [-1, 1], "z": [0, 1]}


def uniform_rows(physics, count, rng):
    return CollocationSampler(physics).rows(Points(count, count, count, "uniform"), rng)


def assert_unbiased(rows, drawn, integrand, mean):
    """Assert that the weighted sum is within four standard errors of the mean, and that these are below 3% of it."""
    samples = np.zeros(drawn)  # A point that was dropped counts as zero.
    samples[: len(rows.nodes)] = drawn * rows.nodes.weights * integrand(*rows.nodes.points.T)
    assert abs(samples.mean() - mean) < 4 * stats.sem(samples) < 0.12 * mean


@pytest.mark.parametrize("include_uniform", [True, False])
def test_weights_are_unbiased_in_a_box(make, include_uniform):
    physics, rng = Physics(make("lap(u) = 0", "u = 0 on boundary", on=BOX)), np.random.default_rng(0)
    densities = [*DENSITIES, ProposalDensity.toward_corners(3)]
    rows = redraw_from_mixture(
        physics, uniform_rows(physics, 20_000, rng)[0], densities, rng, include_uniform
    )
    assert_unbiased(rows, 20_000, lambda x, y, z: 1, 1)
    assert_unbiased(rows, 20_000, lambda x, y, z: x**3 * np.exp(y) * z, np.sinh(1))
    # Without the weights, the points have the mean of the mixture.
    means = [density.alpha / (density.alpha + density.beta) for density in densities]
    mixture_mean = np.mean(means + [np.full(3, 0.5)] * include_uniform, axis=0)
    assert rows.nodes.points.mean(axis=0) == pytest.approx([0, -1, 0] + [2, 2, 1] * mixture_mean, abs=0.015)
    if include_uniform:
        assert rows.nodes.weights.max() <= 4 / 20_000


def test_weights_are_unbiased_in_a_ball_and_its_sphere_is_left_alone(make):
    ball = {"shapes": {"b": {"ball": {"center": [0, 0, 0], "radius": 1}}}, "geometry": "b"}
    physics = Physics(make("lap(u) = 0", "u = 0 on boundary", on=dict.fromkeys("xyz", [-1, 1]), **ball))
    rng = np.random.default_rng(1)
    interior, sphere = uniform_rows(physics, 20_000, rng)
    rows = redraw_from_mixture(physics, interior, DENSITIES, rng)
    assert np.linalg.norm(rows.nodes.points, axis=1).max() <= 1
    assert_unbiased(rows, 20_000, lambda x, y, z: 1, 1)
    assert_unbiased(rows, 20_000, lambda x, y, z: x**2 + y**2 + z**2, 3 / 5)
    assert redraw_from_mixture(physics, sphere, DENSITIES, rng) is sphere


def test_weights_are_unbiased_on_a_boundary_and_its_points_stay_on_their_sides(make):
    physics, rng = Physics(make("lap(u) = 0", "u = 0 on boundary", on="xyz")), np.random.default_rng(2)
    uniform = uniform_rows(physics, 20_000, rng)[1]
    rows = redraw_from_mixture(physics, uniform, DENSITIES, rng)
    is_normal = uniform.nodes.normals != 0
    assert np.array_equal(rows.nodes.points[is_normal], uniform.nodes.points[is_normal])
    # The function x y² has the means 1/3, 1/2, 1/6 and 1/6 on four sides, and is zero on the other two.
    assert_unbiased(rows, len(uniform.nodes), lambda x, y, z: x * y**2, 7 / 36)


def test_periodic_images_move_with_their_points(make):
    physics = Physics(make("lap(u) = u", ["periodic in x", "u = 0 on rest"], on=BOX))
    rng = np.random.default_rng(3)
    uniform = next(rows for rows in uniform_rows(physics, 200, rng) if rows.periodic_images is not None)
    rows = redraw_from_mixture(physics, uniform, DENSITIES, rng)
    assert not np.array_equal(rows.nodes.points, uniform.nodes.points)
    assert np.all(rows.periodic_images.points - rows.nodes.points == [2, 0, 0])


def test_the_density_is_scipys_and_is_recovered_from_its_moments():
    density = ProposalDensity(alpha=np.array([2.0, 7.0]), beta=np.array([5.0, 1.5]))
    points = np.tile((np.arange(4000)[:, None] + 0.5) / 4000, 2)
    expected = stats.beta.logpdf(points, density.alpha, density.beta)
    assert np.allclose(density.log_marginals(points), expected)
    fitted = ProposalDensity.from_moments(points, np.exp(expected))
    assert np.allclose([fitted.alpha, fitted.beta], [density.alpha, density.beta], rtol=1e-3)
    one_axis = ProposalDensity.from_moments(points, np.exp(expected) * [1, 0])
    assert (one_axis.alpha[1], one_axis.beta[1]) == (1, 1)


@pytest.mark.parametrize(
    ("weights", "fraction"), [([2, 2, 2, 2], 1), ([5, 0, 0, 0], 1 / 4), ([1e200, 3e200], 0.8), ([0, 0], 1)]
)
def test_the_effective_fraction(weights, fraction):
    assert effective_fraction(np.array(weights, dtype=float)) == pytest.approx(fraction)


def test_a_peak_in_the_data_is_found_and_integrated(make):
    source = "sum(x^2) + exp(-30*sum((x - 0.4)^2))"
    physics = Physics(make(f"lap(u) = {source}", "u = 0 on boundary", on="x", dim=14))
    rng = np.random.default_rng(4)
    densities = densities_for_data(physics, uniform_rows(physics, 2000, rng), rng)
    assert len(densities) == 1

    def squared_peak(*x):
        return np.exp(-60 * ((np.array(x) - 0.4) ** 2).sum(axis=0))

    mean = (np.sqrt(np.pi / 60) * (erf(0.4 * 60**0.5) + erf(0.6 * 60**0.5)) / 2) ** 14  # This is about 1e-9.
    uniform = uniform_rows(physics, 10_000, rng)[0]
    assert squared_peak(*uniform.nodes.points.T).mean() < mean / 100
    rows = redraw_from_mixture(physics, uniform, densities, rng)
    assert_unbiased(rows, 10_000, squared_peak, mean)
    # No second density is fitted to what the first one resolves.
    assert (
        fit_proposal_density(
            physics, uniform, lambda some: squared_peak(*some.nodes.points.T), densities, rng
        )
        is None
    )


def test_broad_data_need_no_density(make):
    physics = Physics(make("lap(u) = exp(-sum(x^2))*x1*x2*x3", "u = 0 on boundary", on="x", dim=5))
    rng = np.random.default_rng(5)
    assert densities_for_data(physics, uniform_rows(physics, 2000, rng), rng) == []


def test_thinning_is_unbiased_and_favours_the_sides(make):
    context, rng = context_of(make("lap(u) = 0", "u = 0 on boundary")), np.random.default_rng(6)
    pool = uniform_rows(context.physics, 40_000, rng)[0]
    rows = thin_rows(pool, polynomial(context, [{}, {0: 10}]), 5000, rng)
    assert len(rows.nodes) == pytest.approx(5000, rel=0.05)
    assert_unbiased(rows, 40_000, lambda x, y: 1, 1)
    assert_unbiased(rows, 40_000, lambda x, y: (2 * x - 1) ** 8, 1 / 9)
    # A strip along the sides holds 2% of the area, and more than twice that share of the points.
    assert np.mean(np.abs(rows.nodes.points[:, 0] - 0.5) > 0.49) > 0.04
