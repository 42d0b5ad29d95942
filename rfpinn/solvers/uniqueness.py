"""Whether the conditions fix the solution.

Two solves can agree on a problem with too few conditions, since both pick the smallest solution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.models.expansion import Expansion
from rfpinn.models.model import PATCH_DIMENSION
from rfpinn.models.patches import Patches
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.rows import OPENING, CONTINUITY, EQUATION, OBSERVED, Rows
from rfpinn.physics.scaling import slopes_at_rest
from rfpinn.problem.expression import LAPLACIAN
from rfpinn.problem.interfaces import orders
from rfpinn.problem.places import Clause
from rfpinn.solvers.newton import Breakdown, Newton
from rfpinn.solvers.work import Work

_SUSPECT, _FREE = 1e-3, 1e-8
_PROBE_MODES = {1: 24, 2: 20, 3: 11, 4: 7}


def _weakest(work: Work, newton: Newton) -> tuple[Expansion, float]:
    """By inverse iteration, the function of unit size that moves the rows least, and by how much."""
    system, space = newton.system, newton.system.space
    mode = work.rng.standard_normal(np.prod(system.shape))
    for _ in range(1 if len(space.lo) == 1 else 2):
        mode = newton.factor.invert(system.mass(mode))
        mode /= system.spread(mode)
    # Rows are scaled for rough functions, so even a well-held smooth one moves them this little.
    extent = space.hi.max(axis=0) - space.lo.min(axis=0)
    order = max(len(key[1]) for key in work.physics.equations.keys)
    smooth = min(2 / (space.frequencies() * extent).max(axis=1).min(), 1) ** order * system.emphasis.get(OBSERVED, 1.0)
    gain = newton.team.norm(newton.linear.apply(mode)) / smooth
    return replace(system.expansion(mode, np.zeros(0)), offsets=np.zeros(system.fields)), gain


def free_mode(work: Work, newton: Newton) -> Expansion | None:
    """A change of the solution that no row notices, if there is one."""
    mode, gain = _weakest(work, newton)
    space, region = newton.system.space, work.region
    if gain < (_FREE if region.dim <= PATCH_DIMENSION else 1e-6):
        return mode
    if region.dim > PATCH_DIMENSION or gain > _SUSPECT * (1 if len(space.lo) == 1 else 100):
        return None
    # The ridge or the shift hides how small the gain is. One box of orthonormal modes needs neither.
    mesh = Mesh(region, space.lo.min(axis=0, keepdims=True), space.hi.max(axis=0, keepdims=True))
    probe = Patches(mesh.frame_lo, mesh.frame_hi, work.modes(_PROBE_MODES[region.dim]), region.space_dim)
    rows = mesh.rows(work.physics, probe)
    if any(each.kind == OPENING and each.targets is not None for each in newton.system.rows):
        rows.append(mesh.opening(work.physics, probe.modes.count + 1))
    if {each.operator for each in newton.system.rows if each.kind != CONTINUITY} - {each.operator for each in rows}:
        return None  # a condition on a place too small for one box's points
    second = Newton(work, work.system(probe, rows), newton.trial, linear=True)
    try:
        second.step()
    except Breakdown:
        return None
    mode, gain = _weakest(work, second)
    return mode if gain < _FREE else None


def bare_boundary(work: Work) -> str:
    """Why the conditions are too few, if counting them shows it.

    An equation of order 2m across the boundary needs m conditions there, unless it degenerates or
    data elsewhere make up for them. Counting finds what smooth features cannot see, such as the
    singular solutions around a hole that has no condition.
    """
    problem, region, physics = work.problem, work.region, work.physics
    if not region.space_dim or region.dim > 20 or problem.observations is not None:
        return ""
    nodes = Clause(("boundary",)).sample(region, 2048, "sobol", work.stream(0, 3))
    assert nodes.normals is not None
    given = np.zeros(len(nodes))
    for condition, operator in zip(problem.conditions, physics.conditions, strict=True):
        covered = np.any([clause.matches(region, nodes.points) for clause in condition.place], axis=0)
        given += covered * (len(operator.names) / 2 if condition.periodic is not None else 1)
        for clause in condition.place:
            is_slice = region.space_dim not in clause.fixed and clause.dimension(region) >= region.dim - 1 and not clause.surfaces
            if is_slice and not clause.matches(region, nodes.points).any() or not clause.fixed and not clause.surfaces:
                return ""  # a condition inside the domain
    across = np.abs(nodes.normals[:, : region.space_dim]) > 0.3
    needed = np.zeros(len(nodes))
    for index in range(physics.fields):
        by_axis = np.array([orders(problem.equations, axis).get(index, 0) // 2 for axis in range(region.space_dim)])
        needed += np.where(across, by_axis, by_axis.max()).min(axis=1)
    rest = replace(work.scales.rest, offsets=work.scales.offsets + 0.37 * work.scales.sizes)
    slopes = slopes_at_rest(Rows(EQUATION, physics.equations, nodes), rest)
    highest = np.zeros((physics.fields, len(nodes)))
    regular = np.isfinite(slopes.values).all(axis=0)
    for (_, index), by_derivative in slopes.fields.items():
        for derivative, slope in by_derivative.items():
            regular &= np.isfinite(slope)
            if derivative == LAPLACIAN or len(derivative) >= 2 and len(set(derivative)) == 1 and derivative[0] < region.space_dim:
                highest[index] += np.abs(slope) * (1 if derivative == LAPLACIAN else across[:, derivative[0]])
    highest = highest[highest.any(axis=1)]
    regular &= (highest > 1e-9 * np.nan_to_num(highest, posinf=0).max(axis=1, keepdims=True, initial=0)).all(axis=0)
    short = np.flatnonzero(regular & (given < needed))
    spare = (given > needed) & (needed > 0)
    if not len(short) or spare.any():
        return ""
    point, has, needs = nodes.points[short[0]], int(given[short[0]]), int(needed[short[0]])
    return (
        f"the conditions leave many solutions: the boundary near {problem.describe(point)} has {has or 'no'} "
        f"condition{'s' * (has > 1)} and needs {needs}; for an insulated or free boundary, say so with dn(...) = 0"
    )
