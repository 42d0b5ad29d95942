"""Faults of a problem that show before it is solved."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.physics.collocation import Scatter
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, Rows
from rfpinn.physics.scaling import Scales, estimate_scales, implied_values
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.verify.counting import too_few_conditions

_POINTS = 128
_DIFFERENT = 1e-6
"""Of a field's size: more than the rounding of constants that a user typed."""


def diagnose(problem: Problem) -> list[str]:
    physics = Physics(problem)
    with np.errstate(all="ignore"):
        scales = estimate_scales(physics, Scatter(physics))
        too_few = too_few_conditions(physics, scales)
        return [*problem.warnings, *disagreements(physics, scales), *([too_few.reason] if too_few else [])]


def disagreements(physics: Physics, scales: Scales) -> list[str]:
    """Warnings for initial and boundary values that differ where they meet."""
    region, found = physics.region, []
    if region.span is None or not region.space_dim:
        return []
    edge = Clause(("boundary",), {region.space_dim: region.span[0]}).sample(
        region, _POINTS, "sobol", np.random.default_rng(0)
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
            if index == other and gaps.max(initial=0) > _DIFFERENT * scales.sizes[index]:
                found.append(
                    f"'{initial}' and '{boundary}' disagree by {gaps.max():.3g} at {physics.problem.describe(edge.points[gaps.argmax()])}; "
                    "the solution jumps there, and is least accurate at the first instants"
                )
    return found
