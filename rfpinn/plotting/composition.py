"""This module makes the panels of a solution's picture: its quantities, its eigenmodes and its outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rfpinn.models.piecewise import Eigenmodes
from rfpinn.plotting import observations
from rfpinn.plotting.colours import ColourScale
from rfpinn.plotting.maps import map_panel
from rfpinn.plotting.panels import LINE_COLOUR, Curve, Panel, PanelGroup, add_legend, curves_panel
from rfpinn.plotting.quantities import Quantity
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.scene import Scene
from rfpinn.plotting.vectors import vector_drawing
from rfpinn.plotting.views import SampledView, View
from rfpinn.results.evaluation import Evaluator
from rfpinn.results.result import Result, output_coordinates

_MAX_QUANTITIES = 12
"""A page shows at most this many quantities, so that it stays legible."""

_MAX_MODE_PANELS = 12
"""A page shows as many eigenmodes as fit into this many panels, and at least one."""

_MAX_OUTPUT_CURVES = 4
"""An overview shows at most this many of the outputs that are curves."""


def solution_panels(scene: Scene) -> list[PanelGroup]:
    """Return all panels of the scene's request."""
    request = scene.request
    if isinstance(request.function, Eigenmodes):
        return _eigenmode_panels(scene, request.function)
    groups = []
    for quantity in request.quantities[:_MAX_QUANTITIES]:
        groups += quantity_panels(scene, quantity)
    if request.is_overview and not scene.is_brief:
        groups += _output_panels(request.result)
    return groups


def quantity_panels(scene: Scene, quantity: Quantity, colours: ColourScale | None = None) -> list[PanelGroup]:
    """Return the panels of one quantity. All its maps share `colours`, which by default are fitted to them."""
    request = scene.request
    problem = request.problem
    rows = scene.sampled_views(quantity)
    planes = [(view, values) for row in rows for view, values in row if view.is_plane]
    if colours is None and planes:
        is_eigenmode = problem.eigenvalue_request is not None and quantity.component is not None
        colours = ColourScale.fit(planes, force_diverging=is_eigenmode)
    readings = observations.readings_of(problem, quantity.component) if request.is_overview else None

    groups: list[PanelGroup] = []
    for row in rows:
        view = row[0][0]
        if colours is not None and view.is_plane:
            group = _map_panels(request, quantity, row, colours)
        else:
            group = [_curve_family_panel(request, quantity, row)]
        # Readings can be marked only on a view that spans every coordinate.
        if readings is not None and len(view.axes) == problem.region.dim and not view.is_polar:
            group[0].drawings.append(observations.markers(readings, view, colours))
        if groups and not view.is_plane:
            groups[-1] += group  # These curves are cuts through the preceding map, and stand beside it.
        else:
            groups.append(group)

    if readings is not None and problem.region.dim > 1 and not scene.is_brief:
        groups.append([observations.fit_panel(request, readings)])
    return groups


def _map_panels(
    request: PlotRequest, quantity: Quantity, row: Sequence[SampledView], colours: ColourScale
) -> PanelGroup:
    """Return a map for each plane of a row. Only the last of them has a colour bar."""
    group = []
    for index, (view, values) in enumerate(row):
        panel = map_panel(view, values, quantity.name, colours, has_colour_bar=index == len(row) - 1)
        if quantity.vector and view.is_true_to_scale and not view.is_polar:
            panel.drawings.append(vector_drawing(request, view, quantity))
        group.append(panel)
    return group


def _curve_family_panel(request: PlotRequest, quantity: Quantity, row: Sequence[SampledView]) -> Panel:
    """Return one panel with a curve for each line of a row, and the exact solution if the problem gives it.

    The coordinate that differs between the lines is stated in the legend, and the other ones in the title.
    """
    views = [view for view, _ in row]
    first = views[0]
    legend_axes = [axis for axis in first.title_axes if views[-1].points[0, axis] != first.points[0, axis]]
    common_axes = tuple(axis for axis in first.title_axes if axis not in legend_axes)
    title = replace(first, title_axes=common_axes).title(quantity.name)
    curves = [
        Curve(x=view.positions[:, 0], y=values, name="".join(map(view.describe, legend_axes)))
        for view, values in row
    ]
    panel = curves_panel(title, first.axis_labels, curves)
    exact = request.problem.exact
    if quantity.component is not None and quantity.component in exact:
        panel.drawings.append(partial(_draw_exact, views, request.evaluator([exact[quantity.component]])))
    return panel


def _draw_exact(views: Sequence[View], exact: Evaluator, ax: Any) -> None:
    for view in views:
        (line,) = ax.plot(view.positions[:, 0], exact(view.points)[0], ":", color=LINE_COLOUR, linewidth=1)
    line.set_label("exact")  # One entry in the legend stands for all the dotted lines.
    add_legend(ax)


def _eigenmode_panels(scene: Scene, modes: Eigenmodes) -> list[PanelGroup]:
    """Return the panels of the first few modes. If the fields form a vector, only that vector is drawn."""
    request = scene.request
    problem = request.problem
    eigenvalue_name = problem.eigenvalue_request.name if problem.eigenvalue_request else ""
    quantities = [quantity for quantity in request.quantities if quantity.vector] or request.quantities
    panels_per_quantity = 3 if problem.region.shape_dim == 3 else 1
    mode_count = max(_MAX_MODE_PANELS // len(quantities) // panels_per_quantity, 1)

    groups = []
    for mode, entry in zip(modes.eigenfunctions[:mode_count], request.result.eigenvalues, strict=False):
        mode_scene = replace(scene, request=replace(request, function=mode))
        eigenvalue = f"{entry['value'] or 0:.6g}".replace("j", "i")
        for quantity in quantities:
            title = f"{quantity.name} for {eigenvalue_name} = {eigenvalue}"
            groups += quantity_panels(mode_scene, replace(quantity, name=title))
    return groups


def _output_panels(result: Result) -> list[PanelGroup]:
    """Return a panel for each real output that depends on exactly one variable, such as time."""
    groups = []
    for name, entry in result.outputs.items():
        variables = output_coordinates(entry)
        if len(variables) == 1 and not any(isinstance(value, complex) for value in entry["value"]):
            curve = Curve(x=np.array(entry[variables[0]]), y=np.array(entry["value"], dtype=float))
            groups.append([curves_panel(name, variables, [curve])])
    return groups[:_MAX_OUTPUT_CURVES]
