"""Streamlines and arrows on a map."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.geometry.cut_grid import grid_points
from rfpinn.plotting.panels import Drawing
from rfpinn.plotting.quantities import Quantity
from rfpinn.plotting.request import Request
from rfpinn.plotting.views import View

_STREAM_POINTS, _ARROWS, _DENSITY = 110, 11, 0.9
"""Along the side of a square; a longer map gets more along its length, and fewer across."""
_ACROSS = 1e-6
"""Of the vector's length: with less in the plane than this, nothing is drawn."""


def vector_drawing(request: Request, view: View, quantity: Quantity) -> Drawing:
    """Of the components that lie in the view's plane."""
    ends = request.ends[list(view.axes)]
    widths = np.ptp(ends, axis=1)
    shares = np.sqrt(widths / widths[::-1]).clip(1 / 4, 4)
    counts = np.maximum(((_ARROWS if quantity.is_displacement else _STREAM_POINTS) * shares).astype(int), 2)
    lines = [
        lo + (np.arange(count) + 0.5) / count * (hi - lo)
        for (lo, hi), count in zip(ends, counts, strict=True)
    ]
    points = np.tile(view.points[0], (counts.prod(), 1))
    points[:, list(view.axes)] = grid_points(lines)
    *parts, lengths = request.evaluator([*(quantity.vector[axis] for axis in view.axes), quantity.formula])(
        points
    )
    first, second = (np.ma.masked_invalid(each.reshape(counts).T) for each in parts)
    longest = np.nanmax(np.hypot(*parts), initial=0)

    def draw(plot: Any) -> None:
        if not _ACROSS * np.nanmax(lengths, initial=0) < longest < np.inf:
            return
        if quantity.is_displacement:
            scale = longest / (widths / counts).min() / 0.9
            plot.quiver(
                *lines,
                first,
                second,
                color="w",
                angles="xy",
                scale_units="xy",
                scale=scale,
                pivot="middle",
                units="inches",
                width=0.012,
            )
        else:
            plot.streamplot(
                *lines, first, second, density=_DENSITY * shares, color="w", linewidth=0.55, arrowsize=0.65
            )

    return draw
