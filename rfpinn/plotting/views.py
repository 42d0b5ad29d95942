"""Lines and planes through the region, with the points at which they are drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cut_grid import cut_grid
from rfpinn.models.expansion import field_values
from rfpinn.models.piecewise import patch_boxes
from rfpinn.plotting.request import Request
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem

_LINE_POINTS, _PLANE_POINTS, _FEWEST_POINTS = 800, {2: 130, 3: 90}, 50
"""Along a line, and along the longer side of a plane, by the number of coordinates."""
_IN_EACH_PATCH, _MOST_PATCH_LINES = 4, 120
"""Further lines, so that layers which the solver has resolved are drawn too."""
_SAMPLES, _LITTLE = 512, 0.05
"""A slice with less than this share of material, or of the fields' variation, is moved."""


@dataclass(frozen=True)
class View:
    problem: Problem
    axes: tuple[int, ...]
    """None, for a slanted line."""
    points: Array
    positions: Array
    """Of those points, in the picture."""
    triangles: Array
    shown: tuple[int, ...]
    """The other coordinates that its title should name."""

    def moved(self, axis: int, level: float) -> View:
        points = self.points.copy()
        points[:, axis] = level
        return replace(self, points=points)

    @property
    def is_true_to_scale(self) -> bool:
        frame, spatial = self.problem.scope.frame, max(self.axes, default=0) < self.problem.region.shape_dim
        return len(self.axes) == 2 and spatial and (self.is_polar or not set(self.axes) & set(frame.angles))

    @property
    def is_polar(self) -> bool:
        return _is_polar(self.problem, self.axes)

    @property
    def labels(self) -> list[str]:
        if self.is_polar:
            return ["r cos(theta)", "r sin(theta)"]
        return [self.problem.coordinates[axis] for axis in self.axes] or ["distance along the line"]

    def title(self, name: str) -> str:
        names, point = self.problem.coordinates, self.points[0]
        space = [axis for axis in self.shown if axis < self.problem.region.space_dim]
        parts = [f"{names[axis]} = {point[axis]:.4g}" for axis in self.shown]
        if len(space) > 2:
            same = f" = {point[space[0]]:.4g}" if np.ptp(point[space]) == 0 else " fixed"
            parts = [f"{names[space[0]]}..{names[space[-1]]}{same}", *parts[len(space) :]]
        return f"{name} at {', '.join(parts)}" if parts else name


def _is_polar(problem: Problem, axes: tuple[int, ...]) -> bool:
    frame = problem.scope.frame
    return len(axes) == 2 and max(axes) < frame.dim and set(axes) == {frame.radial, *frame.angles[:1]}


def _levels(request: Request, axis: int, count: int) -> Array:
    """Even ones; those at the shapes' sides and corners, which then stay sharp; and some in every patch."""
    region, (lo, hi) = request.problem.region, request.ends[axis]
    levels = [request.spaced(axis, count)]
    if axis < region.shape_dim <= 3:
        seams = (seam for name in region.used for seam in region.shapes[name].seams())
        levels.append(np.array([seam.lo[axis] for seam in seams if seam.axis == axis and not seam.clearance]))
    if (boxes := patch_boxes(request.trial)) is not None and axis < boxes[0].shape[1]:
        edges = np.unique([each[:, axis] for each in boxes])
        inner = np.interp(np.arange(0, len(edges) - 1, 1 / _IN_EACH_PATCH), np.arange(len(edges)), edges)
        levels.append(inner[:: len(inner) // _MOST_PATCH_LINES + 1])
    found = np.unique(np.concatenate(levels).clip(lo, hi))
    return found[np.append(True, np.diff(found) > 1e3 * region.slack[axis])]


def view_of(request: Request, axes: tuple[int, ...], through: Array, shown: tuple[int, ...]) -> View:
    problem, region = request.problem, request.problem.region

    def placed(positions: Array) -> Array:
        points = np.tile(through, (len(positions), 1))
        points[:, list(axes)] = positions
        return points

    if len(axes) == 1:
        positions = _levels(request, axes[0], _LINE_POINTS)[:, None]
        return View(problem, axes, placed(positions), positions, np.zeros((0, 3), dtype=int), shown)
    widths, most = np.ptp(request.ends[list(axes)], axis=1), _PLANE_POINTS.get(region.dim, _FEWEST_POINTS)
    shares = np.sqrt(widths / widths[::-1]).clip(1 / 2, 2) if max(axes) < region.shape_dim else np.ones(2)
    lines = [_levels(request, axis, int(most * share)) for axis, share in zip(axes, shares, strict=True)]
    grid = cut_grid(lines, lambda positions: region.contains(placed(positions)))
    points, positions = placed(grid.points), grid.points
    if _is_polar(problem, axes):
        radius, angle = points[:, problem.scope.frame.radial], points[:, problem.scope.frame.angles[0]]
        positions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return View(problem, axes, points, positions, grid.all_simplices, shown)


def view_along(request: Request, through: Array, shown: tuple[int, ...]) -> View:
    """The line that was asked for. One along a coordinate is measured by that."""
    assert request.line is not None
    points, change = np.tile(through, (_LINE_POINTS, 1)), request.line[1] - request.line[0]
    points[:, : len(change)] = np.linspace(request.line[0], request.line[1], _LINE_POINTS)
    axes, positions = (
        tuple(np.flatnonzero(change).tolist()),
        np.linspace(0, np.linalg.norm(change), _LINE_POINTS)[:, None],
    )
    if len(axes) == 1:
        still = tuple(np.flatnonzero(change == 0).tolist())
        return View(
            request.problem, axes, points, points[:, axes], np.zeros((0, 3), dtype=int), (*still, *shown)
        )
    return View(request.problem, (), points, positions, np.zeros((0, 3), dtype=int), shown)


def central_point(request: Request) -> Array:
    """Where slices meet: in the middle at the last instant, unless a slice there would show little."""
    region, middle = request.problem.region, request.ends.mean(axis=1)
    if region.span:
        middle[-1] = request.ends[-1, 1]
    if region.shape_dim > 2:
        points = Clause().sample(region, _SAMPLES, "sobol", np.random.default_rng(0)).points
        points[:, region.shape_dim :] = middle[region.shape_dim :]
        flattened = np.column_stack([points[:, :2], np.tile(middle[2:], (len(points), 1))])
        here, there = (field_values(request.trial, each, 1)[0] for each in (points, flattened))
        if region.contains(flattened).mean() < _LITTLE:
            middle = points[np.abs((points - middle) / (region.hi - region.lo))[:, 2:].max(axis=1).argmin()]
        elif np.std(there) < _LITTLE * np.std(here) and region.shape_dim > 3:
            middle = points[np.abs(here - here.mean()).argmax()]
    middle[list(request.fixed)] = list(request.fixed.values())
    return middle
