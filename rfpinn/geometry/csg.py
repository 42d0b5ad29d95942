"""This module combines shapes by constructive solid geometry (CSG).

If two solids have the signed distances a and b, which are negative inside, then

    their union (+) has min(a, b),  their intersection (&) has max(a, b),  their difference (-) has max(a, -b).

The result has the right sign everywhere, and is the distance to the boundary near any smooth part of it.
A union or a difference changes nothing far from its second operand. That operand is skipped there, so a plate
with many holes costs only as much as the holes near the points at hand.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.shapes import Shape

CsgTree: TypeAlias = "str | tuple[str, CsgTree, CsgTree]"
"""A CSG tree is either the name of a shape, or a tuple (operator, left, right) with the operator +, - or &."""


def shape_names(tree: CsgTree) -> list[str]:
    """Return the names at the leaves of a tree, from left to right and with any repetitions."""
    if isinstance(tree, str):
        return [tree]
    _, left, right = tree
    return shape_names(left) + shape_names(right)


def enclosing_shape_names(tree: CsgTree) -> list[str]:
    """Return the names of the shapes that, by the tree's structure alone, each contain the whole solid."""
    if isinstance(tree, str):
        return [tree]
    operator, left, right = tree
    if operator == "+":
        return []
    if operator == "&":
        return enclosing_shape_names(left) + enclosing_shape_names(right)
    return enclosing_shape_names(left)


def bounding_box(shapes: Mapping[str, Shape], tree: CsgTree) -> tuple[Array, Array]:
    """Return the corners of a box that contains the solid. It need not be tight after a difference or intersection."""
    if isinstance(tree, str):
        return shapes[tree].lo, shapes[tree].hi
    operator, left, right = tree
    left_lo, left_hi = bounding_box(shapes, left)
    right_lo, right_hi = bounding_box(shapes, right)
    if operator == "+":
        return np.minimum(left_lo, right_lo), np.maximum(left_hi, right_hi)
    if operator == "&":
        return np.maximum(left_lo, right_lo), np.minimum(left_hi, right_hi)
    return left_lo, left_hi


class Solid:
    """A Solid evaluates a CSG tree as a first shape and a list of operands that are applied to it in turn.

    For example, `a - b - (c + d)` has the first shape a and the operands b and c + d. An operand is evaluated
    only near its bounding box, so distances are right only within `margin` of the boundary.
    """

    def __init__(self, shapes: Mapping[str, Shape], tree: CsgTree, margin: float) -> None:
        steps: list[tuple[str, CsgTree]] = []
        while not isinstance(tree, str):
            operator, tree, operand = tree
            steps.append((operator, operand))
        steps.reverse()
        self._first_name = tree
        self._first_shape = shapes[tree]
        self._operators = [operator for operator, _ in steps]
        self._operands = [Solid(shapes, operand, margin) for _, operand in steps]

        # Each operand matters only in its row of these boxes. That of an intersection is all of space,
        # since an intersection removes what lies far from its operand.
        dim = len(self._first_shape.lo)
        self._influence_lo = np.full((len(steps), dim), -np.inf)
        self._influence_hi = np.full((len(steps), dim), np.inf)
        for index, (operator, operand) in enumerate(steps):
            if operator != "&":
                lo, hi = bounding_box(shapes, operand)
                self._influence_lo[index] = lo - margin
                self._influence_hi[index] = hi + margin

    def distance(self, points: Array) -> Array:
        """Return the signed distance of points of shape (points, dim), which is negative inside; shape (points,)."""
        distances = self._first_shape.distance(points)
        nearby = self._operands_near(points)
        if not nearby:
            return distances

        # Sorted by their first coordinate, the points that an operand can affect lie in one contiguous range.
        order = np.argsort(points[:, 0])
        first_coordinates = points[order, 0]
        starts = np.searchsorted(first_coordinates, self._influence_lo[nearby, 0], "left")
        stops = np.searchsorted(first_coordinates, self._influence_hi[nearby, 0], "right")
        for index, start, stop in zip(nearby, starts, stops, strict=True):
            rows = order[start:stop]
            operand_distances = self._operands[index].distance(points[rows])
            distances[rows] = _combine(self._operators[index], distances[rows], operand_distances)
        return distances

    def names_near(self, points: Array) -> list[str]:
        """Return the names of the shapes that can affect the distance at some of the points."""
        names = [self._first_name]
        for index in self._operands_near(points):
            names += self._operands[index].names_near(points)
        return list(dict.fromkeys(names))

    def _operands_near(self, points: Array) -> list[int]:
        """Return the indices of the operands that matter somewhere in the bounding box of the points."""
        if not self._operands or not len(points):
            return []
        lo = np.fmin.reduce(points, axis=0)
        hi = np.fmax.reduce(points, axis=0)
        overlaps = ((self._influence_lo <= hi) & (lo <= self._influence_hi)).all(axis=1)
        return np.flatnonzero(overlaps).tolist()


def _combine(operator: str, left: Array, right: Array) -> Array:
    if operator == "+":
        return np.minimum(left, right)
    if operator == "&":
        return np.maximum(left, right)
    return np.maximum(left, -right)
