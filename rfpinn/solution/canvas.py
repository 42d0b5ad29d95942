"""What all pictures share."""

from __future__ import annotations

import textwrap
import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from rfpinn.errors import InputError
from rfpinn.files import replacing


def label(text: object, width: int = 70) -> str:
    """Users' text for a title, which Matplotlib must not read as mathematics."""
    return textwrap.shorten(str(text), width, placeholder=" ...").replace("$", r"\$")


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.1, 3.2), managed: bool = False
) -> tuple[Figure, Any]:
    """A figure and its array of axes. Margins are fixed, because an automatic layout draws everything twice."""
    width, height = size[0] * columns, size[1] * rows + 0.35
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(width, height))
    else:
        figure = Figure(figsize=(width, height))
    margins = {
        "left": 0.8 / width,
        "right": 1 - 0.85 / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.75 / height,
    }
    return figure, figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=margins | {"wspace": 0.55, "hspace": 0.45}
    )


def save_figure(figure: Figure, path: Path) -> None:
    kind = path.suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"cannot write a picture as '.{kind}'; use .png, .pdf, .svg or .jpg")
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # such as a letter that the font lacks
        figure.savefig(partial, format=kind, dpi=90)
