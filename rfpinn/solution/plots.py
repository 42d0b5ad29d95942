"""Pictures of a solution: every field, its truth and error if known, and the residual with the patches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, field
from rfpinn.models.expansion import Trial
from rfpinn.models.piecewise import Eigenmodes, patch_boxes
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.problem.state import Role
from rfpinn.solution.canvas import label, panels
from rfpinn.solution.evaluation import Evaluator
from rfpinn.solution.result import Result

_TIMES = (0.1, 0.5, 0.9)
_MOST_PANELS = 12


@dataclass(frozen=True)
class View:
    """A line or a plane through the region, with the other coordinates as in `through`."""

    problem: Problem
    axes: tuple[int, ...]
    through: Array

    def points(self) -> Array:
        region = self.problem.region
        count = 1000 if len(self.axes) == 1 else 140 if region.dim <= 3 else 48
        fractions = np.linspace(0, 1, count) if len(self.axes) == 1 else (np.arange(count) + 0.5) / count
        grids = np.meshgrid(
            *(region.lo[axis] + fractions * (region.hi - region.lo)[axis] for axis in self.axes)
        )
        points = np.tile(self.through, (grids[0].size, 1))
        points[:, list(self.axes)] = np.column_stack([grid.ravel() for grid in grids])
        return points

    def caption(self) -> str:
        names = self.problem.coordinates
        fixed = [axis for axis in range(len(names)) if axis not in self.axes]
        parts = [f"{names[axis]} = {self.through[axis]:.3g}" for axis in fixed]
        space = [axis for axis in fixed if axis < self.problem.region.space_dim]
        if len(space) > 2:
            same = f" = {self.through[space[0]]:.3g}" if np.ptp(self.through[space]) == 0 else " fixed"
            parts = [f"{names[space[0]]}..{names[space[-1]]}{same}", *parts[len(space) :]]
        return f" at {', '.join(parts)}" if parts else ""

    def draw(
        self,
        plot: Any,
        values: Array,
        title: str,
        magnitude: bool = False,
        limits: tuple[float, float] | None = None,
    ) -> None:
        region, names = self.problem.region, self.problem.coordinates
        values = np.where(np.isfinite(values), values, np.nan)
        top = float(np.nanmax(np.abs(values), initial=0)) or 1e-16
        plot.set_title(label(title + self.caption(), 44), fontsize=10, y=1.0)
        plot.set_xlabel(label(names[self.axes[0]]))
        plot.xaxis.set_major_locator(MaxNLocator(4))
        if len(self.axes) == 1:
            plot.plot(
                self.points()[:, self.axes[0]],
                np.maximum(values, 1e-5 * top) if magnitude else values,
                "C3" if magnitude else "C0",
                linewidth=1.2,
            )
            plot.set_yscale("log" if magnitude else "linear")
            return
        plot.set_ylabel(label(names[self.axes[1]]))
        plot.yaxis.set_major_locator(MaxNLocator(4))
        extent = [end[axis] for axis in self.axes for end in (region.lo, region.hi)]
        ratio = (extent[1] - extent[0]) / (extent[3] - extent[2])
        style: dict[str, Any] = (
            {"cmap": "magma", "norm": LogNorm(1e-6 * top, top, clip=True)} if magnitude else {"clim": limits}
        )
        picture = (np.maximum(values, 1e-6 * top) if magnitude else values).reshape(
            int(np.sqrt(len(values))), -1
        )
        aspect = "equal" if max(self.axes) < region.shape_dim and 0.2 < ratio < 5 else "auto"
        image = plot.imshow(
            picture, origin="lower", extent=extent, aspect=aspect, interpolation="nearest", **style
        )
        bar = plot.figure.colorbar(image, cax=plot.inset_axes([1.03, 0, 0.05, 1]))
        if magnitude:  # plain text is drawn several times faster than powers of ten
            bar.formatter, bar.minorlocator = FuncFormatter(lambda value, _: f"{value:.0e}"), NullLocator()

    def outline(self, plot: Any, lo: Array, hi: Array) -> None:
        fixed = [axis for axis in range(len(self.through)) if axis not in self.axes]
        seen = ((lo <= self.through) & (self.through < hi))[:, fixed].all(axis=1)
        lo, hi = lo[seen][:, list(self.axes)], hi[seen][:, list(self.axes)]
        if len(self.axes) == 1:
            plot.vlines(lo[:, 0], 0, 1, transform=plot.get_xaxis_transform(), colors="0.6", linewidth=0.4)
        else:
            boxes = [[a, (b[0], a[1]), b, (a[0], b[1]), a] for a, b in zip(lo, hi, strict=True)]
            plot.add_collection(LineCollection(boxes, colors="c", linewidths=0.4), autolim=False)


def central_point(problem: Problem) -> Array:
    """The middle of the region, or the material nearest to it if the slice there would show little."""
    region = problem.region
    middle = (region.lo + region.hi) / 2
    if region.space_dim <= 2 or region.contains(View(problem, (0, 1), middle).points()).mean() > 0.05:
        return middle
    points = Clause().sample(region, 256, "uniform", np.random.default_rng(0)).points
    return points[np.abs((points - middle) / (region.hi - region.lo))[:, 2:].max(axis=1).argmin()]


def plot_solution(problem: Problem, trial: Trial, result: Result, managed: bool) -> Figure:
    region, view = (
        problem.region,
        View(problem, tuple(range(min(problem.region.dim, 2))), central_point(problem)),
    )
    fields = {
        each.name: field(index) for index, each in enumerate(problem.components) if each.role is Role.FIELD
    }
    if isinstance(trial, Eigenmodes):
        return _plot_modes(problem, trial, result, view, fields, managed)
    fields |= {each.name: each.formula for each in problem.functions}
    known, count = list(problem.exact), len(fields)
    evaluator = Evaluator(
        problem, trial, [*fields.values(), *problem.exact.values(), *problem.equations], result
    )
    values = evaluator(view.points())
    slices = []
    if region.span and region.space_dim:
        times = [
            region.span[0] + share * ((result.valid_until or region.span[1]) - region.span[0])
            for share in _TIMES
        ]
        slices = [
            View(problem, view.axes[: region.space_dim], np.append(view.through[:-1], time)) for time in times
        ]
    in_slices = [evaluator(each.points()) for each in slices]
    rows_each = 2 if slices and known else 1
    columns = 4 if known else 2 + (3 if region.space_dim == 1 else 2) * bool(slices)
    figure, plots = panels(count * rows_each, columns, managed=managed)
    for index, name in enumerate(fields):
        free = list(plots[index * rows_each : (index + 1) * rows_each].ravel())
        truth = count + known.index(index) if index in known else None
        if known or not slices or region.space_dim == 1:
            view.draw(free.pop(0), values[index], name)
        if truth is not None:
            view.draw(free.pop(0), values[truth], f"exact {name}")
            view.draw(free.pop(0), np.abs(values[index] - values[truth]), "|error|", magnitude=True)
        if index < problem.written_count:
            last, patches = free.pop(0) if known else free.pop(), patch_boxes(trial)
            title = f"|residual {index + 1}|" if count > 1 else "|residual|"
            view.draw(
                last,
                np.abs(values[count + len(known) + index]),
                f"{title}, patches" if patches else title,
                magnitude=True,
            )
            if patches is not None:
                view.outline(last, *patches)
        finite = np.concatenate([np.zeros(0), *(each[index][np.isfinite(each[index])] for each in in_slices)])
        for each, found in zip(slices, in_slices, strict=True):
            plot = free.pop(0)
            each.draw(plot, found[index], name, limits=(finite.min(), finite.max()) if len(finite) else None)
            if truth is not None and len(each.axes) == 1:
                plot.plot(each.points()[:, 0], found[truth], "k--", linewidth=1)
                plot.legend(["prediction", "exact"], fontsize=8)
        for plot in free:
            plot.set_axis_off()
    return _titled(figure, problem, result)


def _plot_modes(
    problem: Problem, modes: Eigenmodes, result: Result, view: View, fields: dict[str, Expr], managed: bool
) -> Figure:
    shown = modes.each[: max(_MOST_PANELS // len(fields), 1)]
    columns = len(fields) if len(fields) > 1 else min(len(shown), 3)
    figure, plots = panels(-(-len(shown) * len(fields) // columns), columns, managed=managed)
    free = list(plots.ravel())
    for index, (mode, eigenvalue) in enumerate(zip(shown, result.eigenvalues, strict=False)):
        values = Evaluator(problem, mode, list(fields.values()), result)(view.points())
        for name, own in zip(fields, values, strict=True):
            view.draw(free.pop(0), own, f"{name}, mode {index}: {eigenvalue['value']:.6g}")
    for plot in free:
        plot.set_axis_off()
    return _titled(figure, problem, result)


def _titled(figure: Figure, problem: Problem, result: Result) -> Figure:
    count = len(set(problem.equation_texts))
    estimate = "" if result.estimated_error is None else f", estimated error {result.estimated_error:.1e}"
    figure.suptitle(
        label(
            f"{label(problem.equation_texts[0], 50).replace(chr(92), '')}{' ...' if count > 1 else ''}: {result.status}{estimate}",
            120,
        ),
        fontsize=11,
    )
    return figure
