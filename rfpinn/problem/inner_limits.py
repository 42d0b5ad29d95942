"""This module gives piecewise formulas their limits from inside, where a switch lies exactly on the boundary.

A table's slope has two values at a row, and so has `where(x < 1, 1, 5)` at x = 1. If the domain ends there, only the
value inside belongs to the problem. So a condition or an output takes the limit from inside of

- the derivative of a piecewise formula, such as a table or `abs`;
- a coefficient of the equations, which describes the material;
- a coefficient of a field's derivative, and in an output of a field too, unless it is zero on one side of its switch.

A periodic condition matches the limits on its two sides.
Anything else is data on the boundary, and has the value that is written. A formula may thereby tell the sides apart,
as the film coefficient does in `dn(u) + where(y < 1, 5, 25)*u = 0 on boundary`.

A *step* is a node that can jump: a `where`, a `floor`, a step table or the derivative of a table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import expand_fluxes, smooth_derivative
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import (
    ZERO,
    Expr,
    NumericFunction,
    apply,
    apply_function,
    coord,
    find_nodes,
    node,
    substitute,
    topological_order,
)
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.breakpoints import switching_functions
from rfpinn.problem.conditions import Condition, residuals_of
from rfpinn.problem.places import BOUNDARY, Clause
from rfpinn.problem.reductions import EXTREMES, Reduction
from rfpinn.problem.smoothness import Smoothness
from rfpinn.tables.interpolation import TableFunction

_PROBE_POINTS = 512
"""A switch is tested for lying on a place at this many random points of each clause."""

_INWARD_STEP = 4
"""A point moves this many rounding tolerances from the end of a range. That is too few to make a breakpoint."""

_JUMP_TOLERANCE = 1e-6
"""A step jumps on the boundary if moving inside changes it by more than this fraction of its largest value."""


def _moved_inside(points: Array, axes: int, region: Region) -> Array:
    """Return the points, with those on the boundary moved just inside along the axes of a bit mask."""
    margins = _INWARD_STEP * region.boundary_tolerance
    moves = [bool(axes >> axis & 1) for axis in range(region.dim)]
    moved = np.where(moves, np.clip(points, region.lo + margins, region.hi - margins), points)
    if _follows_normals(axes, region):
        dim = region.shape_dim
        moved[:, :dim] -= region.probe_step * np.nan_to_num(region.normals(points)[:, :dim])
    return moved


def _spatial_axes(region: Region) -> int:
    return (1 << region.shape_dim) - 1


def _follows_normals(axes: int, region: Region) -> bool:
    return not region.is_box and bool(axes & _spatial_axes(region))


@dataclass(frozen=True)
class InnerValue(NumericFunction):
    """An InnerValue is a formula of the coordinates that is evaluated just inside at points of the boundary."""

    formula: Expr
    axes: tuple[int, ...]
    """The arguments are the coordinates along these axes."""
    moved_axes: int
    """The points move along the axes of this bit mask."""
    region: Region
    own_switches: tuple[Expr, ...]
    """The step that takes the formula as an argument has these switches, which meshes still follow."""
    name = "from_inside"

    def _points(self, coordinates: Sequence[Any]) -> Array:
        """Return points of shape (points, dim) from coordinates that all have one shape."""
        points = np.tile(self.region.lo, (np.size(coordinates[0]), 1))
        points[:, self.axes] = np.stack(coordinates, axis=-1).reshape(-1, len(self.axes))
        return points

    def __call__(self, *args: Any) -> Any:
        coordinates = np.broadcast_arrays(*args)
        points = _moved_inside(self._points(coordinates), self.moved_axes, self.region)
        return evaluate(self.formula, points).reshape(coordinates[0].shape)

    def derivative(self, index: int) -> InnerValue | None:
        slope = smooth_derivative(self.formula, self.axes[index])
        return None if slope is ZERO else replace(self, formula=slope, own_switches=())

    def switches(self, *args: Expr) -> list[Expr]:
        arguments = dict(zip(map(coord, self.axes), args, strict=True))
        return [substitute(switch, arguments) for switch in self.own_switches]

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        ends = np.broadcast_arrays(*(low for low, _ in args), *(high for _, high in args))
        lo = self._points(ends[: len(args)])
        hi = self._points(ends[len(args) :])
        if _follows_normals(self.moved_axes, self.region):
            reach = self.region.probe_step.max() + _INWARD_STEP * self.region.boundary_tolerance
            lo, hi = lo - reach, hi + reach
        else:
            lo, hi = (_moved_inside(corner, self.moved_axes, self.region) for corner in (lo, hi))
        return FormulaBounds(self.formula).enclose(lo, hi)


class InnerLimits:
    """InnerLimits rewrites the conditions and the outputs of one problem. Most formulas it returns as they are."""

    def __init__(
        self, equations: Sequence[Expr], conditions: Sequence[Condition], smoothness: Smoothness
    ) -> None:
        self._equations = equations
        self._conditions = conditions
        self._smoothness = smoothness
        self._region = smoothness.region

    def in_condition(self, condition: Condition) -> Condition:
        """Return the condition with its limits. Time has an end only for a condition at one instant."""
        if condition.residual is None:
            return condition
        axes = _spatial_axes(self._region)
        if any(self._region.space_dim in clause.fixed for clause in condition.place):
            axes |= 1 << self._region.space_dim
        return replace(condition, residual=self._rewritten(condition.residual, condition.place, axes))

    def in_integral(self, reduction: Reduction) -> Reduction:
        """Return a reduction that stands in an equation or a condition, with its limits in space."""
        if reduction.is_volume_integral(self._region):
            return reduction
        integrand = self._rewritten(reduction.integrand, reduction.place, _spatial_axes(self._region))
        return replace(reduction, integrand=integrand)

    def in_output(self, formula: Expr, place: Sequence[Clause] = (), is_volume: bool = False) -> Expr:
        """Return a real formula with its limits on the place, or anywhere, and with those under its reductions."""
        region = self._region
        reductions = {}
        for leaf in find_nodes([formula], "reduction"):
            reduction: Reduction = leaf.value
            integrand = self.in_output(
                reduction.integrand,
                () if reduction.kind in EXTREMES else reduction.place,
                reduction.is_volume_integral(region),
            )
            if integrand is not reduction.integrand:
                reductions[leaf] = reduction.node_for(integrand)
        anywhere = [Clause(), Clause(surfaces=(BOUNDARY,))] if region.shape_dim else [Clause()]
        axes = (1 << region.dim) - 1 - (_spatial_axes(region) if is_volume else 0)
        return substitute(self._rewritten(formula, place or anywhere, axes, is_output=True), reductions)

    def on_seam(self, quantity: Expr, condition: Condition) -> Expr:
        """Return a quantity that a periodic condition matches, with the limits of all its steps on the two sides."""
        assert condition.periodic_axis is not None
        quantity = expand_fluxes(quantity)
        return _with_limits(quantity, self._limits(quantity, condition.place, 1 << condition.periodic_axis))

    def _rewritten(self, formula: Expr, place: Sequence[Clause], axes: int, is_output: bool = False) -> Expr:
        """Return the formula with the limits of its slopes and coefficients, along the axes of a bit mask."""
        limits = self._limits(formula, place, axes, is_output)
        if not limits:
            return formula
        needed = self._steps_of_derivatives(formula) | self._steps_of_material
        needed |= _steps_of_coefficients([formula], _has_derivative, skips_selectors=True)
        if is_output:
            of_fields = _steps_of_coefficients([formula], _has_field, skips_selectors=True)
            needed |= of_fields - set(_steps(residuals_of(self._conditions)))
        return _with_limits(formula, {step: limit for step, limit in limits.items() if step in needed})

    def _limits(
        self, formula: Expr, place: Sequence[Clause], axes: int, at_ends: bool = False
    ) -> dict[Expr, Expr]:
        """Map each step of the formula that jumps on the place to its limit from inside, with inner steps first."""
        steps = [step for step in _steps([formula]) if step.axes & axes]
        if not steps:
            return {}
        points = self._probe_points(place, at_ends)
        inner_points = _moved_inside(points, axes, self._region)

        def jumps(data: Expr) -> bool:
            if data.has_state or find_nodes([data], "normal"):
                return False
            on_place, inside = (evaluate(data, where).astype(float) for where in (points, inner_points))
            size = np.abs(inside[np.isfinite(inside)]).max(initial=0)
            return not np.allclose(on_place, inside, rtol=0, atol=_JUMP_TOLERANCE * size, equal_nan=True)

        limits = {step: self._limit(step, axes, jumps) for step in steps}
        return {step: limit for step, limit in limits.items() if limit is not step}

    def _probe_points(self, place: Sequence[Clause], at_ends: bool) -> Array:
        """Return points of the place; with `at_ends`, also at both ends of time and of the varied parameters."""
        region = self._region
        rng = np.random.default_rng(0)
        points = np.vstack([clause.sample(region, _PROBE_POINTS, "sobol", rng).points for clause in place])
        if not at_ends or region.dim == region.shape_dim:
            return points
        is_spatial = np.arange(region.dim) < region.shape_dim
        return np.vstack([points, *(np.where(is_spatial, points, end) for end in (region.lo, region.hi))])

    def _limit(self, step: Expr, axes: int, jumps: Callable[[Expr], bool]) -> Expr:
        """Return the step with an `InnerValue` for each argument that takes it across a switch on the boundary."""
        region = self._region

        def inner_value(argument: Expr, switching: Expr) -> Expr:
            if argument.has_state or not argument.axes & axes or find_nodes([argument], "normal"):
                return argument
            used = argument.axes
            if _follows_normals(used & axes, region):
                used |= _spatial_axes(region)
            switches = [
                switch
                for switch in switching_functions([switching])
                if not switch.has_state and not switch.axes & ~used
            ]
            own_axes = tuple(axis for axis in range(region.dim) if used >> axis & 1)
            function = InnerValue(argument, own_axes, used & axes, region, tuple(switches))
            return apply_function(function, *map(coord, own_axes))

        if step.op == "where":
            predicate, *branches = step.args
            comparisons = {
                test: apply(test.op, inner_value(test.args[0] - test.args[1], test), ZERO)
                for test in topological_order([predicate], lambda test: test.op in ("and", "or"))
                if test.op in ("lt", "le") and jumps(test)
            }
            return apply("where", substitute(predicate, comparisons), *branches)
        # A table that also takes a field cannot be evaluated here, but its switches can.
        probes = (
            [apply("lt", switch, ZERO) for switch in switching_functions([step])]
            if step.has_state
            else [step]
        )
        if not any(map(jumps, probes)):
            return step
        return node(step.op, tuple(inner_value(argument, step) for argument in step.args), step.value)

    def _steps_of_derivatives(self, formula: Expr) -> set[Expr]:
        """Return the formula's steps that belong to a derivative along a coordinate on which they switch."""
        parts = set(topological_order([formula]))
        steps = {part for part in parts if isinstance(part.value, TableFunction) and any(part.value.orders)}
        for derivative, axis in self._smoothness.piecewise_derivatives:
            for part in parts.intersection(real_components(expand_fluxes(derivative))):
                steps.update(step for step in _steps([part]) if _switching_axes(step) >> axis & 1)
        return steps

    @cached_property
    def _steps_of_material(self) -> set[Expr]:
        """These steps stand in the coefficients of the equations, or choose between formulas of the fields there."""
        equations = [expand_fluxes(equation) for equation in self._equations]
        choices = {step for step in _steps(equations) if step.has_field}
        return choices | _steps_of_coefficients(equations, _has_field, skips_selectors=False)


def _with_limits(formula: Expr, limits: Mapping[Expr, Expr]) -> Expr:
    """Return the formula with each step replaced by its limit. The inner steps are listed first."""
    replacements: dict[Expr, Expr] = {}
    for step, limit in limits.items():
        replacements[step] = substitute(limit, replacements)
    return substitute(formula, replacements)


def _steps(formulas: Iterable[Expr]) -> list[Expr]:
    """Return the steps in the formulas, inner ones first."""
    return [
        part
        for part in topological_order(formulas)
        if part.op in ("where", "floor")
        or (isinstance(part.value, TableFunction) and (part.value.jumps or any(part.value.orders)))
    ]


def _switching_axes(step: Expr) -> int:
    return step.args[0].axes if step.op == "where" else step.axes


def _has_field(formula: Expr) -> bool:
    return formula.has_field


def _has_derivative(formula: Expr) -> bool:
    return any(leaf.value[1] for leaf in find_nodes([formula], "field"))


def _steps_of_coefficients(
    formulas: Iterable[Expr], is_multiplied: Callable[[Expr], bool], skips_selectors: bool
) -> set[Expr]:
    """Return the steps in the known data that multiply or divide a formula for which `is_multiplied` holds.

    A factor that holds a field, as k(x, u) does, is a coefficient only of a derivative.
    """
    coefficients = [
        factor
        for part in topological_order(formulas, _has_field)
        if part.op in ("mul", "div") and part.has_field
        for factor, other in (part.args, part.args[::-1])
        if _steps([factor]) and (_has_derivative(other) if factor.has_field else is_multiplied(other))
    ]
    return set(_steps(factor for factor in coefficients if not (skips_selectors and _is_selector(factor))))


def _is_selector(factor: Expr) -> bool:
    """Return whether a factor is zero on one side of a `where`, and so selects the sides on which its term acts."""
    for choice in find_nodes([factor], "where"):
        for branch in choice.args[1:]:
            with suppress(InputError):  # The factor may divide by the branch.
                if substitute(factor, {choice: branch}) is ZERO:
                    return True
    return False
