"""Unknown constants: their steps, their standard errors, and which of them the data cannot tell apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.physics.rows import OBSERVED
from rfpinn.physics.system import Linearisation
from rfpinn.solvers.team import Team

_DEPENDENT = 1e-5


class Sensitivity:
    """How the fields respond to each unknown, and what that leaves in the rows.

    The fields are eliminated first (variable projection), so the unknowns are fitted to the
    observations while the equation keeps holding.
    """

    def __init__(
        self, linear: Linearisation, columns: Array, responses: Array, boost: Array | float, team: Team
    ) -> None:
        self.linear, self.responses, self.boost, self.team = linear, responses, boost, team
        self.units = np.array([team.norm(column) or 1.0 for column in columns.T])
        left = [
            (column + linear.apply(response)) * boost
            for column, response in zip(columns.T, responses.T, strict=True)
        ]
        self.effects = self._whole(np.column_stack(left) / self.units)

    def _whole(self, rows: Array) -> Array:
        return np.concatenate(self.team.gather(rows))

    def shift(self, residual: Array) -> Array:
        left, singular, right = np.linalg.svd(self.effects, full_matrices=False)
        kept = singular > _DEPENDENT * max(singular[0], 1e-2)
        return (
            -(right[kept].T / singular[kept])
            @ (left[:, kept].T @ self._whole(residual * self.boost))
            / self.units
        )

    def errors(self, residual: Array, names: Sequence[str]) -> tuple[list[float | None], list[str]]:
        """Standard errors, with each field's noise taken from its own misfit, and warnings."""
        system = self.linear.system
        tags = {
            id(rows.operator): index + 1 for index, rows in enumerate(system.rows) if rows.kind == OBSERVED
        }
        groups = self._whole(system.per_row(lambda block: tags.get(id(block.operator), 0)))
        misfit, measured = self._whole(residual * self.boost), groups > 0
        effects = self.effects[measured] if measured.any() else self.effects
        effects = np.vstack([effects, np.zeros((len(names), len(names)))])
        left, singular, right = np.linalg.svd(effects, full_matrices=False)
        # Rows that the equation itself fills show how far the responses can be trusted.
        blur = np.linalg.norm(self.effects[~measured] @ right.T, axis=0) if measured.any() else 0
        free = singular <= np.maximum(
            _DEPENDENT * max(singular[0], 1e-2), np.minimum(blur, 1e-3 * singular[0])
        )
        tangled = np.linalg.norm(right[free], axis=0) > 1e-2
        warnings = []
        if tangled.any():
            listed = " and ".join(name for name, each in zip(names, tangled, strict=True) if each)
            verdict = f"cannot tell {listed} apart" if tangled.sum() > 1 else f"do not determine {listed}"
            warnings.append(
                f"the data {verdict}: other values fit as well, so fix one or measure something else"
            )
        spare = measured.sum() - (~free).sum()
        if spare <= 0:
            return [None] * len(names), warnings
        noise = np.zeros(len(groups))
        for group in tags.values():
            noise[groups == group] = (misfit[groups == group] ** 2).mean() * measured.sum() / spare
        influence = (right[~free].T / singular[~free]) @ left[: measured.sum(), ~free].T
        stderr = np.sqrt(influence**2 @ noise[measured]) / self.units
        return [None if each else float(value) for each, value in zip(tangled, stderr, strict=True)], warnings
