"""This module adds the deltas under an integral, which no quadrature can see.

If known data F jump by [F]_k on the planes x = x_k, then for a continuous factor c

    ∫ c ∂_x F dV = ∫ c (the derivative away from the planes) dV + Σ_k ∫_(x = x_k) c [F]_k dS.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.expression import ONE, Expr, balanced_reduce, const, coord, find_nodes, substitute
from rfpinn.problem.deltas import (
    convertible_fluxes,
    delta_refusal,
    has_delta_on,
    is_continuous_at,
    jumps_on_planes,
    slice_of,
)
from rfpinn.problem.reductions import AVERAGE, EXTREMES, INTEGRAL, Reduction
from rfpinn.problem.smoothness import Smoothness


def with_integrated_deltas(formula: Expr, smoothness: Smoothness, is_solved_for: bool = False) -> Expr:
    """Return a real formula with the deltas under its reductions added, or refuse one that cannot be.

    If the formula `is_solved_for`, as a part of an equation or a condition, it gains no further reductions.
    """
    replacements = {}
    for leaf in find_nodes([formula], "reduction"):
        reduction: Reduction = leaf.value
        integrand = with_integrated_deltas(reduction.integrand, smoothness, is_solved_for)
        replacements[leaf] = reduction.node_for(integrand)
        if reduction.with_fluxes is not None:
            replacements[leaf] += _deltas_under(reduction, reduction.with_fluxes, smoothness, is_solved_for)
    return substitute(formula, replacements) if replacements else formula


def without_integrated_deltas(formula: Expr) -> Expr:
    """Return a real formula whose reductions have forgotten the deltas under them."""
    replacements = {
        leaf: leaf.value.node_for(without_integrated_deltas(leaf.value.integrand))
        for leaf in find_nodes([formula], "reduction")
    }
    return substitute(formula, replacements)


def _deltas_under(reduction: Reduction, integrand: Expr, smoothness: Smoothness, is_solved_for: bool) -> Expr:
    """Return what the deltas in the `flux` nodes of the integrand add to the reduction."""
    if find_nodes([integrand], "delta"):
        raise InputError("delta stands only in an equation, and cannot multiply the derivative of a jump")
    region = smoothness.region
    unresolved = [
        flux_node
        for flux_node in find_nodes([integrand], "flux")
        if _matters(flux_node, reduction, smoothness, is_solved_for)
    ]
    terms: list[Expr] = []
    if reduction.is_volume_integral(region):
        for flux_node, factor, positions in convertible_fluxes(integrand, smoothness):
            axis = flux_node.value
            if axis < region.shape_dim and is_continuous_at(factor, axis, positions, smoothness):
                integrals = list(_plane_integrals(reduction, flux_node, factor, positions, smoothness))
                if flux_node in unresolved and not (is_solved_for and find_nodes(integrals, "reduction")):
                    unresolved.remove(flux_node)
                    terms += integrals
    if unresolved:
        raise delta_refusal(unresolved[0], f"this {reduction.kind} cannot take", smoothness)
    return balanced_reduce("add", terms)


def _matters(flux_node: Expr, reduction: Reduction, smoothness: Smoothness, is_solved_for: bool) -> bool:
    """Return whether the node holds a delta that changes the reduction."""
    if flux_node.value >= smoothness.region.shape_dim:
        # A delta at one instant leaves an output's values at all other instants as they are.
        if not is_solved_for and smoothness.jump_positions(flux_node) is not None:
            return False
    elif reduction.kind in EXTREMES and flux_node.has_field:
        return False
    return has_delta_on(flux_node, reduction.place, smoothness)


def _plane_integrals(
    reduction: Reduction, flux_node: Expr, factor: Expr, positions: list[float], smoothness: Smoothness
) -> Iterator[Expr]:
    """Yield the share of each plane in the reduction. In one dimension, that of known data is a plain formula."""
    region = smoothness.region
    axis = flux_node.value
    factor = expand_fluxes(factor)
    integral = replace(reduction, kind=INTEGRAL)
    if reduction.kind == AVERAGE:
        factor /= integral.node_for(ONE)
    rng = np.random.default_rng(0)
    for position, jump in zip(positions, jumps_on_planes(flux_node, positions, smoothness), strict=True):
        slices = [slice_of(clause, axis, position) for clause in reduction.place]
        place = tuple(clause for clause in slices if len(clause.sample(region, 1, "sobol", rng)))
        is_stationary = not any(clause.inequalities for clause in place) or region.dim == 1
        if place and region.shape_dim == 1 and is_stationary and not factor.has_state:
            values = {
                coord(fixed_axis): const(value) for fixed_axis, value in (*reduction.fixed, (axis, position))
            }
            yield substitute(factor * jump * reduction.weight, values)
        elif place:
            yield replace(integral, place=place).node_for(factor * jump)
