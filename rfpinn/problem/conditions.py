"""Equations and conditions: each one read, checked and compiled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.errors import suggestion
from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.expression import Expr, leaves
from rfpinn.formula.grammar import Parser
from rfpinn.formula.scope import Scope
from rfpinn.formula.source import fault
from rfpinn.geometry.region import Region
from rfpinn.problem.interfaces import continuous_across, settle_fluxes
from rfpinn.problem.places import Clause, parse_place, resolve_rest


@dataclass(frozen=True)
class Condition:
    """`residual` vanishes on `place`. If `periodic` names an axis, its two faces match instead."""

    text: str
    residual: Expr | None
    place: tuple[Clause, ...]
    periodic: int | None = None


def read_equation(entry: Any, scope: Scope, region: Region) -> Expr:
    parser = Parser(entry, scope)
    start, residual = parser.tokens.peek(), parser.equation()
    if parser.tokens.peek().text in ("on", "at"):
        raise parser.tokens.error(
            parser.tokens.peek(), "an equation holds everywhere; move this line under 'conditions'"
        )
    parser.tokens.finish()
    if not residual.has_field:
        raise fault(entry, "no field is left in this equation")
    if leaves([residual], "normal"):
        raise fault(entry, "the normal and dn exist only on the boundary, so not in an equation")
    with parser.tokens.blaming(start):
        residual = settle_fluxes(residual, region)
        for axis in {flux.value for flux in leaves([residual], "flux")}:
            continuous_across([residual], axis)
    return residual


def read_conditions(entries: Sequence[Any], scope: Scope, region: Region) -> tuple[Condition, ...]:
    conditions = [_read_condition(entry, scope, region) for entry in entries]
    named = [
        clause for condition in conditions for clause in condition.place if clause.names_boundary(region)
    ]
    return tuple(
        _checked(replace(each, place=resolve_rest(each.place, named)), region) for each in conditions
    )


def _read_condition(entry: Any, scope: Scope, region: Region) -> Condition:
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
        return Condition(
            entry, None, tuple(Clause(fixed={axis: float(end[axis])}) for end in (region.lo, region.hi)), axis
        )
    start, residual = tokens.peek(), parser.equation()
    if not tokens.take("on", "at"):
        raise tokens.unexpected("'on' and a place, as in 'u = 0 on boundary'")
    place = parse_place(parser, region)
    tokens.finish()
    if not residual.has_field:
        raise fault(entry, "no field is left in this condition")
    with tokens.blaming(start):
        return Condition(entry, without_fluxes(residual), tuple(place))


def _checked(condition: Condition, region: Region) -> Condition:
    """Refuse a place without points, a normal off the boundary, and periodic faces that differ."""
    rng = np.random.default_rng(0)
    samples = [clause.sample(region, 32, "uniform", rng) for clause in condition.place]
    mark = max(condition.text.rfind(" on "), condition.text.rfind(" at "), condition.text.rfind(" in ")) + 4

    def refuse(message: str) -> Exception:
        return fault(condition.text, message, mark, len(condition.text) - mark)

    for clause, nodes in zip(condition.place, samples, strict=True):
        if not len(nodes):
            cause = ": other conditions already name the whole boundary" if clause.taken else ""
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
