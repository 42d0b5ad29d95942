"""Measured values beside the fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import field
from rfpinn.plotting.canvas import label
from rfpinn.plotting.panels import INK, Colours, Drawing, Panel, legend
from rfpinn.plotting.request import Request
from rfpinn.plotting.views import View

_MOST_PROBES, _MANY, _CURVE_POINTS = 8, 300, 400
"""Readings at so few places are drawn against time. Beyond so many, markers shrink."""


def readings(request: Request, component: int | None) -> tuple[Array, Array] | None:
    if request.problem.observations is None or component is None:
        return None
    points, values = request.problem.observations
    is_read = np.isfinite(values[:, component])
    return (points[is_read], values[is_read, component]) if is_read.any() else None


def _marker_size(count: int) -> float:
    return 22 * min(_MANY / count, 1) ** 0.6


def on_curve(view: View, points: Array, values: Array) -> Drawing:
    def draw(plot: Any) -> None:
        plot.lines[0].set_label("fit")
        plot.scatter(
            points[:, view.axes[0]],
            values,
            _marker_size(len(values)),
            "none",
            edgecolors="C3",
            linewidths=0.9,
            label="observed",
            zorder=3,
        )
        legend(plot)

    return draw


def on_map(view: View, points: Array, values: Array, colours: Colours) -> Drawing:
    """Each in the colour of its own value, so that one which the fit misses stands out."""
    size = _marker_size(len(values))
    return lambda plot: plot.scatter(
        *points[:, view.axes].T,
        size,
        values,
        edgecolors=INK,
        linewidths=size / 50,
        zorder=4,
        **colours.style(),
    )


def fit_panel(request: Request, component: int, points: Array, values: Array) -> Panel:
    problem, evaluator = request.problem, request.evaluator([field(component)])
    name, probes = (
        problem.component_names[component],
        np.unique(points[:, : problem.region.space_dim], axis=0),
    )

    def against_time(plot: Any) -> None:
        times = request.spaced(-1, _CURVE_POINTS)
        for index, probe in enumerate(probes):
            own, place = (
                (points[:, :-1] == probe).all(axis=1),
                problem.describe(np.append(probe, 0)).rpartition(", t =")[0],
            )
            plot.scatter(
                points[own, -1],
                values[own],
                _marker_size(len(values)) / 2,
                "none",
                edgecolors=f"C{index}",
                linewidths=0.7,
            )
            plot.plot(
                times,
                evaluator(np.column_stack([np.tile(probe, (len(times), 1)), times]))[0],
                f"C{index}",
                label=label(place),
            )
        legend(plot)

    def against_fit(plot: Any) -> None:
        plot.axline((values.mean(), values.mean()), slope=1, color=INK, linewidth=0.8)
        plot.scatter(values, evaluator(points)[0], _marker_size(len(values)) / 2, linewidths=0, alpha=0.7)

    if problem.region.span and len(probes) <= _MOST_PROBES:
        return Panel(f"{name}: observed, and the fit", ["t"], [against_time])
    return Panel(
        f"{name}: misfit {request.result.misfit.get(name, np.nan):.2g}", ["observed", "fitted"], [against_fit]
    )
