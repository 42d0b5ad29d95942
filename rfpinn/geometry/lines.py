"""Quadrature in a box that surfaces cut, laid line by line between their crossings.

The idea is Saye's (SIAM J. Sci. Comput. 37, 2015): the lines stand on a rule of one dimension less, for the
same box cut by the surfaces' shadows, so that every integrand is smooth on each piece.
Everything here is in coordinates that scale the box to [-1, 1].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.surfaces import Pieces
from rfpinn.numerics.quadrature import Rule

_SHORTEST = 1e-10
"""Crossings closer than this are one: two shapes share a surface there, or touch."""
_FAR = 4.0
"""In lengths of a segment. A square root that far away no longer slows a Gauss rule."""


@dataclass(frozen=True)
class Segments:
    """The pieces into which surfaces cut lines along the last axis, in order along each line."""

    bases: Array
    weights: Array
    """Of each segment's line, in the rule of one dimension less."""
    start: Array
    stop: Array
    ended_by: Array
    """The surface at which each segment stops, or -1 for the side of the box."""
    roots: tuple[Array, Array] | None
    """The nearest square-root singularities before and after each segment, if any line has one."""

    def at(self, heights: Array) -> Array:
        return np.column_stack([self.bases, heights])

    def fill(self, rule: Rule, keep: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Points and weights on the kept segments."""
        start, stop = self.start[keep, None], self.stop[keep, None]
        if self.roots is None:
            heights, lengths = start + (stop - start) * rule.nodes, (stop - start) * rule.weights
        else:  # in the angle of a half circle from one root to the other, both square roots are smooth
            before, after = (each[keep, None] for each in self.roots)
            middle, radius = (before + after) / 2, (after - before) / 2
            first, last = (np.arcsin(np.clip((end - middle) / radius, -1, 1)) for end in (start, stop))
            angles = first + (last - first) * rule.nodes
            heights = middle + radius * np.sin(angles)
            lengths = radius * np.cos(angles) * (last - first) * rule.weights
        points = np.column_stack([np.repeat(self.bases[keep], len(rule.nodes), axis=0), heights.ravel()])
        return points, (self.weights[keep, None] * lengths).ravel()


def cut_lines(
    surfaces: Pieces, rules: Sequence[Rule], ends: Array | None = None, shadows: Pieces | None = None
) -> Segments:
    """Lines along the last axis, standing on `rules` for the other axes.

    `ends` holds further coordinates, one row for each, at which lines along each axis are broken.
    `shadows` stand in for the surfaces' own.
    """
    if ends is None:
        ends = np.vstack([surfaces.quadrics.lo, surfaces.quadrics.hi])
        breaks = np.zeros(0)  # the crossings say all there is to say about the top axis
    else:
        breaks = ends[np.abs(ends[:, -1]) < 1, -1]
    if rules:
        bases, weights = cut_lines(
            surfaces.shadows() if shadows is None else shadows, rules[:-1], ends[:, :-1]
        ).fill(rules[-1])
    else:
        bases, weights = np.zeros((1, 0)), np.ones(1)
    crossings = surfaces.crossings(bases)
    flat = crossings.reshape(len(bases), -1)
    start, stop, line, column = _between(np.hstack([flat, np.tile(breaks, (len(bases), 1))]))
    ended_by = np.where((column >= 0) & (column < flat.shape[1]), column % max(len(surfaces), 1), -1)
    roots = None
    if surfaces.grazing.any():
        singular = crossings[:, :, surfaces.grazing].reshape(len(bases), -1)[line]
        middle, reach = (start + stop)[:, None] / 2, _FAR * (stop - start)
        before = np.where(singular < middle, singular, -np.inf).max(axis=1)
        after = np.where(singular > middle, singular, np.inf).min(axis=1)
        roots = np.clip(before, start - reach, start), np.clip(after, stop, stop + reach)
    return Segments(bases[line], weights[line], start, stop, ended_by, roots)


def _between(cuts: Array) -> tuple[Array, Array, Array, Array]:
    """The start, stop and line of each piece between a line's cuts, and the column of the cut that ends it."""
    cuts = np.where(np.abs(cuts) < 1 - _SHORTEST, cuts, np.inf)
    cuts = np.column_stack([cuts, np.ones(len(cuts))])
    order = np.argsort(cuts, axis=1)
    cuts = np.take_along_axis(cuts, order, axis=1)
    with np.errstate(invalid="ignore"):
        line, place = np.nonzero(np.isfinite(cuts) & (np.diff(cuts, prepend=-1, axis=1) >= _SHORTEST))
    stop = cuts[line, place]
    start = np.where(np.diff(line, prepend=-1) > 0, -1.0, np.roll(stop, 1))
    return start, stop, line, np.where(stop < 1, order[line, place], -1)
