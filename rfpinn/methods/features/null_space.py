"""This module looks for a combination of global features that no equation or condition notices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.methods.features.collocation_system import Collocated
from rfpinn.methods.features.direction import Direction
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.model import MAX_MESH_DIMENSION
from rfpinn.models.polynomials import Polynomials
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.physics.collocation import CollocationSampler, Points

_SUSPECT, _FREE, _FREE_IN_HIGH_DIMENSION = 0.1, 1e-8, 1e-6
"""How far a function of unit size moves the rows: if less than the first, look closer; if less than the others, it
is free. In high dimension nothing can look closer, and the ridge hides more."""
_PROBE_DEGREES = {1: 23, 2: 19, 3: 10, 4: 6}
"""By dimension: a few hundred polynomials, which follow a smooth free solution to rounding."""
DOUBTFUL = 1e-4
"""A function that moves the rows less may be a free one that the polynomials do not quite follow."""


def _weakest(direction: Direction, rng: Rng) -> tuple[DiscreteFunction, float]:
    """The function of unit size that moves the rows least, and by how much."""
    fit, system = direction.fit, direction.fit.system
    mode = direction.factor.invert(system.mass(rng.standard_normal(np.prod(system.shape))))
    mode /= system.spread(mode)
    # Rows are scaled for rough functions, so even a well-held smooth one moves them this little.
    roughness = (system.basis.frequencies() * (system.basis.hi - system.basis.lo)).max()
    smooth = min(2 / roughness, 1) ** fit.physics.order * fit.observation_weight
    gain = system.communicator.norm(direction.linear.apply(mode)) / smooth
    return replace(system.expansion(mode, np.zeros(0)), offsets=np.zeros(fit.physics.fields)), gain


def free_mode(
    direction: Direction, trial: DiscreteFunction, scatter: CollocationSampler, rng: Rng
) -> tuple[DiscreteFunction | None, float]:
    """For global features: a change of the solution that no row notices, if there is one; and the least that any does."""
    fit, region = direction.fit, direction.fit.physics.region
    mode, gain = _weakest(direction, rng)
    if region.dim > MAX_MESH_DIMENSION:
        return mode if gain < _FREE_IN_HIGH_DIMENSION else None, gain
    if _FREE <= gain <= _SUSPECT:  # the ridge hides how small the gain is, and polynomials need none
        basis = Polynomials(region.lo, region.hi, _PROBE_DEGREES[region.dim], region.space_dim)
        rows = scatter.rows(Points().for_features(basis.width, fit.physics), rng)
        system = Collocated(basis, rows, fit.system.scales, fit.system.emphasis, fit.system.communicator)
        try:
            probe = Direction(replace(fit, system=system), trial)
            probe.correction(probe.linear.residual, np.zeros(np.prod(system.shape)), trial.unknowns, 0.0)
        except Breakdown:
            return None, gain
        mode, gain = _weakest(probe, rng)
    return mode if gain < _FREE else None, gain
