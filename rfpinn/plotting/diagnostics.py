"""Where a solution is least right: its estimated error on the scale of tol, its true error if known, and the patches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from rfpinn.arrays import Array
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Eigenmodes, patch_boxes
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.collocation import CollocationSampler
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, Rows
from rfpinn.physics.scaling import estimate_scales, typical_sizes
from rfpinn.plotting.choices import Scene
from rfpinn.plotting.layout import heading_of, page
from rfpinn.plotting.panels import INK, Colours, Panel, curves_panel, map_panel
from rfpinn.plotting.quantities import Quantity, of_fields
from rfpinn.plotting.request import Request
from rfpinn.plotting.views import View
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.results.evaluation import Evaluator
from rfpinn.results.result import Result

_DECADES, _MOST_FIELDS, _SAMPLES = 3, 4, 1024
"""The colours reach so far on either side of tol."""
_TINY = 1e-300
_Measure = Callable[[Array], Array]


def diagnostics(
    problem: Problem, trial: DiscreteFunction, richer: DiscreteFunction | None, result: Result, managed: bool
) -> Figure:
    quantities = [each for each in of_fields(problem) if each.component is not None][:_MOST_FIELDS]
    request = Request(problem, trial, result, quantities)
    nodes = Clause().sample(problem.region, _SAMPLES, "sobol", np.random.default_rng(0))
    if isinstance(trial, Eigenmodes) and isinstance(richer, Eigenmodes):
        # The last mode has the shortest waves, and so as a rule the largest error.
        request, richer = replace(request, trial=trial.each[-1]), richer.each[len(trial.each) - 1]
        quantities = [replace(each, name=f"{each.name} in the last mode") for each in quantities]
    scene, groups, heading = Scene(request), [], heading_of(problem, result)

    def error(title: str, own: Quantity, truer: Evaluator) -> Panel:
        ours = request.evaluator([own.formula])
        spread = float(np.nanstd(ours(nodes.points))) or 1.0
        view, values = _worst(scene.views(own), lambda points: (ours(points) - truer(points))[0] / spread)
        return _panel(request, view, values, f"{title} of {own.name}", result.tol)

    for each in quantities:
        group = []
        if richer is not None:
            group.append(
                error("estimated error", each, replace(request, trial=richer).evaluator([each.formula]))
            )
        if each.component is not None and each.component in problem.exact:
            group.append(error("true error", each, request.evaluator([problem.exact[each.component]])))
        if group:
            groups.append(group)
    if groups:
        heading.append(("Relative to the spread; tol bounds the root mean square.", "0.4"))
    if richer is None:
        view, values = _worst(scene.views(quantities[0]), _scaled_residual(request, nodes))
        groups.append([_panel(request, view, values, "scaled residual", None)])
    return page(groups, heading, managed)


def _worst(rows: Sequence[Sequence[View]], measure: _Measure) -> tuple[View, Array]:
    """Of the slices and instants with the most axes, that in which the measure is largest."""
    views = [view for row in rows for view in row if len(view.axes) == len(rows[0][0].axes)]
    return max(((view, measure(view.points)) for view in views), key=lambda pair: np.nansum(pair[1] ** 2))


def _scaled_residual(request: Request, nodes: Nodes) -> _Measure:
    physics, evaluator = Physics(request.problem), request.evaluator(request.problem.equations)
    with np.errstate(all="ignore"):
        scales = replace(
            estimate_scales(physics, CollocationSampler(physics)), unknowns=request.trial.unknowns
        )
        sizes = typical_sizes(physics, Rows(EQUATION, physics.equations, nodes), scales)
    return lambda points: np.linalg.norm(evaluator(points) / sizes[:, None], axis=0)


def _panel(request: Request, view: View, values: Array, title: str, tol: float | None) -> Panel:
    sizes = np.log10(np.abs(values) + _TINY)
    middle = np.log10(tol) if tol else np.ceil(np.max(sizes[np.isfinite(sizes)], initial=-16)) - _DECADES
    if len(view.axes) == 2:
        steps = range(-_DECADES, _DECADES + 1)
        ticks = {
            middle + step: "tol" if tol and not step else f"{10 ** (middle + step):.0e}" for step in steps
        }
        colours = Colours(
            middle + np.linspace(-_DECADES, _DECADES, 4 * _DECADES + 1),
            "PuOr_r" if tol else "Purples",
            "both",
            ticks,
        )
        panel = map_panel(view, sizes.clip(middle - 2 * _DECADES, middle + 2 * _DECADES), title, colours)
    else:
        floor = min(middle, np.max(sizes[np.isfinite(sizes)], initial=middle - 16)) - _DECADES
        panel = curves_panel(
            view.title(title), view.labels, [("", view.positions[:, 0], 10 ** np.maximum(sizes, floor))]
        )
        panel.drawings.append(partial(_on_log_scale, tol))
    if (boxes := patch_boxes(request.trial)) is not None and not view.is_polar:
        panel.drawings.append(partial(_outline, view, *boxes))
    return panel


def _on_log_scale(tol: float | None, plot: Any) -> None:
    plot.set_yscale("log")
    plot.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    plot.yaxis.set_minor_locator(NullLocator())
    if tol is not None:
        plot.axhline(tol, color="C1", linestyle="--", linewidth=1.2)
        plot.annotate("tol", (0.02, tol), xycoords=("axes fraction", "data"), va="bottom", color="C1")
        plot.set_ylim(top=max(plot.get_ylim()[1], 3 * tol))


def _outline(view: View, lo: Array, hi: Array, plot: Any) -> None:
    others = [axis for axis in range(lo.shape[1]) if axis not in view.axes]
    is_seen = ((lo < view.points[0]) & (view.points[0] <= hi))[:, others].all(axis=1)
    lo, hi = lo[is_seen][:, view.axes], hi[is_seen][:, view.axes]
    if len(view.axes) == 1:
        plot.vlines(lo[:, 0], 0, 1, transform=plot.get_xaxis_transform(), colors="0.6", linewidth=0.4)
    else:
        boxes = [[a, (b[0], a[1]), b, (a[0], b[1]), a] for a, b in zip(lo, hi, strict=True)]
        plot.add_collection(LineCollection(boxes, colors=INK, linewidths=0.3, alpha=0.6), autolim=False)
