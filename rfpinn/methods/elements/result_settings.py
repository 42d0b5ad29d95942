"""This module describes a solution on elements for the key "settings" of result.json.

The keys and the names of the methods belong to a released format, in which an element is called a patch.
"""

from __future__ import annotations

from typing import Any

from rfpinn.models.piecewise import Elements

GALERKIN = "Galerkin on patches"
LEAST_SQUARES = "least squares on patches"


def element_settings(method: str, elements: Elements) -> dict[str, Any]:
    """Return the method's name, the most modes on one element, the number of elements, and their range of degrees."""
    if elements.degrees.size:
        degree_range = [int(elements.degrees.min()), int(elements.degrees.max())]
    else:
        # A system of ordinary differential equations has no axis in space.
        degree_range = [0, 0]
    return {
        "method": method,
        "features": int(elements.mode_counts.max()),
        "patches": len(elements),
        "degrees": degree_range,
    }
