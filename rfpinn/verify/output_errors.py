"""This module extends an error estimate to the outputs, which are held to `tol` as the fields are.

Let u be the base solution, u⁺ the enriched one, and u⁻ the enriched one without the modes that the base space lacks.
The absolute error of an output Q is estimated as

    1.5 m max(|Q(u⁺) - Q(u)|, 0.1 |Q(u⁺) - Q(u⁻)|) + q + 1e-15 M + η |Q(u)|.

Here m, the *margin*, is the safety factor of the fields' estimate, q is the error of the quadrature, and M is the size
that Q would have if nothing in it cancelled. η is a relative error that all the solutions may share. A method that
has no u⁻ leaves its term out. `small_outputs.py` says what that error is relative to.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.piecewise import Elements
from rfpinn.numerics.precision import CANCELLATION_TOLERANCE, SUMMATION_ROUNDING
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.measured_output import (
    MeasuredOutput,
    measure_output,
    nearby_fraction,
    output_values,
    quadrature_accuracy,
)
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.candidate import ROUGH_SOLUTION_ERROR, Candidate
from rfpinn.verify.estimate import MIN_RELATIVE_ERROR
from rfpinn.verify.rounding_levels import LIKELY_ROUNDING_LEVEL
from rfpinn.verify.small_outputs import OutputSize, ZeroLevels

_EXTRA_MARGIN = 1.5
"""This factor multiplies the fields' margin, because derivatives and point values converge more slowly than a mean
square does."""

_HIGHEST_MODES_FRACTION = 0.1
"""Two values of an output can agree by accident. Their difference therefore counts as at least this fraction of
what the highest modes alone add to the output."""

_MAX_QUADRATURE_SHARE = 0.3
"""An output is integrated again, more accurately, if quadrature takes more than this share of the error that is
allowed, and of the error that there is."""

_MAX_QUADRATURE_REPEATS = 2
"""It is integrated again at most this many times. The first repeat may be needed to find how small it is."""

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

    @property
    def smallest_level(self) -> float | None:
        """Return the least (|Q| + e) / M of the outputs that miss `tol`, or None if there are none."""
        return min((size.level for size in self.candidate.inaccurate_outputs), default=None)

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
    zero_levels: ZeroLevels | None = None,
) -> OutputCheck:
    """Estimate the errors of a candidate's outputs, and raise its estimate to the largest of them.

    `comparisons` holds u⁺, and may hold u⁻ after it. `margin` is m, and `shared_error` is η. Without
    `zero_levels`, every level is `tol`. A candidate whose fields are not yet roughly right is returned as it is.
    """
    field_error = candidate.estimate or 0.0
    is_worth_checking = field_error <= max(ROUGH_SOLUTION_ERROR, tol)
    if not problem.outputs or not is_worth_checking:
        return OutputCheck(candidate, [])

    # While the fields miss tol, the quadrature need only be more accurate than they are.
    goal = max(tol, field_error)
    zero_levels = zero_levels or ZeroLevels()
    functions = [candidate.function, *comparisons]
    evaluator = ReductionEvaluator(problem, functions, quadrature_accuracy(goal), scales=zero_levels.scales)
    gauge = _Gauge(evaluator, margin, shared_error, field_error, goal)

    estimate = field_error
    values = {}
    absolute_errors = {}
    relative_errors = []
    inaccurate = []
    for name, formula in problem.outputs.items():
        zero_level = zero_levels.lowered.get(name, tol)
        output, errors, size = gauge.measure(name, formula, zero_level / tol)
        values[name] = output.values[_BASE]
        absolute_errors[name] = errors.tolist()
        relative_error = max(size.estimate(tol, zero_level), MIN_RELATIVE_ERROR)
        if size.relative_error > tol:
            inaccurate.append(size)

        objection = None
        if not size.is_finite and relative_error <= goal * (1 + CANCELLATION_TOLERANCE):
            objection = gauge.undefined_verdict(name, output)
        elif field_error <= tol < relative_error:
            objection = _quadrature_objection(output, size, tol, zero_level)
        if objection is not None:
            candidate = replace(candidate, objection=objection)
            continue
        if relative_error <= tol < size.relative_error:
            candidate = replace(candidate, warnings=[*candidate.warnings, size.warning()])
        relative_errors.append((output, relative_error / margin))
        if relative_error > estimate:
            estimate = relative_error
            candidate = replace(candidate, worst=f"the error is largest in the output '{name}'")

    candidate = replace(
        candidate,
        estimate=estimate,
        output_errors=absolute_errors,
        output_values=values if field_error <= tol else {},
        inaccurate_outputs=tuple(inaccurate),
    )
    return OutputCheck(candidate, relative_errors)


@dataclass(frozen=True)
class _Gauge:
    """A _Gauge measures the outputs of one candidate, with their errors."""

    evaluator: ReductionEvaluator
    margin: float
    shared_error: float
    field_error: float
    goal: float
    """Quadrature has to serve this relative error of an output."""

    def measure(
        self, name: str, formula: Expr, zero_fraction: float
    ) -> tuple[MeasuredOutput, Array, OutputSize]:
        """Return an output, its absolute errors with shape (points,), and its size.

        Quadrature works relative to the integrand, so an output in which much cancels is integrated again. Its error
        need not be relative to less than `zero_fraction` of its zero scale.
        """
        evaluator = self.evaluator
        for _ in range(1 + _MAX_QUADRATURE_REPEATS):
            output = measure_output(evaluator, formula)
            errors = _absolute_errors(output, self.margin, self.shared_error)
            size = self._size(name, output, errors)
            allowed = self.goal * max(size.value, zero_fraction * size.magnitude)
            quadrature_error = output.root_mean_square(output.quadrature_errors)
            if not quadrature_error > _MAX_QUADRATURE_SHARE * max(allowed, size.error):
                break
            accuracy = quadrature_accuracy(max(allowed, size.error - quadrature_error) / size.rounding_scale)
            if accuracy > _MAX_QUADRATURE_SHARE * evaluator.accuracy:
                break
            evaluator = ReductionEvaluator(
                evaluator.problem, evaluator.functions, accuracy, scales=evaluator.scales
            )
        if size.is_small:
            size = replace(size, nearby_fraction=nearby_fraction(evaluator, output))
        return output, errors, size

    def _size(self, name: str, output: MeasuredOutput, errors: Array) -> OutputSize:
        return OutputSize(
            name=name,
            value=output.root_mean_square(output.values[_BASE]),
            error=output.root_mean_square(errors),
            magnitude=output.root_mean_square(output.zero_scales),
            rounding_scale=output.root_mean_square(output.magnitudes),
            field_error=self.field_error,
        )

    def undefined_verdict(self, name: str, output: MeasuredOutput) -> causes.Verdict:
        """Return the verdict on an output that is not finite. Rounding is blamed if as little would make it finite."""
        is_finite = np.asarray(np.isfinite(output.values).any(axis=0))
        for leaf in find_nodes([output.formula], "reduction"):
            stations, station_of_point = self.evaluator.distinct_stations(leaf.value, output.points)
            rounding = LIKELY_ROUNDING_LEVEL * self.evaluator.typical_magnitudes(leaf.value, stations)
            for sign in (-1, 1):
                nudge = {leaf: sign * rounding[station_of_point]}
                is_finite |= np.isfinite(
                    output_values(self.evaluator, output.formula, output.points, nudge)[0]
                )
        if is_finite[output.is_checked].all():
            return causes.output_too_small(name)
        return causes.output_undefined(name)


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


def _quadrature_objection(
    output: MeasuredOutput, size: OutputSize, tol: float, zero_level: float
) -> causes.Verdict | None:
    """Return a verdict on an output that more accurate fields would not mend, or None."""
    quadrature_error = output.root_mean_square(output.quadrature_errors)
    largest_value = size.value + size.error - quadrature_error
    relative_error = replace(size, value=largest_value, error=quadrature_error).relative_error
    is_too_large = relative_error > tol and quadrature_error > zero_level * size.magnitude / 2
    if not (is_too_large and quadrature_error > size.error / 2):
        return None
    if quadrature_error < CANCELLATION_TOLERANCE * size.rounding_scale:
        return causes.output_too_small(size.name)
    return causes.output_quadrature_failed(size.name, min(relative_error, 1.0))


def _effects_of_highest_modes(output: MeasuredOutput, elements: Elements) -> Array:
    """Return how much each element's highest modes change the output, to first order; shape (elements,)."""
    effects = np.zeros(len(elements))
    for sensitivity, reduction in output.reductions:
        element_of_point = elements.locator.locate(reduction.points)
        changes = np.nan_to_num(reduction.contributions[_ENRICHED] - reduction.contributions[_TRUNCATED])
        effects += sensitivity * np.abs(np.bincount(element_of_point, changes, minlength=len(elements)))
    return effects


def _local_fraction(output: MeasuredOutput) -> float:
    """Return θ, with each difference averaged over the points where the output is checked."""
    values = output.values
    local_change = np.abs(values[_ENRICHED] - values[_TRUNCATED])[output.is_checked].mean()
    total_change = np.abs(values[_ENRICHED] - values[_BASE])[output.is_checked].mean()
    if not np.isfinite(total_change):
        return 0.0
    return min(local_change / total_change, 1.0) if total_change > 0 else 1.0
