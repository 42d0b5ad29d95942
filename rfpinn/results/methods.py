"""This module reads the method and its size from a result's `settings`, for the places where runs are compared.

The stored key "features" holds a count for every method, but that count means something else for each of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

SIZE_NAMES = ("features", "coefficients", "elements")
"""Random features, low-rank polynomials and elements measure their size in these, in this order."""


def method_name(settings: Mapping[str, Any]) -> str:
    """Return the method that gave the solution, in words, or an empty string if the settings name none."""
    # The stored name belongs to a released format, in which an element is called a patch.
    return str(settings.get("method") or "").replace(" on patches", " on elements")


def method_sizes(settings: Mapping[str, Any]) -> dict[str, int | None]:
    """Return a count for each of `SIZE_NAMES`. Those that do not apply to the method are None."""
    sizes: dict[str, int | None] = dict.fromkeys(SIZE_NAMES)
    if "degrees" in settings:
        sizes["elements"] = settings.get("patches")
    elif "rank" in settings:
        sizes["coefficients"] = settings.get("features")
    else:
        sizes["features"] = settings.get("features")
    return sizes


def tally_methods(all_settings: Iterable[Mapping[str, Any]]) -> str:
    """Return the method that some runs share, or else each method with its number of runs, as in "products (2)"."""
    counts = Counter(name for settings in all_settings if (name := method_name(settings)))
    if len(counts) == 1:
        return next(iter(counts))
    # The name of a method may contain commas.
    return "; ".join(f"{name} ({count})" for name, count in counts.most_common())
