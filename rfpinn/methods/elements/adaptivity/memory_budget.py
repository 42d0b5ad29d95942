"""This module estimates whether the linear solves on a mesh will fit in memory."""

from __future__ import annotations

import math

from rfpinn.memory import memory_limit
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.degrees import EXTRA_DEGREES

_MOST_BYTES = 2**33
"""Factors larger than this would take far longer to compute than any time limit in use."""


def fits_in_memory(layout: Layout, fields: int, copies: int = 1) -> bool:
    """By a rough count of the check's element matrices and fronts, of which so many real `copies` are held at once."""
    mesh, lines = layout.mesh, layout.degrees + EXTRA_DEGREES + 1.0
    ball = math.pi ** (mesh.dim / 2) / math.gamma(mesh.dim / 2 + 1) / 2**mesh.dim if mesh.dim > 2 else 1.0
    own = fields * ball * lines.prod(axis=1)
    shared = own * (2 / lines).sum(axis=1)
    fronts = (shared**2).sum() * (math.log2(len(mesh) + 1) if mesh.dim < 3 else len(mesh) ** (1 / 3))
    needed = 8 * (2 * ((own + shared) ** 2).sum() + fronts)
    return needed < min(memory_limit() / copies, _MOST_BYTES)
