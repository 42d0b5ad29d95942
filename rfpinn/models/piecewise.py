"""This module defines the piecewise polynomials that the element methods return as solutions.

On each element K, field f is a series in the Legendre modes ψ_k of `legendre.py` on the element's bounding box:

    u_f(x) = offset_f + Σ_k c_fKk ψ_k(x).

The function may jump between elements. In a time-stepped solution the elements cover space alone, and on each time
step n the coefficients are themselves series in the normalised Legendre polynomials ψ_m of that step:

    c_fKk(t) = Σ_m c_nmfKk ψ_m(t).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array, group_equal_rows
from rfpinn.formula.derivative_keys import DerivativeKey, pure_derivatives
from rfpinn.geometry.cut_cells import Materials
from rfpinn.geometry.locator import Locator, MaterialLocator
from rfpinn.models.discrete_function import add_offsets
from rfpinn.models.legendre import LegendreTable, ModeSet, legendre_modes

_CHUNK_ENTRIES = 2**17
"""Points are evaluated in chunks whose table of modes has about this many entries, so that it stays in cache."""

_MIN_CHUNK_POINTS = 64
"""A chunk has at least this many points however many modes there are, which bounds the overhead of the loop."""

CoefficientLookup: TypeAlias = Callable[[int, int, Array, Array], Array]
"""A lookup is called as `lookup(field, time_order, point_indices, columns)`, and returns coefficients.
`columns` has shape (modes, selected points), and holds the positions of each point's modes in the coefficient
vector. The result has the same shape, and is differentiated `time_order` times in time."""


@dataclass(frozen=True)
class Elements:
    """Elements are the elements of a mesh, reduced to their bounding boxes and the polynomial space on each.

    A field's coefficients form one vector. It lists the elements in order, and within an element the modes.
    """

    lo: Array
    """The lower corners have shape (elements, dim), and are in the user's units."""
    hi: Array
    """The upper corners have the same shape and units."""
    degrees: Array
    """The degrees have shape (elements, dim), and give each element's highest degree along each axis."""
    degree_norms: Array
    """The degree norms have shape (elements,). Each is `TOTAL_DEGREE`, `EUCLIDEAN_DEGREE` or `TENSOR_PRODUCT`."""
    witnesses: Array | None = None
    """The witness of an element is a point well inside its material; shape (elements, dim).
    The boxes of different materials may overlap, so a box alone does not tell which points an element owns."""
    materials: Materials | None = None
    """This gives the label of the material at any point. It is None if the problem has only one material."""

    def __len__(self) -> int:
        return len(self.lo)

    @cached_property
    def mode_groups(self) -> list[tuple[ModeSet, Array]]:
        """Return each distinct set of modes, with the indices of the elements that have it."""
        groups = []
        for (*degrees, norm), members in group_equal_rows(np.column_stack([self.degrees, self.degree_norms])):
            groups.append((legendre_modes(tuple(degrees), norm), members))
        return groups

    @cached_property
    def mode_counts(self) -> Array:
        """Return the number of modes of each element, with shape (elements,)."""
        counts = np.zeros(len(self), dtype=int)
        for group_modes, members in self.mode_groups:
            counts[members] = len(group_modes)
        return counts

    @cached_property
    def mode_starts(self) -> Array:
        """Return the position of each element's first mode in the coefficient vector, with shape (elements,)."""
        return np.cumsum(self.mode_counts) - self.mode_counts

    @cached_property
    def locator(self) -> Locator | MaterialLocator:
        """Return the search structure that finds the element in which a point lies."""
        if self.materials is None or self.witnesses is None:
            return Locator(self.lo, self.hi)
        element_materials = self.materials.labels(self.witnesses)
        return MaterialLocator(self.lo, self.hi, element_materials, self.materials.labels)

    def evaluate(
        self, points: Array, keys: Sequence[DerivativeKey], space_dim: int, lookup: CoefficientLookup
    ) -> dict[DerivativeKey, Array]:
        """Sum the Legendre series for each key, without the offsets. Each result has shape (points,).

        The points may have one more coordinate than the elements, which is then time. In that case the modes
        supply the derivatives in space, and `lookup` supplies those in time.
        """
        dim = self.lo.shape[1]
        results = {key: np.zeros(len(points)) for key in keys}
        owners = self.locator.locate(points[:, :dim])

        for group_modes, members in self.mode_groups:
            group_points = np.flatnonzero(np.isin(owners, members))
            degree = int(group_modes.indices.max(initial=0))
            chunk_size = max(_CHUNK_ENTRIES // len(group_modes), _MIN_CHUNK_POINTS)

            for start in range(0, len(group_points), chunk_size):
                chunk = group_points[start : start + chunk_size]
                chunk_owners = owners[chunk]
                table = LegendreTable(
                    points[chunk, :dim], self.lo[chunk_owners], self.hi[chunk_owners], degree
                )
                columns = self.mode_starts[chunk_owners] + np.arange(len(group_modes))[:, None]

                for key in keys:
                    field, derivative = key
                    time_order = derivative.count(dim)
                    coefficients = lookup(field, time_order, chunk, columns)
                    for term in pure_derivatives(derivative, space_dim):
                        mode_values = table.products(group_modes.indices, term)
                        results[key][chunk] += np.einsum("mp,mp->p", coefficients, mode_values)
        return results


@dataclass(frozen=True)
class PiecewisePolynomial:
    """A PiecewisePolynomial is a discrete function with one polynomial for each field on each element.

    The elements may span time as one more axis. If they do not, the function is constant in time.
    """

    elements: Elements
    coefficients: Array
    """The coefficients have shape (fields, modes of all elements), and are in the units of their fields."""
    offsets: Array
    unknowns: Array
    space_dim: int
    """The Laplacian covers this many leading axes."""

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        def lookup(field: int, time_order: int, point_indices: Array, columns: Array) -> Array:
            if time_order:
                return np.zeros(columns.shape)
            return self.coefficients[field][columns]

        return add_offsets(self.elements.evaluate(points, keys, self.space_dim, lookup), self.offsets)


@dataclass(frozen=True)
class TimeSlab:
    """A TimeSlab is a run of time steps on one spatial mesh, with a polynomial in time on each step."""

    elements: Elements
    times: Array
    """The times have shape (steps + 1,), and are the increasing ends of the steps."""
    coefficients: Array
    """The coefficients have shape (steps, modes in time, fields, modes of all elements)."""

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        """Evaluate the keys without the offsets. An instant that two steps share belongs to the earlier one."""
        instants = points[:, -1]
        last_step = len(self.times) - 2
        steps = np.clip(np.searchsorted(self.times, instants) - 1, 0, last_step)
        time_degree = self.coefficients.shape[1] - 1
        time_table = LegendreTable(
            points[:, -1:], self.times[steps, None], self.times[steps + 1, None], time_degree
        )

        def lookup(field: int, time_order: int, point_indices: Array, columns: Array) -> Array:
            time_modes = time_table.along(0, time_order)
            if np.ptp(instants[point_indices]) == 0:
                # All points share one instant, so the series in time is summed once, and not for each point.
                first = point_indices[0]
                at_instant = time_modes[:, first] @ self.coefficients[steps[first], :, field]
                return at_instant[columns]
            total = np.zeros(columns.shape)
            for mode, values in enumerate(time_modes):
                total += self.coefficients[steps[point_indices], mode, field, columns] * values[point_indices]
            return total

        return self.elements.evaluate(points, keys, space_dim=points.shape[1] - 1, lookup=lookup)


@dataclass(frozen=True)
class TransientFunction:
    """A TransientFunction is a discrete function of space and time that consists of consecutive time slabs."""

    slabs: tuple[TimeSlab, ...]
    """The slabs are in order of time, and each has its own mesh. A shared instant belongs to the earlier slab."""
    offsets: Array
    unknowns: Array

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        results = {key: np.empty(len(points)) for key in keys}
        later_starts = [slab.times[0] for slab in self.slabs[1:]]
        slab_indices = np.searchsorted(later_starts, points[:, -1])
        for index in np.unique(slab_indices):
            in_slab = np.flatnonzero(slab_indices == index)
            for key, values in self.slabs[index].derivatives(points[in_slab], keys).items():
                results[key][in_slab] = values
        return add_offsets(results, self.offsets)


@dataclass(frozen=True)
class Eigenmodes:
    """Eigenmodes are several eigenpairs on one mesh. As a discrete function, they act as the first pair."""

    elements: Elements
    coefficients: Array
    """The coefficients have shape (eigenvalues, fields, modes of all elements)."""
    eigenvalues: Array
    """The eigenvalues have shape (eigenvalues, 1), or (eigenvalues, 2) with their imaginary parts.
    In the second case every field is stored as two, its real part and its imaginary part."""

    @property
    def is_complex(self) -> bool:
        return self.eigenvalues.shape[1] == 2

    @cached_property
    def eigenfunctions(self) -> list[PiecewisePolynomial]:
        """Return the eigenfunctions. Each has zero offsets, and its eigenvalue as its unknown constant."""
        offsets = np.zeros(self.coefficients.shape[1])
        dim = self.elements.lo.shape[1]
        return [
            PiecewisePolynomial(self.elements, coefficients, offsets, unknowns=eigenvalue, space_dim=dim)
            for coefficients, eigenvalue in zip(self.coefficients, self.eigenvalues, strict=True)
        ]

    @property
    def unknowns(self) -> Array:
        return self.eigenvalues[0]

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        return self.eigenfunctions[0].derivatives(points, keys)


def element_boxes_of(function: object) -> tuple[Array, Array] | None:
    """Return the lower and upper corners of a function's elements, or None if it has no elements.

    Both arrays have shape (elements, dim). An element of a time slab gets a last coordinate for time, along
    which it spans the whole slab.
    """
    if isinstance(function, PiecewisePolynomial | Eigenmodes):
        return function.elements.lo, function.elements.hi
    if not isinstance(function, TransientFunction):
        return None
    lower_corners = []
    upper_corners = []
    for slab in function.slabs:
        count = len(slab.elements)
        lower_corners.append(np.column_stack([slab.elements.lo, np.full(count, slab.times[0])]))
        upper_corners.append(np.column_stack([slab.elements.hi, np.full(count, slab.times[-1])]))
    return np.vstack(lower_corners), np.vstack(upper_corners)
