"""This module styles the logarithmic axes of a report's plots. Call its functions after the data are drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rfpinn.plotting.canvas import use_log_y_axis


def use_whole_decades_on_y_axis(ax: Any) -> None:
    """Make the vertical axis logarithmic, widen it to whole powers of ten, and draw a grid."""
    use_log_y_axis(ax)
    low, high = ax.get_ylim()
    ax.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    ax.grid(alpha=0.3)


def use_log_x_axis(ax: Any) -> None:
    """Make the horizontal axis logarithmic, with a few plain numbers as ticks however narrow or wide its range."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    decades = np.log10(high / low)
    if decades < 1:
        ax.xaxis.set_major_locator(MaxNLocator(6))
    elif decades < 2:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
