"""The eigenvalues nearest a given one, on one set of patches, by shifting and inverting.

To the weak form the eigenvalue is one more number that each run is given, as time is in a step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.elements.algebra.elimination import eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.eigen import outer_pairs
from rfpinn.problem.state import Eigenvalues

_ARNOLDI_SHARE, _TIGHTEST = 1e-3, 1e-14
"""Of tol."""
_MOST_REFINEMENTS = 3


@dataclass(frozen=True)
class Pairs:
    """Nearest first. There may be more than were asked for."""

    values: Array
    vectors: Array
    """By rows, of unit mean square. For a complex problem, each entry joins the two parts of one unknown."""


class Pencil:
    """`offset` moves the shift off `near`, which is often an eigenvalue itself. `unit` is a typical eigenvalue."""

    def __init__(
        self, galerkin: Galerkin, wanted: Eigenvalues, offset: float, unit: float, clock: Clock
    ) -> None:
        self.galerkin, self.space, self.wanted, self.clock = galerkin, galerkin.space, wanted, clock
        self.shift = wanted.near - offset
        state = np.zeros((1, 1, galerkin.unknowns.size))
        self.linear = linear = galerkin.linearise(state, self.shift)
        self._factors = eliminate(
            galerkin.unknowns, lambda batch: linear.relaxed(batch, linear.matrices(batch)[0]), clock
        )
        self._slope = _slope(linear, galerkin.linearise(state, self.shift + unit), unit)
        self._refinements = 0
        self.is_complex = galerkin.form.structure.problem.components[0].partner is not None
        fields = self.space.labels[1]
        self._real, self._imaginary = np.flatnonzero(fields % 2 == 0), np.flatnonzero(fields % 2 == 1)
        weights = self.space.mean_square_weights.sum(axis=1)
        self._roots = np.sqrt(weights[self._real] if self.is_complex else weights)

    def unknowns_of(self, vectors: Array) -> Array:
        """Those of the boxes. They are complex only for a complex eigenvalue of a real problem."""
        vectors = vectors / self._roots
        if not self.is_complex:
            return vectors
        found = np.zeros((*vectors.shape[:-1], self.space.size))
        found[..., self._real], found[..., self._imaginary] = vectors.real, vectors.imag
        return found

    def vectors_of(self, unknowns: Array) -> Array:
        if self.is_complex:
            unknowns = unknowns[..., self._real] + 1j * unknowns[..., self._imaginary]
        return unknowns * self._roots

    def embed(self, poorer: Pencil, vectors: Array) -> Array:
        unknowns = poorer.unknowns_of(vectors)
        real, imaginary = (self.space.embed(poorer.space, each) for each in (unknowns.real, unknowns.imag))
        return self.vectors_of(real + 1j * imaginary if np.iscomplexobj(unknowns) else real)

    def response(self, unknowns: Array) -> Array:
        """With its traces. For a mode, it is that mode over its eigenvalue's distance from the shift."""
        self.clock.check()
        load = -self._slope.apply(
            np.pad(unknowns, (0, self.galerkin.unknowns.size - self.space.size))[None, None]
        )[0]
        found = self._factors.solve(load)
        for _ in range(self._refinements):
            found += self._factors.solve(load - self.linear.apply(found[None, None])[0])
        return found

    def round_trip(self, change: Array) -> Array:
        return self._factors.solve(self.linear.apply(change[None, None])[0])

    def _apply(self, vector: Array) -> Array:
        return self.vectors_of(self.response(self.unknowns_of(vector))[: self.space.size])

    def _calibrate(self, start: Array, accuracy: float) -> None:
        """Factors of high orders or of loosened constraints lose digits. Iteration wins them back, if that is needed."""
        smooth, change = self._apply(start), np.inf
        before = self._apply(smooth)
        while self._refinements < _MOST_REFINEMENTS:
            self._refinements += 1
            after, earlier = self._apply(smooth), change
            change = float(np.linalg.norm(after - before))
            if not accuracy * np.linalg.norm(after) < change < earlier / 2:
                self._refinements -= 1
                break
            before = after

    def pairs(self, tol: float, rng: Rng) -> Pairs:
        near, count = self.wanted.near, self.wanted.count

        def least(inverses: Array) -> float:
            farthest = np.sort(np.abs(self.shift + 1 / inverses - near))[count - 1]
            return float(1 / (farthest + abs(near - self.shift)))

        start = rng.standard_normal(len(self._roots)).astype(complex if self.is_complex else float)
        accuracy = max(_ARNOLDI_SHARE * tol, _TIGHTEST)
        self._calibrate(start, accuracy)
        inverses, vectors = outer_pairs(self._apply, start, count, least, accuracy, rng)
        values = self.shift + 1 / inverses
        order = np.lexsort((values.imag, values.real, np.abs(values - near)))
        return Pairs(values[order], vectors.T[order])


def _slope(here: Linearisation, there: Linearisation, distance: float) -> Linearisation:
    """With respect to the eigenvalue, in which the coefficients are linear. The test functions stay as they are."""
    terms = []
    for first, second in zip(here.terms, there.terms, strict=True):
        slopes = [
            {key: (other[key] - each) / distance for key, each in own.items() if np.any(other[key] != each)}
            for own, other in zip(first.slopes, second.slopes, strict=True)
        ]
        if any(slopes):
            terms.append(replace(first, slopes=slopes))
    return replace(here, terms=terms)
