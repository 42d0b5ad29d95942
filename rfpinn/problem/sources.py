"""This module handles the Dirac `delta`: a point source in space, or a kick (an impulse) in time.

A delta in space is parsed to a `delta` node, and then split off its equation, so that the residual reads

    R(u) + Σ_k s_k δ(x - x_k),

with a regular part R and strengths s_k. A delta in time is replaced by a very short rectangular pulse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import partials, smooth_derivative
from rfpinn.formula.expression import (
    ZERO,
    Expr,
    NumericFunction,
    apply_function,
    coord,
    find_nodes,
    node,
    substitute,
)
from rfpinn.formula.grammar import Parser
from rfpinn.geometry.region import Region
from rfpinn.tables.interpolation import KnotSwitch

_KICK_DURATION = 30
"""A kick lasts this many times the rounding tolerance of the time span.
That is the shortest pulse whose start and end remain two distinct instants."""


@dataclass(frozen=True)
class DeltaLocation:
    """A DeltaLocation is the value of a `delta` node, and holds the spatial coordinates of the source."""

    point: tuple[float, ...]

    @property
    def axes(self) -> int:
        """This bit mask says that the node depends on every spatial coordinate."""
        return (1 << len(self.point)) - 1


@dataclass(frozen=True)
class PointSource:
    """A PointSource is the term `strength` * δ(x - `point`) in the residual whose index is `equation`."""

    equation: int
    strength: Expr
    point: tuple[float, ...]


@dataclass(frozen=True)
class Kick(NumericFunction):
    """A Kick is a rectangular pulse in time with unit area, too short for any tolerance to tell it from a delta.

    Time steps end at its start and its end, as they do at any other breakpoint.
    """

    start: float
    end: float
    name = "kick"
    jumps = True

    def __call__(self, *args: Any) -> Any:
        (time,) = args
        return ((self.start <= time) & (time < self.end)) / (self.end - self.start)

    def switches(self, *args: Expr) -> list[Expr]:
        (time,) = args
        return [time - self.start, time - self.end]


@dataclass(frozen=True)
class KickTrain(Kick):
    """A KickTrain is a sum of kicks that do not overlap. It costs no more to evaluate than a single one."""

    edges: KnotSwitch
    """This switch changes sign at the start and at the end of each kick."""

    def __call__(self, *args: Any) -> Any:
        edges = self.edges.positions
        heights = np.zeros(len(edges) + 1)
        heights[1::2] = 1 / (edges[1::2] - edges[::2])
        return heights[np.searchsorted(edges, args[0], "right")]

    def switches(self, *args: Expr) -> list[Expr]:
        return [apply_function(self.edges, *args)]


class ValuesAtInstants(NumericFunction):
    """A ValuesAtInstants function of time has the value that belongs to the nearest of its instants.

    It gives each kick of a train its strength, and counts as smooth because it matters only during those kicks.
    """

    name = "at_kick"

    def __init__(self, instants: Array, values: Array) -> None:
        self._midpoints = (instants[1:] + instants[:-1]) / 2
        self._values = values

    def __call__(self, *args: Any) -> Any:
        return self._values[np.searchsorted(self._midpoints, args[0])]


def parse_delta(region: Region, parser: Parser) -> Expr:
    """Parse the arguments of `delta`, and return the formula for it. It uses δ(a x + b) = δ(x + b/a) / |a|."""
    arguments = [parser.scalar()]
    while parser.tokens.accept(","):
        arguments.append(parser.scalar())
    roots = {}
    factor = 1.0
    for argument in arguments:
        axis, slope, intercept = _affine_coefficients(argument)
        roots[axis] = -intercept / slope
        factor /= abs(slope)

    time_axis = region.space_dim
    if len(arguments) == 1 and time_axis in roots:
        return apply_function(_kick_at(roots[time_axis], region), coord(time_axis)) * factor

    dim = region.shape_dim
    if len(arguments) != dim or sorted(roots) != list(range(dim)):
        names = parser.scope.coordinates[: min(dim, 3)] or ["t"]
        usage = ", ".join(f"{name} - ..." for name in names)
        raise InputError(
            f"delta takes one argument for each spatial coordinate, as in delta({usage}), or t alone"
        )
    point = tuple(float(roots[axis]) for axis in range(dim))
    _require_valid_source_point(point, region, radial_axis=parser.scope.coordinate_system.radial_axis)
    return node("delta", (), DeltaLocation(point)) * factor


def _affine_coefficients(argument: Expr) -> tuple[int, float, float]:
    """Return the axis of x, and a and b, for an argument a x + b with a constant a other than zero."""
    is_of_one_coordinate = argument.axes.bit_count() == 1 and not argument.has_state
    if is_of_one_coordinate and not argument.is_complex and not argument.has_jump:
        axis = argument.axes.bit_length() - 1
        slope = smooth_derivative(argument, axis)
        if slope.op == "const" and slope is not ZERO:
            return axis, slope.value, substitute(argument, {coord(axis): ZERO}).value
    raise InputError("each argument of delta is a coordinate less a constant, such as x - 0.5")


def _require_valid_source_point(point: tuple[float, ...], region: Region, radial_axis: int | None) -> None:
    if region.shape_dim < region.space_dim:
        raise InputError("a delta in space cannot be combined with 'vary'; sweep the parameter instead")
    at_initial_time = np.append(point, region.lo[region.shape_dim :])
    if not region.contains(at_initial_time[None])[0]:
        raise InputError("the point of this delta lies outside the domain")
    if radial_axis is not None and point[radial_axis] <= region.boundary_tolerance[radial_axis]:
        raise InputError(
            "a delta cannot lie on the axis; cut out a small radius, and give the flux through it"
        )


def _kick_at(time: float, region: Region) -> Kick:
    """Return a pulse centred on the instant. Near an end of the time span, it is moved to lie wholly inside."""
    initial_time = float(region.lo[-1])
    final_time = float(region.hi[-1])
    duration = _KICK_DURATION * float(region.boundary_tolerance[-1])
    if not initial_time <= time <= final_time:
        raise InputError(f"the kick at t = {time:g} lies outside the time span")
    if time - duration < initial_time:
        return Kick(initial_time, initial_time + duration)
    if time + duration > final_time:
        return Kick(final_time - duration, final_time)
    return Kick(time - duration / 2, time + duration / 2)


def kicks_at(instants: Sequence[float], region: Region) -> KickTrain | None:
    """Return a train with a kick at each of the sorted instants, or None if two of those kicks would overlap."""
    kicks = [_kick_at(instant, region) for instant in instants]
    edges = np.ravel([(kick.start, kick.end) for kick in kicks])
    if (np.diff(edges) <= 0).any():
        return None
    return KickTrain(kicks[0].start, kicks[-1].end, KnotSwitch(edges))


def split_off_sources(residual: Expr, equation_index: int) -> tuple[Expr, list[PointSource]]:
    """Return the residual without its deltas in space, and the point sources that they stand for."""
    deltas = find_nodes([residual], "delta")
    if not deltas:
        return residual, []
    strengths = partials(residual)
    if any(delta not in strengths or find_nodes([strengths[delta]], "delta") for delta in deltas):
        raise InputError(
            "delta can only be multiplied by a strength and added; it cannot stand inside a function"
        )
    sources = [
        PointSource(equation=equation_index, strength=strengths[delta], point=delta.value.point)
        for delta in deltas
    ]
    return substitute(residual, dict.fromkeys(deltas, ZERO)), sources
