"""Too few conditions, found by counting them against the equations' order.

Counting finds what smooth features cannot see: the singular solutions around a hole with no
condition, a thin layer that nothing pins down, or a front that could enter through an open side.
Each count says nothing if the equation degenerates there, or if data elsewhere could make up for it.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import counted
from rfpinn.formula.expression import LAPLACIAN
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import Slopes, slopes_of
from rfpinn.physics.scaling import Scales
from rfpinn.problem.places import Clause
from rfpinn.verify.causes import Verdict, many_solutions

_MOST_DIMENSIONS, _POINTS_PER_SHAPE, _POINTS_PER_AXIS, _INITIAL_POINTS = 200, 512, 24, 32
"""The boundary is sampled, with enough points to meet every face of a cube. Beyond so many dimensions that is too dear."""
_ACROSS = 0.1
"""A normal with a larger share along an axis sees the derivatives along it."""
_DEGENERATE = 1e-9
"""Of its largest value: a leading coefficient this small needs no condition, as on an axis of symmetry."""
_GLANCING = 1e-3
"""A characteristic slower than this, in regions per time span, neither enters nor leaves."""


def too_few_conditions(
    physics: Physics, scales: Scales, solution: DiscreteFunction | None = None
) -> Verdict | None:
    """Without a solution, what depends on one is not counted."""
    if physics.problem.observations is not None:
        return None
    state = solution or scales.generic
    if reason := _initial(physics, state):
        return reason
    region = physics.region
    if not 0 < region.shape_dim <= _MOST_DIMENSIONS:
        return None
    count = max(_POINTS_PER_SHAPE, _POINTS_PER_AXIS * region.shape_dim) * len(region.used)
    nodes = Clause(("boundary",)).sample(region, count, "sobol", np.random.default_rng(0))
    given = _given(physics, nodes)
    if given is None:
        return None
    needed = _needed_by_order(physics, state, nodes, given)
    if solution is not None or physics.equations.is_linear:
        needed = np.maximum(needed, _incoming(physics, state, nodes, given))
    short = np.flatnonzero(given < needed)
    if not len(short):
        return None
    has, needs = int(given[short[0]]), int(needed[short[0]])
    return many_solutions(
        f"the boundary near {physics.problem.describe(nodes.points[short[0]])} has {has or 'no'} condition{'s' if has > 1 else ''} "
        f"and needs {needs}; an insulated or free boundary needs saying too, as with dn(...) = 0"
    )


def slopes_along(physics: Physics, state: DiscreteFunction, points: Array) -> Slopes:
    operator = physics.equations
    return slopes_of(
        operator,
        operator.with_slopes.bind(points),
        state.derivatives(points, operator.keys),
        state.unknowns,
        len(points),
    )


def coefficient(slopes: Slopes, row: int, index: int, axis: int, order: int, space_dim: int) -> Array:
    """Of a pure derivative of one field in one equation, the Laplacian's share included."""
    found = slopes.fields.get((row, index), {})
    folded = found.get(LAPLACIAN, 0.0) if order == 2 and axis < space_dim else 0.0
    return np.broadcast_to(found.get((axis,) * order, 0.0) + folded, slopes.values.shape[1])


def _initial(physics: Physics, state: DiscreteFunction) -> Verdict | None:
    region, time = physics.region, physics.region.space_dim
    if (
        region.span is None or not region.shape_dim
    ):  # with time alone the free solutions are smooth, and the solver finds them
        return None
    needed, given = physics.structure.initial_conditions
    if given >= needed:
        return None
    start = Clause(fixed={time: region.span[0]}).sample(
        region, _INITIAL_POINTS, "sobol", np.random.default_rng(0)
    )
    slopes, rows = slopes_along(physics, state, start.points), range(len(physics.problem.equations))
    for index, order in enumerate(physics.structure.time_orders):
        leading = sum(np.abs(coefficient(slopes, row, index, time, order, time)) for row in rows)
        if order and not (np.all(leading > 0) and np.isfinite(slopes.values).all()):
            return None
    return many_solutions(
        f"the equations need {counted(needed, 'initial condition')}, and have {given or 'none'}"
    )


def _given(physics: Physics, nodes: Nodes) -> Array | None:
    """How many conditions hold at each boundary point; nothing if some condition runs through the inside."""
    region, given = physics.region, np.zeros(len(nodes))
    for condition in physics.problem.conditions:
        covers = [clause.matches(region, nodes.points) for clause in condition.place]
        given[np.any(covers, axis=0)] += np.inf if condition.periodic is not None else 1
        for clause, covered in zip(condition.place, covers, strict=True):
            is_slice = len(clause.fixed) == 1 and bool(clause.flat_space(region))
            if not clause.surfaces and (
                not clause.fixed or is_slice and not covered.any() and _is_inside(physics, clause)
            ):
                return None
    return given


def _is_inside(physics: Physics, clause: Clause) -> bool:
    ((axis, level),) = clause.fixed.items()
    return bool(physics.region.lo[axis] < level < physics.region.hi[axis])


def _needed_by_order(physics: Physics, state: DiscreteFunction, nodes: Nodes, given: Array) -> Array:
    """A field with 2m derivatives across the boundary needs m conditions there."""
    space_dim, equations = physics.region.shape_dim, physics.problem.equations
    assert nodes.normals is not None
    across, slopes = (
        np.abs(nodes.normals[:, :space_dim]) > _ACROSS,
        slopes_along(physics, state, nodes.points),
    )
    regular = np.isfinite(slopes.values).all(axis=0)
    for by_derivative in slopes.fields.values():
        for slope in by_derivative.values():
            regular &= np.isfinite(slope)
    needed, by_axis = np.zeros(len(nodes)), list(map(physics.structure.orders_along, range(space_dim)))
    for index in range(physics.fields):
        halves = np.array([each[index] // 2 for each in by_axis])
        here = np.where(across, halves, halves.max()).min(axis=1)
        for axis in np.flatnonzero(halves):
            leading = sum(
                np.abs(coefficient(slopes, row, index, int(axis), by_axis[axis][index], space_dim))
                for row in range(len(equations))
            )
            regular &= ~across[:, axis] | (leading > _DEGENERATE * np.nan_to_num(leading, posinf=0).max())
        needed += here
    finite = np.isfinite(given)
    if physics.fields == space_dim == 1 and by_axis[0][0] % 2 and by_axis[0][0] > 1 and finite.all():
        ends = [given[side * nodes.normals[:, 0] > 0].min() for side in (-1, 1)]
        needed = given + (sum(ends) < by_axis[0][0])  # an odd order needs one more at one end
    elif (finite & (given > needed) & (needed > 0)).any():  # a surplus here may make up for a lack there
        return np.zeros(len(nodes))
    return np.where(regular, needed, 0)


def _incoming(physics: Physics, state: DiscreteFunction, nodes: Nodes, given: Array) -> Array:
    """A first-order system needs a condition for each characteristic that enters."""
    region, count, none = physics.region, physics.fields, np.zeros(len(nodes))
    steady = region.span is None and count == 1 and region.dim > 1
    if (
        physics.order != 1
        or len(physics.problem.equations) != count
        or not (physics.structure.evolves or steady)
    ):
        return none
    assert nodes.normals is not None
    slopes, extent = slopes_along(physics, state, nodes.points), region.hi - region.lo
    matrices = np.nan_to_num(
        [
            [[coefficient(slopes, row, index, axis, 1, 0) for index in range(count)] for row in range(count)]
            for axis in range(region.dim)
        ]
    )
    outward = np.einsum("arfp,pa->prf", matrices, nodes.normals / extent)
    if steady:
        speeds = outward[:, 0] / (np.abs(matrices / extent[:, None, None, None]).max() or 1.0)
        return none if given[speeds[:, 0] > _GLANCING].any() else (speeds[:, 0] < -_GLANCING).astype(float)
    in_time = matrices[-1].transpose(2, 0, 1) / extent[-1]
    if not np.abs(np.linalg.det(in_time)).min() > 0:
        return none
    return (np.linalg.eigvals(np.linalg.solve(in_time, outward)).real < -_GLANCING).sum(axis=1).astype(float)
