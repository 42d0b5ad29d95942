"""This module chooses the logarithmic colour scale of a map of errors or residuals.

An *exponent* is the base-10 logarithm of a magnitude. Errors below tol are purple, and errors above it are orange.
Both colours darken with the distance from tol.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.plotting.colours import ColourScale

DECADES = 3
"""A scale that is centred on tol reaches this many powers of ten on each side of it."""

PRECISION_DECADES = 16
"""Double precision resolves about this many powers of ten, so a scale need not reach lower."""

_BANDS = 12
"""A scale has this many bands of colour."""

_FAR_DECADES = 1.5
"""Errors that are this many powers of ten from tol would fill too few bands of a scale that is centred on it."""

_BULK_QUANTILES = (0.05, 0.99)
"""A fitted scale covers the values between these quantiles, which leaves out zero crossings and spikes."""

_MAX_FITTED_DECADES = 4
"""A fitted scale spans at most this many powers of ten, so that the largest errors can be told apart."""

_MIN_FITTED_DECADES = 0.1
"""A fitted scale spans at least this many powers of ten, so that its labels differ."""


def error_colours(exponents: Array, tol: float) -> ColourScale:
    """Return a scale for finite exponents. It is centred on tol, unless the errors are far below or above that."""
    centre = np.log10(tol)
    if exponents.size:
        median, top_of_bulk = np.quantile(exponents, [0.5, _BULK_QUANTILES[1]])
        if top_of_bulk < centre - _FAR_DECADES and exponents.max() < centre:
            return _fitted_colours(exponents, "Purples_r", floor=-PRECISION_DECADES - 1)
        if median > centre + _FAR_DECADES:
            return _fitted_colours(exponents, "Oranges", floor=centre)
    return _colours_about(centre, "PuOr_r", centre_label="tol")


def residual_colours(exponents: Array) -> ColourScale:
    """Return a scale for finite exponents that ends at the first power of ten above the largest value."""
    centre = np.ceil(np.max(exponents, initial=-PRECISION_DECADES)) - DECADES
    return _colours_about(centre, "Purples", centre_label=f"{10**centre:.0e}")


def _colours_about(centre: float, colormap: str, centre_label: str) -> ColourScale:
    ticks = {centre + step: f"{10 ** (centre + step):.0e}" for step in range(-DECADES, DECADES + 1)}
    ticks[centre] = centre_label
    return ColourScale(centre + np.linspace(-DECADES, DECADES, _BANDS + 1), colormap, "both", ticks)


def _fitted_colours(exponents: Array, colormap: str, floor: float) -> ColourScale:
    """Return a scale over the bulk of the exponents, of which those below `floor` count as `floor`."""
    lo, hi = np.quantile(np.maximum(exponents, floor), _BULK_QUANTILES)
    hi = max(hi, lo + _MIN_FITTED_DECADES)
    lo = max(lo, hi - _MAX_FITTED_DECADES)
    powers_of_ten = [float(exponent) for exponent in np.arange(np.ceil(lo), hi)]
    if len(powers_of_ten) > 1:
        ticks = {exponent: f"{10**exponent:.0e}" for exponent in powers_of_ten}
    else:
        ticks = {exponent: f"{10**exponent:.1e}" for exponent in np.linspace(lo, hi, 3)}
    return ColourScale(np.linspace(lo, hi, _BANDS + 1), colormap, "both", ticks)
