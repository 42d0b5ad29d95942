"""Global features g(w . x + b), whose derivatives are monomials of w times derivatives of g."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import LAPLACIAN, Derivative
from rfpinn.models.activations import of_gated, of_tanh

PROFILES = ("cos", "tanh", "gelu", "silu")
_CACHED_ENTRIES = 2**14
"""Tables are built in pieces of this size, so that the temporaries stay in cache."""


class RidgeBasis:
    """`weights`, in the user's units, act on the distance from the centre of the box [lo, hi]."""

    def __init__(
        self, lo: Array, hi: Array, weights: Array, phases: Array, activation: str, space_dim: int
    ) -> None:
        self.lo, self.hi = lo, hi
        self.weights, self.phases, self.activation, self.space_dim = weights, phases, activation, space_dim
        self.width = len(weights)
        first, second = slice(0, self.width - 1, 2), slice(1, None, 2)
        twins = (weights[first] == weights[second]).all(axis=1) & (
            phases[first] - phases[second] == np.pi / 2
        )
        self.paired = 2 * int(np.cumprod(twins).sum())
        """How many leading features come as the cosine and sine of one angle, which is computed once."""
        self.amplitude = math.sqrt(2 / self.width)
        self._groups: dict[tuple[Derivative, ...], list[tuple[int, list[int], Array]]] = {}

    def table(self, points: Array) -> RidgeTable:
        return RidgeTable(self, points)

    def frequencies(self) -> Array:
        # The median is what the Laplace kernel's heavy tails leave meaningful.
        typical = np.median(np.abs(self.weights), axis=0)
        return np.maximum(typical, 2 / (self.hi - self.lo) / math.sqrt(self.weights.shape[1]))

    def groups(self, derivatives: Sequence[Derivative]) -> list[tuple[int, list[int], Array]]:
        """For each profile: the positions of the derivatives that use it, and their (width, count) monomials."""
        key = tuple(derivatives)
        if key not in self._groups:
            members: dict[int, list[int]] = {}
            for position, derivative in enumerate(key):
                members.setdefault(
                    len(derivative) % 2 if self.activation == "cos" else len(derivative), []
                ).append(position)
            self._groups[key] = [
                (
                    profile,
                    positions,
                    np.column_stack([self._monomial(key[position]) for position in positions]),
                )
                for profile, positions in members.items()
            ]
        return self._groups[key]

    def _monomial(self, derivative: Derivative) -> Array:
        if derivative == LAPLACIAN:
            monomial = (self.weights[:, : self.space_dim] ** 2).sum(axis=1)
        else:
            monomial = self.weights[:, list(derivative)].prod(axis=1)
        negative = self.activation == "cos" and len(derivative) % 4 in (1, 2)
        return monomial * (-self.amplitude if negative else self.amplitude)


class RidgeTable:
    def __init__(self, basis: RidgeBasis, points: Array) -> None:
        self.basis = basis
        self._offsets = (points - (basis.lo + basis.hi) / 2).T
        self._profiles: dict[int, Array] = {}

    def _angles(self, rows: slice, factor: float) -> Array:
        angles = (factor * self.basis.weights[rows]) @ self._offsets
        angles += factor * self.basis.phases[rows, None]
        return angles

    def _waves(self, rows: slice, cosine: Array | None, sine: Array | None) -> None:
        """NumPy vectorises the tangent but not the cosine in float64, so half angles are several times faster."""
        tangent = self._angles(rows, 0.5)
        factor = np.square(np.tan(tangent, out=tangent))
        factor += 1
        np.divide(2, factor, out=factor)
        if cosine is not None:
            np.subtract(factor, 1, out=cosine)
        if sine is not None:
            np.multiply(factor, tangent, out=sine)

    def _trigonometric(self, sine: bool) -> Array:
        paired, width = self.basis.paired, self.basis.width
        out = np.empty((width, self._offsets.shape[1]))
        step = 2 * max(_CACHED_ENTRIES // max(out.shape[1], 1), 8)
        for start in range(0, paired, step):
            first, second = (slice(start + shift, min(start + step, paired), 2) for shift in (0, 1))
            if sine:  # a quarter turn on from the cosines
                out[first] = self.profile(0)[second]
                np.negative(self.profile(0)[first], out=out[second])
            else:
                self._waves(first, out[first], out[second])
        for start in range(paired, width, step // 2):
            rows = slice(start, start + step // 2)
            self._waves(rows, None if sine else out[rows], out[rows] if sine else None)
        return out

    def profile(self, index: int) -> Array:
        """Of shape (width, points): the cosine (0) or sine (1), or that derivative of another activation."""
        if index not in self._profiles:
            if self.basis.activation == "cos":
                self._profiles[index] = self._trigonometric(sine=bool(index))
            elif self.basis.activation != "tanh":
                self._profiles[index] = of_gated(self.basis.activation, self._angles(slice(None), 1.0), index)
            elif index == 0:
                self._profiles[0] = np.tanh(self._angles(slice(None), 1.0))
            else:
                self._profiles[index] = of_tanh(self.profile(0), index)
        return self._profiles[index]

    def values(self, coefficients: Array, derivatives: Sequence[Derivative]) -> list[Array]:
        found: dict[int, Array] = {}
        for profile, positions, monomials in self.basis.groups(derivatives):
            scaled, matrix = monomials.T * coefficients, self.profile(profile)
            # For a few rows, matrix-vector products beat a matrix product, which first repacks the table.
            found.update(
                zip(
                    positions,
                    scaled @ matrix if len(positions) > 3 else [row @ matrix for row in scaled],
                    strict=True,
                )
            )
        return [found[position] for position in range(len(derivatives))]

    def combine(self, factors: Mapping[Derivative, Array], out: Array) -> None:
        columns = list(factors.values())
        step = max(_CACHED_ENTRIES // max(out.shape[1], 1), 16)
        for count, (profile, positions, monomials) in enumerate(self.basis.groups(list(factors))):
            stacked, matrix = np.array([columns[position] for position in positions]), self.profile(profile)
            for start in range(0, len(out), step):
                rows = slice(start, start + step)
                term = monomials[rows] @ stacked if len(positions) > 1 else monomials[rows] * stacked
                if count:
                    term *= matrix[rows]
                    out[rows] += term
                else:
                    np.multiply(term, matrix[rows], out=out[rows])
