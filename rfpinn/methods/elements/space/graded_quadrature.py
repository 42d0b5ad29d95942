"""This module gives the quadrature rule for an integral that appears inside an equation or a condition.

The integrand may have narrow data: a feature of its formula, such as a sharp peak, that could fall between the
quadrature points. The fields need not vary there, so adaptive refinement would never find it. The rule is therefore
built on a copy of the mesh that is refined around those features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.mesh.mesh import Mesh
from rfpinn.mesh.place_quadrature import place_nodes
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.numerics.quadrature import Nodes
from rfpinn.problem.places import Clause

_MAX_WIDTH_RATIO = 2.5
"""An element is halved until it is at most this many times as wide as each narrow feature that it overlaps.
A smaller ratio integrates the feature more accurately, with more points."""

_EXTRA_GAUSS_POINTS = {1: 12, 2: 8, 3: 3}
"""In each dimension, the rule has this many more points along each axis than the space's own rule. The total still
grows with the degree, so the error estimate, which solves at higher degrees, sees the quadrature error that is left."""

_MAX_ADDED_ELEMENTS = 4000
"""The problem is refused if the refinement adds more elements than this, which bounds the cost of the rule."""


def graded_nodes(
    space: PolynomialSpace, place: Sequence[Clause], narrow_features: Sequence[SearchBoxes]
) -> Nodes:
    """Return quadrature nodes on a place that resolve the narrow features. They are owned by the space's elements."""
    mesh = space.mesh
    middle_time = (mesh.region.lo + mesh.region.hi)[mesh.dim :] / 2
    if not narrow_features:
        return place_nodes(mesh, place, space.points_per_axis, middle_time)

    while (too_wide := _too_wide(mesh, narrow_features)).any():
        mesh = mesh.halved(too_wide)
        if len(mesh) > len(space.mesh) + _MAX_ADDED_ELEMENTS:
            raise InputError(
                "an integral in an equation or a condition has data that are too narrow to follow, "
                "along a curve or as they move; widen them"
            )
    # The witness of an element is a point inside it.
    parents = space.elements.locator.locate(mesh.witnesses)
    nodes = place_nodes(
        mesh, place, space.points_per_axis[parents] + _EXTRA_GAUSS_POINTS[mesh.dim], middle_time
    )
    nodes = replace(nodes, owners=parents[nodes.owners])
    return nodes[np.argsort(nodes.owners, kind="stable")]


def _too_wide(mesh: Mesh, narrow_features: Sequence[SearchBoxes]) -> Array:
    """Return whether each element must be halved along each axis; shape (elements, axes)."""
    too_wide = np.zeros(mesh.lo.shape, dtype=bool)
    for cells in narrow_features:
        spatial = cells.projected(mesh.dim)
        is_moving = cells.axes[mesh.dim :].any()
        if is_moving:
            # The search finds a moving feature only at some instants, so every element must resolve it.
            too_wide |= mesh.widths > _MAX_WIDTH_RATIO * spatial.feature_widths.min(axis=0)
        else:
            features, elements = spatial.overlapping_pairs(mesh.lo, mesh.hi)
            exceeds = mesh.widths[elements] > _MAX_WIDTH_RATIO * spatial.feature_widths[features]
            np.logical_or.at(too_wide, elements, exceeds)
    return too_wide
