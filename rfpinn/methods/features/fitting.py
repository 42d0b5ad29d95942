"""Setting up and finishing one fit of global features."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rfpinn.arrays import Rng
from rfpinn.inverse.sensitivity import observation_weight
from rfpinn.methods.context import Context
from rfpinn.methods.features.collocation_system import Collocated
from rfpinn.methods.features.direction import Fit
from rfpinn.methods.features.estimator import other_weights
from rfpinn.methods.features.gauss_newton import Iterate, iterate
from rfpinn.methods.features.request import FeatureRequest
from rfpinn.methods.features.starting import needs_rescue, rescued
from rfpinn.models.expansion import Basis, Expansion
from rfpinn.models.ridge import RidgeBasis
from rfpinn.physics.collocation import Points
from rfpinn.physics.rows import OBSERVED, Rows
from rfpinn.physics.scaling import Scales

FEATURES = "global features"
_MOST_RESCUES = 4
"""Continuation costs a dozen solves. If it has been needed this often, more features are the likelier cure."""


@dataclass(frozen=True)
class Learned:
    """What earlier fits have taught."""

    scales: Scales
    is_separate: bool = False
    """Whether observations have stopped shaping the fields, and now fix the unknowns alone."""
    rescues: int = 0


def make_fit(
    context: Context, learned: Learned, basis: Basis, rows: list[Rows], reweigh: Rng | None = None
) -> Fit:
    """With `reweigh`, the rows get random weights, as those of a check must."""
    region = context.problem.region
    emphasis, tilt = other_weights(reweigh, region.hi - region.lo) if reweigh else ({}, None)
    if learned.is_separate:
        emphasis[OBSERVED] = observation_weight(context.tol)
    system = Collocated(basis, rows, learned.scales, emphasis, context.clock.communicator, tilt)
    return Fit(context.physics, system, context.clock, context.tol, context.physics.is_linear)


def finish(now: Iterate, learned: Learned, may_rescue: bool = True) -> tuple[Iterate, Learned]:
    now = iterate(now.fit, now)
    if may_rescue and learned.rescues < _MOST_RESCUES and needs_rescue(now):
        return rescued(now), Learned(learned.scales, learned.is_separate, learned.rescues + 1)
    return now, learned


def feature_settings(context: Context, request: FeatureRequest, solution: Expansion) -> dict[str, Any]:
    basis, region = solution.basis, context.problem.region
    assert isinstance(basis, RidgeBasis)
    points: Points = request.points.for_features(basis.width, context.physics)
    counts = {
        "interior": points.interior,
        "boundary": points.boundary if region.shape_dim else 0,
        "initial": points.initial if region.span else 0,
    }
    return {
        "method": FEATURES,
        "features": basis.width,
        "patches": 1,
        **request.model.describe(basis),
        "points": counts,
    }
