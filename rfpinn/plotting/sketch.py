"""A picture of a problem's geometry and of the place of each condition."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from rfpinn.plotting.canvas import label, panels
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem

_MOST_PANELS = 24


def sketch(problem: Problem) -> Figure:
    """One panel for each condition, since places often coincide. Beyond three coordinates, the first three are shown."""
    region, rng = problem.region, np.random.default_rng(0)
    shown = [
        (
            each.text,
            [clause.sample(region, 400 if region.dim > 2 else 200, "sobol", rng) for clause in each.place],
        )
        for each in problem.conditions
    ]
    items = [(text, np.vstack([nodes.points for nodes in parts])) for text, parts in shown][:_MOST_PANELS]
    if problem.observations is not None:
        items.append(("observations", problem.observations[0]))
    items = items or [("no conditions", np.zeros((0, region.dim)))]
    inside = Clause().sample(region, 1500 if region.dim > 2 else 6000, "sobol", rng).points
    columns, axes = min(len(items), 3), min(region.dim, 3)
    figure, plots = panels(-(-len(items) // columns), columns)
    for plot in plots.ravel()[len(items) :]:
        plot.set_axis_off()
    for index, (plot, (text, points)) in enumerate(zip(plots.ravel(), items, strict=False)):
        if axes == 3:
            plot.remove()
            plot = figure.add_subplot(plot.get_subplotspec(), projection="3d")
        for cloud, color, size in (
            (inside, "0.85", 2),
            (points, f"C{index % 7}", 3 if len(points) > 20 else 8),
        ):
            plot.plot(
                *(cloud[:, :axes].T if axes > 1 else (cloud[:, 0], np.zeros(len(cloud)))),
                ".",
                color=color,
                markersize=size,
            )
        plot.set(
            **{f"{axis}label": label(name) for axis, name in zip("xyz", problem.coordinates, strict=False)}
        )
        plot.set_title(label(text, 48), fontsize=9)
        if axes == 1:
            plot.set_yticks([])
        elif region.shape_dim == region.dim == 2:
            plot.set_aspect("equal", "datalim")
    figure.suptitle("The geometry in grey, and where each condition holds", fontsize=11)
    return figure
