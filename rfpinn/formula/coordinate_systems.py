"""This module writes out grad, div, curl and the normal in Cartesian, cylindrical and spherical coordinates.

Vectors and matrices have physical components, which are those along the orthonormal unit vectors e_a. Every
operator is built from D_a, the derivative per unit length along e_a:

    (grad f)_a  = D_a f                  div V      = Σ_a (D_a V)_a
    (grad V)_ba = (D_a V)_b              (div S)_b  = Σ_a (D_a S)_ba
    lap         = div grad               (curl V)_a = (D_b V)_c - (D_c V)_b    for right-handed (a, b, c)
    dn          = Σ_a n_a D_a

Along a straight direction (x, y, z or r), D_a is the partial derivative ∂_a of each component. A step dθ
along an angle θ has the length r dθ and turns the unit vectors, with ∂e_r/∂θ = e_θ and ∂e_θ/∂θ = -e_r. So

    D_θ f     = ∂_θ f / r
    (D_θ V)_r = (∂_θ V_r - V_θ) / r
    (D_θ V)_θ = (∂_θ V_θ + V_r) / r
    (D_θ V)_b = ∂_θ V_b / r              for every other direction b,

and a matrix gets the same extra terms for each of its two indices. In cylindrical coordinates this yields the
familiar div V = ∂_r V_r + (V_r + ∂_θ V_θ) / r + ∂_z V_z.

In spherical coordinates a solution depends on r alone. Both angles then follow the rule above, as they do on
the equator, which yields div V = ∂_r V_r + 2 V_r / r.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations, product

from rfpinn.errors import InputError
from rfpinn.formula import limits, tensors
from rfpinn.formula.calculus import derivative, expand_fluxes
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import ONE, ZERO, Expr, balanced_reduce, coord, find_nodes, node
from rfpinn.formula.tensors import Value, as_number, describe_shape, entries, is_matrix, map_entries, shape_of

CARTESIAN = "cartesian"
CYLINDRICAL = "cylindrical"
SPHERICAL = "spherical"

_ANGLE_NAMES = {CARTESIAN: (), CYLINDRICAL: ("theta",), SPHERICAL: ("theta", "phi")}


class CoordinateSystem:
    """A `CoordinateSystem` applies the operators of vector calculus in the spatial coordinates of one problem.

    A domain may omit an angle on which nothing depends, as an axisymmetric problem omits θ. Vectors have no
    component along an omitted angle. Matrices do have one, because a purely radial displacement u still
    causes the hoop strain u / r.
    """

    def __init__(self, space: Sequence[str] = (), system: str = CARTESIAN) -> None:
        """Set up the system for the spatial coordinates named in `space`, in the order of their axes."""
        omitted_angles = [name for name in _ANGLE_NAMES[system] if name not in space]
        self.system = system
        self.dim = len(space)
        """A vector has this many components, one for each spatial coordinate."""
        self.directions = [*space, *omitted_angles]
        """These names label the rows and columns of a matrix. A direction is an index into this list."""
        self.angular_directions = [self.directions.index(name) for name in _ANGLE_NAMES[system]]
        """These directions are angles. Those from `dim` on are omitted from the domain."""
        self.radial_axis = self.directions.index("r") if self.angular_directions else None
        """This is the axis of r. It is None in Cartesian coordinates."""
        self.derivative: Callable[[Expr, int], Expr] = derivative
        """This function takes each partial derivative. A problem puts in one that knows where its data jump."""

        # The remaining attributes record what the formulas parsed so far have used.
        self.flux_forms: dict[Expr, Expr] = {}
        """This maps an expanded derivative ∂_a F back to the "flux" node of F, if F holds derivatives of fields.

        A weak form uses it to integrate by parts the very flux that the user wrote.
        """
        self.radial_fields: set[int] = set()
        """The fields with these indices were written as the radial component of a vector."""
        self.has_used_operators = False
        """This flag is true once a formula has used grad, div, lap or curl."""

    def partial(self, operand: Expr, axis: int) -> Expr:
        """Return the plain partial derivative along a coordinate, and record its flux in `flux_forms`."""
        expanded = self.derivative(as_number(operand), axis)
        has_field_derivative = any(leaf.value[1] for leaf in find_nodes([operand], "field"))
        if axis < self.dim and has_field_derivative:
            for expanded_part, flux_part in zip(
                real_components(expanded), real_components(operand), strict=False
            ):
                if expanded_part.op not in ("field", "flux", "const"):
                    self.flux_forms[expanded_part] = node("flux", (flux_part,), axis)
        return expanded

    def differentiate(self, value: Value, axes: Sequence[int]) -> Value:
        """Return the plain partial derivative of every entry along each of the axes in turn."""
        for axis in axes:
            value = map_entries(functools.partial(self.partial, axis=axis), value)
        return value

    def record_radial_field(self, value: Value) -> None:
        """If the value is a vector whose radial component is a bare field, add that field to `radial_fields`."""
        if self.radial_axis is None or shape_of(value) != (self.dim,):
            return
        for part in real_components(entries(value)[self.radial_axis]):
            if part.op == "field":
                field_index, axes = part.value
                if not axes:
                    self.radial_fields.add(field_index)

    def integration_weight(self, on_surface: bool) -> Expr:
        """Return the weight that turns a volume or area in coordinate space into a physical one.

        Coordinate space treats (r, θ, z) as if they were Cartesian, and the geometry is described in it. The
        weight includes the integral over any omitted angle:

            Cartesian                1
            spherical                4π r²
            cylindrical without θ    2π r
            cylindrical with θ       r in a volume, and |m| on a surface, with m from `_scaled_normal`
        """
        if self.radial_axis is None:
            return ONE
        radius = coord(self.radial_axis)
        if self.system == SPHERICAL:
            return radius**2 * (4 * math.pi)
        if not self._has_angular_coordinate:
            return radius * (2 * math.pi)
        return tensors.norm(self._scaled_normal()) if on_surface else radius

    @property
    def _has_angular_coordinate(self) -> bool:
        return any(angle < self.dim for angle in self.angular_directions)

    def normal(self) -> list[Expr]:
        """Return the physical components of the outward unit normal."""
        self._require_space("n")
        if not self._has_angular_coordinate:
            return [node("normal", (), axis) for axis in range(self.dim)]
        scaled_normal = self._scaled_normal()
        length = tensors.norm(scaled_normal)
        return [component / length for component in scaled_normal]

    def _scaled_normal(self) -> list[Expr]:
        """Return m = (r ν_r, ν_θ, r ν_z), where ν is the geometry's unit normal in coordinate space.

        By Nanson's formula, m points along the physical normal, and |m| is physical area per coordinate area.
        """
        assert self.radial_axis is not None
        return [
            node("normal", (), axis) * (ONE if axis in self.angular_directions else coord(self.radial_axis))
            for axis in range(self.dim)
        ]

    def _directional_derivative(self, value: Value, index: tuple[int, ...], direction: int) -> Expr:
        """Return the component `index` of D_direction(value), with D as the module's docstring defines it."""
        change = self.partial(_entry(value, index), direction) if direction < self.dim else ZERO
        if direction not in self.angular_directions:
            return change
        assert self.radial_axis is not None
        for slot, component in enumerate(index):
            before = index[:slot]
            after = index[slot + 1 :]
            if component == self.radial_axis:
                change -= _entry(value, (*before, direction, *after))
            elif component == direction:
                change += _entry(value, (*before, self.radial_axis, *after))
        return change / coord(self.radial_axis)

    def _require_space(self, operator: str) -> None:
        """Refuse the operator if there is no spatial coordinate, and otherwise record its use."""
        if not self.dim:
            raise InputError(f"{operator} acts in space, and there is no spatial coordinate here")
        if operator in ("grad", "div", "lap", "curl"):
            self.has_used_operators = True

    def _scalar_or_vector(self, operator: str, value: Value) -> Value:
        """Check the operand of grad, lap or dn, and return it.

        In Cartesian coordinates a vector may have any length. In curved ones it needs a component for each
        coordinate. A vector of length one is returned as a scalar, unless r is the only coordinate.
        """
        self._require_space(operator)
        shape = shape_of(value)
        is_radial_only = bool(self.angular_directions) and self.dim == 1
        if shape == (1,) and not is_radial_only:
            return as_number(value)
        if is_matrix(value) or (self.angular_directions and shape not in ((), (self.dim,))):
            raise InputError(
                f"{operator} takes a scalar or a vector of length {self.dim}, but this is {describe_shape(value)}"
            )
        return value

    def grad(self, value: Value) -> Value:
        """Return the gradient. That of a vector is a matrix with a row for each component."""
        value = self._scalar_or_vector("grad", value)
        if not isinstance(value, list):
            return [self._directional_derivative(value, (), direction) for direction in range(self.dim)]
        columns = len(self.directions)
        tensors.check_matrix_size(max(columns, len(value)))
        rows = columns if self.angular_directions else len(value)
        return [
            [self._directional_derivative(value, (row,), direction) for direction in range(columns)]
            for row in range(rows)
        ]

    def div(self, value: Value) -> Value:
        """Return the divergence. That of a matrix is a vector, and contracts the column index."""
        self._require_space("div")
        if not isinstance(value, list):
            value = [value]
        shape = shape_of(value)
        columns = len(self.directions)
        if shape == (self.dim,):
            return self._contracted_derivative(value, ())
        if shape[1:] == (columns,) and (shape[0] == columns or not self.angular_directions):
            rows = self.dim if self.angular_directions else shape[0]
            return [self._contracted_derivative(value, (row,)) for row in range(rows)]
        raise InputError(
            f"div takes a vector of {self.dim} components, such as k*grad(u), or a matrix of {columns} columns, "
            f"but this is {describe_shape(value)}"
        )

    def _contracted_derivative(self, value: Value, leading_index: tuple[int, ...]) -> Expr:
        """Return the sum over all directions a of the component (*leading_index, a) of D_a(value)."""
        terms = [
            self._directional_derivative(value, (*leading_index, direction), direction)
            for direction in range(len(self.directions))
        ]
        return balanced_reduce("add", terms)

    def lap(self, value: Value) -> Value:
        """Return the Laplacian. Only in Cartesian coordinates does it act on each component separately."""
        value = self._scalar_or_vector("lap", value)
        if isinstance(value, list) and not self.angular_directions:
            return map_entries(lambda component: as_number(self.lap(component)), value)
        return self.div(self.grad(value))

    def dn(self, value: Value) -> Value:
        """Return the derivative along the outward normal. It ignores jumps, so it holds no "flux" nodes."""
        value = self._scalar_or_vector("dn", value)
        normal = self.normal()

        def normal_derivative(index: tuple[int, ...]) -> Expr:
            terms = [
                expand_fluxes(self._directional_derivative(value, index, axis)) * normal[axis]
                for axis in range(self.dim)
            ]
            return balanced_reduce("add", terms)

        if isinstance(value, list):
            return [normal_derivative((row,)) for row in range(len(value))]
        return normal_derivative(())

    def dot(self, left: Value, right: Value) -> Value:
        """Return the matrix product. A vector that meets a full matrix counts as zero along omitted angles."""
        size = len(self.directions)
        is_vector_and_matrix = {shape_of(left), shape_of(right)} == {(self.dim,), (size, size)}
        if size == self.dim or not is_vector_and_matrix:
            return tensors.dot(left, right)
        full_vector = tensors.dot(self._pad_vector(left), self._pad_vector(right))
        return entries(full_vector)[: self.dim]

    def _pad_vector(self, value: Value) -> Value:
        if is_matrix(value):
            return value
        return entries(value) + [ZERO] * (len(self.directions) - self.dim)

    def component(self, value: Value, names: Sequence[str]) -> Value:
        """Return the component or the row that the directions name, as in `U[x]` or `S[r, theta]`."""
        shape = shape_of(value)
        # In one dimension, a vector also serves as a matrix.
        if shape == (1,) and not self.angular_directions:
            shape = (1,) * len(names)
        if len(names) > len(shape) or any(size not in (self.dim, len(self.directions)) for size in shape):
            raise InputError(f"[{', '.join(names)}] names no component of {describe_shape(value)}")
        for name in names:
            if name not in self.directions:
                choices = ", ".join(self.directions[: limits.MAX_NAMES_IN_MESSAGE])
                raise InputError(f"a component is named by a spatial coordinate ({choices}), not by '{name}'")
            if isinstance(value, list):
                direction = self.directions.index(name)
                value = value[direction] if direction < len(value) else ZERO
        return value

    def cross(self, left: Value, right: Value) -> Value:
        """Return the cross product. In a plane, a scalar stands for a vector perpendicular to the plane."""
        self._require_plane_or_volume("cross")
        left_vector = self._embed_in_3d("cross", left)
        right_vector = self._embed_in_3d("cross", right)
        outer_product = {(a, b): left_vector[a] * right_vector[b] for a, b in product(range(3), repeat=2)}
        is_out_of_plane = self.dim == 2 and shape_of(left) == shape_of(right)
        return self._axial_vector(outer_product, is_out_of_plane)

    def curl(self, value: Value) -> Value:
        """Return the curl. In a plane, a scalar stands for a vector perpendicular to the plane."""
        self._require_plane_or_volume("curl")
        vector = self._embed_in_3d("curl", value)
        derivatives = {
            (a, b): self._directional_derivative(vector, (b,), a) for a, b in permutations(range(3), 2)
        }
        is_out_of_plane = self.dim == 2 and isinstance(value, list)
        return self._axial_vector(derivatives, is_out_of_plane)

    def _require_plane_or_volume(self, operator: str) -> None:
        self._require_space(operator)
        if self.dim not in (2, 3):
            raise InputError(f"{operator} needs two or three spatial coordinates")

    def _embed_in_3d(self, operator: str, value: Value) -> list[Expr]:
        """Return three components. A plane gains direction 2, along which no component varies."""
        if shape_of(value) == (self.dim,):
            return [as_number(entry) for entry in entries(value)] + [ZERO] * (3 - self.dim)
        if self.dim == 2 and not isinstance(value, list):
            return [ZERO, ZERO, as_number(value)]
        raise InputError(
            f"{operator} takes vectors of length {self.dim}, but this is {describe_shape(value)}"
        )

    def _axial_vector(self, matrix: Mapping[tuple[int, int], Expr], is_out_of_plane: bool) -> Value:
        """Return w with w_a = matrix[b, c] - matrix[c, b] for each right-handed triple of directions (a, b, c).

        If `is_out_of_plane`, the result is the scalar component of w that is perpendicular to the plane.
        """
        if self.system == CARTESIAN:
            first, second, third = range(3)
        else:
            first, second, third = (
                self.directions.index(name) if name in self.directions else 2 for name in ("r", "theta", "z")
            )
        vector = [ZERO] * 3
        for a, b, c in ((first, second, third), (second, third, first), (third, first, second)):
            vector[a] = matrix[b, c] - matrix[c, b]
        return vector[2] if is_out_of_plane else vector[: self.dim]


def _entry(value: Value, index: tuple[int, ...]) -> Expr:
    """Return one entry of the value. A vector's component along an omitted angle is zero."""
    for direction in index:
        assert isinstance(value, list)
        if direction >= len(value):
            return ZERO
        value = value[direction]
    return as_number(value)
