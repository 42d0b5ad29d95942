"""This module samples the lines and planes through the region on which quantities are drawn."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cut_grid import cut_grid
from rfpinn.models.discrete_function import field_values
from rfpinn.models.piecewise import element_boxes_of
from rfpinn.plotting.request import PlotRequest
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem

_LINE_POINTS = 800
"""A line is sampled at this many evenly spaced points. More points make a smoother curve, and take longer."""

_PLANE_POINTS_BY_DIM = {2: 130, 3: 90}
"""A square plane has this many evenly spaced grid lines along each side, by the problem's number of coordinates.
The number trades the detail of a map against the time that it takes to draw."""

_PLANE_POINTS_IN_HIGH_DIM = 50
"""A square plane has this many grid lines along each side if the problem has more than three coordinates."""

_MAX_GRID_STRETCH = 2
"""An oblong plane has up to this factor more grid lines along its length, and as much fewer across."""

_POINTS_PER_ELEMENT = 4
"""Each element adds this many grid lines along each axis, so that layers which the solver resolved are drawn too."""

_MAX_ELEMENT_POINTS = 120
"""The grid lines that elements add along one axis are thinned to at most this many, to bound the cost."""

_MIN_SPACING_IN_TOLERANCES = 1e3
"""Grid lines are merged if they are closer than this multiple of `Region.boundary_tolerance`."""

_PROBE_POINTS = 512
"""This many quasi-random points judge whether the central slice is worth drawing."""

_MIN_SLICE_SHARE = 0.05
"""The central slice is moved if it holds less than this share of the region, or of the field's variation."""


@dataclass(frozen=True)
class View:
    """A View is a line or a plane through the region, with the points at which it is sampled."""

    problem: Problem
    axes: tuple[int, ...]
    """The view runs along these coordinates: two for a plane, one for a line, and none for a slanted line."""
    points: Array
    """The sample points have shape (points, dim). Some may lie outside the region."""
    positions: Array
    """The points' positions in the picture have shape (points, 2) for a plane, and (points, 1) for a line."""
    title_axes: tuple[int, ...]
    """The title states the values of these coordinates, which are constant on the view."""
    triangles: Array = field(default_factory=lambda: np.zeros((0, 3), dtype=int))
    """These indices of points, of shape (triangles, 3), tile the part of a plane that lies inside the region."""

    def moved_to(self, axis: int, value: float) -> View:
        """Return the same view at another value of time or of a varied parameter."""
        points = self.points.copy()
        points[:, axis] = value
        return replace(self, points=points)

    @property
    def is_plane(self) -> bool:
        return len(self.axes) == 2

    @property
    def is_polar(self) -> bool:
        """Return whether this is the (r, theta) plane, which is drawn in Cartesian positions."""
        return _is_polar(self.problem, self.axes)

    @property
    def is_true_to_scale(self) -> bool:
        """Return whether both directions of the picture are lengths, and so are drawn at the same scale."""
        if not self.is_plane or max(self.axes) >= self.problem.region.shape_dim:
            return False
        return self.is_polar or set(self.axes).isdisjoint(
            self.problem.scope.coordinate_system.angular_directions
        )

    @property
    def axis_labels(self) -> list[str]:
        if self.is_polar:
            return ["r cos(theta)", "r sin(theta)"]
        if not self.axes:
            return ["distance along the line"]
        return [self.problem.coordinates[axis] for axis in self.axes]

    def describe(self, axis: int) -> str:
        """Return the value of a coordinate that is constant on the view, as in `t = 0.5`."""
        return f"{self.problem.coordinates[axis]} = {self.points[0, axis]:.4g}"

    def title(self, name: str) -> str:
        """Return a title such as `u at z = 0, t = 1`. Three or more spatial coordinates read `x3..x9 = 0.5`."""
        parts = [self.describe(axis) for axis in self.title_axes]
        spatial = [axis for axis in self.title_axes if axis < self.problem.region.space_dim]
        if len(spatial) > 2:
            names = self.problem.coordinates
            values = self.points[0, spatial]
            state = f"= {values[0]:.4g}" if np.ptp(values) == 0 else "fixed"
            parts[: len(spatial)] = [f"{names[spatial[0]]}..{names[spatial[-1]]} {state}"]
        return f"{name} at {', '.join(parts)}" if parts else name


SampledView = tuple[View, Array]
"""A SampledView pairs a view with a quantity's values at its points. The values are NaN outside the region."""


def line_view(request: PlotRequest, axis: int, through: Array, title_axes: tuple[int, ...]) -> View:
    """Return the line along one coordinate that passes through the point `through`, of shape (dim,)."""
    positions = _grid_line(request, axis, _LINE_POINTS)[:, None]
    points = embed(positions, (axis,), through)
    return View(request.problem, axes=(axis,), points=points, positions=positions, title_axes=title_axes)


def plane_view(
    request: PlotRequest, axes: tuple[int, ...], through: Array, title_axes: tuple[int, ...]
) -> View:
    """Return the plane of two coordinates that passes through a point, with its grid cut back to the region."""
    problem = request.problem
    region = problem.region
    side_count = _PLANE_POINTS_BY_DIM.get(region.dim, _PLANE_POINTS_IN_HIGH_DIM)
    if max(axes) < region.shape_dim:
        stretches = grid_stretches(request.bounds[list(axes)], _MAX_GRID_STRETCH)
    else:
        stretches = np.ones(2)  # A length cannot be compared with a time or a parameter.
    lines = [
        _grid_line(request, axis, int(side_count * stretch))
        for axis, stretch in zip(axes, stretches, strict=True)
    ]
    grid = cut_grid(lines, lambda positions: region.contains(embed(positions, axes, through)))
    points = embed(grid.points, axes, through)
    positions = grid.points
    if _is_polar(problem, axes):
        radius = points[:, problem.scope.coordinate_system.radial_axis]
        angle = points[:, problem.scope.coordinate_system.angular_directions[0]]
        positions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return View(
        problem,
        axes=axes,
        points=points,
        positions=positions,
        title_axes=title_axes,
        triangles=grid.all_simplices,
    )


def segment_view(request: PlotRequest, through: Array, title_axes: tuple[int, ...]) -> View:
    """Return the segment between the end points of `request.line`. `through` gives the time and the parameters.

    A segment that is parallel to a coordinate is drawn against that coordinate, and any other against arc length.
    """
    assert request.line is not None
    start, end = request.line
    direction = end - start
    points = embed(np.linspace(start, end, _LINE_POINTS), tuple(range(len(direction))), through)
    axes = tuple(np.flatnonzero(direction).tolist())
    if len(axes) == 1:
        positions = points[:, axes]
        title_axes = (*np.flatnonzero(direction == 0).tolist(), *title_axes)
    else:
        axes = ()
        positions = np.linspace(0, np.linalg.norm(direction), _LINE_POINTS)[:, None]
    return View(request.problem, axes=axes, points=points, positions=positions, title_axes=title_axes)


def embed(positions: Array, axes: tuple[int, ...], through: Array) -> Array:
    """Return full points, of shape (points, dim), that take `axes` from `positions` and the rest from `through`."""
    points = np.tile(through, (len(positions), 1))
    points[:, list(axes)] = positions
    return points


def grid_stretches(bounds: Array, limit: float) -> Array:
    """Return the factors on a square grid's two counts that make its cells square on a rectangle.

    `bounds` has shape (2, 2). For widths a and b the factors are sqrt(a / b) and sqrt(b / a), which keep the total
    number of points. They are clipped to [1 / limit, limit].
    """
    widths = np.ptp(bounds, axis=1)
    return np.sqrt(widths / widths[::-1]).clip(1 / limit, limit)


def central_point(request: PlotRequest) -> Array:
    """Return the point, of shape (dim,), that all views of a request pass through.

    It is the centre of the bounding box at the last instant, unless a slice there would show little. Coordinates
    that the user fixed have the user's values.
    """
    region = request.problem.region
    centre = request.bounds.mean(axis=1)
    if region.time_span:
        centre[-1] = request.bounds[-1, 1]
    if region.shape_dim > 2:
        centre = _informative_point(request, centre)
    centre[list(request.fixed)] = list(request.fixed.values())
    return centre


def _informative_point(request: PlotRequest, centre: Array) -> Array:
    """Return `centre`, or a better point if the slice of the first two coordinates through it shows little."""
    region = request.problem.region
    samples = Clause().sample(region, _PROBE_POINTS, "sobol", np.random.default_rng(0)).points
    samples[:, region.shape_dim :] = centre[region.shape_dim :]
    projected = embed(samples[:, :2], (0, 1), centre)

    if region.contains(projected).mean() < _MIN_SLICE_SHARE:
        # The slice misses most of the region, so it moves to the sample that is nearest to it.
        offsets = np.abs((samples - centre) / (region.hi - region.lo))
        return samples[offsets[:, 2:].max(axis=1).argmin()]

    if region.shape_dim > 3:
        in_region = field_values(request.function, samples, 1)[0]
        on_slice = field_values(request.function, projected, 1)[0]
        if np.std(on_slice) < _MIN_SLICE_SHARE * np.std(in_region):
            # The first field is nearly constant on the slice, which moves to where it is farthest from its mean.
            return samples[np.abs(in_region - in_region.mean()).argmax()]
    return centre


def _is_polar(problem: Problem, axes: tuple[int, ...]) -> bool:
    system = problem.scope.coordinate_system
    return (
        len(axes) == 2
        and max(axes) < system.dim
        and set(axes) == {system.radial_axis, *system.angular_directions[:1]}
    )


def _grid_line(request: PlotRequest, axis: int, count: int) -> Array:
    """Return the increasing values of a coordinate at which a view is sampled.

    These are `count` evenly spaced values, those of the shapes' sides and corners, and a few in every element.
    """
    candidates = [
        request.linspace(axis, count),
        _shape_side_values(request.problem, axis),
        _element_values(request, axis),
    ]
    lo, hi = request.bounds[axis]
    values = np.unique(np.concatenate(candidates).clip(lo, hi))
    is_distinct = (
        np.diff(values) > _MIN_SPACING_IN_TOLERANCES * request.problem.region.boundary_tolerance[axis]
    )
    return values[np.append(True, is_distinct)]


def _shape_side_values(problem: Problem, axis: int) -> Array:
    """Return the values of a coordinate at the shapes' sides and corners. Grid lines there keep those sharp."""
    region = problem.region
    if not axis < region.shape_dim <= 3:
        return np.zeros(0)
    # A seam is a plane at which a shape asks for the mesh to be divided. One with a clearance is only advisory.
    seams = (seam for name in region.used_shapes for seam in region.shapes[name].seams())
    return np.array([seam.lo[axis] for seam in seams if seam.axis == axis and not seam.clearance])


def _element_values(request: PlotRequest, axis: int) -> Array:
    """Return values of a coordinate that divide each interval between element faces evenly, if there is a mesh."""
    element_bounds = element_boxes_of(request.function)
    if element_bounds is None:
        return np.zeros(0)
    lo, hi = element_bounds
    if axis >= lo.shape[1]:
        return np.zeros(0)
    faces = np.unique([lo[:, axis], hi[:, axis]])
    fractional_indices = np.arange(0, len(faces) - 1, 1 / _POINTS_PER_ELEMENT)
    values = np.interp(fractional_indices, np.arange(len(faces)), faces)
    return values[:: len(values) // _MAX_ELEMENT_POINTS + 1]
