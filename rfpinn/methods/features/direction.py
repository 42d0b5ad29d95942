"""The Gauss-Newton direction for global functions: one factorised linearisation, and the corrections it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.inverse.sensitivity import Sensitivity
from rfpinn.methods.features.collocation_system import Collocated, Linearisation
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.qr import RidgedQR
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import OBSERVED


@dataclass(frozen=True)
class Fit:
    """One least-squares problem, and what is asked of its solution."""

    physics: Physics
    system: Collocated
    clock: Clock
    accuracy: float
    is_linear: bool
    least_ridge: float = 0.0

    @property
    def observation_weight(self) -> float:
        """Below one once the observations have stopped shaping the fields, and fix the unknowns alone."""
        return self.system.emphasis.get(OBSERVED, 1.0)

    def merit(self, residual: Array) -> float:
        """What a step has to lower. However light the observations are for the fields, here they count in full."""
        size = self.system.communicator.norm(
            np.where(self.system.observed > 0, residual / self.observation_weight, residual)
        )
        return size if np.isfinite(size) else np.inf


class Direction:
    """The ridge is on the coefficients rather than on the step, which is the paper's min-norm objective."""

    def __init__(self, fit: Fit, trial: DiscreteFunction) -> None:
        system = fit.system
        fit.clock.check()
        self.fit, self.linear = fit, system.linearise(trial)
        if not np.isfinite(
            system.communicator.norm(self.linear.residual) + system.communicator.norm(self.linear.reach)
        ):
            raise Breakdown
        columns = int(np.prod(system.shape))
        self.factor = RidgedQR(
            self.linear.write, system.slices, columns, system.communicator, fit.clock.check
        )
        self.sensitivity: Sensitivity | None = None

    def correction(
        self, residual: Array, scaled: Array, unknowns: Array, ridge: float
    ) -> tuple[Array, Array]:
        """The change of the coefficients and unknowns that cancels a residual, to first order."""
        linear: Linearisation = self.linear
        # The responses to the unknowns ride along with the first solve, since streamed rows are costly to revisit.
        columns = linear.unknown_columns() if self.sensitivity is None else np.zeros((len(residual), 0))
        centre = np.zeros((len(scaled), 1 + columns.shape[1]))
        centre[:, 0] = -scaled
        try:
            solved = self.factor.solve(
                -np.column_stack([residual, columns]), centre, max(ridge, self.fit.least_ridge)
            )
            if columns.shape[1]:
                system = linear.system
                self.sensitivity = Sensitivity.of_rows(
                    self.fit.physics.problem,
                    columns,
                    solved[:, 1:],
                    linear.apply,
                    system.observed,
                    self.fit.observation_weight,
                    system.communicator,
                )
            if self.sensitivity is None:
                return solved[:, 0], np.zeros(0)
            shift = self.sensitivity.shift(residual + linear.apply(solved[:, 0]), unknowns)
        except np.linalg.LinAlgError:
            raise Breakdown from None
        return solved[:, 0] + self.sensitivity.responses @ shift, shift
