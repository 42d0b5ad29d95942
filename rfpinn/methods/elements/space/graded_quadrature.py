"""Gauss points for an integral in an equation, crowded where its data are narrow.

The fields do not follow such data, so nothing would draw the solver's own boxes there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.geometry.cells import Cells
from rfpinn.mesh.mesh import Mesh
from rfpinn.mesh.place_quadrature import place_nodes
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.numerics.quadrature import Nodes
from rfpinn.problem.places import Clause

_WIDEST = 2.5
"""A box, in the widths of a narrow cell that it meets."""
_MORE_POINTS = {1: 12, 2: 8, 3: 3}
"""Along each axis, by dimension. They stay tied to the degree, so that the check sees what error is left."""
_MOST_BOXES = 4000


def graded_nodes(space: Space, place: Sequence[Clause], narrow: Sequence[Cells]) -> Nodes:
    """Owned by the space's boxes."""
    mesh, region = space.mesh, space.mesh.region
    middle = (region.lo + region.hi)[mesh.dim :] / 2
    if not narrow:
        return place_nodes(mesh, place, space.counts, middle)
    while (marked := _too_wide(mesh, narrow)).any():
        mesh = mesh.halved(marked)
        if len(mesh) > len(space.mesh) + _MOST_BOXES:
            raise InputError(
                "an integral in an equation or a condition has data that are too narrow to follow, "
                "along a curve or as they move; widen them"
            )
    owners = space.patches.locator.locate(mesh.witnesses)
    nodes = place_nodes(mesh, place, space.counts[owners] + _MORE_POINTS[mesh.dim], middle)
    nodes = replace(nodes, owners=owners[nodes.owners])
    return nodes[np.argsort(nodes.owners, kind="stable")]


def _too_wide(mesh: Mesh, narrow: Sequence[Cells]) -> Array:
    """By box and axis."""
    marked = np.zeros(mesh.lo.shape, dtype=bool)
    for cells in narrow:
        own = cells.in_space(mesh.dim)
        if cells.axes[mesh.dim :].any():  # the search follows a moving feature only here and there
            marked |= mesh.widths > _WIDEST * own.feature_widths.min(axis=0)
        else:
            which, boxes = own.overlaps(mesh.lo, mesh.hi)
            np.logical_or.at(marked, boxes, mesh.widths[boxes] > _WIDEST * own.feature_widths[which])
    return marked
