"""This module checks that the initial and the boundary data are compatible where they meet.

They meet on the boundary at the first instant. If they differ there, the solution starts with a discontinuity.
Only conditions on the value of a single field are compared, such as u = g or u³ = g.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import CONDITION, CollocationRows
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.physics.scales.offsets import implied_values
from rfpinn.problem.places import Clause

_SAMPLE_COUNT = 128
"""The data are compared at this many points of the boundary. More would find a narrower mismatch, at more cost."""

_MAX_RELATIVE_MISMATCH = 1e-6
"""Values that differ by at most this fraction of the field's size are compatible. That allows for the rounding of
constants that a user has typed."""


@dataclass(frozen=True)
class _PrescribedValues:
    """The _PrescribedValues are the values that one condition gives to one field."""

    condition_text: str
    field: int
    values: Array
    """The values have shape (points,), and are NaN where the condition does not hold."""


def incompatible_data_warnings(physics: Physics, scales: Scales) -> list[str]:
    """Return a warning for each pair of an initial and a boundary condition that differ where they meet."""
    region = physics.region
    if region.time_span is None or not region.shape_dim:
        return []
    nodes = _initial_boundary_nodes(physics)
    initial_data = _prescribed_values(physics, scales, nodes, initial=True)
    boundary_data = _prescribed_values(physics, scales, nodes, initial=False)

    warnings = []
    for initial, boundary in product(initial_data, boundary_data):
        if initial.field != boundary.field:
            continue
        mismatch = np.nan_to_num(np.abs(initial.values - boundary.values))
        if mismatch.max(initial=0) > _MAX_RELATIVE_MISMATCH * scales.sizes[initial.field]:
            place = physics.problem.describe_point(nodes.points[mismatch.argmax()])
            warnings.append(
                f"'{initial.condition_text}' and '{boundary.condition_text}' disagree by {mismatch.max():.3g} "
                f"at {place}; the solution jumps there, and is least accurate at the first instants"
            )
    return warnings


def boundary_has_own_initial_value(physics: Physics, scales: Scales) -> bool:
    """Return whether a dynamic boundary has another initial value than the interior next to it.

    A boundary is dynamic if its condition holds a time derivative, as in u_t + ∂_n u = 0. It then has a state of its
    own, so such a jump in the initial values affects the solution.
    """
    region = physics.region
    dynamic_conditions = _dynamic_conditions(physics)
    if not dynamic_conditions or not region.shape_dim:
        return False
    nodes = _initial_boundary_nodes(physics)
    is_dynamic = np.any(
        [physics.is_on_place(operator, nodes.points) for operator in dynamic_conditions], axis=0
    )
    nodes = nodes[is_dynamic]
    assert nodes.normals is not None
    steps = np.pad(region.probe_step, (0, region.dim - region.shape_dim))
    inner_nodes = replace(nodes, points=nodes.points - steps * nodes.normals)

    on_boundary = _prescribed_values(physics, scales, nodes, initial=True)
    just_inside = _prescribed_values(physics, scales, inner_nodes, initial=True)
    return any(
        (np.abs(outer.values - inner.values) > _MAX_RELATIVE_MISMATCH * scales.sizes[outer.field]).any()
        for outer, inner in zip(on_boundary, just_inside, strict=True)
    )


def _dynamic_conditions(physics: Physics) -> list[Operator]:
    time_axis = physics.region.space_dim
    return [
        operator
        for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True)
        if condition.periodic_axis is None
        and not physics.structure.is_initial(condition)
        and any(time_axis in derivative for _, derivative in operator.keys)
    ]


def _initial_boundary_nodes(physics: Physics) -> Nodes:
    """Return points of the boundary at the first instant, with their normals. They are the same in every call."""
    region = physics.region
    place = Clause(("boundary",), {region.space_dim: float(region.lo[-1])})
    return place.sample(region, _SAMPLE_COUNT, "sobol", np.random.default_rng(0))


def _prescribed_values(
    physics: Physics, scales: Scales, nodes: Nodes, initial: bool
) -> list[_PrescribedValues]:
    """Return the values that the conditions at a fixed time prescribe if `initial`, and otherwise those of the rest."""
    time_axis = physics.region.space_dim
    prescribed = []
    for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True):
        if condition.periodic_axis is not None or len(operator.keys) != 1:
            continue
        field, derivative = operator.keys[0]
        is_at_fixed_time = all(time_axis in clause.fixed for clause in condition.place)
        if derivative or is_at_fixed_time != initial:
            continue
        holds = physics.is_on_place(operator, nodes.points)
        values = np.full(len(nodes), np.nan)
        values[holds] = implied_values(
            CollocationRows(CONDITION, operator, nodes[holds]), field, scales.unknowns
        )
        prescribed.append(_PrescribedValues(condition.text, field, values))
    return prescribed
