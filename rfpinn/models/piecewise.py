"""Patches: boxes with a polynomial on each. They are spectral elements, and nothing in them is random."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array, alike
from rfpinn.formula.expression import Key, pure_derivatives
from rfpinn.geometry.cutting import Materials
from rfpinn.geometry.locator import Locator, MaterialLocator
from rfpinn.models.legendre import Factors, Modes, modes

_CHUNK_ENTRIES = 2**17
"""Tables of this size stay in cache."""


@dataclass(frozen=True)
class Patches:
    """The coefficients of all boxes stand in one row, each box's in the order of its modes."""

    lo: Array
    hi: Array
    degrees: Array
    """By box and axis."""
    norms: Array
    """By box, the norm that bounds its modes' degrees."""
    witnesses: Array | None = None
    """By box, a point of its material. Boxes of different materials may overlap."""
    materials: Materials | None = None

    def __len__(self) -> int:
        return len(self.lo)

    @cached_property
    def kinds(self) -> list[tuple[Modes, Array]]:
        """Each set of modes, with the boxes that have it."""
        found = alike(np.column_stack([self.degrees, self.norms]))
        return [(modes(kind[:-1], kind[-1]), boxes) for kind, boxes in found]

    @cached_property
    def counts(self) -> Array:
        counts = np.zeros(len(self), dtype=int)
        for each, boxes in self.kinds:
            counts[boxes] = len(each)
        return counts

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def locator(self) -> Locator | MaterialLocator:
        if self.materials is None or self.witnesses is None:
            return Locator(self.lo, self.hi)
        return MaterialLocator(self.lo, self.hi, self.materials.labels(self.witnesses), self.materials.labels)

    def evaluate(
        self,
        points: Array,
        keys: Sequence[Key],
        space_dim: int,
        coefficients: Callable[[int, int, Array, Array], Array],
    ) -> dict[Key, Array]:
        """`coefficients(field, order in time, rows, columns)` gives those of each of some points, as columns."""
        dim = self.lo.shape[1]
        found = {key: np.zeros(len(points)) for key in keys}
        owners = self.locator.locate(points[:, :dim])
        for kind, boxes in self.kinds:
            chosen, step = np.flatnonzero(np.isin(owners, boxes)), max(_CHUNK_ENTRIES // len(kind), 64)
            for rows in (chosen[start : start + step] for start in range(0, len(chosen), step)):
                box, degree = owners[rows], int(kind.indices.max(initial=0))
                factors = Factors(points[rows, :dim], self.lo[box], self.hi[box], degree)
                columns = self.starts[box] + np.arange(len(kind))[:, None]
                for key in keys:
                    values = coefficients(key[0], key[1].count(dim), rows, columns)
                    for derivative in pure_derivatives(key[1], space_dim):
                        found[key][rows] += np.einsum(
                            "mp,mp->p", values, factors.products(kind.indices, derivative)
                        )
        return found


def _with_offsets(found: dict[Key, Array], offsets: Array) -> dict[Key, Array]:
    return {key: values if key[1] else values + offsets[key[0]] for key, values in found.items()}


@dataclass(frozen=True)
class Piecewise:
    """Polynomials on boxes. If the boxes lack the axis of time, the function is constant in time."""

    patches: Patches
    coefficients: Array
    """Of shape (fields, modes of all boxes)."""
    offsets: Array
    unknowns: Array
    space_dim: int

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        def coefficients(field: int, order: int, rows: Array, columns: Array) -> Array:
            return np.zeros(columns.shape) if order else self.coefficients[field][columns]

        return _with_offsets(self.patches.evaluate(points, keys, self.space_dim, coefficients), self.offsets)


@dataclass(frozen=True)
class TimeSlab:
    """Steps in time on one set of patches, with a polynomial in time on each step."""

    patches: Patches
    times: Array
    coefficients: Array
    """Of shape (steps, modes in time, fields, modes of all boxes)."""

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        steps = np.clip(np.searchsorted(self.times, points[:, -1]) - 1, 0, len(self.times) - 2)
        degree = self.coefficients.shape[1] - 1
        in_time = Factors(points[:, -1:], self.times[steps, None], self.times[steps + 1, None], degree)

        def coefficients(field: int, order: int, rows: Array, columns: Array) -> Array:
            if np.ptp(points[rows, -1]) == 0:  # at one instant, time is summed out first
                return (in_time.along(0, order)[:, rows[0]] @ self.coefficients[steps[rows[0]], :, field])[
                    columns
                ]
            total = np.zeros(columns.shape)
            for mode, factor in enumerate(in_time.along(0, order)):
                total += self.coefficients[steps[rows], mode, field, columns] * factor[rows]
            return total

        return self.patches.evaluate(points, keys, points.shape[1] - 1, coefficients)


@dataclass(frozen=True)
class Evolution:
    """A function of space and time, made of epochs that follow one another."""

    epochs: tuple[TimeSlab, ...]
    offsets: Array
    unknowns: Array

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {key: np.empty(len(points)) for key in keys}
        which = np.searchsorted([each.times[0] for each in self.epochs[1:]], points[:, -1])
        for index in np.unique(which):
            rows = np.flatnonzero(which == index)
            for key, values in self.epochs[index].derivatives(points[rows], keys).items():
                found[key][rows] = values
        return _with_offsets(found, self.offsets)


@dataclass(frozen=True)
class Eigenmodes:
    """Those of an eigenproblem, on the same patches. As a trial function, it is the first of them."""

    patches: Patches
    coefficients: Array
    """Of shape (eigenvalues, fields, modes of all boxes)."""
    eigenvalues: Array
    """With a second column for imaginary parts, if there are any. Then every field has two parts."""

    @property
    def is_complex(self) -> bool:
        return self.eigenvalues.shape[1] == 2

    @cached_property
    def each(self) -> list[Piecewise]:
        offsets, dim = np.zeros(self.coefficients.shape[1]), self.patches.lo.shape[1]
        return [
            Piecewise(self.patches, own, offsets, value, dim)
            for own, value in zip(self.coefficients, self.eigenvalues, strict=True)
        ]

    @property
    def unknowns(self) -> Array:
        return self.eigenvalues[0]

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        return self.each[0].derivatives(points, keys)


def patch_boxes(trial: object) -> tuple[Array, Array] | None:
    """The ends of a trial function's patches in all coordinates, if it has any. An epoch counts as one box in time."""
    if isinstance(trial, Piecewise | Eigenmodes):
        return trial.patches.lo, trial.patches.hi
    if not isinstance(trial, Evolution):
        return None
    lo = [
        np.column_stack([each.patches.lo, np.full(len(each.patches), each.times[0])]) for each in trial.epochs
    ]
    hi = [
        np.column_stack([each.patches.hi, np.full(len(each.patches), each.times[-1])])
        for each in trial.epochs
    ]
    return np.vstack(lo), np.vstack(hi)
