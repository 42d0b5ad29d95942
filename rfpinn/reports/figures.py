"""Plots of one run's history, and of many runs side by side."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rfpinn.arrays import Array
from rfpinn.plotting.canvas import label, panels
from rfpinn.reports.convergence import BOUND_SLOPE, Series
from rfpinn.reports.runs import Group, along, labels, most_swept
from rfpinn.reports.trends import Trend, numbers_of

_MARKERS = "osD^vP*X"
_MOST_PANELS, _MOST_LABELS = 12, 40
_WIDE_SWEEP = 50.0
"""A parameter that is swept over a wider ratio gets a logarithmic axis."""
_Line = tuple[str, Array]
"""Its name, and rows of a level, a value and perhaps an error."""


def _log_axis(plot: Any) -> None:
    plot.set_yscale("log")
    low, high = plot.get_ylim()
    plot.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    plot.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    plot.yaxis.set_minor_locator(NullLocator())
    plot.grid(alpha=0.3)


def _log_x_axis(plot: Any) -> None:
    """With a few plain numbers, however narrow or wide its range."""
    plot.set_xscale("log")
    low, high = plot.get_xlim()
    decades = np.log10(high / low)
    if decades < 1:
        plot.xaxis.set_major_locator(MaxNLocator(6))
    else:
        plot.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
    plot.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    plot.xaxis.set_minor_locator(NullLocator())


def history_figure(rows: Sequence[Mapping[str, float]], tol: float | None) -> Figure:
    figure, plots = panels(1, 1, (8, 3.8))
    plot = plots[0, 0]
    plot.set_position([0.1, 0.13, 0.63, 0.77])
    for name in dict.fromkeys(name for row in rows for name in row):
        points = [(row["seconds"], row[name]) for row in rows if 0 < row.get(name, 0) < 1e100]
        if points and (
            name in ("loss", "estimated_error", "validation/loss") or name.startswith("residual/")
        ):
            plot.plot(
                *zip(*points, strict=True),
                ".-" if len(points) < 60 else "-",
                label=label(name),
                linewidth=1 if "/" in name else 2,
            )
    if tol is not None:
        plot.axhline(tol, color="k", linestyle="--", linewidth=1, label="tol")
    plot.set(xlabel="seconds", title="Scaled residuals and error during the solve")
    if plot.lines:
        _log_axis(plot)
        plot.legend(fontsize=min(8, 160 / len(plot.lines)), loc="upper left", bbox_to_anchor=(1.01, 1))
    return figure


def comparison_figures(groups: Sequence[Group], series: Sequence[Series]) -> Iterator[tuple[str, Figure]]:
    measure = "rel_l2" if any(group.values("rel_l2") for group in groups) else "estimated_error"
    if shown := [group for group in groups if group.median(measure) and group.median("solve_seconds")]:
        yield "error_time", _error_time_figure(shown, measure)
    for pde, axis in dict.fromkeys((each.pde, each.axis) for each in series):
        yield (
            f"convergence_{_file_name(pde)}_{axis}",
            _convergence_figure([each for each in series if (each.pde, each.axis) == (pde, axis)]),
        )


def _error_time_figure(groups: Sequence[Group], measure: str) -> Figure:
    figure, plots = panels(1, 1, (9, 4.4))
    plot, key = plots[0, 0], most_swept(groups)
    plot.set_position([0.1, 0.12, 0.55, 0.78])
    lines = along(groups, key)
    for index, (name, line) in enumerate(lines):
        seconds = np.array([group.median("solve_seconds") for group in line])
        lowest, middle, highest = np.array(
            [np.quantile(each.values(measure), [0, 0.5, 1]) for each in line]
        ).T
        style = _MARKERS[index // 10 % len(_MARKERS)] + "-"
        plot.errorbar(
            seconds,
            middle,
            [middle - lowest, highest - middle],
            fmt=style,
            label=f" {label(name, 44)}",
            capsize=2,
        )
        for group, *point in zip(line, seconds, middle, strict=True):
            if key in group.overrides and len(groups) <= _MOST_LABELS:
                plot.annotate(
                    label(group.overrides[key]), point, (4, 4), textcoords="offset points", fontsize=8
                )
    plot.set(
        xlabel="solve time, seconds", ylabel="relative L2 error" if measure == "rel_l2" else "estimated error"
    )
    plot.set_title("Median and range over seeds" + (f"; lines follow {label(key)}" if key else ""))
    _log_x_axis(plot)
    _log_axis(plot)
    if len(lines) > 1:
        plot.legend(fontsize=min(9, 180 / len(lines)), loc="upper left", bbox_to_anchor=(1.01, 1))
    else:
        plot.set_position([0.1, 0.12, 0.85, 0.78])
    return figure


def output_figures(groups: Sequence[Group], trends: Sequence[Trend]) -> Iterator[tuple[str, Figure]]:
    """Each number against each swept parameter, and the curves in time of all runs."""
    for parameter in dict.fromkeys(each.parameter for each in trends):
        lines: dict[str, list[_Line]] = {}
        for trend in (each for each in trends if each.parameter == parameter):
            numbers = list(map(numbers_of, trend.groups))
            for name in numbers[0]:
                points = [
                    (level, *own[name])
                    for level, own in zip(trend.levels, numbers, strict=True)
                    if name in own
                ]
                lines.setdefault(name, []).append((trend.name, np.array(points, dtype=float)))
        yield f"outputs_{_file_name(parameter)}", _lines_figure(lines, parameter)
    lines = {}
    for run_name, group in zip(labels(groups), groups, strict=True):
        for name, each in group.runs[0].result.get("outputs", {}).items():
            if set(each) == {"t", "value", "error"} and not any(
                isinstance(value, dict) for value in each["value"]
            ):
                lines.setdefault(name, []).append(
                    (run_name, np.array([each["t"], each["value"]], dtype=float).T)
                )
    if lines:
        yield "curves", _lines_figure(lines, "t")


def _file_name(name: str) -> str:
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def _lines_figure(lines: Mapping[str, Sequence[_Line]], axis: str) -> Figure:
    shown = list(lines)[:_MOST_PANELS]
    columns = min(len(shown), 3)
    figure, plots = panels(-(-len(shown) // columns), columns)
    for plot in plots.ravel()[len(shown) :]:
        plot.set_axis_off()
    for plot, name in zip(plots.ravel(), shown, strict=False):
        for line, points in lines[name]:
            errors = np.nan_to_num(points[:, 2]) if points.shape[1] > 2 else None
            plot.errorbar(
                *points.T[:2],
                errors,
                fmt="-" if errors is None else "o-",
                label=f" {label(line, 30)}",
                capsize=2,
            )
        levels = lines[name][0][1][:, 0]
        is_wide = levels.min() > 0 and levels.max() > _WIDE_SWEEP * levels.min()
        plot.set(xlabel=label(axis), title=label(name))
        plot.ticklabel_format(useOffset=False)
        if is_wide:
            _log_x_axis(plot)
        plot.grid(alpha=0.3)
        if len(lines[name]) > 1:
            plot.legend(fontsize=7)
    return figure


def _convergence_figure(series: Sequence[Series]) -> Figure:
    figure, plots = panels(1, 1, (5.2, 3.6))
    plot, first = plots[0, 0], series[0]
    for each in series:
        plot.plot(each.sizes, each.errors, "o-", label=f" {label(each.name, 40)}: slope {each.slope:.2f}")
    sizes = np.array(first.sizes, dtype=float)
    plot.plot(
        sizes,
        first.errors[0] * (sizes / sizes[0]) ** BOUND_SLOPE,
        "k--",
        linewidth=1,
        label=" slope -1, the bound in N (-1/2 in L2)",
    )
    plot.set(
        xscale="log",
        xlabel="features" if first.axis == "features" else "interior points",
        ylabel="test MSE, mean over seeds",
        title=label(first.pde),
    )
    plot.set_xticks(first.sizes, map(str, first.sizes))
    plot.xaxis.set_minor_locator(NullLocator())
    _log_axis(plot)
    plot.legend(fontsize=7)
    return figure
