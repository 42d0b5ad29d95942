"""Residuals at points that no fit has seen, weighted alike for every trial function."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import EQUATION, Rows, difference, stacked
from rfpinn.physics.scaling import Scales, axis_taper, typical_sizes

_CONDITION_WEIGHT = 10.0
"""A condition's residual passes into the solution undamped, while an equation's is smoothed."""


def formula_values(
    operator: Operator, trial: DiscreteFunction, points: Array, normals: Array | None = None
) -> Array:
    """Of shape (formulas, points), in the user's units."""
    outputs = operator.values.run(
        operator.values.bind(points, normals), trial.derivatives(points, operator.keys), trial.unknowns
    )
    return stacked(outputs, len(points))


def residual_of(rows: Rows, trial: DiscreteFunction) -> Array:
    return difference(
        rows, [formula_values(rows.operator, trial, nodes.points, nodes.normals) for nodes in rows.sides]
    )


class Holdout:
    def __init__(self, physics: Physics, rows: Sequence[Rows], scales: Scales) -> None:
        self.rows = rows
        self.sizes = [typical_sizes(physics, each, scales) for each in rows]
        self._tapers = [axis_taper(physics, each) for each in rows]

    @property
    def points(self) -> Array:
        """Of the inside and the boundary together."""
        return np.vstack([each.nodes.points for each in self.rows])

    def terms(self, trial: DiscreteFunction) -> dict[str, float]:
        """The root mean square of each scaled residual, by name."""
        found: dict[str, float] = {}
        with np.errstate(all="ignore"):
            for rows, sizes, taper in zip(self.rows, self.sizes, self._tapers, strict=True):
                squares = ((residual_of(rows, trial) * taper) ** 2).mean(axis=1) / sizes**2
                for name, value in zip(rows.operator.names, squares, strict=True):
                    found[name] = found.get(name, 0.0) + value
        return {name: float(np.sqrt(value)) for name, value in found.items()}

    def score(self, trial: DiscreteFunction) -> float:
        """One figure to choose by."""
        total = np.linalg.norm(
            [
                value if name.startswith(EQUATION) else _CONDITION_WEIGHT * value
                for name, value in self.terms(trial).items()
            ]
        )
        return float(total) if np.isfinite(total) else np.inf
