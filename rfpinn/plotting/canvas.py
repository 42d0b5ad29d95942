"""This module creates and saves Matplotlib figures, and makes users' text safe to put on them."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib import get_backend
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from rfpinn.errors import InputError
from rfpinn.files import atomic_write

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
"""Messages offer these formats. The spelling `.jpeg` is accepted too, and a path without a suffix gets PNG."""

_DPI = 130
"""Raster pictures have this many pixels per inch, which trades sharpness against the size of the file."""

_MAX_GRID_COLUMNS = 3
"""`wrapped_subplots` starts a new row after this many plots."""


def plain_text(text: object, width: int = 70) -> str:
    """Shorten a user's text to `width` characters, and keep Matplotlib from reading it as mathematics."""
    return textwrap.shorten(str(text), width, placeholder=" ...").replace("$", r"\$")


def blank_figure(width: float, height: float, managed: bool) -> Figure:
    """Return an empty figure of the given size in inches.

    A `managed` figure is registered with pyplot, so that `plt.show()` and notebooks display it.
    """
    if not managed:
        return Figure(figsize=(width, height))
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height))
    show_once_in_notebooks(figure)
    return figure


def show_once_in_notebooks(figure: Figure) -> None:
    """Keep a notebook from showing the figure twice.

    A notebook shows the value of a cell's last line, and then every figure that pyplot holds. IPython calls an
    object's `_repr_mimebundle_` whenever it shows the object, so that is the moment to take the figure from pyplot.
    """
    if isinstance(figure, Figure):  # The user's axes may belong to a subfigure, which pyplot does not hold.
        vars(figure)["_repr_mimebundle_"] = partial(_close_if_inline, figure)


def _close_if_inline(figure: Figure, **_: object) -> dict[str, object]:
    """Close the figure unless it has a window or a widget. The empty result leaves the rendering to IPython."""
    from matplotlib import pyplot

    if get_backend().endswith("inline"):
        pyplot.close(figure)
    return {}


def subplot_grid(rows: int, columns: int, size: tuple[float, float] = (4.1, 3.2)) -> tuple[Figure, Any]:
    """Return a figure and its array of `Axes`, which has shape (rows, columns).

    `size` is the width and height in inches that each plot adds to the figure. The margins are fixed, because an
    automatic layout draws everything twice.
    """
    width = size[0] * columns
    height = size[1] * rows + 0.35  # The extra height is room for a title above all plots.
    figure = blank_figure(width, height, managed=False)
    spacing = {
        "left": 0.8 / width,
        "right": 1 - 0.85 / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.75 / height,
        "wspace": 0.55,
        "hspace": 0.45,
    }
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)


def wrapped_subplots(count: int) -> tuple[Figure, list[Any]]:
    """Return a figure and `count` of its `Axes` in reading order. The rest of the last row is left blank."""
    columns = min(count, _MAX_GRID_COLUMNS)
    figure, grid = subplot_grid(math.ceil(count / columns), columns)
    subplots = list(grid.ravel())
    for unused in subplots[count:]:
        unused.set_axis_off()
    return figure, subplots[:count]


def use_log_y_axis(ax: Any) -> None:
    """Make the vertical axis logarithmic, with labels such as 1e-06 and without minor ticks."""
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    ax.yaxis.set_minor_locator(NullLocator())


def require_picture_format(path: Path, *also_offered: str) -> None:
    """Raise an InputError unless the suffix names a still picture. The message lists `also_offered` too."""
    if path.suffix.lower() not in ("", ".jpeg", *_SUFFIXES):
        offered = ", ".join([*_SUFFIXES, *also_offered])
        raise InputError(f"cannot write a picture as '{path.suffix}'; use {offered}")


@contextmanager
def ignoring_render_warnings() -> Iterator[None]:
    """Silence what Matplotlib warns of while it renders, such as a letter that the font lacks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure atomically, in the format that the path's suffix names."""
    require_picture_format(path)
    with atomic_write(path) as temporary, ignoring_render_warnings():
        figure.savefig(temporary, format=path.suffix[1:].lower() or "png", dpi=_DPI)
