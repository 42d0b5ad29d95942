"""This module draws maps. A map is a filled contour plot of a quantity on a plane, with the region's outline."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from rfpinn.arrays import Array
from rfpinn.plotting.colours import ColourScale
from rfpinn.plotting.panels import FONT_SIZE, LINE_COLOUR, TICK_STEPS, Panel, tick_formatter
from rfpinn.plotting.views import View

_BAR_GAP = 0.1
"""The colour bar stands this many inches to the right of its map."""

_BAR_WIDTH = 0.13
"""The colour bar is this many inches wide."""

_MIN_BAR_HEIGHT = 0.9
"""The colour bar is at least this many inches tall, so that it can be read beside a flat map."""

_BAR_TICKS_PER_INCH = 2.5
"""The colour bar is divided into at most this many intervals per inch. That limit is kept between 3 and 7."""

_TICK_OVERSHOOT = 2e-3
"""A round tick that lies less than this fraction of the range beyond an end of the colour bar stands at that end."""


def map_panel(
    view: View, values: Array, name: str, colours: ColourScale, has_colour_bar: bool = True
) -> Panel:
    """Return a map of `values`, of shape (points,). Triangles with a value that is not finite stay blank."""
    visible = view.positions[view.triangles.ravel()] if len(view.triangles) else view.positions
    lo = visible.min(axis=0)
    hi = visible.max(axis=0)

    def draw(ax: Any) -> None:
        ax.set(xlim=(lo[0], hi[0]), ylim=(lo[1], hi[1]), aspect="equal" if view.is_true_to_scale else "auto")
        is_finite = np.isfinite(values)
        triangles = view.triangles[is_finite[view.triangles].all(axis=1)]
        if not len(triangles):
            ax.text(0.5, 0.5, "no values on this slice", ha="center", transform=ax.transAxes)
            return
        triangulation = Triangulation(view.positions[:, 0], view.positions[:, 1], triangles)
        contours = ax.tricontourf(
            triangulation,
            np.where(is_finite, values, 0),
            colours.levels,
            cmap=colours.colormap,
            extend=colours.extend,
        )
        # Without edges, SVG and PDF show gaps between the bands.
        contours.set(edgecolor="face", linewidth=0.2)
        _draw_outline(ax, triangulation, view.positions)
        if has_colour_bar:
            _draw_colour_bar(ax, contours, colours)

    width, height = hi - lo
    return Panel(
        title=view.title(name),
        axis_labels=view.axis_labels,
        drawings=[draw],
        aspect_ratio=float(width / height) if view.is_true_to_scale else None,
        has_colour_bar=has_colour_bar,
    )


def _draw_outline(ax: Any, triangulation: Triangulation, positions: Array) -> None:
    """Draw the edges that belong to only one triangle."""
    triangle, corner = np.nonzero(triangulation.neighbors < 0)
    starts = triangulation.triangles[triangle, corner]
    ends = triangulation.triangles[triangle, (corner + 1) % 3]
    segments = positions[np.column_stack([starts, ends])]
    outline = LineCollection(list(segments), colors=LINE_COLOUR, linewidths=0.8, capstyle="round", zorder=3)
    ax.add_collection(outline, autolim=False)


def _draw_colour_bar(ax: Any, contours: Any, colours: ColourScale) -> None:
    ax.apply_aspect()
    width, height = ax.get_position().size * ax.figure.get_size_inches()
    relative_height = max(_MIN_BAR_HEIGHT / height, 1)
    # The bar's left, bottom, width and height are fractions of the map's size.
    rectangle = [1 + _BAR_GAP / width, (1 - relative_height) / 2, _BAR_WIDTH / width, relative_height]
    bar = ax.figure.colorbar(contours, cax=ax.inset_axes(rectangle))
    if colours.ticks is None:
        limits = colours.levels[[0, -1]]
        max_intervals = int(np.clip(_BAR_TICKS_PER_INCH * height * relative_height, 3, 7))
        ticks = np.array(MaxNLocator(max_intervals, steps=TICK_STEPS).tick_values(*limits))
        overshoots = np.abs(ticks - ticks.clip(*limits))
        ticks = ticks[overshoots < _TICK_OVERSHOOT * np.ptp(limits)]
        bar.set_ticks(ticks.clip(*limits), labels=tick_formatter(limits).format_ticks(list(ticks)))
    else:
        bar.set_ticks(list(colours.ticks), labels=list(colours.ticks.values()))
    bar.ax.tick_params(labelsize=FONT_SIZE - 1)
