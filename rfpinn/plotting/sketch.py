"""This module sketches a problem before it is solved: its geometry, and the place where each condition holds."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rfpinn.arrays import Array
from rfpinn.plotting.canvas import plain_text, wrapped_subplots
from rfpinn.plotting.observations import drawn_rows
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem

_MAX_CONDITIONS = 24
"""At most this many conditions are drawn, so that the page stays legible."""

_PLACE_POINTS_2D = 200
"""Each part of a condition's place is drawn with this many points, in one or two coordinates."""

_PLACE_POINTS_3D = 400
"""With more coordinates a place is usually a surface, and is drawn with this many points."""

_INTERIOR_POINTS_2D = 6000
"""The region is filled with this many grey points, in one or two coordinates."""

_INTERIOR_POINTS_3D = 1500
"""With more coordinates the region gets only this many points, since more would hide places behind them."""

_MAX_LARGE_MARKERS = 20
"""A place with at most this many points gets larger markers."""

_PLACE_COLOURS = 7
"""Places cycle through this many of Matplotlib's default colours. The next one is grey, like the region."""


def sketch_problem(problem: Problem) -> Figure:
    """Draw each condition's place as points on the region, in a panel of its own because places often coincide.

    A problem with more than three coordinates is projected onto the first three.
    """
    region = problem.region
    is_3d = region.dim > 2
    rng = np.random.default_rng(0)
    places = _sample_places(problem, _PLACE_POINTS_3D if is_3d else _PLACE_POINTS_2D, rng)
    interior_count = _INTERIOR_POINTS_3D if is_3d else _INTERIOR_POINTS_2D
    interior = Clause().sample(region, interior_count, "sobol", rng).points

    figure, subplots = wrapped_subplots(len(places))
    for index, (ax, (title, points)) in enumerate(zip(subplots, places, strict=True)):
        if is_3d:
            ax.remove()
            ax = figure.add_subplot(ax.get_subplotspec(), projection="3d")
        _draw_points(ax, interior, colour="0.85", size=2)
        size = 3 if len(points) > _MAX_LARGE_MARKERS else 8
        _draw_points(ax, points, colour=f"C{index % _PLACE_COLOURS}", size=size)
        for keyword, name in zip(("xlabel", "ylabel", "zlabel"), problem.coordinates, strict=False):
            ax.set(**{keyword: plain_text(name)})
        ax.set_title(plain_text(title, 48), fontsize=9)
        if region.dim == 1:
            ax.set_yticks([])
        elif region.shape_dim == region.dim == 2:
            ax.set_aspect("equal", "datalim")
    figure.suptitle("The geometry in grey, and where each condition holds", fontsize=11)
    return figure


def _sample_places(problem: Problem, count: int, rng: np.random.Generator) -> list[tuple[str, Array]]:
    """Return the title and the points, of shape (points, dim), of each panel. There is at least one."""
    places = []
    for condition in problem.conditions:
        parts = [clause.sample(problem.region, count, "sobol", rng).points for clause in condition.place]
        places.append((condition.text, np.vstack(parts)))
    places = places[:_MAX_CONDITIONS]
    if problem.observations is not None:
        points = problem.observations[0]
        places.append(("observations", points[drawn_rows(len(points))]))
    return places or [("no conditions", np.zeros((0, problem.region.dim)))]


def _draw_points(ax: Any, points: Array, colour: str, size: float) -> None:
    columns = list(points[:, :3].T)
    if len(columns) == 1:
        columns.append(np.zeros(len(points)))
    ax.plot(*columns, ".", color=colour, markersize=size)
