"""Local random features: the same orthonormal set in the coordinates of each of many boxes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre, polynomial

from rfpinn.arrays import Array, Rng
from rfpinn.formula.expression import LAPLACIAN, Derivative

_BANDWIDTH = 1.0
_EXTRA_TERMS = 6
_Tree: TypeAlias = "Array | tuple[int, float, _Tree, _Tree]"


def draw_modes(count: int, rng: Rng) -> Array:
    """Legendre series of `count` orthonormal functions on [-1, 1], from smooth to rough.

    They span cos(wx) and sin(wx) for random w, and the first four or five powers of x, which keep
    the error falling as boxes shrink. Such features are nearly dependent, and orthonormalising their
    values would lose most digits. But they are also the solutions of D^m (D^2 + w1^2)(D^2 + w2^2)... f = 0,
    whose Taylor series follow from a recurrence that loses none.
    """
    pairs, length = max(count - 4, 0) // 2, count + _EXTRA_TERMS
    characteristic = np.append(np.zeros(count - 2 * pairs), 1.0)
    for frequency in rng.uniform(0, _BANDWIDTH, pairs):
        characteristic = polynomial.polymul(characteristic, [frequency**2, 0, 1])
    factorials = np.array([float(math.factorial(order)) for order in range(length)])
    at_zero = np.zeros((length, count))
    for degree in range(count):
        at_zero[: degree + 1, degree] = (
            legendre.leg2poly(np.eye(degree + 1)[degree]) * factorials[: degree + 1]
        )
    for order in range(count, length):
        at_zero[order] = -characteristic[:-1] @ at_zero[order - count : order]
    series = np.eye(length, count)
    for order in range(count, length):
        series[: order + 1] += np.outer(
            legendre.poly2leg(np.eye(order + 1)[order]), at_zero[order] / factorials[order]
        )
    norms = 1 / np.sqrt(2 * np.arange(length) + 1)[:, None]
    orthonormal, triangle = np.linalg.qr(series * norms)
    return orthonormal * np.sign(np.diag(triangle)) / norms


@cache
def multi_indices(count: int, dim: int) -> Array:
    """The products of modes that are kept: those whose indices sum to less than `count`."""
    index = np.indices((count,) * dim).reshape(dim, -1).T
    return index[index.sum(axis=1) < count]


class Modes:
    """One set of modes, shared by every axis of every box."""

    def __init__(self, series: Array) -> None:
        self.series, self.count = series, series.shape[1]
        self._derived = [series]

    def derivative(self, order: int) -> Array:
        while len(self._derived) <= order:
            self._derived.append(np.vstack([legendre.legder(self._derived[-1]), np.zeros(self.count)]))
        return self._derived[order]

    def polynomials(self, local: Array) -> Array:
        """Legendre polynomials at points of shape (axes, points), by degree."""
        values = np.empty((len(self.series), *local.shape))
        values[0], values[1] = 1, local
        for degree in range(2, len(values)):
            product = np.multiply(local, values[degree - 1], out=values[degree])
            product *= (2 * degree - 1) / degree
            product -= (degree - 1) / degree * values[degree - 2]
        return values


class Patches:
    def __init__(self, lo: Array, hi: Array, modes: Modes, space_dim: int, cut: Array | None = None) -> None:
        self.cut = np.zeros(len(lo), dtype=bool) if cut is None else cut
        """Which boxes the boundary runs through."""
        self.lo, self.hi, self.modes, self.space_dim = lo, hi, modes, space_dim
        self.indices = multi_indices(modes.count, lo.shape[1])
        self.width = len(self.indices)
        starts = np.flatnonzero(self.indices[:, -1] == 0)
        self.runs = [
            (int(start), int(stop)) for start, stop in zip(starts, [*starts[1:], self.width], strict=True)
        ]
        """Stretches of functions that differ only in their mode along the last axis."""
        self.flat_indices = np.ravel_multi_index(tuple(self.indices.T), (modes.count,) * lo.shape[1])
        self.run_indices = self.indices[starts, :-1]

    def table(self, points: Array, owners: Array) -> PatchTable:
        return PatchTable(self, points, owners)

    def frequencies(self) -> Array:
        return self.modes.count / 3 / (self.hi - self.lo)

    @cached_property
    def _tree(self) -> _Tree:
        return self._divide(np.arange(len(self.lo)))

    def _divide(self, boxes: Array) -> _Tree:
        """Split the boxes by the most even plane that passes through none."""
        if len(boxes) <= 3:
            return boxes
        options = []
        for axis in range(self.lo.shape[1]):
            order = boxes[np.argsort(self.lo[boxes, axis], kind="stable")]
            gaps = (
                np.flatnonzero(np.maximum.accumulate(self.hi[order, axis])[:-1] <= self.lo[order[1:], axis])
                + 1
            )
            if len(gaps):
                gap = gaps[np.abs(gaps - len(boxes) / 2).argmin()]
                options.append((abs(gap - len(boxes) / 2), axis, gap, order))
        if not options:
            return boxes
        _, axis, gap, order = min(options, key=lambda option: option[:2])
        return axis, self.lo[order[gap], axis], self._divide(order[:gap]), self._divide(order[gap:])

    def locate(self, points: Array) -> Array:
        """The box that holds each point, or the nearest."""
        owners = np.zeros(len(points), dtype=int)
        pending = [(self._tree, np.arange(len(points)))]
        while pending:
            tree, rows = pending.pop()
            if isinstance(tree, tuple):
                below = points[rows, tree[0]] < tree[1]
                pending += [
                    (side, part)
                    for side, part in ((tree[2], rows[below]), (tree[3], rows[~below]))
                    if len(part)
                ]
            else:
                owners[rows] = self._nearest(points[rows], tree)
        # On the boundary a point may take the side of a plane where there is no material.
        lost = np.flatnonzero(((points < self.lo[owners]) | (points > self.hi[owners])).any(axis=1))
        owners[lost] = self._nearest(points[lost], np.arange(len(self.lo)))
        return owners

    def _nearest(self, points: Array, boxes: Array) -> Array:
        owners, step = np.empty(len(points), dtype=int), max(2**17 // len(boxes), 1)
        lo, hi = self.lo[boxes].T[:, :, None], self.hi[boxes].T[:, :, None]
        for start in range(0, len(points), step):
            part = np.ascontiguousarray(points[start : start + step].T)[:, None]
            owners[start : start + step] = boxes[
                (np.maximum(lo - part, part - hi) / (hi - lo)).max(axis=0).argmin(axis=0)
            ]
        return owners


class PatchTable:
    """Works one axis at a time, so that only the Jacobian ever holds every function at every point."""

    def __init__(self, patches: Patches, points: Array, owners: Array) -> None:
        self.patches, self.owners = patches, owners
        lo, hi = patches.lo[owners].T, patches.hi[owners].T
        self._starts = np.flatnonzero(np.diff(owners, prepend=-1))
        self._stretch = np.ascontiguousarray(2 / (hi - lo))
        self._local = np.ascontiguousarray((points.T - lo) * self._stretch - 1)
        self._modes: dict[tuple[int, int], Array] = {}

    def _tabulate(self, terms: Sequence[tuple[int, ...]]) -> None:
        missing = {pair for orders in terms for pair in enumerate(orders)} - set(self._modes)
        polynomials = self.patches.modes.polynomials(self._local) if missing else np.zeros(0)
        for axis, order in missing:
            values = self.patches.modes.derivative(order).T @ polynomials[:, axis]
            self._modes[axis, order] = values * self._stretch[axis] ** order if order else values

    def _terms(self, derivatives: Sequence[Derivative]) -> list[tuple[int, tuple[int, ...]]]:
        """Each derivative's position, with its order along every axis; the Laplacian gives several."""
        terms = []
        for position, derivative in enumerate(derivatives):
            parts = (
                [(axis, axis) for axis in range(self.patches.space_dim)]
                if derivative == LAPLACIAN
                else [derivative]
            )
            terms += [
                (position, tuple(part.count(axis) for axis in range(len(self._local)))) for part in parts
            ]
        self._tabulate([orders for _, orders in terms])
        return terms

    def _leading(self, orders: tuple[int, ...], factor: Array) -> Array:
        """`factor` times the modes along all axes but the last, for each run."""
        for axis, order in enumerate(orders[:-1]):
            factor = factor * self._modes[axis, order][self.patches.run_indices[:, axis]]
        return factor

    def values(self, coefficients: Array, derivatives: Sequence[Derivative]) -> list[Array]:
        count, points = self.patches.modes.count, len(self.owners)
        boxes, lengths = self.owners[self._starts], np.diff(self._starts, append=points)
        tensors = np.zeros((len(boxes), count ** len(self._local)))
        tensors[:, self.patches.flat_indices] = coefficients[boxes]
        tensors = tensors.reshape(len(boxes), -1, count)
        found = [np.zeros(points) for _ in derivatives]
        summed: dict[tuple[int, ...], Array] = {}
        for position, orders in self._terms(derivatives):
            for axis in reversed(range(len(orders))):
                modes = self._modes[axis, orders[axis]]
                if orders[axis:] in summed:
                    continue
                if axis < len(orders) - 1:
                    summed[orders[axis:]] = np.einsum(
                        "ikm,km->im", summed[orders[axis + 1 :]].reshape(-1, count, points), modes
                    )
                    continue
                summed[orders[axis:]] = result = np.empty((tensors.shape[1], points))
                if lengths.min() == lengths.max():
                    np.matmul(
                        tensors,
                        modes.reshape(count, len(boxes), -1).swapaxes(0, 1),
                        out=result.reshape(len(result), len(boxes), -1).swapaxes(0, 1),
                    )
                else:
                    for tensor, start, length in zip(tensors, self._starts, lengths, strict=True):
                        np.matmul(
                            tensor, modes[:, start : start + length], out=result[:, start : start + length]
                        )
            found[position] += summed[orders][0]
        return found

    def combine(self, factors: Mapping[Derivative, Array], out: Array) -> None:
        columns, leading = list(factors.values()), dict[int, Array]()
        for position, orders in self._terms(list(factors)):
            leading[orders[-1]] = leading.get(orders[-1], 0) + self._leading(orders, columns[position][None])
        for count, (order, rows) in enumerate(leading.items()):
            last = self._modes[len(self._local) - 1, order]
            for row, (start, stop) in zip(rows, self.patches.runs, strict=True):
                if count:
                    out[start:stop] += row * last[: stop - start]
                else:
                    np.multiply(row, last[: stop - start], out=out[start:stop])
