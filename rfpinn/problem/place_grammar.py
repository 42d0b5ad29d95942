"""This module parses a place, which is the text after `on` or `at`, and multiplies it out into clauses.

    union        = intersection { "or" intersection }
    intersection = atom { "and" atom }
    atom         = "(" union ")" | SURFACE | "inside(" SHAPE ")" | COORDINATE "=" CONSTANT | INEQUALITY

A surface is `boundary`, `rest` or a shape's name. An inequality may be a chain such as `0 < x <= 1`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product

from rfpinn.errors import InputError, suggestion
from rfpinn.formula import limits
from rfpinn.formula.expression import ZERO, Expr, find_nodes
from rfpinn.formula.grammar import Parser
from rfpinn.formula.tensors import as_scalar
from rfpinn.geometry.region import Region
from rfpinn.problem.places import BOUNDARY, REST, Clause

MOVING_BOUNDARY_ADVICE = "for a boundary at x = s(t), solve in the coordinate x/s(t), which runs from 0 to 1"

_ATOM_TERMINATORS = ("", ")", "and", "or")
"""One of these tokens follows every complete atom. The empty one is the end of the text."""


def parse_place(parser: Parser, region: Region) -> list[Clause]:
    """Parse a place from the parser's position on, and return the clauses whose union it is."""
    return _PlaceParser(parser, region).parse_union()


def clause_from_arguments(arguments: Iterable[tuple[int, float]], region: Region) -> Clause:
    """Return the clause that constant arguments name, as in `u(0, t)`. Each is a pair of an axis and a value."""
    return Clause(fixed={axis: _snap_to_range(value, axis, region) for axis, value in sorted(arguments)})


class _PlaceParser:
    """This recursive-descent parser shares its tokens with a formula's parser, which reads the arithmetic."""

    def __init__(self, parser: Parser, region: Region) -> None:
        self.parser = parser
        self.tokens = parser.tokens
        self.region = region

    def parse_union(self) -> list[Clause]:
        clauses = self._parse_intersection()
        while self.tokens.accept("or"):
            clauses = clauses + self._parse_intersection()
            self._require_few(clauses)
        return clauses

    def _parse_intersection(self) -> list[Clause]:
        clauses = self._parse_atom()
        while operator := self.tokens.accept("and"):
            intersections = (_intersect(left, right) for left, right in product(clauses, self._parse_atom()))
            clauses = [clause for clause in intersections if clause is not None]
            self._require_few(clauses)
            if not clauses:
                raise self.tokens.error(
                    operator, "a coordinate cannot have two values at once; did you mean 'or'?"
                )
        return clauses

    def _require_few(self, clauses: Sequence[Clause]) -> None:
        if len(clauses) > limits.MAX_PLACE_CLAUSES:
            message = f"a place is limited to {limits.MAX_PLACE_CLAUSES} alternatives"
            raise self.tokens.error(self.tokens.peek(), message)

    def _parse_atom(self) -> list[Clause]:
        token = self.tokens.peek()
        following = self.tokens.peek(1)
        if token.text == "(" and self._bracket_groups_places():
            self.tokens.next()
            with self.tokens.nested():
                clauses = self.parse_union()
            self.tokens.expect(")")
            return clauses
        if token.kind == "name" and following.text in _ATOM_TERMINATORS:
            return [self._parse_surface()]
        if token.text == "inside" and following.text == "(" and "inside" not in self.parser.scope.declared:
            return [Clause(inequalities=(as_scalar(self.parser.sum()),))]
        return [self._parse_relation()]

    def _bracket_groups_places(self) -> bool:
        """Return whether the next bracket groups places, as in `(a or b) and c` but not in `(x - 1) < y`."""
        offset = 1
        depth = 1
        while depth and (token := self.tokens.peek(offset)).kind != "end":
            if token.text == "(":
                depth += 1
            elif token.text == ")":
                depth -= 1
            offset += 1
        return self.tokens.peek(offset).text in _ATOM_TERMINATORS

    def _parse_surface(self) -> Clause:
        token = self.tokens.next()
        if not self.region.shape_dim:
            raise self.tokens.error(token, "there is no spatial boundary here; name a time, as in 'at t = 0'")
        known = [BOUNDARY, REST, *self.region.shapes]
        if token.text not in known:
            advice = self._advice_for_side(token.text) or suggestion(token.text, known)
            raise self.tokens.error(token, f"unknown place '{token.text}'{advice}")
        return Clause(surfaces=(token.text,))

    def _advice_for_side(self, word: str) -> str:
        """Return how to write `left`, `right`, `bottom` or `top` as a place, and nothing for any other word."""
        region = self.region
        last_axis = region.shape_dim - 1
        sides = {
            "left": (0, region.lo),
            "right": (0, region.hi),
            "bottom": (last_axis, region.lo),
            "top": (last_axis, region.hi),
        }
        if word.casefold() not in sides:
            return ""
        axis, corner = sides[word.casefold()]
        return f"; name a side by its coordinate, as in '{self.parser.scope.coordinates[axis]} = {corner[axis]:g}'"

    def _parse_relation(self) -> Clause:
        """Parse `coordinate = constant`, or a chain of inequalities."""
        start = self.tokens.peek()
        left = self.parser.scalar()
        with self.tokens.errors_at(start):
            if self.tokens.accept("="):
                return _slice_clause(left, self.parser.scalar(), self.region)
            inequalities = tuple(as_scalar(link) for link in self.parser.inequalities(left))
            if not inequalities:
                raise self.tokens.unexpected("'=' or an inequality")
            if any(link.has_state or link.has_jump for link in inequalities) or find_nodes(
                inequalities, "normal"
            ):
                raise InputError("a place may depend on the coordinates only, and without where")
            return Clause(inequalities=inequalities)


def _slice_clause(left: Expr, right: Expr, region: Region) -> Clause:
    """Return the clause for `coordinate = constant`, whose sides may come in either order."""
    coordinate, position = (right, left) if right.op == "coord" else (left, right)
    if coordinate.op == "coord" and position.op == "const":
        axis = coordinate.value
        return Clause(fixed={axis: _snap_to_range(position.value, axis, region)})
    depends_on_time_alone = position.axes == 1 << region.space_dim
    if coordinate.op == "coord" and (position.has_state or depends_on_time_alone):
        raise InputError(f"a place cannot move; {MOVING_BOUNDARY_ADVICE}")
    raise InputError("a slice reads 'coordinate = constant'; for a curved or slanted place, name a shape")


def _snap_to_range(value: float, axis: int, region: Region) -> float:
    """Return the end of the axis's range if the value equals it up to rounding, and otherwise the value."""
    for end in (region.lo[axis], region.hi[axis]):
        if abs(value - end) <= region.boundary_tolerance[axis]:
            value = float(end)
    return value


def _intersect(left: Clause, right: Clause) -> Clause | None:
    """Return the intersection, or None if the clauses fix one coordinate at different values."""
    if any(left.fixed.get(axis, value) != value for axis, value in right.fixed.items()):
        return None
    inequalities = left.inequalities + right.inequalities
    if ZERO in inequalities:  # One of them is constant and false.
        inequalities = (ZERO,)
    return Clause(
        surfaces=left.surfaces + right.surfaces, fixed=left.fixed | right.fixed, inequalities=inequalities
    )
