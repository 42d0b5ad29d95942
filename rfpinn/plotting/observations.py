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

_MAX_MARKERS = 5000
"""At most this many readings are drawn in one panel. More would hide one another, and take long to draw."""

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
        marker_count = min(len(self.values), _MAX_MARKERS)
        return _MARKER_AREA * min(_MAX_FULL_SIZE_MARKERS / marker_count, 1) ** _MARKER_SHRINK_EXPONENT

    def select(self, rows: Array) -> Readings:
        return Readings(self.component, self.points[rows], self.values[rows])

    def thinned(self, limit: int = _MAX_MARKERS) -> Readings:
        """Return at most `limit` readings. The least and the greatest are among them, since they may be outliers."""
        if len(self.values) <= limit:
            return self
        extremes = [self.values.argmin(), self.values.argmax()]
        return self.select(np.union1d(drawn_rows(len(self.values), limit - len(extremes)), extremes))


def drawn_rows(count: int, limit: int = _MAX_MARKERS) -> Array:
    """Return at most `limit` increasing indices below `count`, which are the same at each call.

    They are chosen at random, because every k-th point of a grid may lie on one line.
    """
    return np.sort(np.random.default_rng(0).choice(count, min(count, limit), replace=False))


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
        return partial(_mark_on_curve, readings.thinned(), view)
    return partial(_mark_on_map, readings.thinned(), view, colours)


def thinning_note(request: PlotRequest) -> str:
    """Return a sentence for the heading if the picture leaves out some readings, and otherwise an empty text."""
    observations = request.problem.observations
    if observations is None or not request.is_overview:
        return ""
    count = np.isfinite(observations[1]).sum(axis=0).max()
    if count <= _MAX_MARKERS:
        return ""
    return f"At most {_MAX_MARKERS:,} of the {count:,} readings are drawn."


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
    probes = _few_probes(readings.points[:, :-1]) if problem.region.time_span else None
    if probes is not None:
        histories = partial(_draw_histories, request, readings, fitted, probes)
        return Panel(f"{name}: observed, and the fit", ["t"], [histories])
    misfit = request.result.misfit.get(name, np.nan)
    parity = partial(_draw_parity, readings.thinned(), fitted)
    return Panel(f"{name}: misfit {misfit:.2g}", ["observed", "fitted"], [parity])


def _few_probes(places: Array) -> Array | None:
    """Return the distinct rows of `places` in order, or None if there are too many. It does not sort all rows."""
    probes = []
    for _ in range(_MAX_PROBES):
        probes.append(places[0])
        places = places[(places != places[0]).any(axis=1)]
        if not len(places):
            return np.unique(probes, axis=0)
    return None


def _draw_histories(
    request: PlotRequest, readings: Readings, fitted: Evaluator, probes: Array, ax: Any
) -> None:
    times = request.linspace(-1, _HISTORY_POINTS)
    is_thinned = len(readings.values) > _MAX_MARKERS
    limit = _MAX_MARKERS // len(probes) if is_thinned else _MAX_MARKERS
    for index, probe in enumerate(probes):
        colour = f"C{index}"
        is_at_probe = (readings.points[:, :-1] == probe).all(axis=1)
        drawn = readings.select(is_at_probe).thinned(limit)
        ax.scatter(
            drawn.points[:, -1],
            drawn.values,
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
