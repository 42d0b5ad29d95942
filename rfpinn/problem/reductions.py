"""This module parses the *reductions*, which turn a formula f over a place P in space into one number.

    integral(f on P) = ∫_P f w          maximum(f on P) = max_P f          value(f at x) = f(x)
    average(f on P)  = ∫_P f w / ∫_P w  minimum(f on P) = min_P f

The weight w is the volume or area element of the coordinate system, such as 2πr. Without `on`, the place is
the whole geometry. Each reduction becomes a `reduction` node, and nothing is evaluated here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import can_jump, derivative, expand_fluxes, smooth_derivative
from rfpinn.formula.complex_parts import complex_from_parts, real_components
from rfpinn.formula.expression import ONE, ZERO, Expr, find_nodes, node
from rfpinn.formula.functions import require_real
from rfpinn.formula.grammar import Parser
from rfpinn.formula.tensors import Value, as_number, map_entries
from rfpinn.geometry.region import Region
from rfpinn.problem.level_sets import MAX_CUT_CELL_DIMENSION
from rfpinn.problem.place_grammar import parse_place
from rfpinn.problem.places import Clause

INTEGRAL = "integral"
AVERAGE = "average"
MAXIMUM = "maximum"
MINIMUM = "minimum"
VALUE = "value"
REDUCTION_KINDS = (INTEGRAL, AVERAGE, MAXIMUM, MINIMUM, VALUE)
EXTREMES = (MAXIMUM, MINIMUM)

_PROBE_POINTS = 32
"""Each clause of a place is checked, for being empty and for having normals, at this many random points."""


@dataclass(frozen=True)
class Reduction:
    """A Reduction is the value of a `reduction` node. It may remain a function of time and the varied parameters."""

    kind: str
    """The kind is one of `REDUCTION_KINDS`."""
    integrand: Expr
    """This is the real, scalar formula f, for every kind."""
    weight: Expr
    """This is the weight w. It is 1 in Cartesian coordinates, and for the kinds that do not integrate."""
    place: tuple[Clause, ...]
    """These clauses fix spatial coordinates only."""
    fixed: tuple[tuple[int, float], ...]
    """These pairs of an axis and a value fix time or varied parameters, as in `average(u at t = 1)`."""
    axes: int
    """This bit mask marks the coordinates on which the result still depends."""
    with_fluxes: Expr | None = None
    """If f differentiates a jump, this is f with its `flux` nodes, whose deltas `integrated_deltas.py` adds."""

    def derivative(self, axis: int) -> Expr:
        """Return the derivative along time or a varied parameter, by differentiating the integrand."""
        place_moves = any(
            inequality.axes >> axis & 1 for clause in self.place for inequality in clause.inequalities
        )
        if self.kind in EXTREMES or place_moves:
            raise InputError(f"this {self.kind} cannot be differentiated; take the derivative inside it")
        integrand = self.with_fluxes or self.integrand
        if can_jump(integrand, axis) and not find_nodes([integrand], "normal"):
            return self.node_for(derivative(integrand, axis))
        return self.node_for(smooth_derivative(integrand, axis, fixed_normal=True))

    def is_volume_integral(self, region: Region) -> bool:
        """Return whether this is an integral or an average over a place with as many dimensions as space."""
        is_volume = all(dimension_in_space(clause, region) == region.shape_dim for clause in self.place)
        return is_volume and self.kind in (INTEGRAL, AVERAGE)

    def node_for(self, integrand: Expr) -> Expr:
        """Return the formula for the same reduction of another real integrand."""
        if integrand is ZERO:
            return ZERO
        expanded = expand_fluxes(integrand)
        with_fluxes = None if expanded is integrand else integrand
        return node("reduction", (), replace(self, integrand=expanded, with_fluxes=with_fluxes))


def dimension_in_space(clause: Clause, region: Region) -> int:
    """Return the spatial dimension of a clause that fixes neither time nor a varied parameter."""
    return clause.dimension(region) - (region.dim - region.shape_dim)


def parse_reduction(kind: str, region: Region, parser: Parser) -> Value:
    """Parse `FORMULA [on PLACE]` between a reduction's brackets. A vector or a matrix is reduced entry by entry."""
    operand = parser.sum()
    place = parse_place(parser, region) if parser.tokens.accept("on", "at") else [Clause()]
    if parser.tokens.peek().text == ",":
        raise InputError(f"{kind} takes one formula, and then 'on' and a place, as in {kind}(u on x = 1)")

    names = parser.scope.coordinates
    spatial_place, fixed = _split_off_nonspatial(place, region)
    dimension = _place_dimension(kind, spatial_place, region)
    _require_points(kind, spatial_place, dimension, region, names)
    for axis, value in fixed:
        if not region.lo[axis] <= value <= region.hi[axis]:
            raise InputError(f"{names[axis]} = {value:g} lies outside the domain")

    weight = ONE
    if kind == INTEGRAL or (kind == AVERAGE and dimension > 0):
        is_surface = dimension == region.shape_dim - 1
        weight = parser.scope.coordinate_system.integration_weight(is_surface)
    remaining_axes = sum(1 << axis for axis in range(region.shape_dim, region.dim) if axis not in dict(fixed))
    template = Reduction(
        kind=kind, integrand=ZERO, weight=weight, place=spatial_place, fixed=fixed, axes=remaining_axes
    )
    return map_entries(lambda scalar: _reduce_scalar(scalar, template, region), operand)


def _reduce_scalar(operand: Expr, template: Reduction, region: Region) -> Expr:
    """Apply the template's reduction to a scalar. The parts of a complex one are reduced separately."""
    kind = template.kind
    operand = as_number(operand)
    if kind in EXTREMES:
        operand = require_real(operand, kind)
    if find_nodes([operand], "normal") and not all(_has_normals(clause, region) for clause in template.place):
        raise InputError(f"this uses the normal, so it needs a surface, as in {kind}(... on boundary)")
    if find_nodes([expand_fluxes(operand)], "delta"):
        raise InputError("delta stands only in an equation; for a formula at a point, use value")
    parts = [template.node_for(part) for part in real_components(operand)]
    return complex_from_parts(*parts) if len(parts) == 2 else parts[0]


def _split_off_nonspatial(
    place: Sequence[Clause], region: Region
) -> tuple[tuple[Clause, ...], tuple[tuple[int, float], ...]]:
    """Return the place in space, and the values of time and the varied parameters that all its clauses fix."""
    spatial_clauses = []
    nonspatial_values = set()
    for clause in place:
        spatial = {axis: value for axis, value in clause.fixed.items() if axis < region.shape_dim}
        spatial_clauses.append(replace(clause, fixed=spatial))
        nonspatial_values.add(tuple(sorted(clause.fixed.items() - spatial.items())))
    if len(nonspatial_values) > 1:
        raise InputError("the parts of this place lie at different instants or parameters; bracket the 'or'")
    return tuple(spatial_clauses), nonspatial_values.pop()


def _place_dimension(kind: str, place: Sequence[Clause], region: Region) -> int:
    """Return the spatial dimension of the place, and refuse a reduction that cannot be computed over it."""
    if kind != VALUE and not region.shape_dim:
        raise InputError(f"{kind} acts over space, and there is no spatial coordinate here")
    has_no_mesh = region.shape_dim > MAX_CUT_CELL_DIMENSION
    if kind in EXTREMES and has_no_mesh:
        raise InputError(f"{kind} is searched for in at most {MAX_CUT_CELL_DIMENSION} spatial coordinates")
    dimensions = {dimension_in_space(clause, region) for clause in place}
    if len(dimensions) > 1:
        raise InputError("the parts of this place differ in dimension; take each apart")
    needs_areas = any(clause.surfaces for clause in place) and (kind == INTEGRAL or len(place) > 1)
    if has_no_mesh and needs_areas:
        raise InputError(
            f"above {MAX_CUT_CELL_DIMENSION} spatial coordinates, the area of a surface is not known; take one average on it"
        )
    return dimensions.pop()


def _require_points(
    kind: str, place: Sequence[Clause], dimension: int, region: Region, names: Sequence[str]
) -> None:
    """Refuse a place with an empty clause, and a `value` at more than one point."""
    samples = [_probe_points(clause, region) for clause in place]
    for clause, points in zip(place, samples, strict=True):
        if not len(points):
            unused = [
                name for name in clause.surfaces if name in region.shapes and name not in region.used_shapes
            ]
            advice = (
                f": '{unused[0]}' bounds nothing, and its inside is inside({unused[0]})" if unused else ""
            )
            raise InputError(f"the place of this {kind} has no points in it{advice}")
    if kind != VALUE:
        return
    spatial_points = np.vstack(samples)[:, : region.shape_dim]
    if dimension != 0 or len(np.unique(spatial_points, axis=0)) > 1:
        usage = " and ".join(f"{name} = ..." for name in names[: min(region.shape_dim, 3)])
        raise InputError(f"value takes one point, as in value(u at {usage}); for more, use average")


def _has_normals(clause: Clause, region: Region) -> bool:
    """Return whether the normal is defined on the clause.

    It is on any surface, since a slice through the interior has its axis as its normal.
    An edge or a point has a normal only if it lies on the boundary.
    """
    if dimension_in_space(clause, region) == region.shape_dim - 1:
        return True
    return bool(clause.fixed) and not np.isnan(region.normals(_probe_points(clause, region))).any()


def _probe_points(clause: Clause, region: Region) -> Array:
    return clause.sample(region, _PROBE_POINTS, "uniform", np.random.default_rng(0)).points
