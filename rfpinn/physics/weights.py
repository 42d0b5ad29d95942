"""The weight of each row in least squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes
from rfpinn.models.expansion import Space
from rfpinn.physics.rows import EQUATION, OBSERVED, OPENING, Rows, Slopes


def row_weights(
    space: Space, blocks: Sequence[Rows], slopes: Sequence[Sequence[Slopes]], sizes: Array
) -> list[Array]:
    """Divide each row by how far a typical function of its box moves it, so that all are of order one.

    That alone would make a thin box a cheap place to hide a source or a kink, whose effect on the
    solution is anything but small. So rows that carry a flux weigh no less than the flux through them.
    And a box that diffusion crosses early in a window soon forgets its initial values, which weigh less there.
    """
    frequencies, widths = space.frequencies(), space.hi - space.lo
    largest = widths.prod(axis=1).argmax()
    widths = widths / widths[largest]
    urgency, memory = np.ones(len(widths)), np.full(len(widths), 1e-6)
    opens = any(block.kind == OPENING for block in blocks)

    def gain(block: Rows, side: Slopes, at: Array) -> Array:
        return np.linalg.norm(side.gains(at, len(sizes), block.operator.space_dim) * sizes[:, None], axis=1)

    def flux_share(block: Rows, side: Slopes, nodes: Nodes, own: Array) -> Array | float:
        measure = widths.prod(axis=1)[nodes.owners]
        if block.kind == OPENING:
            return np.sqrt(memory[nodes.owners])
        if block.kind != EQUATION:
            if nodes.normals is None:
                return 1.0
            measure = measure * (np.abs(nodes.normals) / widths[nodes.owners]).sum(axis=1)
        share = np.maximum(
            measure * own / _floored(gain(block, side, frequencies[largest, None]), nodes.owners), 1
        )
        if block.kind == EQUATION:  # these come first
            np.maximum.at(urgency, nodes.owners, share.max(axis=0))
            if opens:
                in_time = frequencies[nodes.owners] * (np.arange(widths.shape[1]) == widths.shape[1] - 1)
                np.maximum.at(
                    memory, nodes.owners, np.fmin(3 * gain(block, side, in_time) / own, 1).max(axis=0)
                )
        return np.minimum(share, urgency[nodes.owners])

    weights = []
    for block, sides in zip(blocks, slopes, strict=True):
        options = []
        for side, nodes in zip(sides, block.sides, strict=True):
            own = _floored(
                gain(block, side, frequencies[nodes.owners] if len(widths) > 1 else frequencies), nodes.owners
            )
            options.append((flux_share(block, side, nodes, own) if len(widths) > 1 else 1.0, own))
        share, size = options[0]
        if len(options) == 2:
            share, size = np.maximum(share, options[1][0]), np.maximum(size, options[1][1])
        weights.append(np.sqrt(block.nodes.weights) * share / np.where(size > 1e-300, size, 1.0))
    return weights


class Balance:
    """Stresses the mean of a residual over each box and each face.

    A residual with a mean acts as a source, and is felt across the whole domain; one without is felt
    nearby only. Left to weigh them alike, least squares trades a local error for a global one.
    """

    STRESS = 100.0

    def __init__(self, block: Rows) -> None:
        self._starts = block.group_starts()
        self._lengths = np.diff(self._starts, append=len(block.nodes))
        totals = np.add.reduceat(block.nodes.weights, self._starts)
        self._unit = np.sqrt(block.nodes.weights / np.repeat(totals, self._lengths)) * (
            block.kind != OBSERVED
        )

    def apply(self, rows: Array, undo: bool = False) -> None:
        """In place, on a contiguous array of shape (any, points)."""
        factor = (1 / self.STRESS if undo else self.STRESS) - 1
        if self._lengths.min() == self._lengths.max():
            groups, unit = (
                rows.reshape(len(rows), len(self._starts), -1),
                self._unit.reshape(len(self._starts), -1),
            )
            groups += factor * np.einsum("rgp,gp->rg", groups, unit)[:, :, None] * unit
        else:
            rows += (
                np.repeat(
                    factor * np.add.reduceat(rows * self._unit, self._starts, axis=1), self._lengths, axis=1
                )
                * self._unit
            )


def _floored(gains: Array, owners: Array) -> Array:
    """Gains kept from vanishing by their mean over the box."""
    squares = np.nan_to_num(gains**2, nan=0, posinf=0)
    counts = np.maximum(np.bincount(owners), 1)
    means = np.array([np.bincount(owners, row) / counts for row in squares])
    return np.sqrt((squares + 0.04 * means[:, owners]) / 1.04) + 1e-305
