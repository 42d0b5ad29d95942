"""This module chooses the lines and planes that show a quantity, from the coordinates on which it depends.

A coordinate is *free* if the quantity depends on it and the user has not fixed it. The free ones decide:

    free spatial coordinates   views
    none                       a curve or a plane over time and the varied parameters
    one                        a curve; with time or a parameter, their plane and a family of curves through it
    two, or more than three    the plane of the first two, at several instants
    three                      the three coordinate planes, at several instants
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.plotting.quantities import Quantity
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.views import SampledView, View, central_point, line_view, plane_view, segment_view

_CURVE_INSTANTS = (0, 0.05, 0.2, 0.5, 1)
"""A curve is drawn at these fractions of the time span. They crowd at the start, where most transients change
fastest."""

_PLANE_INSTANTS = (0, 0.1, 0.4, 1)
"""A plane is drawn at these fractions of the time span. There are fewer, since each takes a panel."""

_VOLUME_INSTANTS = (0, 0.3, 1)
"""Three coordinate planes are drawn at these fractions of the time span, each of which takes a row of panels."""

_PARAMETER_CURVES = 5
"""A family of curves has this many evenly spaced values of a varied parameter."""

_ViewKey = tuple[tuple[int, ...], tuple[int, ...]]
"""A view is identified by its `axes` and its `title_axes`."""


@dataclass(frozen=True)
class Scene:
    """A Scene chooses and caches the views of one request."""

    request: PlotRequest
    is_brief: bool = False
    """A brief scene gives each quantity a single panel, unless the user asks for several instants of a plane."""
    _cache: dict[_ViewKey, View] = field(default_factory=dict)
    """Cutting a grid takes longer than drawing on it, so the copies of a scene for other instants and other
    eigenmodes share this dictionary."""

    def at_times(self, times: Sequence[float]) -> Scene:
        return replace(self, request=replace(self.request, times=times, is_overview=False))

    def views(self, quantity: Quantity) -> list[list[View]]:
        """Return the views in rows. The lines of a row share one panel, and the planes of a row stand side by side."""
        request = self.request
        region = request.problem.region
        evaluator = request.evaluator([quantity.formula])
        # The relevant coordinates are those on which the quantity depends. For a constant, all are relevant.
        all_axes = list(range(region.dim))
        relevant = [axis for axis in all_axes if evaluator.depends_on(axis)] or all_axes

        if request.line is not None:
            title_axes = tuple(axis for axis in relevant if axis >= region.shape_dim)
            segment = segment_view(request, self._central_point, title_axes)
            return [self._at_instants(segment, _CURVE_INSTANTS, relevant)]

        fixed = {*request.fixed, self._time_axis} if request.times else set(request.fixed)
        free = [axis for axis in relevant if axis not in fixed]
        if not free:
            raise InputError(
                f"every coordinate of {quantity.name} is fixed, so there is nothing to draw; evaluate it instead"
            )
        spatial = [axis for axis in free if axis < region.shape_dim]
        non_spatial = [axis for axis in reversed(free) if axis >= region.shape_dim]  # Time comes first.
        if not spatial:
            return self._views_without_space(non_spatial, relevant)
        if len(spatial) == 1:
            return self._views_of_line(spatial[0], non_spatial, relevant)
        return self._views_of_planes(spatial, relevant)

    def sampled_views(self, quantity: Quantity) -> list[list[SampledView]]:
        """Return the rows of `views`, with the quantity's values on each view."""
        evaluator = self.request.evaluator([quantity.formula])
        return [[(view, evaluator(view.points)[0]) for view in row] for row in self.views(quantity)]

    def _views_without_space(self, non_spatial: Sequence[int], relevant: Sequence[int]) -> list[list[View]]:
        view = self._view(tuple(non_spatial[:2]), relevant)
        if self._time_axis in non_spatial:
            return [[view]]
        return [self._at_instants(view, _PLANE_INSTANTS if view.is_plane else _CURVE_INSTANTS, relevant)]

    def _views_of_line(
        self, axis: int, non_spatial: Sequence[int], relevant: Sequence[int]
    ) -> list[list[View]]:
        line = self._view((axis,), relevant)
        if not non_spatial or self.request.times:
            return [self._at_instants(line, _CURVE_INSTANTS, relevant)]
        second_axis = non_spatial[0]
        plane = self._view((axis, second_axis), relevant)
        if self.is_brief:
            return [[plane]]
        if second_axis == self._time_axis:
            family = self._at_instants(line, _CURVE_INSTANTS, relevant)
        else:
            values = self.request.linspace(second_axis, _PARAMETER_CURVES)
            family = [line.moved_to(second_axis, value) for value in values]
        return [[plane], family]

    def _views_of_planes(self, spatial: Sequence[int], relevant: Sequence[int]) -> list[list[View]]:
        if len(spatial) != 3 or self.is_brief:
            plane = self._view(tuple(spatial[:2]), relevant)
            fractions = _PLANE_INSTANTS[-1:] if self.is_brief else _PLANE_INSTANTS
            return [self._at_instants(plane, fractions, relevant)]
        x, y, z = spatial
        planes = [self._view(axes, relevant) for axes in ((x, y), (x, z), (y, z))]
        instants_by_plane = [self._at_instants(plane, _VOLUME_INSTANTS, relevant) for plane in planes]
        return [list(row) for row in zip(*instants_by_plane, strict=True)]

    def _at_instants(self, view: View, fractions: Sequence[float], relevant: Sequence[int]) -> list[View]:
        """Repeat a view at the user's instants, or else at fractions of the time span, if time is relevant."""
        if self._time_axis not in relevant:
            return [view]
        start, end = self.request.bounds[-1]
        times = self.request.times or [start + fraction * (end - start) for fraction in fractions]
        return [view.moved_to(self._time_axis, time) for time in times]

    def _view(self, axes: tuple[int, ...], relevant: Sequence[int]) -> View:
        """Return the line or plane along `axes`. Its title states the other relevant coordinates."""
        title_axes = tuple(axis for axis in relevant if axis not in axes)
        key = (axes, title_axes)
        if key not in self._cache:
            if len(axes) == 1:
                self._cache[key] = line_view(self.request, axes[0], self._central_point, title_axes)
            else:
                self._cache[key] = plane_view(self.request, axes, self._central_point, title_axes)
        return self._cache[key]

    @property
    def _time_axis(self) -> int:
        """Return the index of time. In a steady problem no coordinate has this index."""
        return self.request.problem.region.space_dim

    @cached_property
    def _central_point(self) -> Array:
        return central_point(self.request)
