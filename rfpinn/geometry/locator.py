"""Which of many boxes holds each point."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array

_Tree: TypeAlias = "Array | tuple[int, float, _Tree, _Tree]"
_LEAF_BOXES = 8
_CHUNK_ENTRIES = 2**17
_ASTRAY = 0.1
"""Of a box's width. A point further from every box of its material lies in a sliver that has none."""


class Locator:
    """A k-d tree over boxes that do not overlap."""

    def __init__(self, lo: Array, hi: Array) -> None:
        self.lo, self.hi = lo, hi
        self._tree = self._divide(np.arange(len(lo)))

    def _divide(self, boxes: Array) -> _Tree:
        """Split the boxes by the most even plane that passes through none."""
        if len(boxes) <= _LEAF_BOXES:
            return boxes
        options = []
        for axis in range(self.lo.shape[1]):
            order = boxes[np.argsort(self.lo[boxes, axis], kind="stable")]
            reached = np.maximum.accumulate(self.hi[order, axis])[:-1]
            gaps = np.flatnonzero(reached <= self.lo[order[1:], axis]) + 1
            if len(gaps):
                gap = gaps[np.abs(gaps - len(boxes) / 2).argmin()]
                options.append((abs(gap - len(boxes) / 2), axis, gap, order))
        if not options:
            return boxes
        _, axis, gap, order = min(options, key=lambda option: option[:2])
        return axis, self.lo[order[gap], axis], self._divide(order[:gap]), self._divide(order[gap:])

    def locate(self, points: Array) -> Array:
        """The box that holds each point, or the nearest."""
        owners = np.zeros(len(points), dtype=int)
        if len(self.lo) == 1:
            return owners
        pending = [(self._tree, np.arange(len(points)))]
        while pending:
            tree, rows = pending.pop()
            if not isinstance(tree, tuple):
                owners[rows] = self._nearest(points[rows], tree)
            elif len(rows):
                below = points[rows, tree[0]] < tree[1]
                pending += [(tree[2], rows[below]), (tree[3], rows[~below])]
        # On the boundary a point may take the side of a plane where there is no material.
        lost = np.flatnonzero(((points < self.lo[owners]) | (points > self.hi[owners])).any(axis=1))
        owners[lost] = self._nearest(points[lost], np.arange(len(self.lo)))
        return owners

    def _nearest(self, points: Array, boxes: Array) -> Array:
        owners, step = np.empty(len(points), dtype=int), max(_CHUNK_ENTRIES // len(boxes), 1)
        lo, hi = self.lo[boxes].T[:, :, None], self.hi[boxes].T[:, :, None]
        for start in range(0, len(points), step):
            part = np.ascontiguousarray(points[start : start + step].T)[:, None]
            outside = (np.maximum(lo - part, part - hi) / (hi - lo)).max(axis=0)
            owners[start : start + step] = boxes[outside.argmin(axis=0)]
        return owners


class MaterialLocator:
    """For boxes that overlap only where their materials differ."""

    def __init__(self, lo: Array, hi: Array, labels: Array, label: Callable[[Array], Array]) -> None:
        self.lo, self.hi, self._label, self._any = lo, hi, label, Locator(lo, hi)
        self._boxes = {each: np.flatnonzero(labels == each) for each in np.unique(labels).tolist()}
        self._locators = {each: Locator(lo[boxes], hi[boxes]) for each, boxes in self._boxes.items()}

    def locate(self, points: Array) -> Array:
        labels, owners = self._label(points), np.zeros(len(points), dtype=int)
        for each in self._boxes.keys() & set(np.unique(labels).tolist()):
            owners[labels == each] = self._boxes[each][self._locators[each].locate(points[labels == each])]
        outside = np.maximum(self.lo[owners] - points, points - self.hi[owners]) / (self.hi - self.lo)[owners]
        lost = (outside > _ASTRAY).any(axis=1) | ~np.isin(labels, list(self._boxes))
        owners[lost] = self._any.locate(points[lost])
        return owners
