"""Where a condition holds: its grammar, and points on it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.errors import InputError, suggestion
from rfpinn.formula import limits
from rfpinn.formula.expression import ZERO, Expr, const, coord, leaves, substitute
from rfpinn.formula.grammar import Parser
from rfpinn.formula.program import evaluate
from rfpinn.formula.tensors import scalar
from rfpinn.geometry.region import Region
from rfpinn.geometry.sampling import boundary_points, gather, toward_edges, unit_points
from rfpinn.numerics.quadrature import Nodes

MOVING_BOUNDARY = "for a boundary at x = s(t), solve in the coordinate x/s(t), which runs from 0 to 1"


@dataclass(frozen=True)
class Clause:
    """One `and` of surfaces, fixed coordinates and inequalities. With none, the whole region."""

    surfaces: tuple[str, ...] = ()
    fixed: dict[int, float] = field(default_factory=dict)
    tests: tuple[Expr, ...] = ()
    taken: tuple[Clause, ...] = ()
    """What is left out: an axis of symmetry, and for `rest` the parts of the boundary that other conditions name."""

    def __hash__(self) -> int:
        return hash((self.surfaces, frozenset(self.fixed.items()), self.tests))

    def flat_space(self, region: Region) -> list[int]:
        return [axis for axis in self.fixed if axis < region.shape_dim]

    def names_boundary(self, region: Region) -> bool:
        """Whether this can cover a piece of the spatial boundary with area and duration."""
        if "rest" in self.surfaces or region.space_dim in self.fixed:
            return False
        return len(self.fixed) == 1 or bool(self.surfaces) and not self.fixed

    def may_be_slit(self, region: Region) -> bool:
        """Whether this is a line in a plane, or a plane in space, that can run through the inside."""
        is_between = [region.lo[axis] < level < region.hi[axis] for axis, level in self.fixed.items()]
        return (
            region.shape_dim > 1
            and not self.surfaces
            and is_between == [True]
            and bool(self.flat_space(region))
        )

    @property
    def reduced_tests(self) -> list[Expr]:
        """With the fixed coordinates put in."""
        levels = {coord(axis): const(level) for axis, level in self.fixed.items()}
        return [substitute(each, levels) for each in self.tests]

    def dimension(self, region: Region) -> int:
        return region.dim - len(self.fixed) - (bool(self.surfaces) and not self.flat_space(region))

    def matches(self, region: Region, points: Array) -> Array:
        """Which points, taken to be on the boundary if a surface is named, satisfy the clause."""
        keep = np.ones(len(points), dtype=bool)
        for axis, value in self.fixed.items():
            keep &= np.abs(points[:, axis] - value) <= region.slack[axis]
        for name in self.surfaces:
            if name in region.shapes:
                keep &= region.on_surface(name, points)
        for test in self.tests:
            keep &= evaluate(test, points).astype(bool)
        for other in self.taken:
            keep &= ~other.matches(region, points)
        return keep

    def _accept(self, region: Region, points: Array) -> Array:
        return region.contains(points) & self.matches(region, points)

    def _with_normals(self, region: Region, nodes: Nodes) -> Nodes:
        """Normals of a slice, which are zero where it runs through the inside."""
        normals = np.zeros_like(nodes.points)
        for axis in self.flat_space(region):
            along = np.zeros_like(normals)
            along[:, axis] = 1
            normals[:, axis] = region.facing(nodes.points, along)
        length = np.linalg.norm(normals, axis=1)
        nodes = replace(nodes, normals=normals / np.maximum(length, 1)[:, None])
        if not self.surfaces:
            return nodes
        on_rim = length > 0
        if self.dimension(region) < region.dim - 1:
            on_rim |= region.on_any_surface(nodes.points)
        return nodes[on_rim]

    def _on_surface(self, region: Region) -> bool:
        return bool(self.surfaces) and not self.flat_space(region)

    def sample(self, region: Region, count: int, method: str, rng: Rng, crowd: bool = False) -> Nodes:
        """About `count` scattered points; fewer if the clause has no more."""
        free = [axis for axis in range(region.dim) if axis not in self.fixed]
        named = next((name for name in self.surfaces if name in region.used), None)

        def draw(asked: int) -> Nodes:
            if self._on_surface(region):
                nodes = boundary_points(region, asked, method, rng, named)
                for axis, value in self.fixed.items():
                    nodes.points[:, axis] = value
                return nodes[
                    self._accept(region, nodes.points) if self.fixed else self.matches(region, nodes.points)
                ]
            unit = unit_points(asked, len(free), method, rng)
            points = np.empty((len(unit), region.dim))
            points[:, free] = (
                region.lo[free] + (toward_edges(unit) if crowd else unit) * (region.hi - region.lo)[free]
            )
            if region.hull is not None and not self.flat_space(region):
                points[:, : region.shape_dim] = region.hull.interior(unit[:, : region.shape_dim])
            points[:, list(self.fixed)] = list(self.fixed.values())
            nodes = Nodes.scattered(points[self._accept(region, points)])
            return self._with_normals(region, nodes) if self.fixed else nodes

        if self.dimension(region) == 0:
            nodes = draw(64 * len(region.used) or 1)
            nodes = nodes[np.unique(nodes.points, axis=0, return_index=True)[1]]
            return Nodes.scattered(nodes.points, nodes.normals)
        if method == "grid" and len(nodes := draw(count)) > 0.7 * count:
            return Nodes.scattered(nodes.points, nodes.normals)
        return gather(draw, count, region.dim, rng)


def parse_place(parser: Parser, region: Region) -> list[Clause]:
    """`or` of `and` of atoms, multiplied out into clauses."""
    tokens = parser.tokens

    def either() -> list[Clause]:
        clauses = both()
        while tokens.take("or"):
            clauses = limited(clauses + both())
        return clauses

    def both() -> list[Clause]:
        clauses = atom()
        while word := tokens.take("and"):
            others = atom()
            clauses = limited(
                [joined for first in clauses for second in others if (joined := _join(first, second))]
            )
            if not clauses:
                raise tokens.error(word, "a coordinate cannot have two values at once; did you mean 'or'?")
        return clauses

    def limited(clauses: list[Clause]) -> list[Clause]:
        if len(clauses) > limits.PLACE_CLAUSES:
            raise tokens.error(tokens.peek(), f"a place is limited to {limits.PLACE_CLAUSES} alternatives")
        return clauses

    def atom() -> list[Clause]:
        token = tokens.peek()
        if token.text == "(" and _brackets_a_place(parser):
            tokens.next()
            with tokens.nested():
                clauses = either()
            tokens.expect(")")
            return clauses
        if token.kind == "name" and tokens.peek(1).text in ("", ")", "and", "or"):
            known = ["boundary", "rest", *region.shapes]
            if not region.shape_dim:
                raise tokens.error(token, "there is no spatial boundary here; name a time, as in 'at t = 0'")
            if token.text not in known:
                advice = _side_named(token.text, parser.scope.coordinates, region) or suggestion(
                    token.text, known
                )
                raise tokens.error(token, f"unknown place '{token.text}'{advice}")
            return [Clause(surfaces=(tokens.next().text,))]
        if (token.text, tokens.peek(1).text) == ("inside", "(") and "inside" not in parser.scope.declared:
            return [Clause(tests=(scalar(parser.sum()),))]
        left = parser.number()
        with tokens.blaming(token):
            if tokens.take("="):
                return [_slice(left, parser.number(), region)]
            tests = [scalar(link) for link in parser.inequalities(left)]
            if not tests:
                raise tokens.unexpected("'=' or an inequality")
            if any(test.has_state or test.has_jump for test in tests) or leaves(tests, "normal"):
                raise InputError("a place may depend on the coordinates only, and without where")
            return [Clause(tests=tuple(tests))]

    return either()


def _side_named(word: str, names: Sequence[str], region: Region) -> str:
    last = region.shape_dim - 1
    sides = {
        "left": (0, region.lo),
        "right": (0, region.hi),
        "bottom": (last, region.lo),
        "top": (last, region.hi),
    }
    if word.casefold() not in sides:
        return ""
    axis, ends = sides[word.casefold()]
    return f"; name a side by its coordinate, as in '{names[axis]} = {ends[axis]:g}'"


def _brackets_a_place(parser: Parser) -> bool:
    """Whether the bracket ahead groups places, as in `(a or b) and c`, rather than arithmetic."""
    ahead = depth = 1
    while depth and (token := parser.tokens.peek(ahead)).kind != "end":
        depth += (token.text == "(") - (token.text == ")")
        ahead += 1
    return parser.tokens.peek(ahead).text in ("", ")", "and", "or")


def _slice(left: Expr, right: Expr, region: Region) -> Clause:
    if right.op == "coord":
        left, right = right, left
    if (
        left.op == "coord"
        and right.op != "const"
        and (right.has_state or right.axes == 1 << region.space_dim)
    ):
        raise InputError(f"a place cannot move; {MOVING_BOUNDARY}")
    if left.op != "coord" or right.op != "const":
        raise InputError("a slice reads 'coordinate = constant'; for a curved or slanted place, name a shape")
    axis, value = left.value, right.value
    for end in (region.lo[axis], region.hi[axis]):
        if abs(value - end) <= region.slack[axis]:
            value = float(end)
    return Clause(fixed={axis: value})


def pinned_place(fixed: Iterable[tuple[int, float]], region: Region) -> Clause:
    """The place that arguments name, as in `u(0, t)`."""
    slices = [_slice(coord(axis), const(level), region) for axis, level in sorted(fixed)]
    return Clause(fixed={axis: level for each in slices for axis, level in each.fixed.items()})


def _join(first: Clause, second: Clause) -> Clause | None:
    if any(first.fixed.get(axis, value) != value for axis, value in second.fixed.items()):
        return None
    tests = first.tests + second.tests
    return Clause(
        first.surfaces + second.surfaces, first.fixed | second.fixed, (ZERO,) if ZERO in tests else tests
    )


def is_on_place(region: Region, place: Sequence[Clause], points: Array) -> Array:
    named = np.zeros(len(points), dtype=bool)
    rim = region.on_any_surface(points) if any(clause.surfaces for clause in place) else True
    for clause in place:
        named |= clause.matches(region, points) & (rim if clause.surfaces else True)
    return region.contains(points) & named


def resolve_rest(place: Sequence[Clause], named: Sequence[Clause]) -> tuple[Clause, ...]:
    return tuple(
        replace(clause, taken=(*clause.taken, *named)) if "rest" in clause.surfaces else clause
        for clause in place
    )
