"""This module defines a Panel, which describes one plot, and makes panels of curves.

A panel is described first and drawn later, because the size of the page depends on the shapes of all its panels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rfpinn.arrays import Array
from rfpinn.plotting.canvas import plain_text

LINE_COLOUR = "0.15"
"""Outlines and reference lines have this grey level, which is nearly black."""

FONT_SIZE = 10
"""Axis labels have this size in points. Titles are a little larger, and ticks and legends a little smaller."""

TICK_STEPS = (1, 2, 5, 10)
"""The spacing of ticks is one of these numbers times a power of ten."""

_ZERO_TICK = 1e-9
"""A tick that is smaller than this fraction of the axis's range is rounding error, and is labelled 0."""

_LIGHTEST_CURVE = 0.85
"""A family of curves stops at this fraction of the colour map, whose end is hard to see on white."""

Drawing = Callable[[Any], object]
"""A Drawing is a function that adds something to a Matplotlib `Axes`."""


@dataclass
class Panel:
    """A Panel is the content of one Matplotlib `Axes`."""

    title: str
    axis_labels: Sequence[str]
    """The first label is that of the horizontal axis. The second may be left out."""
    drawings: list[Drawing] = field(default_factory=list)
    """The drawings are applied in order."""
    aspect_ratio: float | None = None
    """A panel that is true to scale has this width divided by height. The layout chooses for any other."""
    has_colour_bar: bool = False
    """The layout leaves room for a colour bar on the right if this is set."""

    def draw(self, ax: Any) -> None:
        for drawing in self.drawings:
            drawing(ax)
        ax.set_title(plain_text(self.title, 60), fontsize=FONT_SIZE + 1, y=1.0)
        for plot_axis, name in zip((ax.xaxis, ax.yaxis), self.axis_labels, strict=False):
            plot_axis.set_label_text(plain_text(name), fontsize=FONT_SIZE)
        for plot_axis in (ax.xaxis, ax.yaxis):
            if plot_axis.get_scale() == "linear":
                plot_axis.set_major_locator(MaxNLocator("auto", steps=TICK_STEPS, min_n_ticks=2))
                plot_axis.set_major_formatter(tick_formatter(plot_axis.get_view_interval()))
        ax.tick_params(labelsize=FONT_SIZE - 1)


PanelGroup = list[Panel]
"""The panels of a PanelGroup belong side by side, and the layout keeps them in one row if they fit."""


@dataclass(frozen=True)
class Curve:
    """A Curve is a polyline. Its two arrays have shape (points,), and a NaN leaves a gap."""

    x: Array
    y: Array
    name: str = ""
    """The legend shows the name, unless it is empty."""


def curves_panel(title: str, axis_labels: Sequence[str], curves: Sequence[Curve]) -> Panel:
    """Return a panel of curves. Several curves are coloured from dark to light, and get a legend."""
    is_family = len(curves) > 1

    def draw(ax: Any) -> None:
        for index, curve in enumerate(curves):
            colour = colormaps["viridis"](_LIGHTEST_CURVE * index / (len(curves) - 1)) if is_family else None
            ax.plot(curve.x, curve.y, color=colour, linewidth=1.6, label=plain_text(curve.name) or None)
        ax.margins(x=0)
        ax.grid(alpha=0.25)
        if is_family:
            add_legend(ax)

    return Panel(title, axis_labels, [draw])


def add_legend(ax: Any) -> None:
    ax.legend(fontsize=FONT_SIZE - 2, framealpha=0.85, handlelength=1.4, labelspacing=0.3)


def tick_formatter(limits: Array) -> FuncFormatter:
    """Return a formatter for an axis between two limits, which writes each tick's value in full.

    The labels have enough digits to tell the ticks apart, and there is no offset for the reader to add.
    """
    width = abs(limits[1] - limits[0])
    magnitude = max(abs(limits[0]), abs(limits[1]))
    shared_digits = np.log10(magnitude / width) if width else 0  # All ticks begin with these digits.
    digits = int(np.clip(shared_digits, 0, 10)) + 4

    def format_tick(value: float, position: int) -> str:
        if abs(value) < _ZERO_TICK * width:
            return "0"
        text = f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e")
        return text.replace("-", "\N{MINUS SIGN}")

    return FuncFormatter(format_tick)
