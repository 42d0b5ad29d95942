"""Gauss points on many boxes at once, and the record that holds sampled points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rfpinn.arrays import Array, alike


@dataclass(frozen=True)
class Nodes:
    """Points, the box that owns each, quadrature weights, and outward normals where there are any."""

    points: Array
    owners: Array
    weights: Array
    normals: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, keep: Array | slice) -> Nodes:
        normals = None if self.normals is None else self.normals[keep]
        return Nodes(self.points[keep], self.owners[keep], self.weights[keep], normals)

    @staticmethod
    def scattered(points: Array, normals: Array | None = None) -> Nodes:
        """Equally weighted points of a single box."""
        count = len(points)
        return Nodes(points, np.zeros(count, dtype=int), np.full(count, 1 / max(count, 1)), normals)

    @staticmethod
    def join(parts: Sequence[Nodes]) -> Nodes:
        """All the parts, sorted by owner."""
        normals = [part.normals for part in parts if part.normals is not None]
        joined = Nodes(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.owners for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(normals) if len(normals) == len(parts) else None,
        )
        return joined[np.argsort(joined.owners, kind="stable")]


@dataclass(frozen=True)
class Rule:
    """Nodes in [0, 1], with weights that sum to one."""

    nodes: Array
    weights: Array


@cache
def gauss(count: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return Rule((nodes + 1) / 2, weights / 2)


@cache
def tensor_gauss(counts: tuple[int, ...]) -> Rule:
    """On the unit cube, with a row for each point; the last axis runs fastest."""
    nodes, weights = np.zeros((1, 0)), np.ones(1)
    for rule in map(gauss, counts):
        nodes = np.column_stack([np.repeat(nodes, len(rule.nodes), axis=0), np.tile(rule.nodes, len(nodes))])
        weights = np.outer(weights, rule.weights).ravel()
    return Rule(nodes, weights)


def box_nodes(lo: Array, hi: Array, counts: Array, owners: Array) -> Nodes:
    """Gauss points in boxes, `counts` along each axis. A box may be flat, and is then measured without that axis."""
    extents = hi - lo
    counts = np.where(extents > 0, counts, 1)
    measures = np.where(extents > 0, extents, 1.0).prod(axis=1)
    parts = [Nodes(lo[:0], owners[:0], np.zeros(0))]
    for kind, boxes in alike(counts):
        rule = tensor_gauss(kind)
        points = lo[boxes, None] + rule.nodes * extents[boxes, None]
        weights = np.outer(measures[boxes], rule.weights).ravel()
        parts.append(
            Nodes(
                points.reshape(len(weights), lo.shape[1]),
                np.repeat(owners[boxes], len(rule.weights)),
                weights,
            )
        )
    return Nodes.join(parts)
