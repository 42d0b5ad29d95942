"""What all pictures share."""

from __future__ import annotations

import textwrap
import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from rfpinn.errors import InputError
from rfpinn.files import replacing

_FORMATS, _DPI = (".png", ".svg", ".pdf", ".jpg"), 130


def label(text: object, width: int = 70) -> str:
    """Users' text for a title, which Matplotlib must not read as mathematics."""
    return textwrap.shorten(str(text), width, placeholder=" ...").replace("$", r"\$")


def blank_figure(width: float, height: float, managed: bool) -> Figure:
    """pyplot keeps one that it manages, for `plt.show()` and for notebooks."""
    if not managed:
        return Figure(figsize=(width, height))
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height))


def panels(rows: int, columns: int, size: tuple[float, float] = (4.1, 3.2)) -> tuple[Figure, Any]:
    """A figure and its array of axes. Margins are fixed, because an automatic layout draws everything twice."""
    width, height = size[0] * columns, size[1] * rows + 0.35
    figure = blank_figure(width, height, managed=False)
    margins = {
        "left": 0.8 / width,
        "right": 1 - 0.85 / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.75 / height,
    }
    return figure, figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=margins | {"wspace": 0.55, "hspace": 0.45}
    )


def require_picture_format(path: Path, *others: str) -> None:
    if path.suffix.lower() not in ("", ".jpeg", *_FORMATS):
        raise InputError(f"cannot write a picture as '{path.suffix}'; use {', '.join([*_FORMATS, *others])}")


def save_figure(figure: Figure, path: Path) -> None:
    require_picture_format(path)
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # such as a letter that the font lacks
        figure.savefig(partial, format=path.suffix[1:].lower() or "png", dpi=_DPI)
