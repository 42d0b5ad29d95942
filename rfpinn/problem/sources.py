"""`delta`: a source at a point in space, or a kick at an instant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula.calculus import partials, smooth_derivative
from rfpinn.formula.expression import ZERO, Expr, Function, coord, given, leaves, node, substitute
from rfpinn.formula.grammar import Parser
from rfpinn.geometry.region import Region

_KICK_SLACKS = 30
"""The length of a kick, in roundings of the span: the shortest whose two ends stay two instants."""


@dataclass(frozen=True)
class Point:
    levels: tuple[float, ...]

    @property
    def axes(self) -> int:
        return 2 ** len(self.levels) - 1


@dataclass(frozen=True)
class PointSource:
    """The residual of one equation holds `strength` times a delta at the point."""

    equation: int
    strength: Expr
    point: tuple[float, ...]


@dataclass(frozen=True)
class Kick(Function):
    """A pulse of unit area, too short for any tol to notice. Steps in time end at its edges as at any switch."""

    start: float
    end: float
    name = "kick"
    jumps = True

    def __call__(self, *args: Any) -> Any:
        return ((self.start <= args[0]) & (args[0] < self.end)) / (self.end - self.start)

    def switches(self, *args: Expr) -> list[Expr]:
        return [args[0] - self.start, args[0] - self.end]


def read_delta(region: Region, parser: Parser) -> Expr:
    args, names, dim = [parser.number()], parser.scope.coordinates, region.shape_dim
    while parser.tokens.take(","):
        args.append(parser.number())
    roots, factor = {}, 1.0
    for each in args:
        axis = each.axes.bit_length() - 1
        is_plain = (
            each.axes.bit_count() == 1 and not each.has_state and not each.is_complex and not each.has_jump
        )
        slope = smooth_derivative(each, axis) if is_plain else ZERO
        if slope.op != "const" or slope is ZERO:
            raise InputError("each argument of delta is a coordinate less a constant, such as x - 0.5")
        roots[axis] = -substitute(each, {coord(axis): ZERO}).value / slope.value
        factor /= abs(slope.value)
    if len(args) == 1 and list(roots) == [region.space_dim]:
        return _kick(roots[region.space_dim], region) * factor
    if len(args) != dim or sorted(roots) != list(range(dim)):
        usage = ", ".join(f"{name} - ..." for name in names[: min(dim, 3)] or "t")
        raise InputError(
            f"delta takes one argument for each spatial coordinate, as in delta({usage}), or t alone"
        )
    if dim < region.space_dim:
        raise InputError("a delta in space cannot be combined with 'vary'; sweep the parameter instead")
    point, radial = (
        np.append([roots[axis] for axis in range(dim)], region.lo[dim:]),
        parser.scope.frame.radial,
    )
    if not region.contains(point[None])[0]:
        raise InputError("the point of this delta lies outside the domain")
    if radial is not None and point[radial] <= region.slack[radial]:
        raise InputError(
            "a delta cannot lie on the axis; cut out a small radius, and give the flux through it"
        )
    return node("delta", (), Point(tuple(point[:dim].tolist()))) * factor


def _kick(time: float, region: Region) -> Expr:
    first, last, half = float(region.lo[-1]), float(region.hi[-1]), _KICK_SLACKS * float(region.slack[-1]) / 2
    if not first <= time <= last:
        raise InputError(f"the kick at t = {time:g} lies outside the time span")
    if time - 2 * half < first:
        return given(Kick(first, first + 2 * half), coord(region.space_dim))
    if time + 2 * half > last:
        return given(Kick(last - 2 * half, last), coord(region.space_dim))
    return given(Kick(time - half, time + half), coord(region.space_dim))


def without_sources(equation: Expr, index: int) -> tuple[Expr, list[PointSource]]:
    deltas = leaves([equation], "delta")
    if not deltas:
        return equation, []
    strengths = partials(equation)
    if any(each not in strengths or leaves([strengths[each]], "delta") for each in deltas):
        raise InputError(
            "delta can only be multiplied by a strength and added; it cannot stand inside a function"
        )
    sources = [PointSource(index, strengths[each], each.value.levels) for each in deltas]
    return substitute(equation, dict.fromkeys(deltas, ZERO)), sources
