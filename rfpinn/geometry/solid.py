"""Unions, differences and intersections of shapes, at a cost that only the nearby shapes add to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.shapes import Shape

Recipe: TypeAlias = "str | tuple[str, Recipe, Recipe]"
"""A shape's name, or one of `+ - &` with its two operands."""


def names_in(recipe: Recipe) -> list[str]:
    return [recipe] if isinstance(recipe, str) else names_in(recipe[1]) + names_in(recipe[2])


def enclosing(recipe: Recipe) -> list[str]:
    """The shapes that each hold the whole solid."""
    if isinstance(recipe, str):
        return [recipe]
    if recipe[0] == "+":
        return []
    return enclosing(recipe[1]) + (enclosing(recipe[2]) if recipe[0] == "&" else [])


def bounds(shapes: Mapping[str, Shape], recipe: Recipe) -> tuple[Array, Array]:
    if isinstance(recipe, str):
        return shapes[recipe].lo, shapes[recipe].hi
    (lo, hi), (other_lo, other_hi) = bounds(shapes, recipe[1]), bounds(shapes, recipe[2])
    if recipe[0] == "+":
        return np.minimum(lo, other_lo), np.maximum(hi, other_hi)
    if recipe[0] == "&":
        return np.maximum(lo, other_lo), np.minimum(hi, other_hi)
    return lo, hi


class Solid:
    """A first shape, and the operands that are joined to it in turn. Distances are right within `reach`."""

    def __init__(self, shapes: Mapping[str, Shape], recipe: Recipe, reach: float) -> None:
        steps = []
        while not isinstance(recipe, str):
            steps.append((recipe[0], recipe[2]))
            recipe = recipe[1]
        steps.reverse()
        self.name, self.first = recipe, shapes[recipe]
        self.signs = [sign for sign, _ in steps]
        self.operands = [Solid(shapes, operand, reach) for _, operand in steps]
        self._lo, self._hi = np.full((2, len(steps), len(self.first.lo)), np.inf)
        for index, (sign, operand) in enumerate(steps):
            if sign == "&":  # it removes what lies far from it
                self._lo[index] = -np.inf
            else:
                lo, hi = bounds(shapes, operand)
                self._lo[index], self._hi[index] = lo - reach, hi + reach

    def _near(self, points: Array) -> list[int]:
        if not self.operands or not len(points):
            return []
        lo, hi = np.fmin.reduce(points, axis=0), np.fmax.reduce(points, axis=0)
        return np.flatnonzero(((self._lo <= hi) & (lo <= self._hi)).all(axis=1)).tolist()

    def names_near(self, points: Array) -> list[str]:
        """The shapes that can matter at some of the points."""
        names = [name for index in self._near(points) for name in self.operands[index].names_near(points)]
        return list(dict.fromkeys([self.name, *names]))

    def distance(self, points: Array) -> Array:
        """Negative inside and positive outside."""
        distance, near = self.first.distance(points), self._near(points)
        if not near:
            return distance
        order = np.argsort(points[:, 0])
        sorted_first = points[order, 0]
        starts = np.searchsorted(sorted_first, self._lo[near, 0], "left")
        stops = np.searchsorted(sorted_first, self._hi[near, 0], "right")
        for index, start, stop in zip(near, starts, stops, strict=True):
            rows = order[start:stop]
            other = self.operands[index].distance(points[rows])
            if self.signs[index] == "+":
                distance[rows] = np.minimum(distance[rows], other)
            else:
                distance[rows] = np.maximum(distance[rows], -other if self.signs[index] == "-" else other)
        return distance
