"""This module carries out a PlotRequest: on a page of its own, in the user's axes, or as an animation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rfpinn.errors import InputError
from rfpinn.plotting.animation import write_animation
from rfpinn.plotting.canvas import require_picture_format, save_figure, show_once_in_notebooks
from rfpinn.plotting.composition import solution_panels
from rfpinn.plotting.layout import NOTE_COLOUR, draw_page, solution_heading
from rfpinn.plotting.observations import thinning_note
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.scene import Scene


def show(request: PlotRequest, path: Path | None, user_axes: Any) -> Figure:
    """Draw the request, write it to `path` if there is one, and return the figure.

    `user_axes` is None, a Matplotlib `Axes`, or a list or array of them. With neither a path nor axes, the figure is
    registered with pyplot. For a `.gif`, the figure that is returned is the last frame.
    """
    if path is not None:
        if path.suffix.lower() == ".gif":
            if user_axes is not None:
                raise InputError("an animation has a figure of its own, and takes no axes")
            return write_animation(request, path)
        require_picture_format(path, ".gif")

    if user_axes is None:
        groups = solution_panels(Scene(request))
        heading = [*solution_heading(request.problem, request.result), (thinning_note(request), NOTE_COLOUR)]
        figure = draw_page(groups, heading, managed=path is None)
    else:
        figure = _draw_in_axes(request, user_axes)
        show_once_in_notebooks(figure)
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw_in_axes(request: PlotRequest, user_axes: Any) -> Figure:
    """Draw one panel in each `Axes`, until either the panels or the axes run out."""
    subplots = np.array(user_axes, dtype=object).ravel().tolist()
    if not subplots or not all(hasattr(ax, "tricontourf") for ax in subplots):
        raise InputError("ax takes Matplotlib's axes, or a list of them")
    panels = [panel for group in solution_panels(Scene(request, is_brief=True)) for panel in group]
    for panel, ax in zip(panels, subplots, strict=False):
        panel.draw(ax)
    return subplots[0].figure
