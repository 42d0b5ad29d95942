"""This module decides, axis by axis, whether a marked element gets a higher degree (p) or is split (h).

    the highest modes                        the element
    fall fast                                gets a higher degree
    fall slowly, and point to an end         is graded toward that end, unless a degree or two are enough
    fall slowly otherwise                    is halved

Let the error have to fall by the factor X, and let the modes fall by the ratio ρ from the degree p to p + 2.
If the solution is smooth, they go on falling geometrically, and the degree has to rise by

    Δp = 2 log X / log(1 / ρ).

Beside a singularity the error behaves as (h / p²)^r, so doubling the degree gains as much as quartering the width h.
The modes then give the rate, and with it the degrees or the levels of grading by the ratio σ that are needed:

    r = log(1 / ρ) / (2 log(1 + 2 / p)),        Δp = p (X^(1 / 2r) - 1),        levels = log X / (r log(1 / σ)).

In Δp the rate r counts as at least 1/2. In a time step in two or more dimensions, a singular end is taken for a layer
that spreads, and Δp = f p (√X - 1), where f is the option `spreading_layer_fraction`.

These predictions steer only the cost, since the error of the next solution is estimated anew.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.adaptivity.grading import Cell, GeometricGrading
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay
from rfpinn.methods.elements.degrees import EXTRA_DEGREES, HpStrategy
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions
from rfpinn.numerics.precision import MACHINE_EPSILON, SMALLEST_NORMAL

_MAX_DECAY_RATIO = 0.95
"""Modes that fall more slowly, or that rise, count as falling by this ratio, so that every rate is positive."""
_MIN_WIDTH_FACTOR = 1e3
"""No element is thinner than this many times the region's `boundary_tolerance`, which allows for rounding,
since its Gauss points must be told apart from its faces."""
_MIN_WIDTH_FACTOR_1D = 3.0
"""This takes the place of `_MIN_WIDTH_FACTOR` in one dimension."""
_END_SIGNS = (-1, 1)
"""These are the directions toward the lower and the upper end of an axis."""


@dataclass(frozen=True)
class _ErrorProfile:
    """An _ErrorProfile describes the error of one element. All arrays but one have shape (axes,)."""

    excess: Array
    """The error has to fall by this factor, which is 1 along an axis that is not marked."""
    decay_ratio: Array
    singular_ends: Array
    """This says whether the error lies at the lower and at the upper end of each axis; shape (axes, 2)."""
    is_layer: Array
    """Here most of the error is that of a layer too thin for the polynomials, which shows only as a jump."""
    is_anisotropic: Array
    """Here the error is smooth along the other axes, so it lies along a whole side and not at a corner."""
    is_unseen: Array
    """Here the modes miss most of the error and say nothing of its nature, so the element is halved."""

    @property
    def log_decay(self) -> Array:
        """Return log(1 / ρ)."""
        return -np.log(np.clip(self.decay_ratio, MACHINE_EPSILON, _MAX_DECAY_RATIO))

    @property
    def is_at_an_end(self) -> Array:
        return self.singular_ends.any(axis=1) & ~self.is_unseen


def refine_element(
    layout: Layout,
    element: int,
    indicators: ErrorIndicators,
    excess: Array,
    strategy: HpStrategy,
    in_time: bool,
) -> list[Cell]:
    """Return the cells that replace the cell of a marked element. There is just one if only the degrees change.

    `excess` has shape (axes,), and is what `mark` returned for the element. If `in_time`, no degree is lowered.
    """
    mesh = layout.mesh
    options = strategy.options
    degrees = layout.degrees[element]
    max_degrees = np.maximum(
        strategy.max_degree + strategy.extra_degrees_if_cut(mesh.is_cut[element]), degrees
    )
    # In time, layers move and spread. In one dimension splits are cheap enough to be made regardless.
    layers_spread = in_time and mesh.dim > 1

    profile = _error_profile(mesh, element, indicators, excess, layers_spread, options)
    rates = _singular_rates(profile, degrees, options)
    raised, raising_suffices = _raised_degrees(profile, rates, degrees, max_degrees, layers_spread, options)
    levels_left = _levels_above_rounding(mesh, element, options)
    is_split = (profile.excess > 1) & ~raising_suffices & (levels_left >= 1)
    is_graded = is_split & profile.is_at_an_end & (rates < 2 * options.max_singular_rate)

    cell = mesh.cell_of_element[element]
    cells = [Cell(mesh.cells_lo[cell], mesh.cells_hi[cell], degrees=np.where(is_split, degrees, raised))]
    for axes in _grading_groups(is_graded, profile.is_anisotropic):
        rate = float(np.maximum(rates[axes].min(), options.min_singular_rate))
        worst_excess = float(profile.excess[axes].max())
        max_depth = min(_max_grading_depth(strategy, in_time), levels_left[axes].min())
        wanted_depth = math.ceil(math.log(worst_excess) / rate / -math.log(options.grading_ratio))
        grading = GeometricGrading(
            mesh=mesh,
            element=element,
            singular_ends=profile.singular_ends & axes[:, None],
            depth=int(np.clip(wanted_depth, 1, max_depth)),
            rate=rate,
            excess=worst_excess,
            min_degrees=degrees if in_time else strategy.min_degree,
            max_degrees=max_degrees,
            options=options,
        )
        cells = [part for whole in cells for part in grading.split(whole)]

    centre = (mesh.lo[element] + mesh.hi[element]) / 2
    is_halved = is_split & ~is_graded
    cuts = [[centre[axis]] if is_halved[axis] else [] for axis in range(mesh.dim)]
    return [part for whole in cells for part in whole.split(cuts)]


def _error_profile(
    mesh: Mesh,
    element: int,
    indicators: ErrorIndicators,
    excess: Array,
    layers_spread: bool,
    options: AdaptivityOptions,
) -> _ErrorProfile:
    modal_decay = indicators.modal_decay
    is_layer = indicators.is_mostly_layer[element]
    is_anisotropic = is_layer | (modal_decay.anisotropy[element] > options.evidence_threshold)
    singular_ends = _singular_ends(modal_decay, element, is_layer, options.evidence_threshold)
    if layers_spread:
        # A front at a face between elements is only passing through. Only the boundary holds a layer in place.
        singular_ends &= mesh.has_boundary_face[element]
        is_layer = is_layer & singular_ends.any(axis=1)

    profile = _ErrorProfile(
        excess=excess,
        decay_ratio=modal_decay.decay_ratio[element],
        singular_ends=singular_ends,
        is_layer=is_layer,
        is_anisotropic=is_anisotropic,
        is_unseen=indicators.is_mostly_unseen[element],
    )
    if mesh.is_cut[element]:
        return _pooled_over_axes(profile, mesh, element, modal_decay.errors[element])
    return profile


def _singular_ends(modal_decay: ModalDecay, element: int, is_layer: Array, threshold: float) -> Array:
    """Return whether the error lies at the lower and at the upper end of each axis; shape (axes, 2)."""
    lag1 = modal_decay.lag1_correlation[element, :, None]
    lag2 = modal_decay.lag2_correlation[element, :, None]
    points_to_one_end = np.abs(lag1) > threshold
    ends_by_modes = np.where(points_to_one_end, lag1 * _END_SIGNS > 0, lag2 > threshold)

    layer_errors = modal_decay.layer_errors[element]
    ends_by_jumps = layer_errors >= (1 - threshold) * layer_errors.sum(axis=1, keepdims=True)
    return np.where(is_layer[:, None], ends_by_jumps, ends_by_modes)


def _pooled_over_axes(profile: _ErrorProfile, mesh: Mesh, element: int, errors: Array) -> _ErrorProfile:
    """Return the profile of a cut element, which is the same along all its axes.

    Its modes are orthonormalised on the material, which mixes all axes except those of parameters that the
    problem treats as further coordinates. The modes then locate nothing, so only a sharp vertex of a polygon
    counts as a singular end.
    """
    axes = np.arange(mesh.dim)
    is_mixed = (axes < mesh.region.shape_dim) | (axes >= mesh.region.space_dim)
    mean_decay_ratio = np.average(profile.decay_ratio[is_mixed], weights=errors[is_mixed] + SMALLEST_NORMAL)
    ends_at_vertex = mesh.direction_to_vertex(element)[:, None] == _END_SIGNS
    return replace(
        profile,
        excess=np.where(is_mixed, profile.excess[is_mixed].max(), profile.excess),
        decay_ratio=np.where(is_mixed, mean_decay_ratio, profile.decay_ratio),
        singular_ends=np.where(is_mixed[:, None], ends_at_vertex, profile.singular_ends),
        is_layer=profile.is_layer & ~is_mixed,
        is_anisotropic=~is_mixed,
        is_unseen=np.where(is_mixed, profile.is_unseen[is_mixed].any(), profile.is_unseen),
    )


def _singular_rates(profile: _ErrorProfile, degrees: Array, options: AdaptivityOptions) -> Array:
    """Return the rate r of the singularity that would explain the decay along each axis. A layer counts as a jump."""
    rates = profile.log_decay / (2 * np.log(1 + EXTRA_DEGREES / degrees))
    return np.where(profile.is_layer, options.min_singular_rate, rates)


def _raised_degrees(
    profile: _ErrorProfile,
    rates: Array,
    degrees: Array,
    max_degrees: Array,
    layers_spread: bool,
    options: AdaptivityOptions,
) -> tuple[Array, Array]:
    """Return the degrees for the axes that are not split, and along which axes higher degrees can reach the goal."""
    excess = profile.excess
    is_singular = profile.is_at_an_end & (rates < options.max_singular_rate)
    is_smooth = profile.decay_ratio < options.smooth_decay_ratio
    headroom = max_degrees - degrees

    max_increase = headroom + options.degree_overshoot
    if layers_spread:
        # Such a layer has a thickness, and polynomials resolve one that is 1 / p² of their element.
        increase_if_singular = options.spreading_layer_fraction * degrees * (np.sqrt(excess) - 1)
        is_predictable = is_singular | (is_smooth & ~profile.is_layer)
    else:
        increase_if_singular = degrees * (excess ** (1 / np.maximum(2 * rates, 1)) - 1)
        is_predictable = (is_singular | is_smooth) & ~profile.is_layer
        max_increase = np.where(is_singular, np.minimum(headroom, EXTRA_DEGREES), max_increase)
    increase_if_smooth = EXTRA_DEGREES * np.log(excess) / profile.log_decay
    increase = np.where(is_singular, increase_if_singular, increase_if_smooth)

    suffices = is_predictable & (increase <= max_increase) & (headroom > 0) & ~profile.is_unseen
    granted_increase = np.ceil(increase).clip(0, options.max_degree_increase).astype(int)
    return np.minimum(degrees + granted_increase, max_degrees), suffices


def _levels_above_rounding(mesh: Mesh, element: int, options: AdaptivityOptions) -> Array:
    """Return how many levels of grading each axis can take before an element gets too thin for double precision."""
    factor = _MIN_WIDTH_FACTOR if mesh.dim > 1 else _MIN_WIDTH_FACTOR_1D
    min_widths = mesh.region.boundary_tolerance[: mesh.dim] * factor
    return np.floor(np.log(mesh.widths[element] / min_widths) / -math.log(options.grading_ratio))


def _grading_groups(is_graded: Array, is_anisotropic: Array) -> list[Array]:
    """Return masks of the axes that are graded together.

    The axes that meet at a singular corner or edge form one group. An axis across a layer is graded alone.
    """
    corner_axes = is_graded & ~is_anisotropic
    layer_axes = np.eye(len(is_graded), dtype=bool)[is_graded & is_anisotropic]
    return [axes for axes in (corner_axes, *layer_axes) if axes.any()]


def _max_grading_depth(strategy: HpStrategy, in_time: bool) -> int:
    if strategy.order > 2:
        return strategy.options.max_grading_depth_high_order
    if in_time:
        return strategy.options.max_grading_depth_in_time
    return strategy.options.max_grading_depths[strategy.dim]
