"""One pair of axes: curves, or a coloured map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.tri import Triangulation

from rfpinn.arrays import Array
from rfpinn.plotting.canvas import label
from rfpinn.plotting.views import View

INK, FONT_SIZE = "0.15", 10
_BANDS = 32
_SIGNED = 0.05
"""Data are signed if they reach this share of their largest size on both sides of zero."""
_OUTLYING, _SPIKED = 0.01, 0.25
"""If all but this share of the area at either end fills less than the second share of the range, the colours leave it out."""
_FLAT, _AT_THE_END = 1e-9, 2e-3
"""Of the range: less is rounding, and a tick this far past the end of a colour bar stands at its end."""
Drawing = Callable[[Any], object]


@dataclass
class Panel:
    title: str
    labels: Sequence[str]
    drawings: list[Drawing] = field(default_factory=list)
    ratio: float | None = None
    """Its width over its height, if it is true to scale."""
    has_bar: bool = False

    def draw(self, plot: Any) -> None:
        for each in self.drawings:
            each(plot)
        plot.set_title(label(self.title, 60), fontsize=FONT_SIZE + 1, y=1.0)
        for axis, name in zip((plot.xaxis, plot.yaxis), self.labels, strict=False):
            axis.set_label_text(label(name), fontsize=FONT_SIZE)
        for axis in (plot.xaxis, plot.yaxis):
            if axis.get_scale() == "linear":
                axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
                axis.set_major_formatter(_plain_numbers(axis.get_view_interval()))
        plot.tick_params(labelsize=FONT_SIZE - 1)


def _plain_numbers(ends: Array) -> FuncFormatter:
    """With enough digits to tell the ticks apart, and no offset for the reader to add."""
    width, size = abs(ends[1] - ends[0]), max(map(abs, ends))
    digits = int(np.clip(np.log10(size / width) if width else 0, 0, 10)) + 4

    def text(value: float, position: int) -> str:
        return (
            "0"
            if abs(value) < _FLAT * width
            else f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "\u2212")
        )

    return FuncFormatter(text)


@dataclass(frozen=True)
class Colours:
    levels: Array
    name: str
    extend: str = "neither"
    ticks: dict[float, str] | None = None

    @staticmethod
    def of(samples: Sequence[tuple[View, Array]], is_signed: bool = False) -> Colours:
        """One scale for all of them, which diverges from zero if the data are signed."""
        values = np.concatenate([each[view.triangles].ravel() for view, each in samples])
        areas = np.concatenate([np.repeat(_areas(view), 3) for view, _ in samples])[np.isfinite(values)]
        values = values[np.isfinite(values)]
        if not len(values):
            return Colours(np.linspace(0, 1, _BANDS), "viridis")
        least, most = lo, hi = values.min(), values.max()
        step = len(values) // 20_000 + 1
        bulk = np.quantile(
            values[::step], [_OUTLYING, 1 - _OUTLYING], weights=areas[::step], method="inverted_cdf"
        )
        if _FLAT * (hi - lo) < np.ptp(bulk) < _SPIKED * (hi - lo):
            lo, hi = max(lo, bulk[0] - np.ptp(bulk) / 2), min(hi, bulk[1] + np.ptp(bulk) / 2)
        size = max(-lo, hi)
        is_signed = size > 0 and (is_signed or min(-lo, hi) > _SIGNED * size)
        if is_signed:
            lo, hi = -size, size
        elif hi - lo <= _FLAT * size:
            lo, hi = lo - (size or 1) / 100, hi + (size or 1) / 100
        extend = [["neither", "max"], ["min", "both"]][int(least < lo)][int(most > hi)]
        margin = _FLAT * (hi - lo)
        # An odd number of bands leaves zero in the middle of one, where its rounding does not show.
        return Colours(
            np.linspace(lo - margin, hi + margin, _BANDS), "RdBu_r" if is_signed else "viridis", extend
        )

    def style(self) -> dict[str, Any]:
        return {"cmap": self.name, "vmin": self.levels[0], "vmax": self.levels[-1]}


def _areas(view: View) -> Array:
    corners = view.positions[view.triangles]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def map_panel(view: View, values: Array, title: str, colours: Colours, has_bar: bool = True) -> Panel:
    used = view.positions[view.triangles.ravel()] if len(view.triangles) else view.positions
    lo, hi = used.min(axis=0), used.max(axis=0)

    def draw(plot: Any) -> None:
        triangles = view.triangles[np.isfinite(values)[view.triangles].all(axis=1)]
        plot.set(
            xlim=(lo[0], hi[0]), ylim=(lo[1], hi[1]), aspect="equal" if view.is_true_to_scale else "auto"
        )
        if not len(triangles):
            plot.text(0.5, 0.5, "no values on this slice", ha="center", transform=plot.transAxes)
            return
        mesh = Triangulation(view.positions[:, 0], view.positions[:, 1], triangles)
        bands = plot.tricontourf(
            mesh,
            np.where(np.isfinite(values), values, 0),
            colours.levels,
            cmap=colours.name,
            extend=colours.extend,
        )
        bands.set(edgecolor="face", linewidth=0.2)  # or vector formats show seams between the bands
        which, side = np.nonzero(mesh.neighbors < 0)
        rim = view.positions[
            np.column_stack([mesh.triangles[which, side], mesh.triangles[which, (side + 1) % 3]])
        ]
        plot.add_collection(
            LineCollection(list(rim), colors=INK, linewidths=0.8, capstyle="round", zorder=3), autolim=False
        )
        if has_bar:
            _colour_bar(plot, bands, colours)

    ratio = float((hi - lo)[0] / (hi - lo)[1]) if view.is_true_to_scale else None
    return Panel(view.title(title), view.labels, [draw], ratio, True)


def _colour_bar(plot: Any, bands: Any, colours: Colours) -> None:
    """Beside the axes, and tall enough to read even if they are flat."""
    plot.apply_aspect()
    width, height = plot.get_position().size * plot.figure.get_size_inches()
    tall = max(0.9 / height, 1)
    bar = plot.figure.colorbar(
        bands, cax=plot.inset_axes([1 + 0.1 / width, (1 - tall) / 2, 0.13 / width, tall])
    )
    ends = colours.levels[[0, -1]]
    if colours.ticks is None:
        locator = MaxNLocator(int(np.clip(2.5 * height * tall, 3, 7)), steps=[1, 2, 5, 10])
        ticks = np.array(locator.tick_values(*ends))
        ticks = ticks[np.abs(ticks - ticks.clip(*ends)) < _AT_THE_END * np.ptp(ends)]
        bar.set_ticks(ticks.clip(*ends), labels=_plain_numbers(ends).format_ticks(list(ticks)))
    else:
        bar.set_ticks(list(colours.ticks), labels=list(colours.ticks.values()))
    bar.ax.tick_params(labelsize=FONT_SIZE - 1)


def curves_panel(title: str, labels: Sequence[str], curves: Sequence[tuple[str, Array, Array]]) -> Panel:
    """Each curve is a name, which may be empty, and its two coordinates. Several run from dark to light."""

    def draw(plot: Any) -> None:
        for index, (name, along, values) in enumerate(curves):
            colour = colormaps["viridis"](0.85 * index / (len(curves) - 1)) if len(curves) > 1 else None
            plot.plot(along, values, color=colour, linewidth=1.6, label=label(name) or None)
        plot.margins(x=0)
        plot.grid(alpha=0.25)
        if len(curves) > 1:
            legend(plot)

    return Panel(title, labels, [draw])


def legend(plot: Any) -> None:
    plot.legend(fontsize=FONT_SIZE - 2, framealpha=0.85, handlelength=1.4, labelspacing=0.3)
