"""Products of Legendre polynomials, with a mean square of one on their box."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative

TOTAL, EUCLIDEAN, TENSOR = 1, 2, 0
"""Which products are kept: those whose degrees, over the highest allowed, have a 1-, 2- or max-norm up to one."""
_CACHED_ENTRIES = 2**15
"""Tables are built in pieces of this size, so that the temporaries stay in cache."""


@dataclass(frozen=True)
class Modes:
    """The degree of each product along each axis. The modes of every lower degree come first."""

    indices: Array
    depths: Array
    """By how much all the degrees could be lowered before each mode is lost."""

    def __len__(self) -> int:
        return len(self.indices)

    def count(self, lowered: int) -> int:
        return max(int((self.depths >= lowered).sum()), 1)


@cache
def modes(degrees: tuple[int, ...], norm: int) -> Modes:
    """An axis of degree zero stays so at every depth, as the normal of a face must."""
    highest = np.array(degrees, dtype=int)
    indices = np.array(list(np.ndindex(*(highest + 1))), dtype=int)
    depths = np.full(len(indices), -1)
    for lowered in range(max(degrees, default=0) + 1):
        allowed = np.maximum(highest - lowered, 0)
        kept = (indices <= allowed).all(axis=1)
        if norm == TOTAL:
            kept &= (indices / np.maximum(allowed, 1)).sum(axis=1) <= 1 + 1e-9
        elif norm == EUCLIDEAN:  # half a degree more keeps the products of the highest with the linear
            kept &= ((indices / (allowed + 0.5)) ** 2).sum(axis=1) <= 1
        depths[kept] = lowered
    order = np.argsort(-depths, kind="stable")[: (depths >= 0).sum()]
    return Modes(indices[order], depths[order])


@cache
def _differentiation(degree: int, order: int) -> Array:
    """From the values of Legendre polynomials to a derivative of each normalised one."""
    series = legendre.legder(np.diag(np.sqrt(2 * np.arange(degree + 1) + 1.0)), order)
    return np.pad(series, ((0, degree + 1 - len(series)), (0, 0))).T


@lru_cache(maxsize=128)
def differentiation(degrees: tuple[int, ...], norm: int, derivative: Derivative) -> Array:
    """On the unit cube, a derivative of each mode, by rows, as a combination of the modes."""
    indices = modes(degrees, norm).indices
    result = np.ones((len(indices), len(indices)))
    for axis, along in enumerate(indices.T):
        degree, order = degrees[axis], derivative.count(axis)
        line = 2**order * _differentiation(degree, order) / np.sqrt(2 * np.arange(degree + 1) + 1)
        result *= line[along][:, along]
    return result


class Factors:
    """The polynomials of one variable along each axis, at points that each have a box of their own."""

    def __init__(self, points: Array, lo: Array, hi: Array, degree: int) -> None:
        self.degree = degree
        self._stretch = np.ascontiguousarray((2 / np.where(hi > lo, hi - lo, 1.0)).T)
        local = (points - (lo + hi) / 2).T * self._stretch
        self._plain = plain = np.ones((max(degree, 1) + 1, *local.shape))
        plain[1] = local
        for each in range(2, degree + 1):
            product = np.multiply(local, plain[each - 1], out=plain[each])
            product *= 2 - 1 / each
            product -= (1 - 1 / each) * plain[each - 2]
        self._known: dict[tuple[int, int], Array] = {}

    def along(self, axis: int, order: int = 0) -> Array:
        """Of shape (degrees, points)."""
        if (axis, order) not in self._known:
            values = _differentiation(self.degree, order) @ self._plain[: self.degree + 1, axis]
            if order:
                values *= self._stretch[axis] ** order
            self._known[axis, order] = values
        return self._known[axis, order]

    def products(
        self, indices: Array, derivative: Derivative = (), part: Array | slice = slice(None)
    ) -> Array:
        """Of shape (modes, points)."""
        table = np.empty((len(indices), len(np.empty(self._plain.shape[2], dtype=bool)[part])))
        self.fill(indices, table, derivative, part)
        return table

    def fill(
        self, indices: Array, out: Array, derivative: Derivative = (), part: Array | slice = slice(None)
    ) -> None:
        lines = [self.along(axis, derivative.count(axis))[:, part] for axis in range(indices.shape[1])]
        step = max(_CACHED_ENTRIES // max(out.shape[1], 1), 1)
        for start in range(0, len(indices), step):
            rows = out[start : start + step]
            rows[:] = lines[0][indices[start : start + step, 0]] if lines else 1.0
            for axis in range(1, len(lines)):
                rows *= lines[axis][indices[start : start + step, axis]]
