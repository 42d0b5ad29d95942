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
from rfpinn.physics.rows import CONTINUITY, OBSERVED, OPENING
from rfpinn.solvers.newton import Breakdown, Newton
from rfpinn.solvers.work import Work

_SUSPECT, _FREE = 0.1, 1e-8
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
    smooth = min(2 / (space.frequencies() * extent).max(axis=1).min(), 1) ** order * system.emphasis.get(
        OBSERVED, 1.0
    )
    gain = newton.team.norm(newton.linear.apply(mode)) / smooth
    return replace(system.expansion(mode, np.zeros(0)), offsets=np.zeros(system.fields)), gain


def free_mode(work: Work, newton: Newton) -> Expansion | None:
    """A change of the solution that no row notices, if there is one."""
    mode, gain = _weakest(work, newton)
    space, region = newton.system.space, work.region
    if gain < (_FREE if region.dim <= PATCH_DIMENSION else 1e-6):
        return mode
    if region.dim > PATCH_DIMENSION or gain > _SUSPECT:
        return None
    # The ridge or the shift hides how small the gain is. One box of orthonormal modes needs neither.
    mesh = Mesh(region, space.lo.min(axis=0, keepdims=True), space.hi.max(axis=0, keepdims=True))
    probe = Patches(mesh.frame_lo, mesh.frame_hi, work.modes(_PROBE_MODES[region.dim]), region.space_dim)
    rows = mesh.rows(work.physics, probe)
    if any(each.kind == OPENING and each.targets is not None for each in newton.system.rows):
        rows.append(mesh.opening(work.physics, probe.modes.count + 1))
    if {each.operator for each in newton.system.rows if each.kind != CONTINUITY} - {
        each.operator for each in rows
    }:
        return None  # a condition on a place too small for one box's points
    second = Newton(work, work.system(probe, rows), newton.trial, linear=True)
    try:
        second.step()
    except Breakdown:
        return None
    mode, gain = _weakest(work, second)
    return mode if gain < _FREE else None
