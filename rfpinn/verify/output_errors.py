"""This module extends an error estimate to the outputs, which are held to `tol` as the fields are.

Let u be the base solution, u⁺ the enriched one, and u⁻ the enriched one without the modes that the base space lacks.
The absolute error of an output Q is estimated as

    1.5 m max(|Q(u⁺) - Q(u)|, 0.1 |Q(u⁺) - Q(u⁻)|) + q + 1e-15 M + η |Q(u)|.

Here m, the *margin*, is the safety factor of the fields' estimate, q is the error of the quadrature, and M is the size
that Q would have if nothing in it cancelled. η is a relative error that all the solutions may share. A method that
has no u⁻ leaves its term out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.piecewise import Elements
from rfpinn.numerics.precision import SUMMATION_ROUNDING
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.measured_output import MeasuredOutput, measure_output, quadrature_accuracy
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.candidate import ROUGH_SOLUTION_ERROR, Candidate
from rfpinn.verify.estimate import MIN_RELATIVE_ERROR

_EXTRA_MARGIN = 1.5
"""This factor multiplies the fields' margin, because derivatives and point values converge more slowly than a mean
square does."""

_HIGHEST_MODES_FRACTION = 0.1
"""Two values of an output can agree by accident. Their difference therefore counts as at least this fraction of
what the highest modes alone add to the output."""


# An output is evaluated for the solutions u, u⁺ and u⁻ at once, and its arrays hold them in these rows.
_BASE = 0
_ENRICHED = 1
_TRUNCATED = 2


@dataclass(frozen=True)
class OutputCheck:
    """An OutputCheck holds a candidate whose estimate covers its outputs, and the error of each of them."""

    candidate: Candidate
    relative_errors: list[tuple[MeasuredOutput, float]]
    """Each output that raised no objection is paired with its relative error, divided by the fields' margin."""

    @property
    def max_error(self) -> float:
        """Return the largest of the `relative_errors`, or zero if there are none."""
        return max((error for _, error in self.relative_errors), default=0.0)

    def error_indicators(self, elements: Elements) -> tuple[Array, float]:
        """Split the sum of the squared relative errors into a local part for each element, and the rest.

        The fraction θ = min(|Q(u⁺) - Q(u⁻)| / |Q(u⁺) - Q(u)|, 1) of an output's error e is local: it comes from the
        highest modes of the elements in which the output is evaluated. Those elements share (θ e)², in an array of
        shape (elements,). The rest, (1 - θ²) e², is pollution from elsewhere. The check must have been given u⁻.
        """
        local = np.zeros(len(elements))
        pollution = 0.0
        for output, error in self.relative_errors:
            effects = _effects_of_highest_modes(output, elements)
            local_fraction = _local_fraction(output)
            local += (local_fraction * error) ** 2 * effects / (effects.sum() or 1)
            assigned_fraction = local_fraction**2 if effects.any() else 0.0
            pollution += (1 - assigned_fraction) * error**2
        return local, pollution


def check_outputs(
    problem: Problem,
    tol: float,
    candidate: Candidate,
    comparisons: Sequence[DiscreteFunction],
    margin: float,
    shared_error: float = 0.0,
) -> OutputCheck:
    """Estimate the errors of a candidate's outputs, and raise its estimate to the largest of them.

    `comparisons` holds u⁺, and may hold u⁻ after it. `margin` is m, and `shared_error` is η. A candidate whose
    fields are not yet roughly right is returned as it is.
    """
    estimate = candidate.estimate or 0.0
    is_worth_checking = estimate <= max(ROUGH_SOLUTION_ERROR, tol)
    if not problem.outputs or not is_worth_checking:
        return OutputCheck(candidate, [])

    # While the fields miss tol, the quadrature need only be more accurate than they are.
    fields_meet_tol = estimate <= tol
    accuracy = quadrature_accuracy(tol if fields_meet_tol else estimate)
    evaluator = ReductionEvaluator(problem, [candidate.function, *comparisons], accuracy)

    values = {}
    absolute_errors = {}
    relative_errors = []
    for name, formula in problem.outputs.items():
        output = measure_output(evaluator, formula)
        errors = _absolute_errors(output, margin, shared_error)
        values[name] = output.values[_BASE]
        absolute_errors[name] = errors.tolist()

        objection = _objection(name, output, max_quadrature_error=tol if fields_meet_tol else np.inf)
        if objection is not None:
            candidate = replace(candidate, objection=objection)
            continue
        relative_error = max(output.relative_error(errors), MIN_RELATIVE_ERROR)
        relative_errors.append((output, relative_error / margin))
        if relative_error > estimate:
            estimate = relative_error
            candidate = replace(candidate, worst=f"the error is largest in the output '{name}'")

    candidate = replace(
        candidate,
        estimate=estimate,
        output_errors=absolute_errors,
        output_values=values if fields_meet_tol else {},
    )
    return OutputCheck(candidate, relative_errors)


def _absolute_errors(output: MeasuredOutput, margin: float, shared_error: float) -> Array:
    """Return the module's formula at each point where the output is reported."""
    values = output.values
    changes = np.abs(values[_ENRICHED] - values[_BASE])
    if len(values) > _TRUNCATED:
        changes = np.maximum(
            changes, _HIGHEST_MODES_FRACTION * np.abs(values[_ENRICHED] - values[_TRUNCATED])
        )
    errors = (
        _EXTRA_MARGIN * margin * changes + output.quadrature_errors + SUMMATION_ROUNDING * output.magnitudes
    )
    return errors + shared_error * np.abs(values[_BASE])


def _objection(name: str, output: MeasuredOutput, max_quadrature_error: float) -> causes.Verdict | None:
    """Return a verdict on an output that more accurate fields would not mend, or None."""
    if not np.isfinite(output.values[:, output.is_checked]).all():
        return causes.output_undefined(name)
    quadrature_error = output.relative_error(output.quadrature_errors)
    if quadrature_error > max_quadrature_error:
        return causes.output_quadrature_failed(name, quadrature_error)
    return None


def _effects_of_highest_modes(output: MeasuredOutput, elements: Elements) -> Array:
    """Return how much each element's highest modes change the output, to first order; shape (elements,)."""
    effects = np.zeros(len(elements))
    for sensitivity, reduction in output.reductions:
        element_of_point = elements.locator.locate(reduction.points)
        changes = np.nan_to_num(reduction.contributions[_ENRICHED] - reduction.contributions[_TRUNCATED])
        effects += sensitivity * np.abs(np.bincount(element_of_point, changes, minlength=len(elements)))
    return effects


def _local_fraction(output: MeasuredOutput) -> float:
    """Return θ, with each difference averaged over the points where the output is reported."""
    values = output.values
    local_change = np.abs(values[_ENRICHED] - values[_TRUNCATED]).mean()
    total_change = np.abs(values[_ENRICHED] - values[_BASE]).mean()
    return min(local_change / total_change, 1.0) if total_change > 0 else 1.0
