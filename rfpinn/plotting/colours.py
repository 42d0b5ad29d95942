"""This module fits a colour scale to the values that one or more maps show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.plotting.views import SampledView, View

_LEVEL_COUNT = 32
"""This many levels bound 31 bands. An odd number of bands puts zero in the middle of a band of a diverging scale,
where rounding errors about zero do not show."""

_SIGNED_FRACTION = 0.05
"""Data count as signed if they exceed this fraction of their largest magnitude on both sides of zero."""

_TAIL_AREA = 0.01
"""The bulk of the data is what remains without this fraction of the area at each end of their range."""

_SPIKE_THRESHOLD = 0.25
"""Data have a spike, such as a singularity, if their bulk fills less than this fraction of their range."""

_NEGLIGIBLE_RANGE = 1e-9
"""A relative difference between values that is below this is taken for rounding error."""

_CONSTANT_PADDING_DIVISOR = 100
"""The scale of a constant reaches its magnitude divided by this on each side of it."""

_MAX_QUANTILE_SAMPLES = 20_000
"""The values are thinned to at most this many before their quantiles are taken, to bound the cost."""


@dataclass(frozen=True)
class ColourScale:
    """A ColourScale assigns colours to the bands of a filled contour plot."""

    levels: Array
    """The increasing values that bound the bands have shape (bands + 1,)."""
    colormap: str
    extend: str = "neither"
    """This is Matplotlib's word for the ends of the scale that the data exceed. The bar has an arrow there."""
    ticks: dict[float, str] | None = None
    """This maps values to their labels on the colour bar. By default the ticks are round numbers."""

    @staticmethod
    def fit(planes: Sequence[SampledView], force_diverging: bool = False) -> ColourScale:
        """Return one scale for all the planes. It leaves out spikes, and is symmetric if the data are signed."""
        values = np.concatenate([sampled[view.triangles].ravel() for view, sampled in planes])
        weights = np.concatenate([np.repeat(_doubled_areas(view), 3) for view, _ in planes])
        is_finite = np.isfinite(values)
        if not is_finite.any():
            return ColourScale(np.linspace(0, 1, _LEVEL_COUNT), "viridis")
        values = values[is_finite]

        lo, hi = _range_without_spikes(values, weights[is_finite])
        magnitude = max(-lo, hi)
        is_signed = min(-lo, hi) > _SIGNED_FRACTION * magnitude
        is_diverging = magnitude > 0 and (force_diverging or is_signed)
        if is_diverging:
            lo = -magnitude
            hi = magnitude
        elif hi - lo <= _NEGLIGIBLE_RANGE * magnitude:
            padding = (magnitude or 1) / _CONSTANT_PADDING_DIVISOR
            lo -= padding
            hi += padding

        margin = _NEGLIGIBLE_RANGE * (hi - lo)  # The extreme values then lie strictly inside a band.
        return ColourScale(
            levels=np.linspace(lo - margin, hi + margin, _LEVEL_COUNT),
            colormap="RdBu_r" if is_diverging else "viridis",
            extend=_extend(below=values.min() < lo, above=values.max() > hi),
        )

    def scatter_style(self) -> dict[str, Any]:
        """Return the keywords with which `Axes.scatter` colours its markers on this scale."""
        return {"cmap": self.colormap, "vmin": self.levels[0], "vmax": self.levels[-1]}


def _doubled_areas(view: View) -> Array:
    """Return twice the area of each triangle in the picture; shape (triangles,)."""
    corners = view.positions[view.triangles]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _range_without_spikes(values: Array, weights: Array) -> tuple[float, float]:
    """Return the range of the values. If they have a spike, it ends half the bulk's width beyond the bulk."""
    lo = values.min()
    hi = values.max()
    stride = len(values) // _MAX_QUANTILE_SAMPLES + 1
    bulk_lo, bulk_hi = np.quantile(
        values[::stride], [_TAIL_AREA, 1 - _TAIL_AREA], weights=weights[::stride], method="inverted_cdf"
    )
    bulk_width = bulk_hi - bulk_lo
    if _NEGLIGIBLE_RANGE * (hi - lo) < bulk_width < _SPIKE_THRESHOLD * (hi - lo):
        return max(lo, bulk_lo - bulk_width / 2), min(hi, bulk_hi + bulk_width / 2)
    return lo, hi


def _extend(below: bool, above: bool) -> str:
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"
