"""The values of one output, with the error of their quadrature and the sizes that errors are relative to.

An output is a function g(R_1, ..., R_n) of reductions R_i. To first order its quadrature error and its
magnitude, which is the size that it would have if nothing in it cancelled, are

    error = Σ |∂g/∂R_i| error(R_i),    magnitude = Σ |∂g/∂R_i| magnitude(R_i).

The derivatives are taken by forward differences.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.numerics.precision import SMALLEST_NORMAL
from rfpinn.numerics.sobol import sobol_points
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.problem.problem import Problem

_QUADRATURE_FRACTION_OF_TOL = 0.02
"""Quadrature may use up this fraction of an output's tolerance, which leaves nearly all of it to the solution."""

_DEFAULT_TOL = 1e-6
"""Quadrature works to this tolerance if the solve was given none."""

_BEST_QUADRATURE_ACCURACY = 1e-13
"""Quadrature is never asked for a smaller relative error than this, which is close to that of rounding."""

_GRID_POINTS_PER_AXIS = {0: 1, 1: 101, 2: 21}
"""An output that depends on 0, 1 or 2 coordinates is reported on a grid with this many points along each."""

_LOG2_SCATTERED_POINTS = 8
"""An output that depends on more coordinates is reported at 2 to this power Sobol points."""

_DIFFERENCE_STEP = 1e-6
"""To differentiate an output, a reduction is perturbed by this fraction of its magnitude."""


def quadrature_accuracy(tol: float | None) -> float:
    """Return the relative accuracy to which reductions are computed in a solve with the tolerance `tol`."""
    return max(_QUADRATURE_FRACTION_OF_TOL * (tol or _DEFAULT_TOL), _BEST_QUADRATURE_ACCURACY)


@dataclass(frozen=True)
class MeasuredOutput:
    """A MeasuredOutput holds the values of an output at the points where it is reported, in the user's units."""

    axes: list[int]
    """The output depends on the coordinates with these indices, none of which is spatial."""
    points: Array
    """The points have shape (points, coordinates)."""
    values: Array
    """The values have shape (functions, points), and are complex if the output is."""
    magnitudes: Array
    """The first function's output would have this size if nothing in it cancelled; shape (points,)."""
    quadrature_errors: Array
    """These absolute errors of the first function's output come from quadrature; shape (points,)."""
    reductions: list[tuple[float, ReductionResult]]
    """Each reduction R has a pair: the mean of |∂g/∂R| over the points, and the result of R."""
    is_checked: Array
    """This mask marks the points that are held to the tolerance; shape (points,). It leaves out the initial
    instant of a curve in time, where a flux can be infinite."""

    def relative_error(self, errors: Array) -> float:
        """Return one relative error for absolute `errors` of shape (points,), or infinity if it is undefined.

        In root mean squares over the checked points, it is the smaller of error / |value| and
        (|value| + error) / magnitude. The second applies to an output that cancels to nothing, and says how
        small that output is known to be.
        """
        error = self._root_mean_square(errors)
        size = self._root_mean_square(self.values[0])
        magnitude = self._root_mean_square(self.magnitudes)
        relative_error = min(error / (size + SMALLEST_NORMAL), (size + error) / (magnitude + SMALLEST_NORMAL))
        return relative_error if np.isfinite(relative_error) else np.inf

    def _root_mean_square(self, values: Array) -> float:
        return np.sqrt(np.mean(np.abs(values[self.is_checked]) ** 2))


def output_points(
    problem: Problem, formula: Expr, valid_until: float | None = None
) -> tuple[list[int], Array]:
    """Return the axes that an output depends on, and the points at which it is reported.

    The points have shape (points, coordinates), and lie at the lower end of every other axis. If `valid_until`
    is given, time ends there.
    """
    region = problem.region
    components = [problem.components[leaf.value[0]] for leaf in find_nodes([formula], "field")]
    axes = [
        axis
        for axis in range(region.shape_dim, region.dim)
        if formula.axes >> axis & 1 or any(component.varies_along(axis) for component in components)
    ]
    upper_ends = region.hi.copy()
    if valid_until is not None:
        upper_ends[-1] = valid_until
    fractions = _points_in_unit_cube(len(axes))
    points = np.tile(region.lo, (len(fractions), 1))
    points[:, axes] = (1 - fractions) * region.lo[axes] + fractions * upper_ends[axes]
    return axes, points


def _points_in_unit_cube(dim: int) -> Array:
    if dim not in _GRID_POINTS_PER_AXIS:
        return sobol_points(_LOG2_SCATTERED_POINTS, dim)
    count = _GRID_POINTS_PER_AXIS[dim]
    return np.indices((count,) * dim).reshape(dim, count**dim).T / max(count - 1, 1)


def output_values(
    evaluator: ReductionEvaluator,
    formula: Expr,
    points: Array,
    perturbations: dict[Expr, Array] | None = None,
) -> Array:
    """Return the values of a real or complex formula; shape (functions, points).

    With `perturbations`, which are added to the reductions that they name, only the first function is evaluated.
    """
    function_count = 1 if perturbations else None
    parts = [
        evaluator.values(part, points, None, function_count, perturbations)
        for part in real_components(formula)
    ]
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def measure_output(evaluator: ReductionEvaluator, formula: Expr) -> MeasuredOutput:
    """Evaluate an output at the points where it is reported, with its magnitude and its quadrature error."""
    axes, points = output_points(evaluator.problem, formula)
    values = output_values(evaluator, formula, points)
    magnitudes = np.zeros(len(points))
    quadrature_errors = np.zeros(len(points))
    reductions = []
    for leaf in find_nodes([formula], "reduction"):
        stations, station_of_point = evaluator.distinct_stations(leaf.value, points)
        result = evaluator.reduce(leaf.value, stations)
        typical_magnitudes = evaluator.typical_magnitudes(leaf.value, stations)
        sizes = np.fmax(typical_magnitudes, np.abs(result.values[0]))[station_of_point]

        steps = _DIFFERENCE_STEP * sizes
        perturbed = output_values(evaluator, formula, points, {leaf: steps})[0]
        derivatives = np.nan_to_num(np.abs(perturbed - values[0])) / np.where(sizes > 0, steps, 1)

        magnitudes += derivatives * sizes
        quadrature_errors += derivatives * result.errors[station_of_point]
        reductions.append((float(derivatives.mean()), result))

    region = evaluator.region
    is_curve_in_time = region.time_span is not None and region.space_dim in axes
    is_initial_instant = is_curve_in_time & (points[:, -1] == region.lo[-1])
    return MeasuredOutput(
        axes=axes,
        points=points,
        values=values,
        magnitudes=magnitudes,
        quadrature_errors=quadrature_errors,
        reductions=reductions,
        is_checked=~is_initial_instant,
    )
