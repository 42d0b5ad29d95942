"""Names the formula that is NaN or infinite, and the place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Key
from rfpinn.models.expansion import DiscreteFunction, field_values
from rfpinn.physics.holdout import Holdout, formula_values
from rfpinn.physics.operator import Physics
from rfpinn.verify import causes

_GLANCE = 1e-6
"""Of the time span: far beyond the last steps that could be taken, and too near for anything else to happen."""


def undefined_at_start(
    physics: Physics, holdout: Holdout, trial: DiscreteFunction, time: float | None = None
) -> causes.Verdict:
    """With `time`, the start is that of an evolution, and no guess would help."""
    fault = _first_fault(physics, holdout, trial, time)
    return causes.NO_JACOBIAN if fault is None else causes.not_finite_at_start(*fault, may_guess=time is None)


def undefined_ahead(
    physics: Physics, holdout: Holdout, trial: DiscreteFunction, time: float
) -> causes.Verdict | None:
    """If the steps in time have ended because the fields are about to leave the range of some function."""
    ahead = _Ahead(
        trial, physics.region.space_dim, _GLANCE * float((physics.region.hi - physics.region.lo)[-1])
    )
    fault = _first_fault(physics, holdout, ahead, time)
    return None if fault is None else causes.leaves_range(*fault)


@dataclass(frozen=True)
class _Ahead:
    """The fields after a short step at their present rates."""

    trial: DiscreteFunction
    time_axis: int
    step: float

    @property
    def unknowns(self) -> Array:
        return self.trial.unknowns

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        rates = {key: (key[0], (self.time_axis,)) for key in keys if not key[1]}
        found = self.trial.derivatives(points, list({*keys, *rates.values()}))
        return {key: found[key] + (self.step * found[rates[key]] if key in rates else 0) for key in keys}


def _at(points: Array, time: float | None) -> Array:
    return points if time is None else np.column_stack([points[:, :-1], np.full(len(points), time)])


def _first_fault(
    physics: Physics, holdout: Holdout, trial: DiscreteFunction, time: float | None
) -> tuple[str, str] | None:
    """The formula's text, and the place with the fields' values there."""
    problem = physics.problem
    texts = [problem.equation_texts, *([each.text] for each in problem.conditions)]
    for rows, own in zip(holdout.rows, texts, strict=False):
        nodes = replace(rows.nodes, points=_at(rows.nodes.points, time))
        nodes = nodes[physics.stays_in_place(rows.operator, nodes.points)]
        faults = np.argwhere(~np.isfinite(formula_values(rows.operator, trial, nodes.points, nodes.normals)))
        if len(faults):
            text, point = " ".join(own[min(faults[0, 0], len(own) - 1)].split()), nodes.points[faults[:1, 1]]
            values = field_values(trial, point, physics.fields)[:, 0]
            state = ", ".join(
                f"{name} = {value:.6g}" for name, value in zip(problem.component_names, values, strict=True)
            )
            return text, f"{problem.describe(point[0])}, where {state}"
    return None
