"""The neighbours of Gauss points within their cells, from which the shape of a sampled function is read.

The n Gauss points of an interval are almost evenly spaced in the angle θ = arccos(1 - 2ξ), where ξ is the fraction
of the interval. In the coordinates n θ / π, the points of an uncut cell therefore form a grid of unit spacing. The
neighbour along an axis is the point that is nearest to one unit away, which also serves in cut cells and on surfaces.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes

_ALIGNMENT_TOLERANCE = 1e-6
"""Two neighbours lie on one line of the grid if they are less than this many spacings apart across it."""


@dataclass(frozen=True)
class SampleNeighbours:
    """SampleNeighbours give each node the one before it and the one after it, along each spatial axis."""

    indices: Array
    """The indices have shape (2, axes, nodes). A node that has no such neighbour gets its own index."""
    is_in_line: Array
    """This mask, of shape (axes, nodes), marks the nodes that lie on a line between their two neighbours."""

    @staticmethod
    def find(mesh: Mesh, nodes: Nodes, counts: Array) -> SampleNeighbours:
        """Return the neighbours of nodes that were laid with `counts` per cell, of shape (cells, axes)."""
        from scipy.spatial import KDTree  # Few problems need this module, which is slow to import.

        fractions = (nodes.points - mesh.lo[nodes.owners]) / mesh.widths[nodes.owners]
        positions = np.arccos(np.clip(1 - 2 * fractions, -1, 1)) * counts[nodes.owners] / np.pi
        # One more coordinate keeps the cells apart.
        positions = np.column_stack([positions, nodes.owners * 2.0 * counts.max()])
        steps = np.eye(mesh.dim + 1)[: mesh.dim, None]
        tree = KDTree(positions, balanced_tree=False)
        indices = tree.query(np.array([positions - steps, positions + steps]))[1]

        drifts = np.abs((positions[indices] - positions) * (1 - steps)).max(axis=-1)
        is_in_line = (drifts < _ALIGNMENT_TOLERANCE) & (indices != np.arange(len(nodes)))
        return SampleNeighbours(indices, is_in_line.all(axis=0))

    def spacings(self, points: Array) -> Array:
        """Return how far each node is from its farther neighbour along each axis; shape (nodes, axes)."""
        return np.abs(points[self.indices] - points).max(axis=(0, 1))

    def drops(self, values: Array) -> Array:
        """Return how far the values, of shape (nodes,), fall toward each neighbour; shape (2, axes, nodes).

        The drop is zero where either value is not finite.
        """
        return np.nan_to_num(values - values[self.indices], posinf=0, neginf=0)

    def is_rough(self, values: Array, negligible: float, is_curve: bool) -> Array:
        """Mark where the values turn three times within five nodes of a line; shape (axes, nodes).

        The nodes then sample an oscillation too sparsely to show each of its peaks. A turn by a `negligible` amount
        does not count. If the nodes lie on a curve, any two neighbours count as a line.
        """
        before, after = self.drops(values)
        is_turn = (np.sign(before) == np.sign(after)) & (np.abs(before + after) > negligible)
        is_turn &= (self.indices[0] != self.indices[1]) if is_curve else self.is_in_line
        is_rough = is_turn
        for neighbours in self.indices:
            has_neighbour = neighbours != np.arange(len(values))
            is_one_away = np.take_along_axis(is_turn, neighbours, axis=1) & has_neighbour
            is_rough = is_rough & (is_one_away | np.take_along_axis(is_one_away, neighbours, axis=1))
        return is_rough
