"""This module finds the offset of each field, which is the constant value that its data imply.

A formula F that involves one field u implies, at each point x, the value c that solves F(x, u = c, Du = 0) = 0.
For the Dirichlet condition u = g that is g(x), and for the Robin condition ∂u/∂n = h (g - u) it is g(x) too.
For the equation Δu = k (u - g) it is again g(x). A Neumann condition implies no value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.numerics.pointwise_newton import pointwise_newton
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, EQUATION, BoundOperator, CollocationRows
from rfpinn.problem.components import Role

_TRIAL_MAGNITUDES = np.logspace(-30, 30, 121)
"""If Newton's method fails from 0 and from 1, as for u⁴ = 1e80, it starts from the most promising of these values."""
_MAX_NEWTON_ITERATIONS = 200
"""The limit is high because Newton's method descends an exponential by only one unit in each step."""
_NEWTON_TOLERANCE = 1e-12
"""Newton's method has converged at a point once its step is at most this fraction of the value."""
_CANCELLED_FRACTION = 1e-8
"""An offset below this fraction of the typical implied value is what rounding leaves of values that cancel. It is set
to zero, or else a term such as u v would seem to drive another field, but far too weakly."""


def estimate_offset(physics: Physics, rows: Sequence[CollocationRows], field: int, unknowns: Array) -> float:
    """Return the offset of one field, given rows that start with those of the equations.

    The offset is the mean of the user's guess, if there is one. Otherwise it comes from the first of these
    sources that implies any value: given values of the field (Dirichlet, initial or observed), other conditions
    (Robin), or linear equations (a reaction term). It is the mean of the values that conditions or observations
    imply, or the median of those that equations do. Without any, it is zero. A component that is a number, such as
    an unknown constant, takes its initial guess.
    """
    problem = physics.problem
    if problem.components[field].role is not Role.FIELD:
        return problem.components[field].initial_guess
    if field in problem.guess:
        return float(np.nanmean(evaluate(problem.guess[field], rows[0].nodes.points)))

    usable = [block for block in rows if _involves_value_of_only(block, field)]
    given_values = [block for block in usable if block.kind != EQUATION and len(block.operator.keys) == 1]
    conditions = [block for block in usable if block.kind == CONDITION]
    linear = [block for block in usable if block.operator.is_linear]
    for blocks in (given_values, conditions, linear):
        if not blocks:
            continue
        implied = np.concatenate([implied_values(block, field, unknowns) for block in blocks])
        implied = implied[np.isfinite(implied)]
        if not len(implied):
            continue
        if np.ptp(implied) == 0:  # A mean of equal numbers could differ from them by rounding.
            return float(implied[0])
        offset = float(np.median(implied) if blocks[0].kind == EQUATION else implied.mean())
        return 0.0 if abs(offset) < _CANCELLED_FRACTION * np.median(np.abs(implied)) else offset
    return 0.0


def _involves_value_of_only(rows: CollocationRows, field: int) -> bool:
    """Return whether the rows read the field's undifferentiated value, and no other field."""
    keys = rows.operator.keys
    return (field, ()) in keys and all(other == field for other, _ in keys)


def implied_values(rows: CollocationRows, field: int, unknowns: Array) -> Array:
    """Return, at each point, the constant value of the field that satisfies the first formula of the rows.

    The values have shape (points,). They are NaN where Newton's method finds none.
    """
    operator = rows.operator
    count = len(rows.nodes)
    bound = BoundOperator(operator, rows.nodes.points, rows.nodes.normals)
    targets = 0 if rows.targets is None else rows.targets[0]
    zero_derivatives = {key: np.zeros(count) for key in operator.keys}

    def correction(values: Array) -> Array:
        partials = bound.partials({**zero_derivatives, (field, ()): values[:, 0]}, unknowns)
        derivative = partials.fields.get((0, field), {}).get((), 0.0)
        return ((targets - partials.values[0]) / derivative)[:, None]

    def starts() -> Iterator[float]:
        yield 0.0
        yield 1.0
        if not operator.is_linear:
            steps = [np.median(np.abs(correction(np.full((count, 1), trial)))) for trial in _TRIAL_MAGNITUDES]
            yield _TRIAL_MAGNITUDES[np.nan_to_num(steps / _TRIAL_MAGNITUDES, nan=np.inf).argmin()]

    for start in starts():
        values, has_converged = pointwise_newton(
            correction, np.full((count, 1), start), _NEWTON_TOLERANCE, _MAX_NEWTON_ITERATIONS
        )
        if has_converged.any():
            break
    return np.where(has_converged, values[:, 0], np.nan)
