"""Many searches for local maxima at once, each of which ends as soon as it cannot give the highest.

A search is an evolution strategy with covariance adaptation. In each round it tries the points x + z A, where x is its
best point so far, the rows z are normally distributed, and the square matrix A is its *frame*. With the steps d_i to
the best quarter of those points, and weights w_i that sum to one, the next frame has

    Aᵀ A  <-  (1 - c) Aᵀ A + c Σ_i w_i d_iᵀ d_i.

So the frame shrinks around a peak, grows on a slope, and stretches along a ridge. The search needs no derivatives,
and follows a kink, an interface or a wall in any direction, where a grid along the axes would get stuck. It is slow
only along one that is curved and almost level, so a search can also be confined to such a surface.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.geometry.region import Region
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.level_set import LevelSet
from rfpinn.problem.places import Clause, is_on_place

_TRIAL_COUNTS = {1: 8, 2: 24, 3: 48}
"""A search tries this many points in a round, by the number of axes along which it can move."""

_LEARNING_RATE = 0.7
"""This is c. A higher rate shrinks the frame sooner, but may shrink it along a ridge before the slope there shows."""

_MAX_ROUNDS = 200
"""A smooth peak takes about 20 rounds, and one on the boundary about 40. A curved kink can take this many."""

_GAIN_PER_DROP = 4.0
"""A search is taken to gain at most this many times the drop from its best point to the worst of its latest round."""

_WINNER_FRACTION = 1e-4
"""The highest search goes on until it can gain only this fraction of the tolerance, since one search costs little."""

_MIN_FRAME = 0.1
"""A search ends once its frame is below this fraction of the region's `boundary_tolerance`."""

_SEARCHES_PER_BATCH = 2000
"""The trial points of this many searches are evaluated at a time, which bounds the memory."""


@dataclass(frozen=True)
class Starts:
    """Starts are points on one clause of a place, from which searches begin."""

    nodes: Nodes
    """The points have all coordinates. The owner of each is the index of its station."""
    values: Array
    """The objective has these values at the points; shape (starts,)."""
    radii: Array
    """The first frame reaches this far along each axis; shape (starts, spatial axes)."""

    def __getitem__(self, keep: Array) -> Starts:
        return Starts(self.nodes[keep], self.values[keep], self.radii[keep])


@dataclass(frozen=True)
class PeakSearch:
    """A PeakSearch climbs an objective on one clause of a place."""

    region: Region
    clause: Clause
    objective: Callable[[Array, Array | None], Array]
    """The call `objective(points, normals)` returns shape (points,), with -inf where the objective is undefined."""
    level_set: LevelSet | None = None
    """If this is given, every trial point is projected onto it."""

    @property
    def axes(self) -> list[int]:
        """Return the spatial axes along which a search can move."""
        return [axis for axis in range(self.region.shape_dim) if axis not in self.clause.fixed]

    def climb(self, starts: Starts, floors: Array, tolerances: Array) -> tuple[Starts, Array]:
        """Return where the searches end, and a bound on the value that each could have reached.

        A search ends once it cannot beat the highest value of its station by the tolerance. The `floors` are values
        that are already known there. They and the `tolerances` have shape (stations,). A search that has not ended
        after `_MAX_ROUNDS` has only its value as its bound.
        """
        axes = self.axes
        ends = starts.nodes[np.arange(len(starts.nodes))]  # This is a copy, which the rounds change in place.
        values = starts.values.copy()
        bounds = values.copy()
        frames = starts.radii[:, axes, None] * np.eye(len(axes))
        stations = ends.owners
        highest = floors.copy()
        rng = np.random.default_rng(0)

        active = np.arange(len(ends) if axes else 0)
        for _ in range(_MAX_ROUNDS):
            if not len(active):
                break
            pattern = _draw_pattern(len(axes), rng)
            for batch in np.array_split(active, len(active) // _SEARCHES_PER_BATCH + 1):
                frames[batch], drops = self._round(ends, values, batch, frames[batch], pattern)
                bounds[batch] = values[batch] + _GAIN_PER_DROP * drops

            np.maximum.at(highest, stations[active], values[active])
            is_negligible = np.abs(frames[active]) <= _MIN_FRAME * self.region.boundary_tolerance[axes]
            is_collapsed = is_negligible.all(axis=(1, 2))
            bounds[active[is_collapsed]] = values[active[is_collapsed]]
            margins = tolerances[stations[active]]
            margins[_first_leaders(values[active], stations[active], highest)] *= _WINNER_FRACTION
            active = active[~is_collapsed & (bounds[active] > highest[stations[active]] + margins)]
        bounds[active] = values[active]
        return Starts(ends, values, starts.radii), bounds

    def _round(
        self, ends: Nodes, values: Array, batch: Array, frames: Array, pattern: Array
    ) -> tuple[Array, Array]:
        """Move the `batch` of searches to their best trial points, in `ends` and `values`.

        Return their next frames, and how far each one's worst trial lies below its best point.
        """
        axes = self.axes
        centres = ends.points[batch]
        trials = ends[np.repeat(batch, len(pattern))]
        trials.points[:, axes] += (pattern @ frames).reshape(len(trials), -1)
        if self.level_set is not None:
            trials = replace(trials, points=self.level_set.project(trials.points))
        trials = project_onto_clause(self.region, self.clause, trials)
        is_valid = is_on_place(self.region, [self.clause], trials.points)
        trial_values = np.full(len(trials), -np.inf)
        trial_values[is_valid] = self.objective(trials.points[is_valid], trials[is_valid].normals)

        # Of equal values the nearest comes first, so that the frame shrinks on a plateau.
        by_search = trial_values.reshape(len(batch), -1)
        ranks = np.argsort(-by_search, axis=1, kind="stable")[:, : len(pattern) // 4]
        selected = ranks + len(pattern) * np.arange(len(batch))[:, None]
        steps = (trials.points[selected] - centres[:, None])[:, :, axes]

        has_improved = trial_values[selected[:, 0]] > values[batch]
        moved = batch[has_improved]
        winners = selected[has_improved, 0]
        ends.points[moved] = trials.points[winners]
        values[moved] = trial_values[winners]
        if ends.normals is not None and trials.normals is not None:
            ends.normals[moved] = trials.normals[winners]

        # Beside a trial that is undefined or off the place, nothing bounds what lies between.
        is_defined = by_search > -np.inf
        drops = values[batch] - np.where(is_defined, by_search, np.inf).min(axis=1)
        return _next_frames(frames, steps), np.where(is_defined.mean(axis=1) < 1 / 4, np.inf, drops)


def project_onto_clause(region: Region, clause: Clause, nodes: Nodes) -> Nodes:
    """Return points that have been moved a little from the clause, put back on it and with their normals there.

    A point moves onto the boundary if it has left the region, or if the clause is a surface.
    """
    points = np.clip(nodes.points, region.lo, region.hi)
    is_surface = bool(clause.surfaces and not clause.fixed)
    needs_projection = ~region.contains(points) | is_surface
    if needs_projection.any():
        points[needs_projection] = region.project_onto_boundary(points[needs_projection])
    points[:, list(clause.fixed)] = list(clause.fixed.values())
    if nodes.normals is None or clause.fixed:  # A slice has the same normal everywhere.
        return replace(nodes, points=points)
    return replace(nodes, points=points, normals=region.normals(points, at_corners=False))


def _draw_pattern(dim: int, rng: Rng) -> Array:
    """Return rows z in opposite pairs, with unit covariance and in order of length; shape (trials, dim)."""
    pair_count = _TRIAL_COUNTS[dim] // 2
    half = np.linalg.qr(rng.standard_normal((pair_count, dim)))[0] * np.sqrt(pair_count)
    pattern = np.vstack([half, -half])
    return pattern[np.argsort(np.linalg.norm(pattern, axis=1), kind="stable")]


def _next_frames(frames: Array, steps: Array) -> Array:
    """Return the module's update, for steps of shape (searches, selected points, axes) that begin with the best."""
    count = steps.shape[1]
    weights = np.log((count + 0.5) / np.arange(1, count + 1))
    weighted_steps = np.sqrt(_LEARNING_RATE * weights / weights.sum())[:, None] * steps
    # A QR factorisation keeps the thin direction of a frame, which would be lost in forming Aᵀ A.
    stacked = np.hstack([np.sqrt(1 - _LEARNING_RATE) * frames, weighted_steps])
    return np.asarray(np.linalg.qr(stacked, mode="r"))


def _first_leaders(values: Array, stations: Array, highest: Array) -> Array:
    """Return the index of one search that has the highest value, for each station that has such a search."""
    leaders = np.flatnonzero(values >= highest[stations])
    return leaders[np.unique(stations[leaders], return_index=True)[1]]
