"""These tests check crossings, projections and the resulting quadrature in the reference box [-1, 1]^d."""

import numpy as np
import pytest
from scipy.integrate import quad

from rfpinn.geometry.dimension_reduction import NO_SURFACE, cut_lines
from rfpinn.geometry.level_sets import LocalLevelSet
from rfpinn.geometry.line_sweep import LineSweep
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes.ball import Ball
from rfpinn.geometry.surfaces import LocalSurfaces, Surfaces
from rfpinn.numerics.quadrature import gauss_rule


def local_surfaces(*shapes):
    dim = len(shapes[0].lo)
    surfaces = Surfaces.join(dim, [shape.surfaces() for shape in shapes])
    return surfaces.in_reference_box(-np.ones(dim), np.ones(dim))


def quadrature(surfaces, is_inside, count, height_axis=None):
    """Return the volume nodes and the surface nodes of the set where `is_inside` holds."""
    corner = np.ones(surfaces.dim)
    axis = surfaces.dim - 1 if height_axis is None else height_axis
    rules = [gauss_rule(count)] * surfaces.dim
    sweep = LineSweep(-corner, corner, surfaces, axis, rules, lambda points: is_inside(points).astype(int))
    return sweep.volume_nodes(1), sweep.surface_nodes(1, np.ones(len(surfaces), dtype=bool))


def test_a_line_is_cut_at_a_circle_and_a_line_that_misses_it_stays_whole():
    segments = cut_lines(local_surfaces(Ball(np.zeros(2), 0.5)), [gauss_rule(1)])
    assert segments.start == pytest.approx([-1, -1, -0.5, 0.5, -1])
    assert segments.stop == pytest.approx([1, -0.5, 0.5, 1, 1])
    assert segments.stop_surfaces.tolist() == [NO_SURFACE, 0, 0, NO_SURFACE, NO_SURFACE]


def test_a_circle_projects_to_its_silhouette_and_to_where_it_leaves_the_box():
    projections = local_surfaces(Ball(np.array([0.1, 0.7]), 0.5)).projections()
    crossings = np.sort(projections.crossings(np.zeros((1, 0)))[0], axis=0)
    assert crossings[:, projections.is_silhouette].ravel() == pytest.approx([-0.4, 0.6])
    assert crossings[:, ~projections.is_silhouette].ravel() == pytest.approx([-0.3, 0.5])


@pytest.mark.parametrize("seed", range(5))
def test_a_quadric_is_dropped_from_a_box_only_if_it_keeps_its_sign_there(seed):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(200, 3, 3))
    matrices += matrices.swapaxes(1, 2)
    extents = np.full((200, 2), 10.0)
    quadrics = Quadrics(matrices, 0 * extents, -extents, extents, np.arange(200), np.zeros(200, dtype=bool))
    lo = rng.uniform(-1, 1, 2)
    hi = lo + rng.uniform(0.1, 1, 2)
    points = np.column_stack([np.ones(500), rng.uniform(lo, hi, (500, 2))])
    values = np.einsum("pi,kij,pj->kp", points, matrices, points)
    changing_sign = np.flatnonzero((values.min(axis=1) < 0) & (values.max(axis=1) > 0))
    kept = quadrics.in_reference_box(lo, hi).shape_numbers
    assert set() < set(changing_sign) <= set(kept)
    assert len(kept) < 1.5 * len(changing_sign)


@pytest.mark.parametrize("height_axis", range(3))
def test_a_ball_with_silhouettes_in_the_box_has_its_volume_area_and_normals(height_axis):
    ball = Ball(np.array([0.1, -0.2, 0.05]), 0.6)
    volume, surface = quadrature(local_surfaces(ball), lambda x: ball.distance(x) < 0, 12, height_axis)
    assert volume.weights.min() > 0
    assert volume.weights.sum() == pytest.approx(4 / 3 * np.pi * 0.6**3, rel=1e-10)
    assert surface.weights.sum() == pytest.approx(4 * np.pi * 0.6**2, rel=1e-8)
    assert surface.normals == pytest.approx((surface.points - ball.center) / 0.6, abs=1e-10)


def test_the_lens_between_two_balls_has_its_volume():
    offset = 0.25 * np.array([0.6, 0.0, 0.8])
    first = Ball(offset, 0.5)
    second = Ball(-offset, 0.5)
    volume, _ = quadrature(
        local_surfaces(first, second), lambda x: np.maximum(first.distance(x), second.distance(x)) < 0, 10
    )
    assert volume.weights.sum() == pytest.approx(5 * np.pi * 0.5**3 / 12, rel=1e-5)


def test_a_level_set_finds_two_roots_between_neighbouring_samples():
    level_set = LocalLevelSet(2, lambda points: (points[:, 1] - 0.06) ** 2 - points[:, 0])
    crossings = level_set.crossings(np.array([[1e-4], [-1e-4], [0.25]]))
    expected = np.array([[0.05, 0.07], [np.nan, np.nan], [-0.44, 0.56]])
    assert crossings == pytest.approx(expected, abs=1e-13, nan_ok=True)


def test_the_graph_of_a_sine_has_its_arc_length_and_the_area_below_it():
    graph = LocalLevelSet(
        dim=2,
        value=lambda x: x[:, 1] - np.sin(x[:, 0] + 1) / 2,
        gradient=lambda x: np.column_stack([-np.cos(x[:, 0] + 1) / 2, np.ones(len(x))]),
    )
    volume, surface = quadrature(LocalSurfaces(Quadrics.none(2), [graph]), lambda x: graph.value(x) < 0, 16)
    arc_length, _ = quad(lambda x: np.hypot(1, np.cos(x + 1) / 2), -1, 1)
    assert volume.weights.sum() == pytest.approx(2 + (1 - np.cos(2)) / 2, rel=1e-12)
    assert surface.weights.sum() == pytest.approx(arc_length, rel=1e-10)
