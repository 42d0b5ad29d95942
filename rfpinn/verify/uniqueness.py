"""Whether the conditions fix the solution.

Two solves can agree on a problem with too few conditions, since both pick the smallest solution.
So inverse iteration looks for a function that no equation notices.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import counted
from rfpinn.models.expansion import DiscreteFunction, field_values
from rfpinn.models.model import MAX_MESH_DIMENSION
from rfpinn.problem.structure import Structure
from rfpinn.verify import causes

_STEEP = 18.0
"""In e-folds across the region. Solutions that grow so fast lose the eight digits that make a function seem free,
so only a gentler one is evidence against the problem."""
_CONSTANT = 1e-2
"""A free function whose spread is below this share of its size is called a constant."""


def not_unique(
    structure: Structure,
    mode: DiscreteFunction,
    points: Array,
    sizes: Array,
    is_consistent: bool,
    is_sound: bool = True,
) -> causes.Verdict:
    """`mode` can be added to the solution without changing any residual. Unless `is_sound`, rounding may be why."""
    problem = structure.problem
    values = field_values(mode, points, len(sizes)) / sizes[:, None]
    index, point = np.unravel_index(np.abs(values).argmax(), values.shape)
    name = problem.component_names[index]
    region = structure.region
    if region.dim <= MAX_MESH_DIMENSION:
        slopes = mode.derivatives(points, [(int(index), (axis,)) for axis in range(region.dim)])
        steepest = (np.abs(list(slopes.values())).max(axis=1) * (region.hi - region.lo)).max() / sizes[index]
        if steepest > (_STEEP if is_sound else _CONSTANT) * np.abs(values[index, point]):
            return causes.barely_fixed(name, problem.describe(points[point]))
    if values[index].std() < _CONSTANT * np.abs(values[index]).max():
        how = f"any constant can be added to {name}; fix its value at one point"
    else:
        advice = "add a condition, or check whether a parameter sits at a resonance"
        needed, given = structure.initial_conditions
        if given < needed:
            advice = f"the equations need {counted(needed, 'initial condition')}, and have {given}"
        how = f"{name} can change freely, most near {problem.describe(points[point])}; {advice}"
    return causes.many_solutions(how) if is_consistent else causes.none_or_many(how)
