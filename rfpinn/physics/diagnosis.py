"""Faults of a problem that show before it is solved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.physics.collocation import Scatter
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, EQUATION, Rows
from rfpinn.physics.scaling import Scales, estimate_scales, implied_values, slopes_at_rest
from rfpinn.problem.expression import LAPLACIAN
from rfpinn.problem.interfaces import orders
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem


def diagnose(problem: Problem) -> list[str]:
    physics = Physics(problem)
    with np.errstate(all="ignore"):
        scales = estimate_scales(physics, Scatter(physics))
        return [
            *problem.warnings,
            *disagreements(physics, scales),
            *filter(None, [bare_boundary(physics, scales)]),
        ]


def disagreements(physics: Physics, scales: Scales) -> list[str]:
    """Warnings for initial and boundary values that differ where they meet."""
    region, found = physics.region, []
    if region.span is None or not region.space_dim:
        return []
    edge = Clause(("boundary",), {region.space_dim: region.span[0]}).sample(
        region, 128, "sobol", np.random.default_rng(0)
    )
    values: dict[bool, list[tuple[str, int, Array]]] = {True: [], False: []}
    for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True):
        if condition.periodic is None and len(operator.keys) == 1 and not operator.keys[0][1]:
            here, implied = physics.stays_in_place(operator, edge.points), np.full(len(edge), np.nan)
            implied[here] = implied_values(
                Rows(CONDITION, operator, edge[here]), operator.keys[0][0], scales.unknowns
            )
            values[all(region.space_dim in clause.fixed for clause in condition.place)].append(
                (condition.text, operator.keys[0][0], implied)
            )
    for initial, index, first in values[True]:
        for boundary, other, second in values[False]:
            gaps = np.nan_to_num(np.abs(first - second))
            if index == other and gaps.max(initial=0) > 1e-6 * scales.sizes[index]:
                found.append(
                    f"'{initial}' and '{boundary}' disagree by {gaps.max():.3g} at {physics.problem.describe(edge.points[gaps.argmax()])}; "
                    "the solution jumps there, and is least accurate at the first instants"
                )
    return found


def bare_boundary(physics: Physics, scales: Scales) -> str:
    """Why the conditions are too few, if counting them shows it.

    An equation of order 2m across the boundary needs m conditions there, unless it degenerates or
    data elsewhere make up for them. Counting finds what smooth features cannot see, such as the
    singular solutions around a hole that has no condition.
    """
    problem, region = physics.problem, physics.region
    if not region.space_dim or region.dim > 20 or problem.observations is not None:
        return ""
    nodes = Clause(("boundary",)).sample(region, 2048, "sobol", np.random.default_rng(0))
    assert nodes.normals is not None
    given = np.zeros(len(nodes))
    for condition, operator in zip(problem.conditions, physics.conditions, strict=True):
        covered = np.any([clause.matches(region, nodes.points) for clause in condition.place], axis=0)
        given += covered * (len(operator.names) / 2 if condition.periodic is not None else 1)
        for clause in condition.place:
            is_slice = (
                region.space_dim not in clause.fixed
                and clause.dimension(region) >= region.dim - 1
                and not clause.surfaces
            )
            if (
                is_slice
                and not clause.matches(region, nodes.points).any()
                or not clause.fixed
                and not clause.surfaces
            ):
                return ""  # a condition inside the domain
    across = np.abs(nodes.normals[:, : region.space_dim]) > 0.3
    needed = np.zeros(len(nodes))
    for index in range(physics.fields):
        by_axis = np.array(
            [orders(problem.equations, axis).get(index, 0) // 2 for axis in range(region.space_dim)]
        )
        needed += np.where(across, by_axis, by_axis.max()).min(axis=1)
    rest = replace(scales.rest, offsets=scales.offsets + 0.37 * scales.sizes)
    slopes = slopes_at_rest(Rows(EQUATION, physics.equations, nodes), rest)
    highest = np.zeros((physics.fields, len(nodes)))
    regular = np.isfinite(slopes.values).all(axis=0)
    for (_, index), by_derivative in slopes.fields.items():
        for derivative, slope in by_derivative.items():
            regular &= np.isfinite(slope)
            if (
                derivative == LAPLACIAN
                or len(derivative) >= 2
                and len(set(derivative)) == 1
                and derivative[0] < region.space_dim
            ):
                highest[index] += np.abs(slope) * (1 if derivative == LAPLACIAN else across[:, derivative[0]])
    highest = highest[highest.any(axis=1)]
    regular &= (highest > 1e-9 * np.nan_to_num(highest, posinf=0).max(axis=1, keepdims=True, initial=0)).all(
        axis=0
    )
    short = np.flatnonzero(regular & (given < needed))
    spare = (given > needed) & (needed > 0)
    if not len(short) or spare.any():
        return ""
    point, has, needs = nodes.points[short[0]], int(given[short[0]]), int(needed[short[0]])
    return (
        f"the conditions leave many solutions: the boundary near {problem.describe(point)} has {has or 'no'} "
        f"condition{'s' * (has > 1)} and needs {needs}; for an insulated or free boundary, say so with dn(...) = 0"
    )
