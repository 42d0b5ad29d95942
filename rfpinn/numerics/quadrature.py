"""This module builds Gauss-Legendre rules, and defines `Nodes`, the record of any weighted set of points.

A quadrature rule approximates an integral by a weighted sum, ∫ f ≈ Σᵢ wᵢ f(xᵢ). The Gauss-Legendre rule with
n nodes is exact for polynomials of degree up to 2n - 1. A box takes the tensor product of one rule per axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rfpinn.arrays import Array, group_equal_rows


@dataclass(frozen=True)
class Nodes:
    """Nodes are weighted points: the points of a quadrature rule, or scattered collocation points."""

    points: Array
    """The points have shape (points, dim) and are in the user's units."""
    owners: Array
    """The owners have shape (points,). Each is the index of the element, face or box that its point belongs to."""
    weights: Array
    """The weights have shape (points,). They sum to the volume or area covered, or to one for scattered points."""
    normals: Array | None = None
    """Points on a surface have outward unit normals of shape (points, dim)."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, keep: Array | slice) -> Nodes:
        normals = None if self.normals is None else self.normals[keep]
        return Nodes(self.points[keep], self.owners[keep], self.weights[keep], normals)

    @staticmethod
    def scattered(points: Array, normals: Array | None = None) -> Nodes:
        """Return the points with equal weights that sum to one, and with the owner 0."""
        count = len(points)
        return Nodes(
            points=points,
            owners=np.zeros(count, dtype=int),
            weights=np.full(count, 1 / max(count, 1)),
            normals=normals,
        )

    @staticmethod
    def join(parts: Sequence[Nodes]) -> Nodes:
        """Concatenate the parts and sort them stably by owner. The result has normals only if all parts do."""
        normals = [part.normals for part in parts if part.normals is not None]
        joined = Nodes(
            points=np.concatenate([part.points for part in parts]),
            owners=np.concatenate([part.owners for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            normals=np.concatenate(normals) if len(normals) == len(parts) else None,
        )
        return joined[np.argsort(joined.owners, kind="stable")]


@dataclass(frozen=True)
class QuadratureRule:
    """A QuadratureRule integrates over the unit interval or the unit cube."""

    nodes: Array
    """The nodes have shape (points,) on the interval [0, 1], and shape (points, dim) on the cube."""
    weights: Array
    """The weights have shape (points,) and sum to one."""


@cache
def gauss_rule(count: int) -> QuadratureRule:
    """Return the Gauss-Legendre rule with `count` nodes on [0, 1]. Callers share it and must not modify it."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return QuadratureRule((nodes + 1) / 2, weights / 2)


@cache
def tensor_gauss_rule(counts: tuple[int, ...]) -> QuadratureRule:
    """Return the Gauss-Legendre rule on the unit cube that has `counts[i]` nodes along axis i.

    The last axis varies fastest. Callers share the rule and must not modify it.
    """
    nodes = np.zeros((1, 0))
    weights = np.ones(1)
    for count in counts:
        rule = gauss_rule(count)
        nodes = np.column_stack([np.repeat(nodes, count, axis=0), np.tile(rule.nodes, len(nodes))])
        weights = np.outer(weights, rule.weights).ravel()
    return QuadratureRule(nodes, weights)


def gauss_nodes_in_boxes(lo: Array, hi: Array, counts: Array, owners: Array) -> Nodes:
    """Return tensor-product Gauss nodes in many boxes, sorted by owner.

    The corners `lo` and `hi` and the numbers of nodes `counts` have shape (boxes, dim). The nodes of box i get
    the owner `owners[i]`. A box may have zero width along some axes, as a face does. It then has one node along
    each of those axes, and its weights sum to its measure in the remaining ones.
    """
    widths = hi - lo
    counts = np.where(widths > 0, counts, 1)
    measures = np.where(widths > 0, widths, 1.0).prod(axis=1)
    parts = [Nodes(lo[:0], owners[:0], np.zeros(0))]  # This empty part covers the case of no boxes.
    for shared_counts, boxes in group_equal_rows(counts):
        rule = tensor_gauss_rule(shared_counts)
        points = lo[boxes, None] + rule.nodes * widths[boxes, None]
        weights = np.outer(measures[boxes], rule.weights).ravel()
        parts.append(
            Nodes(
                points=points.reshape(len(weights), lo.shape[1]),
                owners=np.repeat(owners[boxes], len(rule.weights)),
                weights=weights,
            )
        )
    return Nodes.join(parts)
