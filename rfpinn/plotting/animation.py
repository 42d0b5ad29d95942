"""This module writes a time-dependent solution as a GIF, in which all frames share their colours and limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.files import atomic_write
from rfpinn.plotting.canvas import ignoring_render_warnings
from rfpinn.plotting.colours import ColourScale
from rfpinn.plotting.composition import quantity_panels
from rfpinn.plotting.layout import draw_page, solution_heading
from rfpinn.plotting.panels import PanelGroup
from rfpinn.plotting.quantities import Quantity
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.scene import Scene

_DEFAULT_FRAMES = 40
"""An animation has this many evenly spaced frames, unless the user gives the instants."""

_FRAME_MILLISECONDS = 100
"""Each frame is shown for this long."""

_FRAME_DPI = 80
"""Frames have this many pixels per inch. That is fewer than in a still picture, because a file holds many."""

_MAX_SCALE_FRAMES = 10
"""At most this many frames, and the last one, are evaluated in advance to set the colours and limits for all."""


@dataclass(frozen=True)
class _AnimatedQuantity:
    """An _AnimatedQuantity is a quantity with the scale that it keeps through all frames."""

    quantity: Quantity
    colours: ColourScale | None
    """Maps use these colours. A quantity that is drawn as a curve has none."""
    sampled_values: Array
    """The vertical axis of a curve covers at least these values, which come from a sample of the frames."""

    def panels(self, frame: Scene) -> list[PanelGroup]:
        groups = quantity_panels(frame, self.quantity, self.colours)
        if self.colours is None and np.isfinite(self.sampled_values).any():
            groups[-1][0].drawings.insert(0, partial(_widen_vertical_limits, self.sampled_values))
        return groups


def write_animation(request: PlotRequest, path: Path) -> Figure:
    """Write a GIF of the quantities that vary in space, and return the figure of its last frame."""
    region = request.problem.region
    if region.time_span is None or not region.space_dim:
        raise InputError(
            "a .gif runs through time, so it needs a problem in space and t; use .png, .svg or .pdf"
        )
    times = request.times or request.linspace(-1, _DEFAULT_FRAMES).tolist()
    stride = len(times) // _MAX_SCALE_FRAMES + 1
    scene = Scene(replace(request, times=[*times[::stride], times[-1]]))
    animated = [_fit_scale(scene, quantity) for quantity in request.quantities if _varies(request, quantity)]
    if not animated:
        raise InputError("a .gif needs a formula that changes from place to place")

    heading = solution_heading(request.problem, request.result)
    images = []
    for time in times:
        frame = scene.at_times([time])
        groups = [group for quantity in animated for group in quantity.panels(frame)]
        figure = draw_page(groups, heading, managed=False)
        images.append(_render(figure))
    with atomic_write(path) as temporary:
        images[0].save(
            temporary, "GIF", save_all=True, append_images=images[1:], duration=_FRAME_MILLISECONDS, loop=0
        )
    return figure


def _varies(request: PlotRequest, quantity: Quantity) -> bool:
    """Return whether the quantity depends on any coordinate other than time."""
    evaluator = request.evaluator([quantity.formula])
    return any(evaluator.depends_on(axis) for axis in range(request.problem.region.space_dim))


def _fit_scale(scene: Scene, quantity: Quantity) -> _AnimatedQuantity:
    samples = [sample for row in scene.sampled_views(quantity) for sample in row]
    first_view = samples[0][0]
    return _AnimatedQuantity(
        quantity,
        colours=ColourScale.fit(samples) if first_view.is_plane else None,
        sampled_values=np.concatenate([values for _, values in samples]),
    )


def _widen_vertical_limits(values: Array, ax: Any) -> None:
    ax.update_datalim([(0, np.nanmin(values)), (0, np.nanmax(values))], updatex=False)


def _render(figure: Figure) -> Image.Image:
    figure.set_dpi(_FRAME_DPI)
    canvas = FigureCanvasAgg(figure)
    with ignoring_render_warnings():
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
