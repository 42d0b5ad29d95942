"""Equations and conditions: each one read, checked and compiled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.errors import suggestion
from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.expression import Expr, leaves
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import fault
from rfpinn.geometry.region import Region
from rfpinn.problem.interfaces import continuous_across, settle_fluxes
from rfpinn.problem.places import Clause, parse_place, pinned_place, resolve_rest
from rfpinn.problem.sources import PointSource, without_sources
from rfpinn.problem.state import State

_VARIED = "a varied parameter has no boundary: every condition holds for all its values"
Rewrite = Callable[[Expr], Expr]


@dataclass(frozen=True)
class Condition:
    """`residual` vanishes on `place`. If `periodic` names an axis, its two faces match instead."""

    text: str
    residual: Expr | None
    place: tuple[Clause, ...]
    periodic: int | None = None


def read_equations(
    entry: Any, state: State, localised: Rewrite, first: int
) -> tuple[list[Expr], list[PointSource]]:
    """One for each component, counted from `first`; and the sources that were taken out of them."""
    parser, region, sources = Parser(entry, state.scope), state.region, []
    start, residuals = parser.tokens.peek(), [each for link in parser.equalities() for each in link.residuals]
    if parser.tokens.peek().text in ("on", "at"):
        raise parser.tokens.error(
            parser.tokens.peek(), "an equation holds everywhere; move this line under 'conditions'"
        )
    parser.tokens.finish()
    with parser.tokens.blaming(start):
        for index, each in enumerate(residuals):
            residuals[index], own = without_sources(localised(each), first + index)
            sources += own
    _require_fields(entry, residuals, "equation", region)
    if leaves(residuals, "normal"):
        raise fault(entry, "the normal n and dn exist only on the boundary, so not in an equation")
    with parser.tokens.blaming(start):
        residuals = [settle_fluxes(each, region) for each in residuals]
        for residual in residuals:
            for axis in {flux.value for flux in leaves([residual], "flux")}:
                continuous_across([residual], axis)
    return residuals, sources


def _require_fields(entry: Any, residuals: Sequence[Expr], what: str, region: Region) -> None:
    if not all(each.has_field for each in residuals):
        raise fault(entry, f"no field is left in {'a part of ' if len(residuals) > 1 else ''}this {what}")
    axes = {axis for each in leaves(map(without_fluxes, residuals), "field") for axis in each.value[1]}
    if any(region.shape_dim <= axis < region.space_dim for axis in axes):
        raise fault(
            entry, f"no {what} takes a derivative along a parameter; make it a coordinate under 'domain'"
        )


def read_conditions(entries: Sequence[Any], state: State, localised: Rewrite) -> list[Condition]:
    """One for each component, and each link of a chain. `settled` makes them ready for use.

    One that is the same throughout space needs no place, and may come back with none.
    """
    return [each for entry in entries for each in _read_condition(entry, state, localised)]


def named_places(conditions: Sequence[Condition], region: Region) -> list[Clause]:
    return [clause for condition in conditions for clause in condition.place if clause.names_boundary(region)]


def settled(conditions: Sequence[Condition], region: Region) -> tuple[Condition, ...]:
    named = named_places(conditions, region)
    checked = (_checked(replace(each, place=resolve_rest(each.place, named)), region) for each in conditions)
    return tuple(part for each in checked for part in _apart_in_time(each, region))


def _apart_in_time(condition: Condition, region: Region) -> list[Condition]:
    """`u = g on boundary or t = 0` is two conditions, since steps in time treat those differently."""
    at_instants = tuple(each for each in condition.place if region.space_dim in each.fixed)
    lasting = tuple(each for each in condition.place if region.space_dim not in each.fixed)
    return [replace(condition, place=place) for place in (at_instants, lasting) if place]


def _read_condition(entry: Any, state: State, localised: Rewrite) -> list[Condition]:
    scope, region = state.scope, state.region
    parser = Parser(entry, scope)
    tokens = parser.tokens
    if (tokens.peek().text, tokens.peek(1).text) == ("periodic", "in"):
        tokens.position += 2
        name = tokens.next()
        if name.text not in scope.coordinates:
            raise tokens.error(
                name, f"unknown coordinate '{name.text}'{suggestion(name.text, scope.coordinates)}"
            )
        tokens.finish()
        axis = scope.coordinates.index(name.text)
        if region.shape_dim <= axis < region.space_dim:
            raise tokens.error(name, _VARIED)
        faces = tuple(Clause(fixed={axis: float(end[axis])}) for end in (region.lo, region.hi))
        return [Condition(entry, None, faces, axis)]
    start, links = tokens.peek(), parser.equalities(may_name_places=True)
    written = [each for link in links for each in link.residuals]
    if leaves(written, "delta"):
        raise fault(
            entry,
            "a delta in space stands only in an equation; for one at the start, multiply it by delta(t) there",
        )
    if any(len(link.places) > 1 for link in links):
        raise fault(
            entry, "a condition holds at one place; to match two ends, write 'periodic in' and the coordinate"
        )
    if all(link.places for link in links):
        places = [[pinned_place(fixed, region) for fixed in link.places] for link in links]
    elif any(link.places for link in links):
        raise fault(entry, "some sides of this condition name a place in their arguments, and others do not")
    elif tokens.take("on", "at"):
        places = [parse_place(parser, region)] * len(links)
    elif state.space and all(map(state.is_uniform, written)):
        places = [[]] * len(links)
    else:
        raise tokens.unexpected("'on' and a place, as in 'u = 0 on boundary'")
    tokens.finish()
    fixed = {axis for place in places for clause in place for axis in clause.fixed}
    if any(region.shape_dim <= axis < region.space_dim for axis in fixed):
        raise fault(entry, _VARIED)
    if region.space_dim in fixed and leaves(written, "reduction"):
        raise fault(
            entry, "a condition at one instant takes no integral; work it out, and give it as a parameter"
        )
    with tokens.blaming(start):
        conditions = [
            Condition(entry, localised(without_fluxes(residual)), tuple(place))
            for link, place in zip(links, places, strict=True)
            for residual in link.residuals
        ]
    _require_fields(entry, [each.residual for each in conditions if each.residual], "condition", region)
    return conditions


def _checked(condition: Condition, region: Region) -> Condition:
    """Refuse a place without points, a normal off the boundary, and periodic faces that differ."""
    rng = np.random.default_rng(0)
    samples = [clause.sample(region, 32, "uniform", rng) for clause in condition.place]
    keyword = max(condition.text.rfind(each) for each in (" on ", " at ", " in "))
    mark = keyword + 4 if keyword >= 0 else 0

    def refuse(message: str) -> Exception:
        return fault(condition.text, message, mark, len(condition.text) - mark)

    for clause, nodes in zip(condition.place, samples, strict=True):
        if not len(nodes):
            cause = ": other conditions already name the whole boundary" if "rest" in clause.surfaces else ""
            raise refuse(
                f"the place of this condition{', or a part of it,' if len(samples) > 1 else ''} has no points in it{cause}"
            )
        needs_normal = condition.residual is not None and leaves([condition.residual], "normal")
        has_normal = nodes.normals is not None and nodes.normals.any(axis=1).all()
        if needs_normal and not has_normal and not clause.may_be_slit(region):
            raise refuse("this condition uses the normal, but its place is not all on the spatial boundary")
    if condition.periodic is not None:
        for nodes, opposite in zip(samples, condition.place[::-1], strict=True):
            nodes.points[:, condition.periodic] = opposite.fixed[condition.periodic]
            if not region.contains(nodes.points).all():
                raise refuse("the two periodic faces of the geometry do not have the same shape")
    return condition
