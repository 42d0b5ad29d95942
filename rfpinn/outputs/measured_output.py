"""The values of one output, with the error of their quadrature and the sizes that errors are relative to.

An output is a function g(R_1, ..., R_n) of reductions R_i. To first order its quadrature error and its
magnitude, which is the size that it would have if nothing in it cancelled, are

    error = Σ |∂g/∂R_i| error(R_i),    magnitude = Σ |∂g/∂R_i| magnitude(R_i).

A logarithm or a quotient of a small R_i has a huge derivative, and so a huge magnitude, but it is not small itself.
Whether an output is near zero is therefore judged by its *zero scale*. With S_i = ±magnitude(R_i), signed as R_i is,

    zero scale = min(magnitude, Σ_i |g(S_1, ..., 2 S_i, ..., S_n) - g(S_1, ..., S_n)|).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import partials
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import Expr, find_nodes, substitute
from rfpinn.numerics.precision import SUMMATION_ROUNDING
from rfpinn.numerics.sobol import sobol_points
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.problem.problem import Problem
from rfpinn.problem.reductions import VALUE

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


def quadrature_accuracy(tol: float | None) -> float:
    """Return the relative accuracy to which reductions are computed in a solve with the tolerance `tol`."""
    return max(_QUADRATURE_FRACTION_OF_TOL * (tol or _DEFAULT_TOL), _BEST_QUADRATURE_ACCURACY)


@dataclass(frozen=True)
class MeasuredOutput:
    """A MeasuredOutput holds the values of an output at the points where it is reported, in the user's units."""

    formula: Expr
    """This is the output's formula, with anything nonlinear moved out of its point values."""
    axes: list[int]
    """The output depends on the coordinates with these indices, none of which is spatial."""
    points: Array
    """The points have shape (points, coordinates)."""
    values: Array
    """The values have shape (functions, points), and are complex if the output is."""
    magnitudes: Array
    """The first function's output would have this size if nothing in it cancelled; shape (points,)."""
    zero_scales: Array
    """The output is near zero if it is far below these; shape (points,)."""
    quadrature_errors: Array
    """These absolute errors of the first function's output come from quadrature; shape (points,)."""
    reductions: list[tuple[float, ReductionResult]]
    """Each reduction R has a pair: the mean of |∂g/∂R| over the points, and the result of R."""
    is_checked: Array
    """This mask marks the points that are held to the tolerance; shape (points,). It leaves out the initial
    instant of a curve in time, where a flux can be infinite."""

    def root_mean_square(self, values: Array) -> float:
        """Return the root mean square, over the checked points, of values with shape (points,)."""
        sizes = np.abs(values[self.is_checked])
        largest = sizes.max()  # Dividing by this keeps the squares of tiny values from underflowing.
        return float(largest * np.sqrt(np.mean((sizes / largest) ** 2)) if 0 < largest < np.inf else largest)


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
    formula = _with_linear_point_values(formula)
    reduced = {}
    errors = {}
    sizes = {}
    results = {}
    for leaf in find_nodes([formula], "reduction"):
        stations, station_of_point = evaluator.distinct_stations(leaf.value, points)
        results[leaf] = evaluator.reduce(leaf.value, stations)
        reduced[leaf] = results[leaf].values[0, station_of_point]
        errors[leaf] = results[leaf].errors[station_of_point]
        typical_magnitudes = evaluator.typical_magnitudes(leaf.value, stations)[station_of_point]
        sizes[leaf] = np.fmax(typical_magnitudes, np.abs(reduced[leaf]))

    # The derivatives are taken a rounding error away, since that of R² would vanish where R is exactly zero.
    nudges = {leaf: np.copysign(SUMMATION_ROUNDING * sizes[leaf], reduced[leaf]) for leaf in sizes}
    derivatives = {leaf: evaluator.sensitivities(formula, leaf, points, nudges) for leaf in sizes}
    magnitudes = sum((derivatives[leaf] * sizes[leaf] for leaf in sizes), np.zeros(len(points)))
    quadrature_errors = sum((derivatives[leaf] * errors[leaf] for leaf in sizes), np.zeros(len(points)))
    zero_scales = np.fmin(magnitudes, _uncancelled_changes(evaluator, formula, points, reduced, sizes))

    region = evaluator.region
    is_curve_in_time = region.time_span is not None and region.space_dim in axes
    is_initial_instant = is_curve_in_time & (points[:, -1] == region.lo[-1])
    return MeasuredOutput(
        formula=formula,
        axes=axes,
        points=points,
        values=values,
        magnitudes=magnitudes,
        zero_scales=zero_scales,
        quadrature_errors=quadrature_errors,
        reductions=[(float(derivatives[leaf].mean()), result) for leaf, result in results.items()],
        is_checked=~is_initial_instant,
    )


def _uncancelled_changes(
    evaluator: ReductionEvaluator,
    formula: Expr,
    points: Array,
    reduced: dict[Expr, Array],
    sizes: dict[Expr, Array],
) -> Array:
    """Return the sum in the zero scale, from the reductions' values and magnitudes. All have shape (points,)."""
    signed_sizes = {leaf: np.copysign(sizes[leaf], reduced[leaf]) for leaf in sizes}
    shifts = {leaf: signed_sizes[leaf] - reduced[leaf] for leaf in sizes}
    uncancelled = output_values(evaluator, formula, points, shifts)[0]
    changes = np.zeros(len(points))
    for leaf, size in signed_sizes.items():
        doubled = output_values(evaluator, formula, points, shifts | {leaf: shifts[leaf] + size})[0]
        changes += np.abs(doubled - uncancelled)
    return changes


def _with_linear_point_values(formula: Expr) -> Expr:
    """Rewrite each value(f(u, x) at P) that is nonlinear in the fields as f(value(u at P), value(x at P)).

    The chain rule then sees how strongly a function such as the logarithm amplifies the rounding of a small u.
    """
    rewritten = {}
    for leaf in find_nodes([formula], "reduction"):
        integrand = leaf.value.integrand
        if leaf.value.kind == VALUE and any(slope.has_state for slope in partials(integrand).values()):
            parts = [
                part
                for op in ("field", "coord", "normal", "reduction")
                for part in find_nodes([integrand], op)
            ]
            rewritten[leaf] = substitute(integrand, {part: leaf.value.node_for(part) for part in parts})
    return substitute(formula, rewritten)


def nearby_fraction(evaluator: ReductionEvaluator, output: MeasuredOutput) -> float:
    """Return the least ratio, among the output's reductions, of the integrand's size near the place to that overall."""
    fractions = [1.0]
    for leaf in find_nodes([output.formula], "reduction"):
        stations, _ = evaluator.distinct_stations(leaf.value, output.points)
        place_points = evaluator.reduce(leaf.value, stations).points
        fractions.append(evaluator.magnitudes.nearby_fraction(leaf.value.integrand, place_points, stations))
    return min(fractions)
