"""This module decides whether piecewise data really jump, and refuses jumps that no mesh can follow."""

from __future__ import annotations

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes, jump_predicates
from rfpinn.formula.expression import Expr, find_nodes, substitute
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.breakpoints import (
    aligned_axis,
    comparison_switches,
    find_breakpoints,
    is_curved_interface,
    switching_functions,
)

_CONTINUITY_PROBES = 64
"""A piecewise formula is compared on both sides of each breakpoint at this many random points."""

_CONTINUITY_TOLERANCE = 1e-7
"""The formula counts as continuous if the two sides agree to this fraction of its size."""


def expand_continuous_fluxes(equation: Expr, region: Region) -> Expr:
    """Expand the `flux` nodes of data that are defined piecewise, but do not in fact jump."""
    while True:
        for flux_node in find_nodes([equation], "flux"):
            if _has_continuous_data(flux_node, region):
                equation = substitute(equation, {flux_node: expand_fluxes(flux_node)})
                break  # The substitution changes the nodes around this one, so the search starts again.
        else:
            return equation


def _has_continuous_data(flux_node: Expr, region: Region) -> bool:
    """Return whether the node differentiates known data that agree on both sides of every breakpoint."""
    if flux_node.has_field:
        return False
    axis = flux_node.value
    data = expand_fluxes(flux_node.args[0])
    if data.has_state or find_nodes([flux_node.args[0]], "flux"):
        return False
    crossed = [switch for switch in switching_functions(jump_predicates(data)) if switch.axes >> axis & 1]
    if any(aligned_axis(switch) is None for switch in crossed):
        return False

    unit_points = np.random.default_rng(0).random((_CONTINUITY_PROBES, region.dim))
    points = region.lo + unit_points * (region.hi - region.lo)
    size = np.nanmax(np.abs(evaluate(data, points)), initial=0)
    for position in find_breakpoints([data], region).get(axis, []):
        points[:, axis] = position - region.boundary_tolerance[axis]
        below = evaluate(data, points).copy()
        points[:, axis] = position + region.boundary_tolerance[axis]
        above = evaluate(data, points)
        if not np.allclose(below, above, rtol=_CONTINUITY_TOLERANCE, atol=_CONTINUITY_TOLERANCE * size):
            return False
    return True


def require_stationary_jumps(equation: Expr, region: Region) -> None:
    """Refuse a derivative across a jump that element faces or cut cells cannot follow."""
    for flux_node in find_nodes([equation], "flux"):
        axis = flux_node.value
        for switch in comparison_switches(jump_predicates(flux_node.args[0])):
            is_crossed = switch.has_field or switch.axes >> axis & 1
            if is_crossed and aligned_axis(switch) is None and not is_curved_interface(switch, region):
                raise InputError(
                    "a derivative is taken across a jump that moves, with time, a parameter or the solution, or that "
                    "follows no smooth formula of two or three coordinates; smooth this one, for instance with tanh"
                )
