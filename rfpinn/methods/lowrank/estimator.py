"""The error of a structured function, from a richer one that was fitted at other points.

The richer one grew out of it, and so may share its error. What they share shows in the residual that the richer one
keeps, and a residual causes at most so much error as the problem's weakest held function tells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from rfpinn.methods.lowrank.collocation_system import Sampled
from rfpinn.models.expansion import field_values
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.sums import Part, Structured
from rfpinn.models.structured.terms import BASE, TermSum, as_terms
from rfpinn.physics.scaling import Scales
from rfpinn.verify.estimate import ErrorScales, Moments

MARGIN = 1.5
"""On the correction, as for every other method."""
_TYPICAL = 0.5
"""Of that most. Least squares has taken the slow waves out of the residual, and what is left causes less error."""
_STUCK_POWER = 6
"""On the share of the residual that stays: near one only if hardly any has gone. From the calibration."""
FREE = 1e6
"""A function that causes so many times less residual than its size is held by nothing."""
_PROBE_DEGREE, _PROBE_COLUMNS = 4, 400
"""Slow waves along one axis are probed up to this degree, as far as so many columns allow."""
_RIDGE = 1e-14


@dataclass(frozen=True)
class Weakest:
    function: Structured
    amplification: float
    """Its size over the residual that it causes."""


def weakest(system: Sampled, values: Sampled, trial: Structured) -> Weakest:
    """Among slow waves, the bubble, and the solution's own products. `values` measures the fields."""
    dim = len(trial.basis.lo)
    degrees = np.arange(1, np.clip(_PROBE_COLUMNS // dim, 1, _PROBE_DEGREE) + 1)
    terms = as_terms(np.append(0, BASE * np.arange(dim)[:, None] + degrees)[:, None])
    parts: list[Part] = []
    for _, part in trial.parts:
        if isinstance(part, ProductSum):
            parts.append(
                ProductSum(
                    part.coefficients, part.is_free & (np.arange(len(part.is_free)) == 0)[:, None, None, None]
                )
            )
        elif isinstance(part, RadialSum):
            parts.append(part)
        else:
            own = terms if part.bubble is None else terms[:1]
            parts.append(TermSum(own, np.zeros(len(own)), part.bubble))
    probe = trial.with_parts(parts)
    stiffness, mass = (each.linearise(trial).normal(probe) for each in (system, values))
    sizes, directions = eigh(mass.gram)
    distinct = (
        directions[:, sizes > np.sqrt(_RIDGE)]
        / np.sqrt(sizes[sizes > np.sqrt(_RIDGE)])
        / mass.lengths[:, None]
    )
    scaled = distinct * stiffness.lengths[:, None]
    squares, mixtures = eigh(scaled.T @ np.nan_to_num(stiffness.gram) @ scaled)
    function = replace(probe.with_parameters(distinct @ mixtures[:, 0]), offsets=0 * trial.offsets)
    return Weakest(function, float(max(squares[0], _RIDGE) ** -0.5))


def assess(
    system: Sampled, trial: Structured, richer: Structured, amplification: float, scales: Scales
) -> tuple[float, ErrorScales]:
    """On rows that neither was fitted to.

    A residual in values passes into the solution as it is. One in derivatives causes the less error the rougher it is,
    and the part that the richer function has removed shows how much, unless it has removed next to nothing.
    """
    nodes = system.rows[0].nodes
    ours, theirs = (
        field_values(each, nodes.points, len(scales.sizes)) - scales.offsets[:, None]
        for each in (trial, richer)
    )
    weights = nodes.weights / nodes.weights.sum()
    correction, mean = np.sqrt((ours - theirs) ** 2 @ weights), theirs @ weights
    before, after = system.levels(trial), system.levels(richer)
    shared = min(float(np.linalg.norm(after) / (np.linalg.norm(before) or 1)), 1.0)
    in_values, in_derivatives = after if shared < 1 else before
    most = _TYPICAL * amplification * scales.sizes
    seen = correction / (np.linalg.norm(before) * np.sqrt(1 - shared**2) or np.inf)
    left = most * shared * in_values + np.clip(seen, most * shared**_STUCK_POWER, most) * in_derivatives
    moments = Moments(
        1.0, mean, (theirs - mean[:, None]) ** 2 @ weights + mean**2, (MARGIN * correction + left) ** 2
    )
    error_scales = ErrorScales.of(moments, scales)
    return error_scales.relative(moments), error_scales
