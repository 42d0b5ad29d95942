"""This module estimates whether the linear solves on a mesh will fit in memory.

The count is rough. An element of the enriched space, with m_a modes along the axis a, has about

    n = fields · Π m_a   degrees of freedom inside,   and   t = n Σ 2 / m_a   on its faces.

From three dimensions on, n is reduced by `_kept_mode_fraction`.
The element matrices are counted as 2 Σ (n + t)² numbers. For N elements, the fronts of the nested dissection add
Σ t² times log2(N + 1) in up to two dimensions, and times N^(1/3) in more.
"""

from __future__ import annotations

import math

from rfpinn.memory import memory_limit
from rfpinn.methods.elements.adaptivity.layout import Layout

_MAX_FACTOR_BYTES = 2**33
"""Factors larger than this would take far longer to compute than any time limit in use."""
_BYTES_PER_NUMBER = 8


def fits_in_memory(layout: Layout, field_count: int, copies: int = 1) -> bool:
    """Return whether so many `copies` of the real matrices and factors of the enriched space can be held at once."""
    dim = layout.mesh.dim
    element_count = len(layout.mesh)
    modes_per_axis = layout.enriched().degrees + 1.0
    interior_dofs = field_count * _kept_mode_fraction(dim) * modes_per_axis.prod(axis=1)
    trace_dofs = interior_dofs * (2 / modes_per_axis).sum(axis=1)

    matrix_entries = 2 * ((interior_dofs + trace_dofs) ** 2).sum()
    fill_in = math.log2(element_count + 1) if dim < 3 else element_count ** (1 / 3)
    front_entries = (trace_dofs**2).sum() * fill_in
    needed_bytes = _BYTES_PER_NUMBER * (matrix_entries + front_entries)
    return needed_bytes < min(memory_limit() / copies, _MAX_FACTOR_BYTES)


def _kept_mode_fraction(dim: int) -> float:
    """Return the fraction of the tensor product's modes that an element has.

    From three dimensions on it keeps those of bounded Euclidean degree, whose share is that of a ball in its cube.
    """
    if dim <= 2:
        return 1.0
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / 2**dim
