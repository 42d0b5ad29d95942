"""This module compiles the lines under `conditions`: boundary, initial, interior and periodic conditions.

It works in two passes. `read_condition` parses one line. `finalise_conditions` resolves and checks the places
once all lines are read, because the place `rest` is the part of the boundary that no other line names.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.errors import InputError, suggestion
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.equality import Equality
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import error_at
from rfpinn.formula.tokens import TokenStream
from rfpinn.geometry.region import Region
from rfpinn.problem.components import is_uniform
from rfpinn.problem.deltas import condition_with_deltas
from rfpinn.problem.equations import is_varied_parameter, require_valid_field_terms
from rfpinn.problem.integrated_deltas import with_integrated_deltas, without_integrated_deltas
from rfpinn.problem.place_grammar import clause_from_arguments, parse_place
from rfpinn.problem.places import REST, Clause, resolve_rest
from rfpinn.problem.variables import Variables

_NO_PARAMETER_BOUNDARY = "a varied parameter has no boundary: every condition holds for all its values"

_PROBE_POINTS = 32
"""Each clause of a place is checked at this many random points."""


@dataclass(frozen=True)
class Condition:
    """A Condition requires a real, scalar residual to vanish on a place, or makes one axis periodic."""

    text: str
    """This is the line as the user wrote it. One line may give several conditions."""
    residual: Expr | None
    """The residual is the left side minus the right side. A periodic condition has None."""
    place: tuple[Clause, ...]
    """The condition holds on the union of these clauses. A periodic one has the lower side and the upper side."""
    periodic_axis: int | None = None
    """If this is an axis, the solution matches on the two sides of the region that are normal to it."""


def is_periodic_condition(tokens: TokenStream) -> bool:
    return tokens.peek().text == "periodic" and tokens.peek(1).text == "in"


def read_condition(entry: Any, variables: Variables, localise: Callable[[Expr], Expr]) -> list[Condition]:
    """Return one condition for each real, scalar residual of a line. `localise` replaces integrals by components.

    A line that is uniform in space, such as `integral(p) = 1`, needs no place. Its place is then empty.
    """
    region = variables.region
    parser = Parser(entry, variables.scope)
    if is_periodic_condition(parser.tokens):
        return [_parse_periodic(entry, parser, region)]

    start = parser.tokens.peek()
    equalities = parser.equalities(may_name_places=True)
    parsed = [residual for equality in equalities for residual in equality.residuals]
    if find_nodes(parsed, "delta"):
        raise error_at(
            entry,
            "a delta in space stands only in an equation; for one at the start, multiply it by delta(t) there",
        )
    places = _parse_places(entry, equalities, parser, variables)
    parser.tokens.expect_end()

    fixed_axes = {axis for place in places for clause in place for axis in clause.fixed}
    if any(is_varied_parameter(axis, region) for axis in fixed_axes):
        raise error_at(entry, _NO_PARAMETER_BOUNDARY)
    is_at_instant = region.space_dim in fixed_axes
    if is_at_instant and find_nodes(parsed, "reduction"):
        raise error_at(
            entry, "a condition at one instant takes no integral; work it out, and give it as a parameter"
        )

    with parser.tokens.errors_at(start):
        conditions = [
            Condition(
                text=entry, residual=localise(_without_fluxes(entry, residual, place, variables)), place=place
            )
            for equality, place in zip(equalities, places, strict=True)
            for residual in equality.residuals
        ]
    require_valid_field_terms(entry, residuals_of(conditions), "condition", region)
    return conditions


def _without_fluxes(entry: Any, residual: Expr, place: Sequence[Clause], variables: Variables) -> Expr:
    """Return a condition's residual with all its derivatives carried out, and with the deltas that they give."""
    reader = variables.reader
    with reader.deferring_errors(entry):
        residual = with_integrated_deltas(residual, reader.smoothness, is_solved_for=True)
        return condition_with_deltas(residual, place, reader.smoothness)
    return expand_fluxes(without_integrated_deltas(residual))


def residuals_of(conditions: Sequence[Condition]) -> list[Expr]:
    """Return the residuals of those conditions that are not periodic."""
    return [condition.residual for condition in conditions if condition.residual is not None]


def _parse_periodic(entry: Any, parser: Parser, region: Region) -> Condition:
    """Parse `periodic in COORDINATE`."""
    tokens = parser.tokens
    coordinates = parser.scope.coordinates
    tokens.expect("periodic")
    tokens.expect("in")
    name = tokens.next()
    if name.text not in coordinates:
        raise tokens.error(name, f"unknown coordinate '{name.text}'{suggestion(name.text, coordinates)}")
    tokens.expect_end()
    axis = coordinates.index(name.text)
    if is_varied_parameter(axis, region):
        raise tokens.error(name, _NO_PARAMETER_BOUNDARY)
    lower_side = Clause(fixed={axis: float(region.lo[axis])})
    upper_side = Clause(fixed={axis: float(region.hi[axis])})
    return Condition(text=entry, residual=None, place=(lower_side, upper_side), periodic_axis=axis)


def _parse_places(
    entry: Any, equalities: Sequence[Equality], parser: Parser, variables: Variables
) -> list[tuple[Clause, ...]]:
    """Return the place of each equality in a chain. It comes from arguments, as in `u(0, t)`, or follows `on`."""
    region = variables.region
    if any(len(equality.places) > 1 for equality in equalities):
        raise error_at(
            entry, "a condition holds at one place; to match two ends, write 'periodic in' and the coordinate"
        )
    if all(equality.places for equality in equalities):
        return [
            tuple(clause_from_arguments(arguments, region) for arguments in equality.places)
            for equality in equalities
        ]
    if any(equality.places for equality in equalities):
        raise error_at(
            entry, "some sides of this condition name a place in their arguments, and others do not"
        )
    if parser.tokens.accept("on", "at"):
        return [tuple(parse_place(parser, region))] * len(equalities)

    residuals = (residual for equality in equalities for residual in equality.residuals)
    if region.shape_dim and all(is_uniform(residual, variables.components, region) for residual in residuals):
        return [()] * len(equalities)
    raise parser.tokens.unexpected("'on' and a place, as in 'u = 0 on boundary'")


def claimed_boundary(conditions: Sequence[Condition], region: Region) -> list[Clause]:
    """Return the clauses of the conditions that `rest` excludes."""
    return [
        clause for condition in conditions for clause in condition.place if clause.claims_boundary(region)
    ]


def finalise_conditions(
    conditions: Sequence[Condition], claimed: Sequence[Clause], region: Region
) -> tuple[Condition, ...]:
    """Resolve `rest` against the claimed boundary, check each place, and split off the clauses that fix time."""
    finalised = []
    for condition in conditions:
        resolved = replace(condition, place=resolve_rest(condition.place, claimed))
        _require_valid_place(resolved, region)
        finalised += _split_by_duration(resolved, region)
    return tuple(finalised)


def _split_by_duration(condition: Condition, region: Region) -> list[Condition]:
    """Split `u = g on boundary or t = 0` in two, since time stepping treats initial and boundary data differently."""
    time_axis = region.space_dim
    at_instants = tuple(clause for clause in condition.place if time_axis in clause.fixed)
    lasting = tuple(clause for clause in condition.place if time_axis not in clause.fixed)
    return [replace(condition, place=place) for place in (at_instants, lasting) if place]


def _require_valid_place(condition: Condition, region: Region) -> None:
    """Refuse a clause without points, a normal off the boundary, and periodic sides of different shapes."""
    rng = np.random.default_rng(0)
    samples = [clause.sample(region, _PROBE_POINTS, "uniform", rng) for clause in condition.place]
    uses_normal = condition.residual is not None and find_nodes([condition.residual], "normal")
    for clause, nodes in zip(condition.place, samples, strict=True):
        if not len(nodes):
            part = ", or a part of it," if len(samples) > 1 else ""
            cause = ": other conditions already name the whole boundary" if REST in clause.surfaces else ""
            raise _place_error(condition, f"the place of this condition{part} has no points in it{cause}")
        has_normals = nodes.normals is not None and nodes.normals.any(axis=1).all()
        if uses_normal and not has_normals and not clause.may_be_slit(region):
            message = "this condition uses the normal, but its place is not all on the spatial boundary"
            raise _place_error(condition, message)

    axis = condition.periodic_axis
    if axis is not None:
        for nodes, opposite_side in zip(samples, reversed(condition.place), strict=True):
            nodes.points[:, axis] = opposite_side.fixed[axis]
            if not region.contains(nodes.points).all():
                raise _place_error(
                    condition, "the two periodic faces of the geometry do not have the same shape"
                )


def _place_error(condition: Condition, message: str) -> InputError:
    """Return an error that marks the text after the last `on`, `at` or `in`, or else the whole line."""
    text = condition.text
    keyword_start = max(text.rfind(keyword) for keyword in (" on ", " at ", " in "))
    place_start = keyword_start + len(" on ") if keyword_start >= 0 else 0
    return error_at(text, message, place_start, len(text) - place_start)
