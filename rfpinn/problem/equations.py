"""This module compiles one line under `equations` to residuals, each of which is a left side minus a right side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import can_jump, expand_fluxes, partials, smooth_derivative
from rfpinn.formula.equality import Equality, real_residuals
from rfpinn.formula.expression import Expr, find_nodes, node, substitute
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import error_at
from rfpinn.geometry.region import Region
from rfpinn.problem.continuity import expand_continuous_fluxes, require_stationary_jumps
from rfpinn.problem.deltas import (
    delta_refusal,
    jumping_table,
    require_no_delta,
    with_kicks,
    with_point_deltas,
    with_rescaling_kicks,
)
from rfpinn.problem.gathering import gathered_residuals
from rfpinn.problem.hidden_jumps import unflag_unlocated_kinks
from rfpinn.problem.integrated_deltas import with_integrated_deltas, without_integrated_deltas
from rfpinn.problem.interfaces import derivative_orders, require_divergence_form
from rfpinn.problem.places import Clause
from rfpinn.problem.sources import Kick, PointSource, split_off_sources
from rfpinn.problem.variables import Variables


def read_equation(
    entry: Any, variables: Variables, localise: Callable[[Expr], Expr], first_index: int
) -> tuple[list[Expr], list[PointSource]]:
    """Return the real, scalar residuals of one line, and the point sources that were split off them.

    A vector equation, a complex one, or a chain such as `a = b = c` gives several residuals. They will have
    the indices from `first_index` on among the problem's equations. `localise` replaces integrals by components.
    """
    region = variables.region
    parser = Parser(entry, variables.scope)
    tokens = parser.tokens
    start = tokens.peek()
    equalities = parser.equalities()
    if tokens.peek().text in ("on", "at"):
        raise tokens.error(tokens.peek(), "an equation holds everywhere; move this line under 'conditions'")
    tokens.expect_end()

    residuals = []
    sources = []
    with tokens.errors_at(start):
        parsed = [residual for equality in equalities for residual in _real_residuals(equality, variables)]
        for index, residual in enumerate(parsed, start=first_index):
            localised = localise(_with_deltas(entry, residual, variables))
            regular_part, point_sources = split_off_sources(localised, index)
            residuals.append(regular_part)
            sources += point_sources
            with variables.reader.deferring_errors(entry):
                _require_flux_at_end_sources(regular_part, point_sources, variables)
                for source in point_sources:
                    at_source = Clause(fixed=dict(enumerate(source.point)))
                    require_no_delta(
                        source.strength, [at_source], "a point source", variables.reader.smoothness
                    )

    require_valid_field_terms(entry, residuals, "equation", region)
    if find_nodes(residuals, "normal"):
        raise error_at(entry, "the normal n and dn exist only on the boundary, so not in an equation")
    with tokens.errors_at(start):
        return [_with_valid_fluxes(entry, residual, variables) for residual in residuals], sources


def _real_residuals(equality: Equality, variables: Variables) -> list[Expr]:
    """Return the residuals of one equality, with the derivatives of its jumps gathered into fluxes.

    A flux in time takes least squares over space and time, which is dear and knows no point sources. So jumps of
    data in time become kicks first, if the equation can then be stepped.
    """
    smoothness = variables.reader.smoothness
    flux_nodes = find_nodes(equality.differences, "flux")
    in_time = [flux_node for flux_node in flux_nodes if flux_node.value == variables.region.space_dim]
    if in_time and not any(flux_node.has_field for flux_node in in_time) and smoothness.is_stepped_in_time():
        differences = [with_kicks(difference, smoothness) for difference in equality.differences]
        equality = equality._replace(differences=differences, residuals=real_residuals(differences))
    elif in_time and _holds_delta(equality.differences):
        differences = [with_rescaling_kicks(difference, smoothness) for difference in equality.differences]
        equality = equality._replace(differences=differences, residuals=real_residuals(differences))
        if any(node.value == variables.region.space_dim for node in find_nodes(differences, "flux")):
            return equality.residuals
    return gathered_residuals(equality, variables)


def _holds_delta(formulas: Sequence[Expr]) -> bool:
    """Return whether the formulas hold a point source or a kick."""
    has_kick = any(isinstance(call.value, Kick) for call in find_nodes(formulas, "given"))
    return has_kick or bool(find_nodes(formulas, "delta"))


def _with_deltas(entry: Any, residual: Expr, variables: Variables) -> Expr:
    """Return the residual with explicit deltas for those jumps under a derivative that no flux has taken in."""
    reader = variables.reader
    smoothness = reader.smoothness
    smoothness.equation_fluxes.update(find_nodes([residual], "flux"))
    with reader.deferring_errors(entry):
        residual = with_integrated_deltas(residual, smoothness, is_solved_for=True)
    residual = without_integrated_deltas(residual)
    residual = expand_continuous_fluxes(residual, variables.region, smoothness.periodic_axes)
    residual = with_kicks(residual, smoothness)
    return residual if variables.eigenvalue_request else with_point_deltas(residual, smoothness)


def _require_flux_at_end_sources(
    residual: Expr, sources: Sequence[PointSource], variables: Variables
) -> None:
    """Refuse a source at an end of the domain if the equation is of odd order in space, and so transports its field."""
    region = variables.region
    if not sources or region.shape_dim != 1 or 0 in variables.reader.smoothness.periodic_axes:
        return
    is_transport = max(derivative_orders([residual], axis=0).values(), default=0) % 2 == 1
    if is_transport and region.on_any_surface(np.array([source.point for source in sources])).any():
        raise InputError(
            "a delta cannot lie at an end of the domain in an equation of odd order in space; "
            "give what it injects as the condition there, or move it inside"
        )


def _with_valid_fluxes(entry: Any, residual: Expr, variables: Variables) -> Expr:
    """Return the residual, and refuse it unless each of its `flux` nodes defines a flux that can be kept continuous."""
    smoothness = variables.reader.smoothness
    residual = _with_kinked_fluxes_expanded(residual, variables)
    try:
        require_stationary_jumps(residual, variables.region)
        require_divergence_form(residual)
    except InputError:
        if not smoothness.has_hidden_jumps:
            raise
        with variables.reader.deferring_errors(entry):
            for flux_node in filter(jumping_table, find_nodes([residual], "flux")):
                raise delta_refusal(flux_node, "this equation cannot balance", smoothness) from None
            raise
        return expand_fluxes(residual)
    return residual


def _with_kinked_fluxes_expanded(residual: Expr, variables: Variables) -> Expr:
    """Expand each term c ∂_a F of second order whose flux F jumps only at kinks of tables that no mesh can follow.

    For a constant c, Galerkin's method integrates such a term by parts, and so needs no faces at the jumps.
    """
    if not find_nodes([residual], "flux"):
        return residual
    if any(len(leaf.value[1]) > 2 for leaf in find_nodes([expand_fluxes(residual)], "field")):
        return residual
    expansions = {}
    for term, coefficient in partials(residual).items():
        if term.op != "flux" or coefficient.op != "const" or term.value >= variables.region.shape_dim:
            continue
        flux = unflag_unlocated_kinks(term.args[0])
        has_slope = any(leaf.value[1] for leaf in find_nodes([flux], "field"))
        if has_slope and flux is not term.args[0] and not can_jump(flux, term.value):
            expansions[term] = smooth_derivative(flux, term.value)
            variables.scope.coordinate_system.flux_forms[expansions[term]] = node("flux", (flux,), term.value)
            variables.reader.smoothness.has_kinked_fluxes = True
    return substitute(residual, expansions)


def require_valid_field_terms(entry: Any, residuals: Sequence[Expr], noun: str, region: Region) -> None:
    """Refuse a residual without a field, and a derivative along a varied parameter.

    The noun is "equation" or "condition", for the message.
    """
    if not all(residual.has_field for residual in residuals):
        part = "a part of " if len(residuals) > 1 else ""
        raise error_at(entry, f"no field is left in {part}this {noun}")
    symbols = find_nodes(map(expand_fluxes, residuals), "field")
    if any(is_varied_parameter(axis, region) for symbol in symbols for axis in symbol.value[1]):
        raise error_at(
            entry, f"no {noun} takes a derivative along a parameter; make it a coordinate under 'domain'"
        )


def is_varied_parameter(axis: int, region: Region) -> bool:
    return region.shape_dim <= axis < region.space_dim
