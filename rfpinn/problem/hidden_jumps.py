"""This module shows the jumps and kinks that a formula has without holding a `where`, a `floor` or an `abs`.

The calculus sees a jump only in a node that has the flag `has_jump`. Three kinds of formula lack that flag:

- The derivative of a table jumps at the rows, or where the rows end. It is replaced by a copy that has the flag.
- Some compositions are piecewise formulas in disguise, such as sqrt(x²) = |x|. They are written out.
- Any other operation can jump where it is singular, as atan(1/x) does at x = 0 and atan2 on its branch cut.
  If the data do jump there, the operation is multiplied by a `JumpMark`.
"""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes, smooth_derivative
from rfpinn.formula.expression import (
    ONE,
    ZERO,
    Expr,
    NumericFunction,
    apply,
    apply_function,
    const,
    coord,
    find_nodes,
    substitute,
    topological_order,
)
from rfpinn.formula.functions import pointwise
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.breakpoints import aligned_axis, distinct_breakpoints, sign_changes
from rfpinn.problem.continuity import crossings, is_interior_along, jump_and_drift, values_beside
from rfpinn.tables.interpolation import KnotSwitch, TableFunction

_LIMIT_STEPS = (1e-6, 1e-5)
"""The limits at a singular point are taken at these fractions of the range from it. Any nearer, a formula such as
sqrt(1 - cos(x)) would be lost in rounding."""

_MAX_DRIFT = 0.1
"""A formula has a jump, and not a pole or a slope, if it moves by less than this fraction of it between those steps."""

_MIN_RELATIVE_JUMP = 1e-5
"""Limits that differ by less than this fraction of their size may differ by the rounding near the singular point."""

_ZERO_TOLERANCE = 1e-12
"""A formula vanishes at one of its extremes if it is below this fraction of its largest value there."""

_MAX_CURVED_ROWS = 16
"""A table of an argument such as sqrt(x² + y²) gets a curved interface at each row, if it has at most this many."""

_POINTS_PER_PLANE = 64
"""The limits are compared at this many random points of each plane on which an operation is singular."""


class JumpMark(NumericFunction):
    """A JumpMark equals one, and says that the formula it multiplies jumps where its argument changes sign."""

    name = "jump_mark"
    jumps = True

    def __call__(self, *args: Any) -> Any:
        return np.ones(np.shape(args[0]))

    def switches(self, *args: Expr) -> list[Expr]:
        return list(args)

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        return 1.0, 1.0


_SEAM_MARK = JumpMark()


@dataclass(frozen=True)
class OriginalForm(NumericFunction):
    """An OriginalForm equals zero, and keeps a derivative of written-out kinks distinct from any other formula.

    Each distinct integral in an equation is a component of a stored solution. So an integrand must neither vanish nor
    come to equal another because its kinks were written out, as ∂_x (|x| / x) would.
    """

    formula: Expr
    """This is the derivative as it is without writing out."""
    axes: tuple[int, ...]
    """The arguments are the coordinates along these axes."""
    name = "zero"

    def __call__(self, *args: Any) -> Any:
        return np.zeros(np.broadcast(*args).shape)

    def derivative(self, index: int) -> OriginalForm | None:
        slope = smooth_derivative(self.formula, self.axes[index])
        return None if slope is ZERO else replace(self, formula=slope)

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        return 0.0, 0.0


def original_form(data: Expr, axis: int) -> Expr:
    """Return the `OriginalForm` of the derivative of known data along the axis."""
    slope = smooth_derivative(expand_fluxes(data), axis)
    axes = tuple(other for other in range(data.axes.bit_length()) if data.axes >> other & 1)
    return ZERO if slope is ZERO else apply_function(OriginalForm(slope, axes), *map(coord, axes))


def seam_mark(region: Region) -> Expr:
    """Return the `JumpMark` for the seam of a periodic time span."""
    return apply_function(_SEAM_MARK, coord(region.space_dim) - float(region.lo[-1]))


def mark_seam_in_time(formula: Expr, region: Region) -> Expr:
    """Return the formula with a `JumpMark` for the seam of a periodic time span on each table and kink in time.

    Such data describe one period and repeat, so they jump at the seam if their two ends differ, as a sawtooth does.
    """
    time_axis = region.space_dim
    mark = seam_mark(region)

    def varies(part: Expr) -> bool:
        return bool(part.axes >> time_axis & 1) and part.op not in ("lt", "le", "flux")

    marked = {
        part: part * mark
        for part in topological_order([formula], varies)
        if varies(part)
        and not part.has_state
        and (part.op in ("abs", "min", "max") or isinstance(part.value, TableFunction))
    }
    return substitute(formula, marked) if marked else formula


def flag_table_jumps(formula: Expr, region: Region, periodic_axes: Container[int]) -> Expr:
    """Return the formula with the flag `jumps` on each derivative of a table that jumps within the region."""
    flagged = {}
    for call in find_nodes([formula], "given"):
        table = call.value
        if isinstance(table, TableFunction) and any(table.orders) and not table.jumps:
            reached = [_jumps_in_reach(call, index, region, periodic_axes) for index in range(len(call.args))]
            if any(positions is None or len(positions) for positions in reached):
                curved_rows = tuple(map(_curved_rows, call.args, reached))
                flagged[call] = apply_function(
                    replace(table, jumps=True, curved_rows=curved_rows), *call.args
                )
    return substitute(formula, flagged) if flagged else formula


def _jumps_in_reach(call: Expr, index: int, region: Region, periodic_axes: Container[int]) -> Array | None:
    """Return those `jump_positions` of a table's derivative that one of its arguments passes within the region.

    The result is None if the derivative jumps off any grid, as that of a scattered table does.
    An argument that depends on the solution is taken to stay within the rows. The solve warns if it does not.
    """
    table: TableFunction = call.value
    argument = call.args[index]
    positions = table.jump_positions(index)
    if positions is None:
        return None
    if argument.has_state or find_nodes([argument], "normal"):
        column = table.points[:, index]
        return positions[(column.min() < positions) & (positions < column.max())]

    (low,), (high,) = FormulaBounds(argument).enclose(region.lo[None], region.hi[None])
    margin = 0.0 if np.isinf(high - low) else _ZERO_TOLERANCE * max(-low, high)
    if aligned_axis(argument) in periodic_axes:  # A row at the end of the range lies on the seam.
        margin = -margin
    positions = positions[(low + margin < positions) & (positions < high - margin)]
    # The bounds hold for the whole box, of which the region may be a part.
    if _curved_rows(argument, positions):
        positions = positions[[_crosses_region(argument - position, region) for position in positions]]
    return positions


def _curved_rows(argument: Expr, positions: Array | None) -> tuple[float, ...]:
    """Return the positions if each can be a surface in the argument's several coordinates, and otherwise none."""
    if (
        positions is None
        or argument.has_state
        or argument.axes.bit_count() < 2
        or len(positions) > _MAX_CURVED_ROWS
    ):
        return ()
    return tuple(positions.tolist())


def _crosses_region(switch: Expr, region: Region) -> bool:
    by_axis = (crossings(switch, axis, region) for axis in range(region.dim) if switch.axes >> axis & 1)
    return any(points is None or len(points) for points in by_axis)


def unflag_unlocated_kinks(formula: Expr) -> Expr:
    """Return the formula without the flag `jumps` on the slopes of tables of the fields or of scattered points.

    No mesh can follow the kinks of those tables, since they move with the solution or lie on no grid.
    """
    unflagged = {
        call: apply_function(replace(call.value, jumps=False, curved_rows=()), *call.args)
        for call in find_nodes([formula], "given")
        if isinstance(call.value, TableFunction)
        and any(call.value.orders)
        and (call.has_state or not call.value.knots)
    }
    return substitute(formula, unflagged)


def write_out_kinks(formula: Expr, axis: int) -> Expr:
    """Return an equal formula, in which the data that vary along the axis show their kinks and jumps."""
    rewritten: dict[Expr, Expr] = {}
    for part in topological_order([formula], lambda part: bool(part.axes >> axis & 1)):
        if part.args and not part.has_state and not part.is_complex and part.axes >> axis & 1:
            written_out = _written_out(part)
            if written_out is not None:
                rewritten[part] = substitute(written_out, rewritten)
    return substitute(formula, rewritten) if rewritten else formula


def _written_out(part: Expr) -> Expr | None:
    """Return the part as a formula with `abs`, `sign` or `mod`, or None if it is no such formula in disguise."""
    inner = part.args[0]
    if part.op == "sqrt" or (part.op == "pow" and part.args[1].op == "const"):
        exponent = 0.5 if part.op == "sqrt" else part.args[1].value
        is_square = inner.op == "pow" and inner.args[1] is const(2)
        is_square |= inner.op == "mul" and inner.args[0] is inner.args[1]
        if is_square and not exponent.is_integer():
            return apply("abs", inner.args[0]) ** (2 * exponent)
    elif part.op == "div":
        for modulus, value in (part.args, part.args[::-1]):
            if modulus.op == "abs" and modulus.args[0] is value:
                return pointwise("sign", value)
    elif part.op in ("acos", "asin") and inner.op in ("cos", "sin"):
        # The other three cases follow from sin(p) = cos(p - π/2) and asin(y) = π/2 - acos(y).
        wave = _triangle_wave(inner.args[0] if inner.op == "cos" else inner.args[0] - math.pi / 2)
        return wave if part.op == "acos" else const(math.pi / 2) - wave
    return None


def _triangle_wave(phase: Expr) -> Expr:
    """Return acos(cos(phase))."""
    return apply("abs", pointwise("mod", phase + math.pi, const(2 * math.pi)) - math.pi)


class SingularJumps:
    """SingularJumps finds where data jump because one of their operations is singular, within one region."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._mark = JumpMark()
        self._zeros: dict[Expr, list[float]] = {}
        """Each formula of one coordinate that has been searched maps to the positions at which it vanishes."""

    def jumping_operations(self, formula: Expr, axis: int) -> dict[Expr, Expr]:
        """Map each singular operation at which the formula's data jump along the axis to its `JumpMark`."""

        def varies(part: Expr) -> bool:
            return bool(part.axes >> axis & 1)

        def is_data(part: Expr) -> bool:
            return not (part.has_state or part.is_complex or part.op == "flux")

        def gives_value(part: Expr) -> bool:
            """The comparison of a `where` has no derivative, and gives no value to the data."""
            return varies(part) and part.op not in ("lt", "le")

        marks = {}
        for whole in topological_order([formula], lambda part: varies(part) and not is_data(part)):
            if not is_data(whole) or not varies(whole):
                continue
            # Each addend is tested alone too, since a large smooth one can hide the jump of another.
            for data in dict.fromkeys([whole, *_addends(whole)]):
                for operation in filter(varies, topological_order([data], gives_value)):
                    argument = _singular_argument(operation)
                    if argument is None or not varies(argument) or operation in marks:
                        continue
                    if operation.op == "atan2" and data is not whole:  # The branch cuts of angles may cancel.
                        continue
                    switch = self._switch_of_jump(data, operation, argument, axis)
                    if switch is not None:
                        marks[operation] = apply_function(self._mark, switch)
        return marks

    def _switch_of_jump(self, data: Expr, operation: Expr, argument: Expr, axis: int) -> Expr | None:
        """Return a switch for the zeros of the argument at which the data jump, or None if they jump at none."""
        region = self._region
        is_aligned = aligned_axis(argument) == axis
        if not is_aligned and operation.op != "atan2":
            return None
        if is_aligned and not self._zeros_of(argument, axis):
            return None
        if find_nodes([data], "normal") or find_nodes([data], "flux"):
            return None
        if not is_aligned:
            points = crossings(argument, axis, region)
            return argument if points is not None and self._jumps_at(data, axis, points).any() else None

        zeros = np.array(self._zeros_of(argument, axis))
        unit_points = np.random.default_rng(0).random((len(zeros) * _POINTS_PER_PLANE, region.dim))
        points = region.lo + unit_points * (region.hi - region.lo)
        points[:, axis] = np.repeat(zeros, _POINTS_PER_PLANE)
        positions = np.unique(points[self._jumps_at(data, axis, points), axis])
        return apply_function(KnotSwitch(positions), coord(axis)) if len(positions) else None

    def _zeros_of(self, argument: Expr, axis: int) -> list[float]:
        """Return where a formula of one coordinate crosses or touches zero, strictly inside the region."""
        if argument not in self._zeros:
            region = self._region
            (low,), (high,) = FormulaBounds(argument).enclose(region.lo[None], region.hi[None])
            zeros = []
            if low <= 0 <= high and not find_nodes([argument], "flux"):
                extremes = np.array(sign_changes(smooth_derivative(argument, axis), axis, region))
                positions = np.append(extremes, [region.lo[axis], region.hi[axis]])
                sizes = np.abs(evaluate(argument, np.repeat(positions[:, None], region.dim, axis=1)))
                touches = sizes[: len(extremes)] <= _ZERO_TOLERANCE * np.fmax.reduce(sizes)
                zeros = [*sign_changes(argument, axis, region), *extremes[touches].tolist()]
            self._zeros[argument] = distinct_breakpoints(zeros, region, axis)
        return self._zeros[argument]

    def _jumps_at(self, data: Expr, axis: int, points: Array) -> Array:
        """Return whether the data have two different, finite limits at each point, with material on both sides."""
        region = self._region
        steps = [fraction * (region.hi - region.lo)[axis] for fraction in _LIMIT_STEPS]
        values = values_beside(data, axis, points, steps)
        jump, drift = jump_and_drift(values)
        with np.errstate(invalid="ignore"):
            size = np.abs(values).max(axis=(0, 1))
            jumps = (drift < _MAX_DRIFT * jump) & (jump > _MIN_RELATIVE_JUMP * size)
        return np.asarray(jumps & is_interior_along(points, axis, region))


def _addends(formula: Expr) -> list[Expr]:
    """Return the terms of a sum or a difference, without their signs. Any other formula is its own single term."""
    parts = topological_order([formula], lambda part: part.op in ("add", "sub"))
    return [part for part in parts if part.op not in ("add", "sub")]


def _singular_argument(operation: Expr) -> Expr | None:
    """Return a formula that vanishes wherever the operation is not analytic, or None if it always is."""
    if operation.op in ("sqrt", "log", "atan2"):
        return operation.args[0]
    if operation.op == "div":
        return operation.args[1]
    if operation.op == "tan":
        return apply("cos", operation.args[0])
    if operation.op == "pow":
        base, exponent = operation.args
        is_polynomial = exponent.op == "const" and exponent.value >= 0 and exponent.value.is_integer()
        return None if is_polynomial else base
    return None


def is_added_angle(formula: Expr, operation: Expr) -> bool:
    """Return whether the operation is an `atan2` of several coordinates that is only scaled and added.

    The formula then changes by a constant around the angle's centre, and its derivatives ignore the branch cut.
    """
    if operation.op != "atan2" or operation.axes.bit_count() < 2:
        return False
    # The slope with respect to the angle is taken by putting an unused coordinate in its place. It must be constant.
    stand_in_axis = formula.axes.bit_length()
    as_coordinate = substitute(formula, {operation: coord(stand_in_axis)})
    without_fields = substitute(
        as_coordinate, {leaf: coord(0) + ONE for leaf in find_nodes([formula], "field")}
    )
    slope = smooth_derivative(without_fields, stand_in_axis)
    return not slope.axes and slope is not ZERO
