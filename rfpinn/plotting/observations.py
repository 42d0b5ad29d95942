"""This module draws the measured values of an inverse problem beside the solution that was fitted to them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import field
from rfpinn.plotting.canvas import plain_text
from rfpinn.plotting.colours import ColourScale
from rfpinn.plotting.panels import LINE_COLOUR, Drawing, Panel, add_legend
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.views import View, embed
from rfpinn.problem.problem import Problem
from rfpinn.results.evaluation import Evaluator

_MAX_PROBES = 8
"""Readings are drawn against time if they were taken at no more than this many places, each in its own colour."""

_HISTORY_POINTS = 400
"""The fitted solution at one such place is drawn through this many instants."""

_MARKER_AREA = 22
"""A marker of full size has this area, in square typographic points."""

_MAX_FULL_SIZE_MARKERS = 300
"""Markers shrink if there are more readings than this, so that they hide less of the picture."""

_MARKER_SHRINK_EXPONENT = 0.6
"""Beyond that number of readings, a marker's area falls with this power of the number."""


@dataclass(frozen=True)
class Readings:
    """Readings are the observations of one of the problem's components."""

    component: int
    points: Array
    """The points have shape (readings, dim)."""
    values: Array
    """The values have shape (readings,), and are all finite."""

    @property
    def marker_area(self) -> float:
        return _MARKER_AREA * min(_MAX_FULL_SIZE_MARKERS / len(self.values), 1) ** _MARKER_SHRINK_EXPONENT


def readings_of(problem: Problem, component: int | None) -> Readings | None:
    """Return the observations of a component, or None if it has none."""
    if problem.observations is None or component is None:
        return None
    points, values = problem.observations
    is_observed = np.isfinite(values[:, component])
    if not is_observed.any():
        return None
    return Readings(component, points[is_observed], values[is_observed, component])


def markers(readings: Readings, view: View, colours: ColourScale | None) -> Drawing:
    """Return a drawing that marks the readings on a map with the given colours, or on a curve if there are none."""
    if colours is None:
        return partial(_mark_on_curve, readings, view)
    return partial(_mark_on_map, readings, view, colours)


def _mark_on_curve(readings: Readings, view: View, ax: Any) -> None:
    ax.lines[0].set_label("fit")
    ax.scatter(
        readings.points[:, view.axes[0]],
        readings.values,
        s=readings.marker_area,
        c="none",
        edgecolors="C3",
        linewidths=0.9,
        label="observed",
        zorder=3,
    )
    add_legend(ax)


def _mark_on_map(readings: Readings, view: View, colours: ColourScale, ax: Any) -> None:
    """Fill each marker with the colour of its own value, so that a reading which the fit misses stands out."""
    ax.scatter(
        *readings.points[:, view.axes].T,
        s=readings.marker_area,
        c=readings.values,
        edgecolors=LINE_COLOUR,
        linewidths=readings.marker_area / 50,
        zorder=4,
        **colours.scatter_style(),
    )


def fit_panel(request: PlotRequest, readings: Readings) -> Panel:
    """Return a panel that compares the readings with the fit.

    A probe is a place at which readings were taken. A few probes are drawn against time. Otherwise the panel is a
    parity plot of fitted against observed values.
    """
    problem = request.problem
    name = problem.component_names[readings.component]
    fitted = request.evaluator([field(readings.component)])
    probes = np.unique(readings.points[:, : problem.region.space_dim], axis=0)
    if problem.region.time_span and len(probes) <= _MAX_PROBES:
        histories = partial(_draw_histories, request, readings, fitted, probes)
        return Panel(f"{name}: observed, and the fit", ["t"], [histories])
    misfit = request.result.misfit.get(name, np.nan)
    return Panel(
        f"{name}: misfit {misfit:.2g}", ["observed", "fitted"], [partial(_draw_parity, readings, fitted)]
    )


def _draw_histories(
    request: PlotRequest, readings: Readings, fitted: Evaluator, probes: Array, ax: Any
) -> None:
    times = request.linspace(-1, _HISTORY_POINTS)
    for index, probe in enumerate(probes):
        colour = f"C{index}"
        is_at_probe = (readings.points[:, :-1] == probe).all(axis=1)
        ax.scatter(
            readings.points[is_at_probe, -1],
            readings.values[is_at_probe],
            s=readings.marker_area / 2,
            c="none",
            edgecolors=colour,
            linewidths=0.7,
        )
        point = np.append(probe, 0)  # `describe` needs a time, which is then cut from its text.
        place = request.problem.describe_point(point).rpartition(", t =")[0]
        history = fitted(embed(times[:, None], (-1,), through=point))[0]
        ax.plot(times, history, colour, label=plain_text(place))
    add_legend(ax)


def _draw_parity(readings: Readings, fitted: Evaluator, ax: Any) -> None:
    mean = readings.values.mean()
    ax.axline((mean, mean), slope=1, color=LINE_COLOUR, linewidth=0.8)
    ax.scatter(
        readings.values, fitted(readings.points)[0], s=readings.marker_area / 2, linewidths=0, alpha=0.7
    )
