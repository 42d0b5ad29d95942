"""This module looks for places where both spaces are too coarse to hold a mode that might be wanted.

The mesh is refined for the modes that have been found. A mode in a separate well, or in a narrow one, does not overlap
with them. Both spaces may then lack it, and agree on a list of eigenvalues that skips it.

So the mesh must also resolve the response w = T g to a smooth function g that vanishes nowhere. Here T is the operator
of `pencil`, with the shift σ. A mode with the eigenvalue λ adds a term in 1 / (λ - σ) to w. So where that mode lives,
the relative change of w between the two spaces is about the error of λ relative to λ - σ.

The change is measured on each element relative to w there, since the modes that were found make w far larger
elsewhere. It is not counted in a *barrier*, where a potential exceeds all the wanted eigenvalues and no mode can live.

Neither space sees a narrow well between the quadrature points. So the error that narrow data could cause in a constant
function is added, since a constant, unlike the modes, vanishes nowhere. That still misses a well that is shallow beside
the potential around it. So an element is also halved if its quadrature points see only a barrier, while its narrow
data reach down to the wanted eigenvalues.

Narrow data that are too weak to move a mode by `tol` can still make up all of a small eigenvalue, or of a small part
of one. If there may be such a number, the quadrature points must see all narrow data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.indicators import (
    ErrorIndicators,
    attribute_pollution,
    missed_load_indicators,
)
from rfpinn.methods.elements.adaptivity.modal_decay import read_modal_decay
from rfpinn.methods.elements.eigen.pencil import Eigenpairs, Pencil
from rfpinn.methods.elements.eigen.polishing import SMALL_FRACTION
from rfpinn.models.discrete_function import Constant
from rfpinn.physics.narrow.missed_loads import cells_between_points, missed_load_errors
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.narrow.survey import NarrowData
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import linearise_operator
from rfpinn.verify.narrow_guard import NarrowDataGuard

RESOLVED_RESPONSE = 0.02
"""The response must be accurate to this fraction, which puts any mode that lives there about in its right place."""
_MISSED_LOAD_EMPHASIS = 10.0
"""A narrow well that binds a mode can change the response by only a few percent, so missed loads count this much more."""
_CELLS_PER_SPACING = 3
"""A narrow feature spans several of its cells, so quadrature points see it if they are at most this many cells apart."""
_POLE_WIDTH = 1e-9
"""Data that are narrower than this fraction of the region are a pole or a jump. No mesh would resolve a pole's effect
on a constant, and the response shows it anyway."""


class ResponseError(NamedTuple):
    """A ResponseError is the relative error of w, and says where it arises."""

    value: float
    indicators: ErrorIndicators


def response_error(
    physics: Physics, guard: NarrowDataGuard, base: Pencil, enriched: Pencil, modes: Eigenpairs
) -> ResponseError:
    """Return the error of the response in the base space. `modes` are the wanted pairs of the enriched space."""
    space = enriched.space
    near = enriched.wanted.near
    radius = np.abs(modes.values - near).max()
    window = (near - radius, near + radius)  # A skipped mode would have its eigenvalue in this range.
    response = enriched.response(_smooth_function(enriched))[: space.size]
    base_response = base.response(_smooth_function(base))[: base.space.size]
    change = enriched.to_vectors(response - space.embed(base.space, base_response))
    # The modes that have been found may resonate, but their errors are estimated already.
    change = enriched.to_dofs(change - np.linalg.lstsq(modes.vectors.T, change)[0] @ modes.vectors).real

    elements, _, _ = space.dof_labels
    is_counted = ~enriched.is_multiplier
    local_squares = np.bincount(elements, is_counted * response**2)
    inverse_squares = np.divide(1, local_squares, out=np.zeros_like(local_squares), where=local_squares > 0)

    nodes = space.interior_nodes
    can_hold_mode = np.bincount(nodes.owners, ~_is_barrier(physics, enriched, nodes.points, window)) > 0
    held_fraction = space.volumes[can_hold_mode].sum() / space.volumes.sum()
    weights = can_hold_mode * inverse_squares / (held_fraction or 1)
    squared_change = (weights[elements] * is_counted * change**2) @ space.mean_square_weights.sum(axis=1)

    # The decay of the response's modes says where to refine.
    field_count = len(space.degree_reductions)
    no_layers = np.zeros((*space.degrees.shape, 2, field_count))
    decay = read_modal_decay(
        space, (is_counted * response)[None], np.tile(weights[:, None], field_count), no_layers
    )
    pollution = attribute_pollution(space, decay, squared_change - decay.errors.sum())

    pole_widths = _POLE_WIDTH * (physics.region.hi - physics.region.lo)
    wells = [data for data in guard.survey.narrow_data if (data.cells.feature_widths > pole_widths).all()]
    missed = _narrow_well_errors(physics, wells, enriched, window, can_hold_mode)
    is_small = np.abs(modes.values) < SMALL_FRACTION * enriched.eigenvalue_scale
    if np.iscomplexobj(modes.values) or is_small.any():
        grid = SampleGrid(space.mesh.lo, space.mesh.hi, _CELLS_PER_SPACING * space.points_per_axis)
        for data in wells:
            _, boxes, axes = cells_between_points(data.cells, grid)
            missed[boxes, axes] = 1.0
    indicators = ErrorIndicators(
        modal_decay=decay, pollution=pollution, unseen=missed_load_indicators(missed)
    )
    return ResponseError(float(np.sqrt(squared_change) + missed.sum()), indicators)


def _smooth_function(pencil: Pencil) -> Array:
    """Return the DOFs of g = 1 + s², in units of each field's size. Here s is a coordinate along a skew direction.

    It has no symmetry that could hide the odd modes of a symmetric problem.
    """
    galerkin = pencil.galerkin
    interior = galerkin.interior.basis
    region = pencil.space.mesh.region
    fractions = (interior.nodes.points - region.lo) / (region.hi - region.lo)
    values = 1 + (fractions @ (1 / np.arange(1, region.dim + 1))) ** 2
    dofs = galerkin.dof_map.project(interior, [size * values[None] for size in galerkin.scales.sizes])
    return dofs[0, : pencil.space.size]


def _narrow_well_errors(
    physics: Physics,
    wells: Sequence[NarrowData],
    pencil: Pencil,
    window: tuple[float, float],
    can_hold_mode: Array,
) -> Array:
    """Return the errors from wells between the quadrature points; shape (elements, axes).

    The eigenvalue is taken at both ends of the `window`. The error is one in an element that hides a well in a barrier.
    """
    space = pencil.space
    sizes = pencil.galerkin.scales.sizes
    grid = SampleGrid(space.mesh.lo, space.mesh.hi, space.points_per_axis)
    constants = [Constant(sizes, np.array([value])) for value in window]
    missed = [missed_load_errors(physics, wells, constant, sizes, grid) for constant in constants]
    errors = _MISSED_LOAD_EMPHASIS * np.max(missed, axis=0)

    for data in wells:
        if data.operator is physics.equations:
            points, _ = data.extreme_points(physics, data.cells)
            elements = space.elements.locator.locate(points[~_is_barrier(physics, pencil, points, window)])
            errors[elements[~can_hold_mode[elements]]] = 1.0
    return errors


def _is_barrier(physics: Physics, pencil: Pencil, points: Array, window: tuple[float, float]) -> Array:
    """Return whether no mode can oscillate at each point; shape (points,).

    None can where every equation reads -a u'' + c(λ) u + ... with c / a > 0, for all λ in the window.
    """
    form = pencil.galerkin.form
    if set(form.fluxes.orders) != {2} or not len(points):
        return np.zeros(len(points), dtype=bool)
    is_barrier = np.ones(len(points), dtype=bool)
    for value in window:
        state = Constant(np.zeros(form.field_count), np.array([value]))
        partials = linearise_operator(physics.equations, state, points)
        for row, (field, _) in form.fluxes.pairings.items():
            reaction = partials.fields.get((row, field), {}).get((), 0.0)
            for axis in range(form.dim):
                diffusivity = -partials.coefficient(row, field, axis, order=2, space_dim=form.dim)
                is_barrier &= np.sign(reaction) * np.sign(diffusivity) > 0
    return is_barrier
