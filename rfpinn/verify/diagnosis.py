"""Faults of a problem that show before it is solved."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.collocation import CollocationSampler
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, Rows
from rfpinn.physics.scaling import Scales, estimate_scales, implied_values
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.problem.structure import Structure
from rfpinn.verify.counting import too_few_conditions

_POINTS = 128
_DIFFERENT = 1e-6
"""Of a field's size: more than the rounding of constants that a user typed."""


def diagnose(problem: Problem) -> list[str]:
    physics = Physics(problem)
    with np.errstate(all="ignore"):
        scales = estimate_scales(physics, CollocationSampler(physics))
        too_few = too_few_conditions(physics, scales)
        return [*problem.warnings, *disagreements(physics, scales), *([too_few.reason] if too_few else [])]


def refusal_of_smooth_functions(structure: Structure) -> str | None:
    """Return a clause that names what the problem has that no globally smooth function can honour, or None."""
    feature = structure.galerkin_feature
    if feature is None and structure.has_interfaces:
        feature = "a derivative across a jump or a slit"
    return None if feature is None else f"only elements can honour {feature}"


def _first_edge(physics: Physics) -> Nodes:
    """Points of the boundary at the first instant."""
    region = physics.region
    return Clause(("boundary",), {region.space_dim: float(region.lo[-1])}).sample(
        region, _POINTS, "sobol", np.random.default_rng(0)
    )


def _given_values(
    physics: Physics, scales: Scales, nodes: Nodes, initial: bool
) -> list[tuple[str, int, Array]]:
    """For each initial condition on a value, or each other one: its text, its field, and its values or NaN."""
    found = []
    for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True):
        is_on_value = condition.periodic is None and len(operator.keys) == 1 and not operator.keys[0][1]
        if is_on_value and all(physics.region.space_dim in each.fixed for each in condition.place) == initial:
            index, here = operator.keys[0][0], physics.stays_in_place(operator, nodes.points)
            implied = np.full(len(nodes), np.nan)
            implied[here] = implied_values(Rows(CONDITION, operator, nodes[here]), index, scales.unknowns)
            found.append((condition.text, index, implied))
    return found


def disagreements(physics: Physics, scales: Scales) -> list[str]:
    """Warnings for initial and boundary values that differ where they meet."""
    if physics.region.span is None or not physics.region.shape_dim:
        return []
    edge, found = _first_edge(physics), []
    for (initial, index, first), (boundary, other, second) in product(
        _given_values(physics, scales, edge, initial=True),
        _given_values(physics, scales, edge, initial=False),
    ):
        gaps = np.nan_to_num(np.abs(first - second))
        if index == other and gaps.max(initial=0) > _DIFFERENT * scales.sizes[index]:
            place = physics.problem.describe(edge.points[gaps.argmax()])
            found.append(
                f"'{initial}' and '{boundary}' disagree by {gaps.max():.3g} at {place}; "
                "the solution jumps there, and is least accurate at the first instants"
            )
    return found


def boundary_starts_apart(physics: Physics, scales: Scales) -> bool:
    """Whether a boundary with a rate in its condition, and so with a past of its own, starts from a value of its own."""
    region, structure = physics.region, physics.structure
    rated = [
        operator
        for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True)
        if condition.periodic is None
        and not structure.is_initial(condition)
        and any(region.space_dim in derivative for _, derivative in operator.keys)
    ]
    if not rated or not region.shape_dim:
        return False
    edge = _first_edge(physics)
    edge = edge[np.any([physics.stays_in_place(each, edge.points) for each in rated], axis=0)]
    assert edge.normals is not None
    inside = replace(edge, points=edge.points - region.probe * edge.normals)
    on, beside = (_given_values(physics, scales, each, initial=True) for each in (edge, inside))
    return any(
        (np.abs(first - second) > _DIFFERENT * scales.sizes[index]).any()
        for (_, index, first), (_, _, second) in zip(on, beside, strict=True)
    )
