"""Cylindrical and spherical coordinates: which a domain may have, and what holds on their axis."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import suggestion
from rfpinn.formula.calculus import partials, without_fluxes
from rfpinn.formula.expression import ZERO, Expr, field, leaves
from rfpinn.formula.frames import CARTESIAN, CYLINDRICAL, SPHERICAL
from rfpinn.formula.program import Program
from rfpinn.formula.scope import Scope
from rfpinn.formula.source import fault
from rfpinn.problem.conditions import Condition
from rfpinn.problem.interfaces import orders
from rfpinn.problem.places import Clause
from rfpinn.problem.state import State

_SYSTEMS = {CARTESIAN: CARTESIAN, CYLINDRICAL: CYLINDRICAL, "polar": CYLINDRICAL, SPHERICAL: SPHERICAL}
_BESIDE_RADIUS = {CYLINDRICAL: ("theta", "z"), SPHERICAL: ()}
_NEAR = 1e-12
"""Of the radius: so near the axis, each power of 1/r dwarfs the one before."""


def read_system(entry: Any, space: Sequence[str]) -> str:
    if entry is None:
        return CARTESIAN
    if not isinstance(entry, str) or entry not in _SYSTEMS:
        raise fault(entry, f"'coordinates' is one of {', '.join(_SYSTEMS)}{suggestion(str(entry), _SYSTEMS)}")
    system = _SYSTEMS[entry]
    if system != CARTESIAN and ("r" not in space or set(space) - {"r", *_BESIDE_RADIUS[system]}):
        allowed = "r, with theta and z if they are needed" if system == CYLINDRICAL else "r alone"
        raise fault(
            entry, f"{entry} coordinates are {allowed}, but the domain has {', '.join(space[:8]) or 'none'}"
        )
    return system


def doubtful_names(scope: Scope, is_system_given: bool) -> list[str]:
    """Warnings of coordinates whose names suggest another meaning than they have."""
    found = []
    if not is_system_given and scope.frame.is_used and "r" in scope.coordinates:
        found.append(
            "grad, div and lap treat r as a Cartesian coordinate; if it is a radius, add 'coordinates: cylindrical' "
            "or 'coordinates: spherical', and otherwise 'coordinates: cartesian'"
        )
    if time := scope.misnamed_time():
        found.append(f"'{time}' counts as a coordinate of space; time is always named t")
    return found


def with_axis(
    entry: Any, conditions: Sequence[Condition], equations: Sequence[Expr], state: State
) -> list[Condition]:
    """The axis is taken out of the boundary, and fields that have no condition there get those of symmetry."""
    region, frame, radial = state.region, state.scope.frame, state.scope.frame.radial
    if radial is None or region.lo[radial] > region.slack[radial]:
        return list(conditions)
    if region.lo[radial] < 0:
        raise fault(entry, f"a radius is not negative, but the geometry reaches to r = {region.lo[radial]:g}")
    axis = Clause(fixed={radial: float(region.lo[radial])})
    kept = [
        replace(each, place=tuple(_without(axis, clause) for clause in each.place)) for each in conditions
    ]
    on_axis = [each.residual for each in kept if each.residual is not None and axis in each.place]
    given = {symbol.value[0] for symbol in leaves(on_axis, "field")}
    near_axis = axis.sample(region, 1, "uniform", np.random.default_rng(0)).points
    if not len(near_axis):
        return kept
    near_axis[:, radial] = _NEAR * region.hi[radial]
    added = []
    for index, order in sorted(orders(equations, radial).items()):
        name = state.components[index].name
        if order > 2:
            raise fault(
                entry, f"on the axis, orders above two lose all digits; add a field, as in m = lap({name})"
            )
        if index in given or not order or radial in state.components[index].flat:
            continue
        if index in frame.radial_fields or _is_repelled(index, equations, radial, near_axis):
            added.append(Condition(f"{name} = 0 on r = 0", field(index), (axis,)))
        elif order == 2:
            added.append(Condition(f"{name}_r = 0 on r = 0", field(index, (radial,)), (axis,)))
    if added and any(angle < frame.dim for angle in frame.angles):
        raise fault(
            entry,
            "with theta as a coordinate, r must start above 0 or have its conditions at r = 0; "
            "for a whole disc, use x and y, and a ball",
        )
    return kept + added


def _is_repelled(index: int, equations: Sequence[Expr], radial: int, point: Array) -> bool:
    """Whether u/r^2 stands beside u_rr, as it does for a swirl. By Frobenius' method, u then starts from zero."""
    radius = point[0, radial]
    for equation in equations:
        slopes = partials(without_fluxes(equation))
        program = Program([slopes.get(field(index, each), ZERO) for each in ((), (radial, radial))])
        state = {key: 1.0 if key[1] else radius for key in program.keys}
        own, leading = np.abs(np.hstack(program.run(program.bind(point), state, defaultdict(lambda: 1.0))))
        if own * radius**2 > np.sqrt(_NEAR) * leading > 0:
            return True
    return False


def _without(axis: Clause, clause: Clause) -> Clause:
    is_on_it = axis.fixed.items() <= clause.fixed.items()
    return replace(clause, taken=(axis,)) if clause.surfaces and not is_on_it else clause
