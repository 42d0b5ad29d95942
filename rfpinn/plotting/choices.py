"""Which panels show a quantity, by the coordinates that it depends on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.models.piecewise import Eigenmodes
from rfpinn.plotting import observations
from rfpinn.plotting.panels import INK, Colours, Panel, curves_panel, legend, map_panel
from rfpinn.plotting.quantities import Quantity
from rfpinn.plotting.request import Request
from rfpinn.plotting.vectors import vector_drawing
from rfpinn.plotting.views import View, central_point, view_along, view_of
from rfpinn.results.evaluation import Evaluator

_INSTANTS = {1: (0, 0.05, 0.2, 0.5, 1), 2: (0, 0.1, 0.4, 1), 3: (0, 0.3, 1)}
"""Shares of the span, by the number of spatial axes. They crowd at the start, where most transients change fastest."""
_MOST_QUANTITIES, _MOST_MODE_PANELS, _MOST_CURVES = 12, 12, 4
Group = list[Panel]
"""Panels that belong side by side."""


@dataclass(frozen=True)
class Scene:
    """The views of one request. If `is_brief`, each quantity gets one panel."""

    request: Request
    is_brief: bool = False
    _known: dict[tuple[tuple[int, ...], tuple[int, ...]], View] = field(default_factory=dict)
    """Cutting a grid takes longer than drawing on it, so all instants and modes share one."""

    @cached_property
    def _through(self) -> Array:
        return central_point(self.request)

    def at_times(self, times: Sequence[float]) -> Scene:
        return replace(self, request=replace(self.request, times=times, is_overview=False))

    def _view(self, axes: tuple[int, ...], relevant: Sequence[int]) -> View:
        key = axes, tuple(axis for axis in relevant if axis not in axes)
        if key not in self._known:
            self._known[key] = view_of(self.request, axes, self._through, key[1])
        return self._known[key]

    def _instants(self, axes: int) -> Sequence[float]:
        start, end = self.request.ends[-1]
        return self.request.times or [
            start + share * (end - start)
            for share in _INSTANTS[min(axes, 3)][-1 if self.is_brief and axes > 1 else 0 :]
        ]

    def views(self, quantity: Quantity) -> list[list[View]]:
        """Lines in one list share a panel, and planes in one list a row."""
        request, region = self.request, self.request.problem.region
        evaluator, time = request.evaluator([quantity.formula]), region.space_dim
        relevant = [axis for axis in range(region.dim) if evaluator.depends_on(axis)] or list(
            range(region.dim)
        )
        free = [
            axis for axis in relevant if axis not in request.fixed and not (axis == time and request.times)
        ]
        space, others = (
            [axis for axis in free if axis < region.shape_dim],
            [axis for axis in reversed(free) if axis >= region.shape_dim],
        )

        def in_time(view: View, axes: int) -> list[View]:
            return [view.moved(time, each) for each in self._instants(axes)] if time in relevant else [view]

        if request.line is not None:
            return [
                in_time(
                    view_along(
                        request, self._through, tuple(axis for axis in relevant if axis >= region.shape_dim)
                    ),
                    1,
                )
            ]
        if not free:
            raise InputError(
                f"every coordinate of {quantity.name} is fixed, so there is nothing to draw; evaluate it instead"
            )
        if not space:
            view = self._view(tuple(others[:2]), relevant)
            return [[view] if time in free else in_time(view, len(view.axes))]
        if len(space) > 1:
            pairs = [(0, 1), (0, 2), (1, 2)] if len(space) == 3 and not self.is_brief else [(0, 1)]
            rows = [
                in_time(self._view((space[first], space[second]), relevant), len(pairs) + 1)
                for first, second in pairs
            ]
            return rows if len(pairs) == 1 else list(map(list, zip(*rows, strict=True)))
        line = self._view((space[0],), relevant)
        if not others or request.times:
            return [in_time(line, 1)]
        family = (
            in_time(line, 1)
            if others[0] == time
            else [line.moved(others[0], each) for each in request.spaced(others[0], len(_INSTANTS[1]))]
        )
        return [[self._view((space[0], others[0]), relevant)], family][: 1 if self.is_brief else 2]

    def groups_of(self, quantity: Quantity, colours: Colours | None = None) -> list[Group]:
        request, evaluator = self.request, self.request.evaluator([quantity.formula])
        rows = [[(view, evaluator(view.points)[0]) for view in each] for each in self.views(quantity)]
        planes = [pair for row in rows for pair in row if len(pair[0].axes) == 2]
        is_mode = request.problem.eigenvalues is not None and quantity.component is not None
        colours = colours or (Colours.of(planes, is_signed=is_mode) if planes else None)
        read, groups = observations.readings(request, quantity.component) if request.is_overview else None, []
        for row in rows:
            first = row[0][0]
            if colours is None or len(first.axes) < 2:
                groups.append([self._curves(quantity, row)])
            else:
                groups.append(
                    [self._map(quantity, view, values, colours, view is row[-1][0]) for view, values in row]
                )
            if read is not None and len(first.axes) == request.problem.region.dim and not first.is_polar:
                groups[-1][0].drawings.append(
                    observations.on_curve(first, *read)
                    if colours is None
                    else observations.on_map(first, *read, colours)
                )
        if len(groups) == 2 and len(rows[1][0][0].axes) == 1:  # a map, and cuts through it
            groups = [groups[0] + groups[1]]
        if (
            read is not None
            and quantity.component is not None
            and request.problem.region.dim > 1
            and not self.is_brief
        ):
            groups.append([observations.fit_panel(request, quantity.component, *read)])
        return groups

    def _map(self, quantity: Quantity, view: View, values: Array, colours: Colours, has_bar: bool) -> Panel:
        panel = replace(map_panel(view, values, quantity.name, colours, has_bar), has_bar=has_bar)
        if quantity.vector and view.is_true_to_scale and not view.is_polar:
            panel.drawings.append(vector_drawing(self.request, view, quantity))
        return panel

    def _curves(self, quantity: Quantity, row: Sequence[tuple[View, Array]]) -> Panel:
        first, names = row[0][0], self.request.problem.coordinates
        changing = [axis for axis in first.shown if row[-1][0].points[0, axis] != first.points[0, axis]]
        title = replace(first, shown=tuple(axis for axis in first.shown if axis not in changing)).title(
            quantity.name
        )
        curves = [
            (
                "".join(f"{names[axis]} = {view.points[0, axis]:.4g}" for axis in changing),
                view.positions[:, 0],
                values,
            )
            for view, values in row
        ]
        panel, exact = curves_panel(title, first.labels, curves), self.request.problem.exact
        if quantity.component is not None and quantity.component in exact:
            evaluator = self.request.evaluator([exact[quantity.component]])
            panel.drawings.append(partial(_dotted, [view for view, _ in row], evaluator))
        return panel

    def groups(self) -> list[Group]:
        request, trial = self.request, self.request.trial
        if not isinstance(trial, Eigenmodes):
            found = [
                group for each in request.quantities[:_MOST_QUANTITIES] for group in self.groups_of(each)
            ]
            return found + (_output_curves(request) if request.is_overview and not self.is_brief else [])
        found, name = [], request.problem.eigenvalues.name if request.problem.eigenvalues else ""
        quantities = [each for each in request.quantities if each.vector] or request.quantities
        count = max(
            _MOST_MODE_PANELS // len(quantities) // (3 if request.problem.region.shape_dim == 3 else 1), 1
        )
        for mode, entry in zip(trial.each[:count], request.result.eigenvalues, strict=False):
            scene, value = (
                replace(self, request=replace(request, trial=mode)),
                f"{entry['value'] or 0:.6g}".replace("j", "i"),
            )
            found += [
                group
                for each in quantities
                for group in scene.groups_of(replace(each, name=f"{each.name} for {name} = {value}"))
            ]
        return found


def _dotted(views: Sequence[View], exact: Evaluator, plot: Any) -> None:
    for view in views:
        (line,) = plot.plot(view.positions[:, 0], exact(view.points)[0], ":", color=INK, linewidth=1)
    line.set_label("exact")
    legend(plot)


def _output_curves(request: Request) -> list[Group]:
    found = []
    for name, entry in request.result.outputs.items():
        along = [key for key in entry if key not in ("value", "error")]
        if len(along) == 1 and not any(isinstance(each, complex) for each in entry["value"]):
            found.append(
                [
                    curves_panel(
                        name, along, [("", np.array(entry[along[0]]), np.array(entry["value"], dtype=float))]
                    )
                ]
            )
    return found[:_MOST_CURVES]
