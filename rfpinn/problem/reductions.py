"""`integral`, `average`, `maximum`, `minimum` and `value`: a formula over a place in space, as one number."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import smooth_derivative, without_fluxes
from rfpinn.formula.complex_parts import joined, real_parts
from rfpinn.formula.expression import ONE, ZERO, Expr, leaves, node
from rfpinn.formula.functions import real
from rfpinn.formula.grammar import Parser
from rfpinn.formula.tensors import Value, mapped, number
from rfpinn.geometry.region import Region
from rfpinn.problem.level_sets import MOST_TILED
from rfpinn.problem.places import Clause, parse_place

INTEGRAL, AVERAGE, MAXIMUM, MINIMUM, VALUE = KINDS = "integral", "average", "maximum", "minimum", "value"
EXTREMES = (MAXIMUM, MINIMUM)
_SAMPLES = 32


@dataclass(frozen=True)
class Reduction:
    """It is still a function of time and of the varied parameters, unless those are `fixed`."""

    kind: str
    integrand: Expr
    weight: Expr
    """From curved coordinates."""
    place: tuple[Clause, ...]
    fixed: tuple[tuple[int, float], ...]
    axes: int
    """A bit for each coordinate that it depends on."""

    def derivative(self, axis: int) -> Expr:
        if self.kind in EXTREMES or any(test.axes >> axis & 1 for each in self.place for test in each.tests):
            raise InputError(f"this {self.kind} cannot be differentiated; take the derivative inside it")
        slope = smooth_derivative(self.integrand, axis, fixed_normal=True)
        return ZERO if slope is ZERO else node("reduction", (), replace(self, integrand=slope))


def dimension_in_space(clause: Clause, region: Region) -> int:
    """Of a clause that fixes spatial coordinates alone."""
    return clause.dimension(region) - (region.dim - region.shape_dim)


def read_reduction(kind: str, region: Region, parser: Parser) -> Value:
    operand = parser.sum()
    place = parse_place(parser, region) if parser.tokens.take("on", "at") else [Clause()]
    if parser.tokens.peek().text == ",":
        raise InputError(f"{kind} takes one formula, and then 'on' and a place, as in {kind}(u on x = 1)")
    fixed = {
        tuple(sorted(each for each in clause.fixed.items() if each[0] >= region.shape_dim))
        for clause in place
    }
    if len(fixed) > 1:
        raise InputError("the parts of this place lie at different instants or parameters; bracket the 'or'")
    place = [
        replace(each, fixed={axis: level for axis, level in each.fixed.items() if axis < region.shape_dim})
        for each in place
    ]
    levels, dimension = fixed.pop(), _dimension(kind, place, region, parser)
    for axis, level in levels:
        if not region.lo[axis] <= level <= region.hi[axis]:
            raise InputError(f"{parser.scope.coordinates[axis]} = {level:g} lies outside the domain")
    axes = sum(1 << axis for axis in range(region.shape_dim, region.dim) if axis not in dict(levels))
    is_surface = dimension == region.shape_dim - 1
    weight = (
        parser.scope.frame.measure(is_surface) if kind == INTEGRAL or kind == AVERAGE and dimension else ONE
    )

    def reduced(entry: Expr) -> Expr:
        entry = without_fluxes(real(number(entry), kind) if kind in EXTREMES else number(entry))
        if leaves([entry], "normal") and not _has_normals(place, region):
            raise InputError(f"this uses the normal, so it needs a surface, as in {kind}(... on boundary)")
        if leaves([entry], "delta"):
            raise InputError("delta stands only in an equation; for a formula at a point, use value")
        parts = [
            part
            if part is ZERO
            else node("reduction", (), Reduction(kind, part, weight, tuple(place), levels, axes))
            for part in real_parts(entry)
        ]
        return joined(*parts) if len(parts) == 2 else parts[0]

    return mapped(reduced, operand)


def _dimension(kind: str, place: list[Clause], region: Region, parser: Parser) -> int:
    if kind != VALUE and not region.shape_dim:
        raise InputError(f"{kind} acts over space, and there is no spatial coordinate here")
    if kind in EXTREMES and region.shape_dim > MOST_TILED:
        raise InputError(f"{kind} is searched for in at most {MOST_TILED} spatial coordinates")
    dimensions = {dimension_in_space(each, region) for each in place}
    if len(dimensions) > 1:
        raise InputError("the parts of this place differ in dimension; take each apart")
    is_sampled = region.shape_dim > MOST_TILED and any(each.surfaces for each in place)
    if is_sampled and (kind == INTEGRAL or len(place) > 1):
        raise InputError(
            f"above {MOST_TILED} spatial coordinates, the area of a surface is not known; take one average on it"
        )
    found = [each.sample(region, _SAMPLES, "uniform", np.random.default_rng(0)).points for each in place]
    for clause, points in zip(place, found, strict=True):
        if not len(points):
            unused = [name for name in clause.surfaces if name in region.shapes and name not in region.used]
            advice = (
                f": '{unused[0]}' bounds nothing, and its inside is inside({unused[0]})" if unused else ""
            )
            raise InputError(f"the place of this {kind} has no points in it{advice}")
    if kind == VALUE and (
        dimensions != {0} or len(np.unique(np.vstack(found)[:, : region.shape_dim], axis=0)) > 1
    ):
        point = " and ".join(f"{name} = ..." for name in parser.scope.coordinates[: min(region.shape_dim, 3)])
        raise InputError(f"value takes one point, as in value(u at {point}); for more, use average")
    return dimensions.pop()


def _has_normals(place: list[Clause], region: Region) -> bool:
    """A slice through the inside has its axis as its normal."""
    for clause in place:
        if dimension_in_space(clause, region) != region.shape_dim - 1:
            points = clause.sample(region, _SAMPLES, "uniform", np.random.default_rng(0)).points
            if not clause.fixed or np.isnan(region.normals(points)).any():
                return False
    return True
