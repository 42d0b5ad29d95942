"""A last look at a solution that meets tol, for conditions that contradict the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.holdout import Holdout, residual_of
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import Rows, slopes_of
from rfpinn.physics.scaling import Scales
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.counting import slopes_along

_TOL_FACTOR, _ALLOWED_RANGE = 1e3, (1e-4, 0.1)
"""A condition on a slope is met far less well than the field. So it fails only beyond this many tol, within this range."""
_MULTIPLIER_TOLS = 3.0
"""A multiplier takes up the errors of integration too, and those can be about tol."""


def unmet_condition(
    physics: Physics,
    holdout: Holdout,
    trial: DiscreteFunction,
    tol: float,
    growth: float,
    counts_layers: bool,
) -> causes.Verdict | None:
    """A condition that fails on most of its place. `growth` is how much larger the fields are than their data suggest.

    If the estimate `counts_layers`, a boundary value may be missed where diffusion can make a thin layer to meet it.
    """
    share, inside = float(np.clip(_TOL_FACTOR * tol, *_ALLOWED_RANGE)), holdout.rows[0].nodes.points
    structure, allowed = physics.structure, share * max(growth, 1.0)
    for condition, rows, sizes in zip(
        structure.problem.conditions, holdout.rows[1:], holdout.sizes[1:], strict=False
    ):
        if structure.needs_both_sides and structure.is_on_slit(condition):  # these points belong to neither
            continue
        misfits = np.median(np.abs(residual_of(rows, trial)), axis=1)
        if (misfits > allowed * sizes).any() and (misfits > share * _swings(rows, trial, inside)).any():
            is_layer = (
                counts_layers and not structure.is_initial(condition) and _diffuses(physics, trial, rows)
            )
            if not is_layer:
                return causes.unmet(condition.text)
    needed, given = structure.initial_conditions
    if structure.evolves and given > needed:
        rows = holdout.rows[0]
        start = np.column_stack(
            [rows.nodes.points[:, :-1], np.full(len(rows.nodes), structure.region.lo[-1])]
        )
        residual = residual_of(replace(rows, nodes=Nodes.scattered(start)), trial)
        if (np.median(np.abs(residual), axis=1) > allowed * holdout.sizes[0]).any():
            return causes.EXTRA_INITIAL
    return None


def unmet_constraint(
    problem: Problem, trial: DiscreteFunction, points: Array, scales: Scales, tol: float
) -> causes.Verdict | None:
    """One that holds only because its multiplier has changed an equation."""
    for index, (constraint, _) in problem.multipliers.items():
        values = trial.derivatives(points, [(index, ())])[index, ()]
        if np.median(np.abs(values)) > _MULTIPLIER_TOLS * tol * scales.natural[index]:
            return causes.unmet(problem.equation_texts[constraint])
    return None


def _diffuses(physics: Physics, trial: DiscreteFunction, rows: Rows) -> bool:
    slopes = slopes_along(physics, trial, rows.nodes.points).fields.values()
    return all(np.all(each) for own in slopes for derivative, each in own.items() if len(derivative) > 1)


def _swings(rows: Rows, trial: DiscreteFunction, inside: Array) -> Array:
    """How far each formula would move if the derivatives in it varied as they typically do `inside`.

    In a fast oscillation that is far more than the data suggest.
    """
    operator, nodes = rows.operator, rows.nodes
    bound = operator.with_slopes.bind(nodes.points, nodes.normals)
    slopes = slopes_of(
        operator, bound, trial.derivatives(nodes.points, operator.keys), trial.unknowns, len(nodes)
    )
    found, swings = trial.derivatives(inside, operator.keys), np.zeros(len(slopes.values))
    for (row, index), by_derivative in slopes.fields.items():
        for derivative, slope in by_derivative.items():
            values = found[index, derivative]
            swings[row] += np.median(np.abs(slope)) * np.median(np.abs(values - np.median(values)))
    return swings
