"""Global features g(w . x + b), whose derivatives are monomials of w times derivatives of g."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.polynomial import Polynomial

from rfpinn.arrays import Array
from rfpinn.problem.expression import LAPLACIAN, Derivative

ACTIVATIONS = ("cos", "tanh")


class RidgeBasis:
    """`weights`, in the user's units, act on the distance from the centre of the box [lo, hi]."""

    def __init__(
        self, lo: Array, hi: Array, weights: Array, phases: Array, activation: str, space_dim: int
    ) -> None:
        self.lo, self.hi = lo.reshape(1, -1), hi.reshape(1, -1)
        self.weights, self.phases, self.activation, self.space_dim = weights, phases, activation, space_dim
        self.width = len(weights)
        self.amplitude = math.sqrt(2 / self.width)
        self._groups: dict[tuple[Derivative, ...], list[tuple[int, list[int], Array]]] = {}

    def table(self, points: Array, owners: Array | None = None) -> RidgeTable:
        return RidgeTable(self, points)

    def locate(self, points: Array) -> Array:
        return np.zeros(len(points), dtype=int)

    def frequencies(self) -> Array:
        # The median is what the Laplace kernel's heavy tails leave meaningful.
        typical = np.median(np.abs(self.weights), axis=0, keepdims=True)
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

    def _tangent(self) -> Array:
        half = 0.5 if self.basis.activation == "cos" else 1.0
        angles = (half * self.basis.weights) @ self._offsets
        angles += half * self.basis.phases[:, None]
        return (np.tan if self.basis.activation == "cos" else np.tanh)(angles, out=angles)

    def profile(self, index: int) -> Array:
        """Of shape (width, points): the cosine (0) or sine (1), or that derivative of tanh."""
        if index not in self._profiles:
            if self.basis.activation == "cos":
                # NumPy vectorises the tangent but not the cosine in float64, so half angles are several times faster.
                tangent = self._tangent()
                factor = tangent * tangent
                factor += 1
                np.divide(2, factor, out=factor)
                self._profiles[index] = (
                    np.multiply(factor, tangent, out=factor) if index else np.subtract(factor, 1, out=factor)
                )
            elif index == 0:
                self._profiles[0] = self._tangent()
            else:
                polynomial = Polynomial([0, 1])
                for _ in range(index):
                    polynomial = polynomial.deriv() * Polynomial([1, 0, -1])
                self._profiles[index] = np.polyval(polynomial.coef[::-1], self.profile(0))
        return self._profiles[index]

    def values(self, coefficients: Array, derivatives: Sequence[Derivative]) -> list[Array]:
        found: dict[int, Array] = {}
        for profile, positions, monomials in self.basis.groups(derivatives):
            scaled, matrix = monomials.T * coefficients[0], self.profile(profile)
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
        for count, (profile, positions, monomials) in enumerate(self.basis.groups(list(factors))):
            stacked = np.array([columns[position] for position in positions])
            term = monomials @ stacked if len(positions) > 1 else monomials * stacked
            if count:
                term *= self.profile(profile)
                out += term
            else:
                np.multiply(term, self.profile(profile), out=out)
