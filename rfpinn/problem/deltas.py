"""This module makes explicit the deltas that arise where a jump is differentiated.

If known data F jump by [F]_k on the planes x = x_k, then in the sense of distributions

    ∂_x F = (the derivative away from the planes) + Σ_k [F]_k δ(x - x_k).

A delta in time becomes a kick, and one in a single spatial coordinate becomes a point source. On a surface a delta
has to be part of a flux (see `gathering.py`). Whatever fits none of these is refused, and never dropped.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import can_jump, expand_fluxes, jump_predicates, partials
from rfpinn.formula.expression import (
    ZERO,
    Expr,
    apply,
    apply_function,
    balanced_reduce,
    const,
    coord,
    find_nodes,
    node,
    substitute,
    topological_order,
)
from rfpinn.formula.factors import factorise, product
from rfpinn.formula.program import evaluate
from rfpinn.problem.continuity import crossed_switches
from rfpinn.problem.interfaces import derivative_orders
from rfpinn.problem.places import Clause
from rfpinn.problem.smoothness import Smoothness
from rfpinn.problem.sources import DeltaLocation, Kick, ValuesAtInstants, kicks_at
from rfpinn.tables.interpolation import TableFunction

_PLACE_PROBES = 256
"""A place is tested for meeting a jump at this many random points of each clause."""


def with_kicks(residual: Expr, smoothness: Smoothness) -> Expr:
    """Return the residual with a kick wherever it differentiates a jump of known data in time."""
    region = smoothness.region
    time_axis = region.space_dim
    replacements = {}
    for flux_node, _, instants in _lone_fluxes(residual, smoothness):
        kicks = kicks_at(instants, region) if flux_node.value == time_axis and instants else None
        if kicks is not None and _has_leading_coefficient_at(residual, time_axis, instants, smoothness):
            before, after = sides_of_planes(instants, time_axis, smoothness)
            data = flux_node.args[0]
            jumps = _at_instants(data, instants, after, time_axis) - _at_instants(
                data, instants, before, time_axis
            )
            replacements[flux_node] = (
                expand_fluxes(flux_node) + apply_function(kicks, coord(time_axis)) * jumps
            )
    return substitute(residual, replacements) if replacements else residual


def with_rescaling_kicks(residual: Expr, smoothness: Smoothness) -> Expr:
    """Return the residual with kicks in the place of its one term ∂_t (k G), where known data k jump in time.

    The product k G is continuous, so G is multiplied by k⁻ / k⁺ at each jump. A short pulse δ(t) does just that in

        ∂_t (k G) = (the derivative away from the jumps) + log(k⁺ / k⁻) δ(t) k G.

    The residual is returned as it is unless nothing else in it holds a delta at those instants.
    """
    region = smoothness.region
    time_axis = region.space_dim
    in_time = [flux_node for flux_node in find_nodes([residual], "flux") if flux_node.value == time_axis]
    if len(in_time) != 1:
        return residual
    (flux_node,) = in_time
    (quantity,) = flux_node.args
    factors = factorise(quantity)
    data = product({base: power for base, power in factors.items() if can_jump(base, time_axis)})
    instants = None if data.has_state or data.is_complex else smoothness.jump_positions(flux_node)
    kicks = kicks_at(instants, region) if instants else None
    if not instants or kicks is None or not _is_only_delta_at(residual, flux_node, instants):
        return residual
    before, after = (
        _at_instants(data, instants, times, time_axis)
        for times in sides_of_planes(instants, time_axis, smoothness)
    )
    rate = apply_function(kicks, coord(time_axis)) * apply("log", after / before)
    return substitute(residual, {flux_node: expand_fluxes(flux_node) + rate * expand_fluxes(quantity)})


def _is_only_delta_at(residual: Expr, flux_node: Expr, instants: Sequence[float]) -> bool:
    """Return whether the residual is linear in a derivative in time, and its other terms stay finite at the instants."""
    time_axis = flux_node.value
    coefficient = partials(residual).get(flux_node)
    if coefficient is None or coefficient.has_field or can_jump(coefficient, time_axis):
        return False
    rest = substitute(residual, {flux_node: ZERO})
    orders = derivative_orders([flux_node], time_axis)
    if any(order >= orders.get(index, 1) for index, order in derivative_orders([rest], time_axis).items()):
        return False
    kicks = [call.value for call in find_nodes([residual], "given") if isinstance(call.value, Kick)]
    return not any(kick(np.array(instants)).any() for kick in kicks)


def with_point_deltas(residual: Expr, smoothness: Smoothness) -> Expr:
    """Return the residual with a `delta` node wherever it differentiates a jump of known data along the one axis of space."""
    if smoothness.region.shape_dim != 1 or smoothness.region.space_dim != 1:
        return residual
    replacements = {}
    for flux_node, coefficient, positions in _lone_fluxes(residual, smoothness):
        if flux_node.value != 0 or not _has_leading_coefficient_at(residual, 0, positions, smoothness):
            continue
        # In an equation of first order, the delta makes the fields themselves jump.
        fields_jump = max(derivative_orders([residual], axis=0).values(), default=0) < 2
        if is_continuous_at(coefficient, 0, positions, smoothness) and not (
            coefficient.has_field and fields_jump
        ):
            deltas = [
                node("delta", (), DeltaLocation((position,))) * jump
                for position, jump in zip(
                    positions, jumps_on_planes(flux_node, positions, smoothness), strict=True
                )
            ]
            replacements[flux_node] = balanced_reduce("add", [expand_fluxes(flux_node), *deltas])
    return substitute(residual, replacements) if replacements else residual


def _lone_fluxes(residual: Expr, smoothness: Smoothness) -> Iterator[tuple[Expr, Expr, list[float]]]:
    """Yield those of the `convertible_fluxes` that are no part of a field's flux, as M is in (k u_x)_x - M_x."""
    axes_with_flux = {flux_node.value for flux_node in find_nodes([residual], "flux") if flux_node.has_field}
    for flux_node, coefficient, positions in convertible_fluxes(residual, smoothness):
        if find_nodes([coefficient], "delta"):  # The node is a part of the strength of a point source.
            continue
        if flux_node.value not in axes_with_flux or coefficient.has_field:
            yield flux_node, coefficient, positions


def _has_leading_coefficient_at(
    residual: Expr, axis: int, positions: Sequence[float], smoothness: Smoothness
) -> bool:
    """Return whether the data that multiply the highest derivatives along the axis are continuous on these planes.

    The equation is in effect divided by them, and a delta divided by a jump has no meaning.
    """
    orders = derivative_orders([residual], axis)
    for symbol, coefficient in partials(residual).items():
        if symbol.op == "field":
            index, axes = symbol.value
            is_leading = 0 < axes.count(axis) == orders.get(index)
        else:
            is_leading = symbol.op == "flux" and symbol.has_field and symbol.value == axis
        if is_leading and jumps_on_any(coefficient, axis, positions, smoothness):
            return False
    return True


def jumps_on_any(formula: Expr, axis: int, positions: Sequence[float], smoothness: Smoothness) -> bool:
    """Return whether the formula's data may jump on one of these planes."""
    own_positions = smoothness.jump_positions(node("flux", (formula,), axis))
    if own_positions is None:
        return True
    distances = np.abs(np.subtract.outer(own_positions, positions))
    return bool((distances <= smoothness.region.boundary_tolerance[axis]).any())


def convertible_fluxes(formula: Expr, smoothness: Smoothness) -> Iterator[tuple[Expr, Expr, list[float]]]:
    """Yield each `flux` node that holds plain deltas on planes, with its coefficient and the planes' positions.

    Such a node differentiates data without a field and without a delta, and the formula is linear in it.
    """
    if not formula.has_jump:
        return
    coefficients = {symbol: partial for symbol, partial in partials(formula).items() if symbol.op == "flux"}
    nested = set(find_nodes([flux_node.args[0] for flux_node in coefficients], "flux"))
    for flux_node, coefficient in coefficients.items():
        data = flux_node.args[0]
        has_kick = any(isinstance(call.value, Kick) for call in find_nodes([data], "given"))
        if data.has_field or has_kick or flux_node in nested or find_nodes([data], "flux"):
            continue
        if any(other.value == flux_node.value for other in find_nodes([coefficient], "flux")):
            continue
        positions = smoothness.jump_positions(flux_node)
        if positions is not None:
            yield flux_node, coefficient, positions


def is_continuous_at(
    coefficient: Expr, axis: int, positions: Sequence[float], smoothness: Smoothness
) -> bool:
    """Return whether a delta on these planes can be multiplied by the coefficient, which needs a value there.

    The derivative of a field along the axis has none, since the delta may make it jump.
    """
    if any(axis in leaf.value[1] for leaf in find_nodes([expand_fluxes(coefficient)], "field")):
        return False
    return not jumps_on_any(coefficient, axis, positions, smoothness)


def jumps_on_planes(flux_node: Expr, positions: Sequence[float], smoothness: Smoothness) -> list[Expr]:
    """Return the jump [F] of the node's argument on each plane, as a formula of the other coordinates."""
    data = flux_node.args[0]
    x = coord(flux_node.value)
    return [
        substitute(data, {x: const(above)}) - substitute(data, {x: const(below)})
        for below, above in zip(*sides_of_planes(positions, flux_node.value, smoothness), strict=True)
    ]


def sides_of_planes(
    positions: Sequence[float], axis: int, smoothness: Smoothness
) -> tuple[list[float], list[float]]:
    """Return positions just below and just above the given ones. Below a periodic seam lies the upper end."""
    region = smoothness.region
    step = float(region.boundary_tolerance[axis])
    below = [(float(region.hi[axis]) if x == region.lo[axis] else x) - step for x in positions]
    return below, [x + step for x in positions]


def _at_instants(data: Expr, instants: Sequence[float], times: Sequence[float], time_axis: int) -> Expr:
    """Return a formula that, near each of the instants, equals the data at the corresponding one of the times.

    Its size does not grow with their number, which matters for a record of thousands of rows.
    """

    def is_of_time_alone(part: Expr) -> bool:
        return part.axes == 1 << time_axis and not part.has_state and not part.is_complex

    points = np.repeat(np.array(times)[:, None], time_axis + 1, axis=1)
    sampled = {
        part: apply_function(ValuesAtInstants(np.array(instants), evaluate(part, points)), coord(time_axis))
        for part in topological_order([data], lambda part: not is_of_time_alone(part))
        if is_of_time_alone(part)
    }
    return substitute(data, sampled)


def has_delta_on(flux_node: Expr, place: Sequence[Clause], smoothness: Smoothness) -> bool:
    """Return whether a real `flux` node may hold a delta on a place that extends along the node's axis.

    The solution is trusted to keep a flux continuous in space: one of the equations', or any formula of its slopes.
    """
    operand = flux_node.args[0]
    axis = flux_node.value
    region = smoothness.region
    has_slope = any(leaf.value[1] for leaf in find_nodes([expand_fluxes(operand)], "field"))
    if (
        axis < region.shape_dim
        and (has_slope or flux_node in smoothness.equation_fluxes)
        and operand.has_field
    ):
        return False
    clauses = [clause for clause in place if axis not in clause.fixed]
    if axis < region.shape_dim == 1:
        clauses = [clause for clause in clauses if not clause.surfaces]
    return any(_meets_jump(clause, flux_node, smoothness) for clause in clauses)


def _meets_jump(clause: Clause, flux_node: Expr, smoothness: Smoothness) -> bool:
    # A front that moves, such as x = t, is a mere point on a clause that fixes one of its coordinates.
    fixed = {coord(axis): const(value) for axis, value in clause.fixed.items()}
    with suppress(InputError):  # The data may not be finite on the clause.
        flux_node = substitute(flux_node, fixed)
    if not smoothness.may_jump(flux_node.args[0], flux_node.value):
        return False
    region = smoothness.region
    axis = flux_node.value
    rng = np.random.default_rng(0)
    points = clause.sample(region, _PLACE_PROBES, "sobol", rng).points
    positions = smoothness.jump_positions(flux_node)
    if positions is not None and not clause.surfaces:
        return any(len(slice_of(clause, axis, x).sample(region, 1, "sobol", rng)) for x in positions)
    predicates = jump_predicates(flux_node.args[0])
    if not clause.surfaces or axis >= region.shape_dim or any(test.has_state for test in predicates):
        return True
    return any(np.ptp(evaluate(test, points).astype(int)) for test in predicates)


def slice_of(clause: Clause, axis: int, position: float) -> Clause:
    """Return the part of the clause that lies on a plane."""
    return replace(clause, fixed={**clause.fixed, axis: position})


def condition_with_deltas(residual: Expr, place: Sequence[Clause], smoothness: Smoothness) -> Expr:
    """Return a condition's residual without `flux` nodes and with its kicks. Refuse any other delta on its place."""
    time_axis = smoothness.region.space_dim
    if not any(time_axis in clause.fixed for clause in place):
        residual = with_kicks(residual, smoothness)
    require_no_delta(residual, place or [Clause()], "a condition", smoothness)
    return expand_fluxes(residual)


def require_no_delta(formula: Expr, place: Sequence[Clause], holder: str, smoothness: Smoothness) -> None:
    """Refuse a real formula whose `flux` nodes hold a delta on the place. The message calls it `holder`."""
    for flux_node in find_nodes([formula], "flux"):
        if has_delta_on(flux_node, place, smoothness):
            raise delta_refusal(flux_node, f"{holder} cannot hold", smoothness)


def delta_refusal(flux_node: Expr, obstacle: str, smoothness: Smoothness) -> InputError:
    """Return an error that names what jumps under a real `flux` node and where, and then gives the obstacle."""
    name = smoothness.coordinates[flux_node.value]
    positions = smoothness.jump_positions(flux_node)
    location = f" at {name} = {positions[0]:g}" if positions else ""
    subject = "a formula"
    advice = "round the jump off, for instance with tanh"
    if table := jumping_table(flux_node):
        table_name = table.name.rstrip("'")
        subject = f"the table {table_name}"
        if any(table.orders):
            subject = f"the derivative {table.name} of {subject}"
        advice = f"give {table_name} 'interpolation: cubic' and rows over the whole range, or tabulate its derivative"
    return InputError(
        f"{subject} jumps{location}, so its derivative along {name} holds a delta, which {obstacle}; {advice}"
    )


def jumping_table(flux_node: Expr) -> TableFunction | None:
    """Return a table, or a derivative of one, that jumps under the `flux` node along its axis."""
    for call in find_nodes([flux_node], "given"):
        if isinstance(call.value, TableFunction) and crossed_switches(call, flux_node.value):
            return call.value
    return None
