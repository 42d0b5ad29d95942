"""This module checks a solution that meets `tol` for conditions that contradict the rest of the problem.

An overdetermined problem has no solution, but a method may still converge: least squares settles on a compromise,
and a Lagrange multiplier changes an equation until its constraint holds. Both leave a residual that does not vanish.
Residuals are judged by their median over the points, so a misfit at a corner or a singularity does not count.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CollocationRows, linearise_operator, residual_of
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.physics.validation_residuals import ValidationResiduals
from rfpinn.problem.conditions import Condition
from rfpinn.problem.places import is_on_place
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes

_MISFIT_IN_TOLS = 1e3
"""A condition fails only if its relative misfit exceeds this many times `tol`. A condition on a derivative is met
far less accurately than the field itself."""
_ALWAYS_ALLOWED_MISFIT = 1e-4
"""A relative misfit below this passes, however small `tol` is."""
_NEVER_ALLOWED_MISFIT = 0.1
"""A relative misfit above this fails, however large `tol` is."""
_MULTIPLIER_IN_TOLS = 3.0
"""A Lagrange multiplier counts as zero up to this many times `tol`, relative to its size. It also absorbs the errors
of quadrature, which can be about `tol`."""


def unmet_condition(
    physics: Physics,
    validation: ValidationResiduals,
    solution: DiscreteFunction,
    tol: float,
    growth: float,
    counts_layers: bool,
) -> causes.Verdict | None:
    """Return a verdict if some condition fails on most of its place, and otherwise None.

    Args:
        physics: This is the compiled problem.
        validation: The residuals are measured at these validation points.
        solution: Its estimated error is below `tol`.
        tol: This is the tolerance of the solve.
        growth: The fields are this many times as large as their data suggested.
        counts_layers: The error estimate allows for unresolved boundary layers if this is set. A boundary value may
            then be missed wherever diffusion can form a thin layer to meet it.
    """
    structure = physics.structure
    relative_misfit = float(np.clip(_MISFIT_IN_TOLS * tol, _ALWAYS_ALLOWED_MISFIT, _NEVER_ALLOWED_MISFIT))
    allowed_misfit = relative_misfit * max(growth, 1.0)
    interior_points = validation.rows[0].nodes.points

    # Rows of observations may follow those of the conditions, and are left out.
    conditions = zip(
        physics.problem.conditions, validation.rows[1:], validation.residual_scales[1:], strict=False
    )
    for condition, rows, residual_scales in conditions:
        if structure.uses_normal_on_slit and structure.is_on_slit(condition):
            continue  # Points on a slit belong to neither of its sides.
        if _has_source_at_end(physics, condition):
            continue  # The solution jumps at the source, and the condition holds on the far side of that.
        misfits = _median_residuals(rows, solution)
        if not (misfits > allowed_misfit * residual_scales).any():
            continue
        if not (misfits > relative_misfit * _measured_scales(rows, solution, interior_points)).any():
            continue
        if counts_layers and not structure.is_initial(condition) and _has_diffusion(physics, solution, rows):
            continue
        return causes.contradiction(condition.text)

    if _has_contradictory_initial_condition(physics, validation, solution, allowed_misfit):
        return causes.EXTRA_INITIAL_CONDITION
    return None


def unmet_constraint(
    problem: Problem, solution: DiscreteFunction, points: Array, scales: Scales, tol: float
) -> causes.Verdict | None:
    """Return a verdict if an integral constraint holds only because its multiplier has changed an equation.

    The multiplier is a source term, which comes out as zero if the constraint agrees with the rest of the problem.
    """
    for multiplier, (constraint, _) in problem.multipliers.items():
        key = (multiplier, ())
        values = solution.derivatives(points, [key])[key]
        if np.median(np.abs(values)) > _MULTIPLIER_IN_TOLS * tol * scales.initial_sizes[multiplier]:
            return causes.contradiction(problem.equation_texts[constraint])
    return None


def _has_source_at_end(physics: Physics, condition: Condition) -> bool:
    """Return whether the condition holds at an end of a one-dimensional domain at which a point source lies."""
    region = physics.region
    if region.shape_dim != 1 or not physics.problem.point_sources:
        return False
    points = np.tile((region.lo + region.hi) / 2, (len(physics.problem.point_sources), 1))
    points[:, :1] = [source.point for source in physics.problem.point_sources]
    is_at_end = region.on_any_surface(points)
    return bool(is_on_place(region, condition.place, points[is_at_end]).any())


def _median_residuals(rows: CollocationRows, solution: DiscreteFunction) -> Array:
    return np.median(np.abs(residual_of(rows, solution)), axis=1)


def _measured_scales(rows: CollocationRows, solution: DiscreteFunction, interior_points: Array) -> Array:
    """Return how far each formula would move if its derivatives varied as in the interior; shape (formulas,).

    That is Σ median|∂F/∂(D^α u)| · MAD(D^α u), summed over the derivatives in the formula F, where MAD is the median
    absolute deviation. For a fast oscillation it is far more than the residual scale that the data suggested.
    """
    partials = linearise_operator(rows.operator, solution, rows.nodes.points, rows.nodes.normals)
    in_interior = solution.derivatives(interior_points, rows.operator.keys)
    scales = np.zeros(len(partials.values))
    for (row, field), by_derivative in partials.fields.items():
        for derivative, partial in by_derivative.items():
            values = in_interior[field, derivative]
            deviation = np.median(np.abs(values - np.median(values)))
            scales[row] += np.median(np.abs(partial)) * deviation
    return scales


def _has_diffusion(physics: Physics, solution: DiscreteFunction, rows: CollocationRows) -> bool:
    """Return whether no coefficient of a second or higher derivative in the equations vanishes at the rows' points."""
    partials = linearise_operator(physics.equations, solution, rows.nodes.points)
    return all(
        np.all(partial)
        for by_derivative in partials.fields.values()
        for derivative, partial in by_derivative.items()
        if len(derivative) > 1
    )


def _has_contradictory_initial_condition(
    physics: Physics, validation: ValidationResiduals, solution: DiscreteFunction, allowed_misfit: float
) -> bool:
    """Return whether there are more initial conditions than needed, and the equations fail at the first instant."""
    needed, given = physics.structure.initial_condition_counts
    if not physics.structure.is_initial_value_problem or given <= needed:
        return False
    equation_rows = validation.rows[0]
    initial_points = equation_rows.nodes.points.copy()
    initial_points[:, -1] = physics.region.lo[-1]
    misfits = _median_residuals(replace(equation_rows, nodes=Nodes.scattered(initial_points)), solution)
    return bool((misfits > allowed_misfit * validation.residual_scales[0]).any())
