"""A request as a figure: in the user's axes, on a page of its own, or frame by frame."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.files import replacing
from rfpinn.plotting.canvas import require_picture_format, save_figure
from rfpinn.plotting.choices import Scene
from rfpinn.plotting.layout import heading_of, page
from rfpinn.plotting.panels import Colours
from rfpinn.plotting.request import Request

_FRAMES, _FRAME_MILLISECONDS, _FRAME_DPI = 40, 100, 80
_SCALE_FRAMES = 10
"""So many of them set the colours and the limits for all."""


def show(request: Request, path: Path | None, axes: Any) -> Figure:
    if path is not None and path.suffix.lower() == ".gif":
        if axes is not None:
            raise InputError("an animation has a figure of its own, and takes no axes")
        return _animation(request, path)
    if path is not None:
        require_picture_format(path, ".gif")
    if axes is None:
        figure = page(
            Scene(request).groups(), heading_of(request.problem, request.result), managed=path is None
        )
    else:
        plots = np.array(axes, dtype=object).ravel().tolist()
        if not plots or not all(hasattr(each, "tricontourf") for each in plots):
            raise InputError("ax takes Matplotlib's axes, or a list of them")
        panels = [each for group in Scene(request, is_brief=True).groups() for each in group]
        for panel, plot in zip(panels, plots, strict=False):
            panel.draw(plot)
        figure = plots[0].figure
    if path is not None:
        save_figure(figure, path)
    return figure


def _animation(request: Request, path: Path) -> Figure:
    """Returns its last frame."""
    if request.problem.region.span is None or not request.problem.region.space_dim:
        raise InputError(
            "a .gif runs through time, so it needs a problem in space and t; use .png, .svg or .pdf"
        )
    times = request.times or request.spaced(-1, _FRAMES).tolist()
    sampled = Scene(replace(request, times=[*times[:: len(times) // _SCALE_FRAMES + 1], times[-1]]))
    scales = []
    for quantity in request.quantities:
        evaluator = request.evaluator([quantity.formula])
        if any(map(evaluator.depends_on, range(request.problem.region.space_dim))):
            pairs = [(view, evaluator(view.points)[0]) for row in sampled.views(quantity) for view in row]
            scales.append(
                (
                    quantity,
                    Colours.of(pairs) if len(pairs[0][0].axes) == 2 else None,
                    np.concatenate([each for _, each in pairs]),
                )
            )
    if not scales:
        raise InputError("a .gif needs a formula that changes from place to place")
    frames = []
    for time in times:
        scene, groups = sampled.at_times([time]), []
        for quantity, colours, values in scales:
            groups += scene.groups_of(quantity, colours)
            if colours is None and np.isfinite(values).any():
                groups[-1][0].drawings.insert(0, partial(_leave_room, values))
        figure = page(groups, heading_of(request.problem, request.result), managed=False)
        frames.append(_as_image(figure))
    with replacing(path) as unfinished:
        frames[0].save(
            unfinished, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0
        )
    return figure


def _leave_room(values: Array, plot: Any) -> None:
    plot.update_datalim([(0, np.nanmin(values)), (0, np.nanmax(values))], updatex=False)


def _as_image(figure: Figure) -> Image.Image:
    figure.set_dpi(_FRAME_DPI)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # such as a letter that the font lacks
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
