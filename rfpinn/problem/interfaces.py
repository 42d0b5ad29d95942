"""This module derives the transmission conditions: the quantities that are continuous across a face.

For an equation of order m along an axis, u and its first m - 1 derivatives along that axis are continuous.
That changes where a coefficient jumps. In d(k u_x)/dx = f with a discontinuous k, the flux k u_x is
continuous and u_x is not. The parser therefore does not expand a derivative of something that jumps, but
keeps it as a `flux` node, whose argument is the flux and whose value is the axis.

Even the field itself can jump. In d²(D p)/dx² = f it is the value D p that is continuous, in the place of p.
`flux_chains.py` finds such quantities in one equation, and this module reconciles those of all equations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from rfpinn.errors import InputError
from rfpinn.formula.calculus import can_jump, expand_fluxes, partials
from rfpinn.formula.expression import Expr, field, find_nodes
from rfpinn.problem.flux_chains import (
    NO_DIVERGENCE_FORM,
    Link,
    crosses_jump,
    flux_chain,
    plain_symbols,
)
from rfpinn.problem.flux_rewriting import with_explicit_fluxes

_CONFLICT = "the equations do not agree on what is continuous there"
_OUTSIDE_FLUX = "a field that jumps there is also differentiated outside the divergence"
_TWISTED = "a mixed derivative is taken of something that jumps along both of its coordinates"


@dataclass(frozen=True)
class Transmission:
    """A Transmission holds the conditions on a face normal to one axis."""

    quantities: tuple[Expr, ...]
    """These formulas are equal on both sides."""
    jumping_fields: tuple[int, ...] = ()
    """These components can jump."""
    values: tuple[Expr, ...] = ()
    """These quantities are continuous in the place of the `jumping_fields`.
    They are fewer if an equation without derivatives along the axis ties those fields together."""
    obstacle: str | None = None
    """If the equations give no conditions that can be relied on, this clause says why."""
    causes: tuple[Expr, ...] = ()
    """No field jumps, and there is no obstacle, if the data in these formulas turn out to be continuous."""


def derivative_orders(formulas: Iterable[Expr], axis: int) -> dict[int, int]:
    """Map each component in the formulas to the highest order of its derivatives along the axis."""
    orders: dict[int, int] = {}
    for symbol in find_nodes(map(expand_fluxes, formulas), "field"):
        index, derivative = symbol.value
        orders[index] = max(orders.get(index, 0), derivative.count(axis))
    return orders


def continuous_across(equations: Sequence[Expr], axis: int) -> list[Expr]:
    """Return the formulas that are equal on both sides of a face normal to the axis.

    These are each component and its derivatives below the equations' order, followed by the fluxes.
    A flux such as k u_x replaces the derivative u_x in it, and a value such as D p replaces p.
    """
    return list(read_transmission(equations, axis).quantities)


def read_transmission(equations: Sequence[Expr], axis: int) -> Transmission:
    """Return the transmission conditions of a system of equations."""
    orders = derivative_orders(equations, axis)
    formulas = [with_explicit_fluxes(equation) for equation in equations]
    transmission = Transmission(_smooth_quantities(orders, axis))
    crossing_nodes = _crossing_nodes(formulas, axis)
    if not crossing_nodes:
        return transmission
    try:
        links = _links(formulas, axis, orders, has_delta=lambda _: False)
    except InputError:
        return replace(
            transmission, obstacle=NO_DIVERGENCE_FORM, causes=tuple(node.args[0] for node in crossing_nodes)
        )

    jumping_fields, counts = _continuous_counts(links, axis, orders)
    has_delta = partial(_has_delta, counts=counts, axis=axis)
    try:
        # Once it is known what jumps, the terms that differentiate it join the fluxes.
        links = _links(formulas, axis, orders, has_delta)
        obstacle = None
    except InputError:
        obstacle = _OUTSIDE_FLUX if jumping_fields else NO_DIVERGENCE_FORM

    fluxes = [expand_fluxes(link.formula) for link in links if link.depth]
    values = tuple(dict.fromkeys(link.formula for link in links if _replaced_fields(link, axis, orders)))
    transmission = Transmission(
        quantities=tuple(dict.fromkeys([*_smooth_quantities(counts, axis), *fluxes])),
        jumping_fields=tuple(sorted(jumping_fields)),
        values=values,
    )
    obstacle = obstacle or _obstacle(transmission, links, axis)
    causes = values
    if obstacle in (NO_DIVERGENCE_FORM, _TWISTED):
        arguments = [node.args[0] for node in crossing_nodes]
        causes = tuple(argument for argument in arguments if not _crossing_nodes([argument], axis))
    return replace(transmission, obstacle=obstacle, causes=causes)


def _links(
    formulas: Sequence[Expr], axis: int, orders: Mapping[int, int], has_delta: Callable[[Expr], bool]
) -> list[Link]:
    """Return the equations, as links of depth zero, and the quantities that their `flux` nodes keep continuous."""
    chains = ([Link(0, formula), *flux_chain(formula, axis, orders, has_delta)] for formula in formulas)
    return [link for chain in chains for link in chain]


def _crossing_nodes(formulas: Iterable[Expr], axis: int) -> list[Expr]:
    return [flux_node for flux_node in find_nodes(formulas, "flux") if crosses_jump(flux_node, axis)]


def _smooth_quantities(counts: Mapping[int, int], axis: int) -> tuple[Expr, ...]:
    """Return, for each component, as many of its derivatives along the axis as its count, from order zero on."""
    return tuple(field(index, (axis,) * order) for index in sorted(counts) for order in range(counts[index]))


def _replaced_fields(link: Link, axis: int, orders: Mapping[int, int]) -> set[int]:
    """Return the components that a link can replace. It must be a value, and be as deep as their order.

    A value has no derivative along the axis. At depth one it has none at all, since a traction is no value.
    """
    keys = [symbol.value for symbol in find_nodes([expand_fluxes(link.formula)], "field")]
    if not link.depth or any(
        axis in derivative or (derivative and link.depth == 1) for _, derivative in keys
    ):
        return set()
    return {index for index, _ in keys if orders[index] == link.depth}


def _continuous_counts(
    links: Sequence[Link], axis: int, orders: Mapping[int, int]
) -> tuple[set[int], dict[int, int]]:
    """Return the components that a value replaces, and the number of each component's continuous derivatives.

    A component is continuous by itself if its highest derivative stands somewhere outside a derivative of a jump.
    """
    continuous_fields = set()
    for depth, formula in links:
        for symbol in plain_symbols(formula, axis):
            index, derivative = symbol.value
            if axis in derivative and depth + derivative.count(axis) == orders[index]:
                continuous_fields.add(index)

    counts = dict(orders)
    for depth, formula in links:
        for index, order in derivative_orders([formula], axis).items():
            is_replaced = depth and depth + order == orders[index]
            if is_replaced and (order or index not in continuous_fields):
                counts[index] = min(counts[index], order)
    replaced_fields = {index for link in links for index in _replaced_fields(link, axis, orders)}
    return replaced_fields - continuous_fields, counts


def _has_delta(symbol: Expr, counts: Mapping[int, int], axis: int) -> bool:
    """Return whether a `field` node is the derivative along the axis of something that is not continuous."""
    index, derivative = symbol.value
    return bool(derivative.count(axis) > counts[index])


def _obstacle(transmission: Transmission, links: Sequence[Link], axis: int) -> str | None:
    """Return a clause that says why the conditions would lose a delta or contradict each other, or None."""
    if len(transmission.values) > len(transmission.jumping_fields):
        return _CONFLICT
    for link in links:
        has_flux = any(crosses_jump(variable, axis) for variable in partials(link.formula))
        for symbol in plain_symbols(link.formula, axis):
            index, derivative = symbol.value
            if index not in transmission.jumping_fields or axis not in derivative:
                continue
            if not has_flux:
                return _OUTSIDE_FLUX
            if any(
                can_jump(value, other) for value in transmission.values for other in set(derivative) - {axis}
            ):
                return _TWISTED

    # The chains do not look under a derivative along another axis. So nothing there may hold a delta.
    formulas = [link.formula for link in links]
    visited = {variable for formula in formulas for variable in partials(formula)}
    for flux_node in _crossing_nodes(formulas, axis):
        if flux_node not in visited and flux_node.args[0] not in formulas:
            return _TWISTED
    return None


def require_divergence_form(equation: Expr) -> None:
    """Refuse an equation that differentiates a jump without defining a continuous flux.

    A first derivative outside the flux is let through, since another equation may keep its field continuous.
    """
    for axis in {flux_node.value for flux_node in find_nodes([equation], "flux")}:
        orders = {index: max(order, 2) for index, order in derivative_orders([equation], axis).items()}
        try:
            flux_chain(equation, axis, orders)
        except InputError:
            flux_chain(with_explicit_fluxes(equation), axis, orders)
