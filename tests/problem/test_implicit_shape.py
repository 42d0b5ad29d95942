"""Shapes given by an inequality, against the closed forms for a disc."""

import numpy as np
import pytest

ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


@pytest.fixture(scope="module")
def disc(make):
    """A disc of radius 0.2 about (0.5, -0.4) is rotated about the origin, which puts its centre at (0.4, 0.5)."""
    shapes = {"disc": {"formula": "(x - 0.5)^2 + (y + 0.4)^2 < 0.04", "rotate": 90}}
    problem = make("lap(u) = 1", on={"x": [-1, 1], "y": [-1, 1]}, shapes=shapes)
    return problem.region.shapes["disc"]


def test_the_bounding_box_is_tight(disc):
    assert disc.lo == pytest.approx([0.2, 0.3], abs=0.01)
    assert disc.hi == pytest.approx([0.6, 0.7], abs=0.01)


@pytest.mark.parametrize("offset", [-1e-6, 1e-6])
def test_the_distance_is_accurate_near_the_surface(disc, offset):
    assert disc.distance([0.4, 0.5] + (0.2 + offset) * DIRECTIONS) == pytest.approx(offset, rel=1e-4)


def test_the_distance_is_bounded_where_the_gradient_vanishes(disc):
    assert -0.2 <= disc.distance(np.array([[0.4, 0.5]]))[0] < 0


def test_points_are_projected_onto_the_surface(disc):
    points, normals = disc.surface(np.random.default_rng(0).random((200, 2)))
    offsets = points - [0.4, 0.5]
    on_circle = np.abs(np.hypot(*offsets.T) - 0.2) < 1e-12
    on_bounding_box = ((points == disc.lo) | (points == disc.hi)).any(axis=1)
    assert (on_circle | on_bounding_box).all() and on_circle.sum() > 50
    assert normals[on_circle] == pytest.approx(offsets[on_circle] / 0.2)
