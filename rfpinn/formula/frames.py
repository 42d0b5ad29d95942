"""grad, div, curl and the normal, in Cartesian, cylindrical and spherical coordinates.

Components are along unit vectors. Curved coordinates differ in two ways only: a step along an angle is r times
as long, and it turns the radial unit vector toward that angle's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

from rfpinn.errors import InputError
from rfpinn.formula import tensors
from rfpinn.formula.calculus import derivative, without_fluxes
from rfpinn.formula.complex_parts import real_parts
from rfpinn.formula.expression import ONE, ZERO, Expr, coord, leaves, node, reduce
from rfpinn.formula.tensors import Value, described, entries, mapped, number, shape_of

CARTESIAN, CYLINDRICAL, SPHERICAL = "cartesian", "cylindrical", "spherical"
_ANGLES = {CARTESIAN: (), CYLINDRICAL: ("theta",), SPHERICAL: ("theta", "phi")}
Index = tuple[int, ...]


class Frame:
    """The directions are the spatial coordinates, and then the angles that the domain leaves out.

    Vectors have no components along the latter. Matrices do, since a hoop strain needs no motion around the hoop.
    """

    def __init__(self, space: Sequence[str] = (), system: str = CARTESIAN) -> None:
        self.system, self.dim = system, len(space)
        self.directions = [*space, *(each for each in _ANGLES[system] if each not in space)]
        self.angles = [self.directions.index(each) for each in _ANGLES[system]]
        self.radial = self.directions.index("r") if self.angles else None
        self.divergences: dict[Expr, Expr] = {}
        """Each derivative in space of a formula with slopes in it, and the `flux` node that says what it is the derivative of."""
        self.radial_fields: set[int] = set()
        """Those that were written as the radial component of a vector."""
        self.is_used = False

    def partial(self, operand: Expr, axis: int) -> Expr:
        result = derivative(number(operand), axis)
        holds_slope = any(each.value[1] for each in leaves([operand], "field"))
        if axis < self.dim and holds_slope:
            for part, inner in zip(real_parts(result), real_parts(operand), strict=False):
                if part.op not in ("field", "flux", "const"):
                    self.divergences[part] = node("flux", (inner,), axis)
        return result

    def note_vector(self, value: Value) -> None:
        if self.radial is not None and shape_of(value) == (self.dim,):
            for part in real_parts(entries(value)[self.radial]):
                if part.op == "field" and not part.value[1]:
                    self.radial_fields.add(part.value[0])

    def measure(self, on_surface: bool) -> Expr:
        """What an element of the drawing with straight axes stands for, with the angles that are left out."""
        if self.radial is None:
            return ONE
        radius = coord(self.radial)
        if self.system == SPHERICAL:
            return radius**2 * (4 * math.pi)
        if self.angles[0] >= self.dim:
            return radius * (2 * math.pi)
        return tensors.norm(self._unnormalised()) if on_surface else radius

    def _entry(self, value: Value, index: Index) -> Expr:
        for position in index:
            assert isinstance(value, list)
            if position >= len(value):
                return ZERO
            value = value[position]
        return number(value)

    def _along(self, value: Value, index: Index, direction: int) -> Expr:
        """One component of the rate of change along a direction."""
        slope = self.partial(self._entry(value, index), direction) if direction < self.dim else ZERO
        if direction not in self.angles:
            return slope
        assert self.radial is not None
        for slot, position in enumerate(index):
            if position == self.radial:
                slope -= self._entry(value, (*index[:slot], direction, *index[slot + 1 :]))
            elif position == direction:
                slope += self._entry(value, (*index[:slot], self.radial, *index[slot + 1 :]))
        return slope / coord(self.radial)

    def _require_space(self, name: str) -> None:
        if not self.dim:
            raise InputError(f"{name} acts in space, and there is no spatial coordinate here")
        self.is_used |= name in ("grad", "div", "lap", "curl")

    def _operand(self, name: str, value: Value) -> Value:
        """A scalar, or a vector that the coordinates can turn."""
        self._require_space(name)
        shape = shape_of(value)
        if shape == (1,) and not (self.angles and self.dim == 1):
            return number(value)
        if len(shape) == 2 or shape and self.angles and shape != (self.dim,):
            raise InputError(
                f"{name} takes a scalar or a vector of length {self.dim}, but this is {described(value)}"
            )
        return value

    def grad(self, value: Value) -> Value:
        value = self._operand("grad", value)
        if not isinstance(value, list):
            return [self._along(value, (), direction) for direction in range(self.dim)]
        size = len(self.directions)
        tensors.require_small(max(size, len(value)))
        return [
            [self._along(value, (row,), direction) for direction in range(size)]
            for row in range(size if self.angles else len(value))
        ]

    def div(self, value: Value) -> Value:
        self._require_space("div")
        value, size = value if isinstance(value, list) else [value], len(self.directions)
        shape = shape_of(value)

        def of_row(*row: int) -> Expr:
            return reduce("add", [self._along(value, (*row, each), each) for each in range(size)])

        if shape == (self.dim,):
            return of_row()
        if shape[1:] == (size,) and (shape[0] == size or not self.angles):
            return [of_row(row) for row in range(self.dim if self.angles else shape[0])]
        raise InputError(
            f"div takes a vector of {self.dim} components, such as k*grad(u), or a matrix of {size} columns, "
            f"but this is {described(value)}"
        )

    def lap(self, value: Value) -> Value:
        value = self._operand("lap", value)
        if isinstance(value, list) and not self.angles:
            return mapped(lambda each: number(self.lap(each)), value)
        return self.div(self.grad(value))

    def normal(self) -> list[Expr]:
        """The geometry's own normal is that of a drawing with straight axes, in which angles are not lengths."""
        self._require_space("n")
        if not any(angle < self.dim for angle in self.angles):
            return [node("normal", (), axis) for axis in range(self.dim)]
        parts = self._unnormalised()
        return [part / tensors.norm(parts) for part in parts]

    def _unnormalised(self) -> list[Expr]:
        assert self.radial is not None
        return [
            node("normal", (), axis) * (ONE if axis in self.angles else coord(self.radial))
            for axis in range(self.dim)
        ]

    def dn(self, value: Value) -> Value:
        value, normal = self._operand("dn", value), self.normal()

        def of(*index: int) -> Expr:
            slopes = (without_fluxes(self._along(value, index, axis)) for axis in range(self.dim))
            return reduce("add", [slope * part for slope, part in zip(slopes, normal, strict=True)])

        return [of(row) for row in range(len(value))] if isinstance(value, list) else of()

    def dot(self, left: Value, right: Value) -> Value:
        size, shapes = len(self.directions), {shape_of(left), shape_of(right)}
        if size == self.dim or shapes != {(self.dim,), (size, size)}:
            return tensors.dot(left, right)
        return entries(tensors.dot(self._padded(left), self._padded(right)))[: self.dim]

    def _padded(self, value: Value) -> Value:
        if len(shape_of(value)) == 2:
            return value
        return entries(value) + [ZERO] * (len(self.directions) - self.dim)

    def component(self, value: Value, names: Sequence[str]) -> Value:
        shape = shape_of(value)
        if shape == (1,) and not self.angles:
            shape = (1,) * len(names)
        if len(names) > len(shape) or any(each not in (self.dim, len(self.directions)) for each in shape):
            raise InputError(f"[{', '.join(names)}] names no component of {described(value)}")
        for name in names:
            if name not in self.directions:
                raise InputError(
                    f"a component is named by a spatial coordinate ({', '.join(self.directions[:8])}), not by '{name}'"
                )
            if isinstance(value, list):
                position = self.directions.index(name)
                value = value[position] if position < len(value) else ZERO
        return value

    def _right_handed(self, name: str) -> list[int]:
        """Three directions. A plane gets one more, along which nothing changes."""
        self._require_space(name)
        if self.dim not in (2, 3):
            raise InputError(f"{name} needs two or three spatial coordinates")
        if self.system == CARTESIAN:
            return [0, 1, 2]
        return [self.directions.index(each) if each in self.directions else 2 for each in ("r", "theta", "z")]

    def _in_three(self, name: str, value: Value) -> list[Expr]:
        """In a plane, a scalar stands for a vector across it."""
        if shape_of(value) == (self.dim,):
            return [*map(number, entries(value)), ZERO][:3]
        if self.dim == 2 and not shape_of(value):
            return [ZERO, ZERO, number(value)]
        raise InputError(f"{name} takes vectors of length {self.dim}, but this is {described(value)}")

    def _turned(self, name: str, terms: dict[Index, Expr], is_across: bool) -> Value:
        order, parts = self._right_handed(name), [ZERO] * 3
        for turn in range(3):
            first, second, third = (order[(turn + step) % 3] for step in range(3))
            parts[first] = terms[second, third] - terms[third, second]
        return parts[2] if is_across else parts[: self.dim]

    def cross(self, left: Value, right: Value) -> Value:
        self._right_handed("cross")
        first, second = self._in_three("cross", left), self._in_three("cross", right)
        terms: dict[Index, Expr] = {(a, b): first[a] * second[b] for a, b in product(range(3), repeat=2)}
        return self._turned("cross", terms, self.dim == 2 and shape_of(left) == shape_of(right))

    def curl(self, value: Value) -> Value:
        self._right_handed("curl")
        parts = self._in_three("curl", value)
        terms: dict[Index, Expr] = {
            (a, b): self._along(parts, (b,), a) for a, b in product(range(3), repeat=2) if a != b
        }
        return self._turned("curl", terms, self.dim == 2 and isinstance(value, list))
