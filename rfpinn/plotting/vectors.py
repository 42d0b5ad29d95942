"""This module draws a vector on top of the map of its length: arrows for a displacement, and else streamlines."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.geometry.cut_grid import grid_points
from rfpinn.plotting.panels import Drawing
from rfpinn.plotting.quantities import Quantity
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.views import View, embed, grid_stretches

_STREAMLINE_GRID_POINTS = 110
"""On a square map, streamlines are integrated through a grid with this many points along each side."""

_STREAMLINE_DENSITY = 0.9
"""This is the `density` of Matplotlib's `streamplot` on a square map. More lines hide more of the colours."""

_ARROWS_PER_SIDE = 11
"""A square map has this many arrows along each side."""

_LONGEST_ARROW = 0.9
"""The longest arrow spans this fraction of the spacing between arrows."""

_MAX_GRID_STRETCH = 4
"""An oblong map has up to this factor more points and lines along its length, and as much fewer across."""

_MIN_IN_PLANE_FRACTION = 1e-6
"""Nothing is drawn if the vector's part in the plane is nowhere more than this fraction of its greatest length."""


def vector_drawing(request: PlotRequest, view: View, quantity: Quantity) -> Drawing:
    """Return a drawing of the two components of `quantity.vector` that lie in the view's plane."""
    bounds = request.bounds[list(view.axes)]
    stretches = grid_stretches(bounds, _MAX_GRID_STRETCH)
    side_count = _ARROWS_PER_SIDE if quantity.is_displacement else _STREAMLINE_GRID_POINTS
    counts = np.maximum((side_count * stretches).astype(int), 2)
    cell_centres = [
        lo + (np.arange(count) + 0.5) / count * (hi - lo)
        for (lo, hi), count in zip(bounds, counts, strict=True)
    ]
    points = embed(grid_points(cell_centres), view.axes, through=view.points[0])

    in_plane = [quantity.vector[axis] for axis in view.axes]
    horizontal, vertical, lengths = request.evaluator([*in_plane, quantity.formula])(points)
    longest_in_plane = np.nanmax(np.hypot(horizontal, vertical), initial=0)
    # Matplotlib indexes a grid by row, that is by the vertical position, first.
    grids = [np.ma.masked_invalid(component.reshape(counts).T) for component in (horizontal, vertical)]

    def draw(ax: Any) -> None:
        if not _MIN_IN_PLANE_FRACTION * np.nanmax(lengths, initial=0) < longest_in_plane < np.inf:
            return
        if quantity.is_displacement:
            spacing = (np.ptp(bounds, axis=1) / counts).min()
            ax.quiver(
                *cell_centres,
                *grids,
                color="w",
                angles="xy",
                scale_units="xy",
                scale=longest_in_plane / spacing / _LONGEST_ARROW,
                pivot="middle",
                units="inches",
                width=0.012,
            )
        else:
            density = _STREAMLINE_DENSITY * stretches
            ax.streamplot(*cell_centres, *grids, density=density, color="w", linewidth=0.55, arrowsize=0.65)

    return draw
