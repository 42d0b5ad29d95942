"""This module measures residual norms at validation points, which no fit has seen.

The norm of a formula with residual r is sqrt(mean((w r)²)) / s, where w is the radial weight and s the
residual scale, as `scales.residual_scales` defines them. Both are fixed before solving, so the norms of any two
discrete functions can be compared.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, CollocationRows, residual_of
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.physics.scales.residual_scales import estimate_residual_scales, radial_weights_of

_CONDITION_WEIGHT = 10.0
"""The score counts the norm of a condition or an observation this many times as much as that of an equation.
A condition's residual passes into the solution undamped, whereas an equation's is smoothed."""


class ValidationResiduals:
    """ValidationResiduals judge discrete functions by their residuals in rows that no fit uses."""

    def __init__(self, physics: Physics, rows: Sequence[CollocationRows], scales: Scales) -> None:
        self.rows = rows
        """The equations come first, then each condition in order, then the observations."""
        self.residual_scales = [estimate_residual_scales(physics, block, scales) for block in rows]
        """Each block of rows has residual scales of shape (formulas,), in the units of its residual."""
        self._radial_weights = [radial_weights_of(physics, block) for block in rows]

    @property
    def points(self) -> Array:
        """Return the points of all blocks, interior and boundary together; shape (points, coordinates)."""
        return np.vstack([block.nodes.points for block in self.rows])

    def residual_norms(self, function: DiscreteFunction) -> dict[str, float]:
        """Return the scaled residual norm of each formula, by name. Formulas of one name add in squares."""
        totals: dict[str, float] = {}
        with np.errstate(all="ignore"):
            for block, scales, weights in zip(
                self.rows, self.residual_scales, self._radial_weights, strict=True
            ):
                mean_squares = ((residual_of(block, function) * weights) ** 2).mean(axis=1) / scales**2
                for name, mean_square in zip(block.operator.names, mean_squares, strict=True):
                    totals[name] = totals.get(name, 0.0) + mean_square
        return {name: float(np.sqrt(total)) for name, total in totals.items()}

    def score(self, function: DiscreteFunction) -> float:
        """Return one weighted norm of all residuals, by which to rank functions. It is infinite in place of NaN."""
        weighted_norms = [
            norm if name.startswith(EQUATION) else _CONDITION_WEIGHT * norm
            for name, norm in self.residual_norms(function).items()
        ]
        total = np.linalg.norm(weighted_norms)
        return float(total) if np.isfinite(total) else np.inf
