"""This module gives the verdict on a null function, which can be added to a solution without changing any residual.

The base and the enriched solution can agree on a problem with too few conditions, since both are the smallest of its
solutions. Each method therefore looks for a null function by inverse iteration. Finding one does not yet prove that
the solution is not unique, because in an extremely ill-conditioned problem a function can be null to within rounding.
Such a function has a steep layer, and that tells the two cases apart. A wave is steep too, but all over the region.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import count_with_noun
from rfpinn.geometry.region import Region
from rfpinn.models.discrete_function import DiscreteFunction, field_values
from rfpinn.models.model import MAX_MESH_DIMENSION
from rfpinn.problem.structure import Structure
from rfpinn.verify import causes

_MAX_GROWTH_EXPONENT = 18.0
"""A function that grows by e¹⁸ across the region loses the eight digits that make it seem null. Only a gentler
function is evidence against the problem."""

_MIN_MEDIAN_SLOPE_OF_WAVE = 0.05
"""A steep function is a wave if its median slope is at least this fraction of its largest. Growth by e¹⁸ leaves e⁻⁹."""

_MAX_CONSTANT_VARIATION = 1e-2
"""A null function counts as a constant if it varies by less than this fraction of its largest value."""


def null_function_verdict(
    structure: Structure,
    null_function: DiscreteFunction,
    points: Array,
    sizes: Array,
    is_consistent: bool,
    is_well_conditioned: bool = True,
) -> causes.Verdict:
    """Return a verdict that names the field that is left free, and says where and what to do.

    Args:
        structure: This is the structure of the problem.
        null_function: This function has one component for each field, and no offsets.
        points: The null function is examined at these points; shape (points, coordinates).
        sizes: The fields are compared relative to these sizes; shape (fields,).
        is_consistent: This says that the residual is small, so that at least one solution exists.
        is_well_conditioned: If this is false, the discretisation is so ill-conditioned that rounding can make a
            function null. Only a constant or a wave is then evidence against the problem.
    """
    problem = structure.problem
    values = field_values(null_function, points, len(sizes)) / sizes[:, None]
    field, peak = np.unravel_index(np.abs(values).argmax(), values.shape)
    amplitude = np.abs(values[field, peak])
    name = problem.component_names[field]
    place = problem.describe_point(points[peak])

    if structure.region.dim <= MAX_MESH_DIMENSION:
        slopes = _slopes(null_function, int(field), points, structure.region) / sizes[field]
        is_steep = slopes.max() > _MAX_GROWTH_EXPONENT * amplitude
        is_wave = is_steep and np.median(slopes) > _MIN_MEDIAN_SLOPE_OF_WAVE * slopes.max()
        max_steepness = _MAX_GROWTH_EXPONENT if is_well_conditioned else _MAX_CONSTANT_VARIATION
        if slopes.max() > max_steepness * amplitude and not is_wave:
            return causes.ill_conditioned(name, place)

    if values[field].std() < _MAX_CONSTANT_VARIATION * amplitude:
        explanation = f"any constant can be added to {name}; fix its value at one point"
    else:
        explanation = f"{name} can change freely, most near {place}; {_advice(structure)}"
    return causes.many_solutions(explanation) if is_consistent else causes.none_or_many(explanation)


def _slopes(function: DiscreteFunction, field: int, points: Array, region: Region) -> Array:
    """Return the largest |∂u/∂x_a| L_a over the axes a, where L_a is the extent of the region; shape (points,)."""
    gradient = function.derivatives(points, [(field, (axis,)) for axis in range(region.dim)])
    extents = region.hi - region.lo
    return np.max([np.abs(gradient[field, (axis,)]) * extents[axis] for axis in range(region.dim)], axis=0)


def _advice(structure: Structure) -> str:
    needed, given = structure.initial_condition_counts
    if given < needed:
        return f"the equations need {count_with_noun(needed, 'initial condition')}, and have {given}"
    return "add a condition, or check whether a parameter sits at a resonance"
