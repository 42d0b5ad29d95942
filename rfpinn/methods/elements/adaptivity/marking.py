"""This module marks the elements to refine, and builds the refined layout.

Marking equidistributes the error. Each pair of an element and an axis has a squared indicator η², and τ is the target
for the root mean square error. With the default options, the smallest indicators are spared as long as their sum stays
below τ² / 2. The other n pairs share the rest of the budget, so each has the goal

    g = max(τ² / 2n, 1e-8 max η²).

Those of them with η² ≥ 1e-3 max η² are marked. The *excess* sqrt(η² / g) of a marked pair is the factor by which its
error has to fall, and `hp_decision.py` decides how to achieve that.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.adaptivity.grading import Cell
from rfpinn.methods.elements.adaptivity.hp_decision import refine_element
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.degrees import HpStrategy
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions

_MIN_SQUARED_EXCESS = 1 + 1e-8
"""A marked pair gets an excess just above 1 even if it meets its goal, so that it is refined."""


def mark(squared_errors: Array, target: float, options: AdaptivityOptions) -> tuple[Array, Array]:
    """Return which pairs of an element and an axis are marked, and their excess, which is 1 for the others.

    All three arrays have shape (elements, axes).
    """
    ascending = np.sort(squared_errors.ravel())
    largest = ascending[-1]
    spared_budget = options.unmarked_budget * target**2
    spared_count = int(np.searchsorted(np.cumsum(ascending), spared_budget))
    spared_count = min(spared_count, len(ascending) - 1)
    threshold = max(ascending[spared_count], options.marking_floor * largest)
    is_marked = squared_errors >= threshold

    marked_budget = (1 - options.unmarked_budget) * target**2
    goal = max(marked_budget / (len(ascending) - spared_count), options.goal_floor * largest)
    excess = np.sqrt(np.maximum(squared_errors / goal, _MIN_SQUARED_EXCESS))
    return is_marked, np.where(is_marked, excess, 1.0)


def refine(
    layout: Layout, indicators: ErrorIndicators, target: float, strategy: HpStrategy, in_time: bool = False
) -> Layout:
    """Return a layout that is expected to bring the root mean square relative error down to `target`.

    `in_time` is true for the mesh of a time step. Then no degree is lowered, so the new elements hold the present
    state exactly. If no element is split, the result has the same `Mesh` object.
    """
    mesh = layout.mesh
    squared_errors = indicators.total
    is_marked, excess = mark(squared_errors, target, strategy.options)

    degrees = layout.degrees.copy()
    split_elements = []
    new_cells: list[Cell] = []
    for element in _worst_marked_element_of_each_cell(mesh, squared_errors, is_marked):
        cells = refine_element(layout, element, indicators, excess[element], strategy, in_time)
        if len(cells) == 1:
            degrees[mesh.cell_of_element == mesh.cell_of_element[element]] = cells[0].degrees
        else:
            split_elements.append(element)
            new_cells += cells
    if not split_elements:
        return Layout(mesh, degrees)

    new_lo = np.array([cell.lo for cell in new_cells])
    new_hi = np.array([cell.hi for cell in new_cells])
    new_degrees = np.array([cell.degrees for cell in new_cells])
    finer_mesh, origins = mesh.with_replaced_cells(np.array(split_elements), new_lo, new_hi)
    return Layout(finer_mesh, np.vstack([degrees, new_degrees])[origins])


def halved(layout: Layout) -> Layout:
    """Return the layout with every element halved along its longer axes, for when there is no solution to go by."""
    mesh = layout.mesh
    is_long = mesh.relative_widths > mesh.relative_widths.max(axis=1, keepdims=True) / 2
    indicators = ErrorIndicators.from_unseen(is_long.astype(float))
    # Halving involves no choice between degrees and splits, so the default strategy serves every problem.
    return refine(layout, indicators, 0.0, HpStrategy(dim=mesh.dim, field_count=1, order=0))


def _worst_marked_element_of_each_cell(mesh: Mesh, squared_errors: Array, is_marked: Array) -> list[int]:
    """Return one element for each cell that is to be refined, in ascending order.

    A cell holds one element for each material in it. They are refined together, as the worst of them requires.
    """
    has_mark = np.asarray(is_marked.any(axis=1))
    worst_first = np.argsort(-squared_errors.sum(axis=1) * has_mark, kind="stable")
    _, first_of_cell = np.unique(mesh.cell_of_element[worst_first], return_index=True)
    worst = np.sort(worst_first[first_of_cell])
    return worst[has_mark[worst]].tolist()
