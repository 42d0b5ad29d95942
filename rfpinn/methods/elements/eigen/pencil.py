"""This module finds the eigenvalues nearest a given number on one layout, by shift-and-invert Arnoldi.

The weak form takes the eigenvalue λ as an argument, in the place that time has in a time step.
Its Jacobian A is linear in λ, so with a shift σ the discrete problem is the matrix pencil

    A(λ) x = A(σ) x + (λ - σ) A' x = 0.

The operator T = -A(σ)⁻¹ A' has the same eigenvectors, with the eigenvalues 1 / (λ - σ).
Arnoldi's method finds the largest of those, which belong to the λ nearest the shift.

An eigenvector is held in two ways. Its *DOFs* are those of the elements, without the traces.
Its *vector* is what Arnoldi's method works on. That is scaled so that its Euclidean norm is the root mean square of the
scaled fields, and for a complex problem it joins the real and the imaginary part of each DOF into one entry.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.elements.algebra.elimination import eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.eigen import dominant_eigenpairs
from rfpinn.problem.variables import EigenvalueRequest

_ARNOLDI_TOL_FRACTION = 1e-3
"""Arnoldi's method converges to this fraction of `tol`, so that its error is negligible in the estimate."""
_MIN_ARNOLDI_TOLERANCE = 1e-14
"""It is never asked for more accuracy than this, which is near the limit of double precision."""
_MAX_REFINEMENT_STEPS = 3
"""A linear solve takes at most this many steps of iterative refinement, each of which costs another solve."""


@dataclass(frozen=True)
class Eigenpairs:
    """The Eigenpairs are ordered by their distance from the user's `near`. There may be more than were asked for."""

    values: Array
    """The eigenvalues have shape (pairs,)."""
    vectors: Array
    """The eigenvectors have shape (pairs, entries), and are vectors as the module's docstring defines them."""


class Pencil:
    """A Pencil is the discrete eigenproblem on one layout, factorised at its shift."""

    def __init__(
        self,
        galerkin: Galerkin,
        wanted: EigenvalueRequest,
        shift: float,
        eigenvalue_scale: float,
        clock: Clock,
    ) -> None:
        """Assemble and factorise A(σ). `eigenvalue_scale` is the size of a typical eigenvalue."""
        self.galerkin = galerkin
        self.space = galerkin.space
        self.wanted = wanted
        self.shift = shift
        self.eigenvalue_scale = eigenvalue_scale
        self.is_complex = galerkin.form.structure.problem.components[0].complex_partner is not None
        """This is true if the problem itself is complex. Its fields then alternate between real and imaginary parts."""
        self._clock = clock

        zero_state = np.zeros((1, 1, galerkin.dof_map.size))
        self.linearisation = galerkin.linearise(zero_state, shift)
        """This is A(σ)."""
        self._factors = eliminate(galerkin.dof_map, self._element_matrices, clock)
        further = galerkin.linearise(zero_state, shift + eigenvalue_scale)
        self._derivative = _difference_quotient(self.linearisation, further, eigenvalue_scale)
        self._refinement_steps = 0

        _, fields, _ = self.space.dof_labels
        self._real_dofs = np.flatnonzero(fields % 2 == 0)
        self._imaginary_dofs = np.flatnonzero(fields % 2 == 1)
        weights = self.space.mean_square_weights.sum(axis=1)
        self._root_weights = np.sqrt(weights[self._real_dofs] if self.is_complex else weights)

    def eigenpairs(self, tol: float, rng: Rng) -> Eigenpairs:
        """Return the wanted eigenpairs, or all that have finite eigenvalues if those are fewer."""
        if not self._derivative.terms:
            # The eigenvalue's coefficient vanishes at every quadrature point, so all eigenvalues are infinite.
            return Eigenpairs(np.zeros(0), np.zeros((0, len(self._root_weights))))
        near = self.wanted.near
        count = self.wanted.count

        def smallest_wanted_modulus(inverses: Array) -> float:
            """Return the modulus below which no eigenvalue of T can be among the wanted ones, given those found."""
            radius = np.sort(np.abs(self.shift + 1 / inverses - near))[count - 1]
            return float(1 / (radius + abs(near - self.shift)))

        start = rng.standard_normal(len(self._root_weights)).astype(complex if self.is_complex else float)
        accuracy = max(_ARNOLDI_TOL_FRACTION * tol, _MIN_ARNOLDI_TOLERANCE)
        self._choose_refinement_steps(start, accuracy)
        inverses, vectors = dominant_eigenpairs(
            self._apply, start, count, smallest_wanted_modulus, accuracy, rng
        )
        values = self.shift + 1 / inverses
        order = np.lexsort((values.imag, values.real, np.abs(values - near)))
        return Eigenpairs(values[order], vectors.T[order])

    def to_dofs(self, vectors: Array) -> Array:
        """Return the DOFs of vectors; shape (..., DOFs). Only a real problem's complex eigenvalue has complex ones."""
        unscaled = vectors / self._root_weights
        if not self.is_complex:
            return unscaled
        dofs = np.zeros((*unscaled.shape[:-1], self.space.size))
        dofs[..., self._real_dofs] = unscaled.real
        dofs[..., self._imaginary_dofs] = unscaled.imag
        return dofs

    def to_vectors(self, dofs: Array) -> Array:
        """Return the vectors that have these DOFs; shape (..., entries)."""
        if self.is_complex:
            dofs = dofs[..., self._real_dofs] + 1j * dofs[..., self._imaginary_dofs]
        return dofs * self._root_weights

    def embed(self, base: Pencil, vectors: Array) -> Array:
        """Return vectors of the `base` pencil as vectors of this one, which has higher degrees on the same mesh."""
        base_dofs = base.to_dofs(vectors)
        dofs = self.space.embed(base.space, base_dofs.real)
        if np.iscomplexobj(base_dofs):
            dofs = dofs + 1j * self.space.embed(base.space, base_dofs.imag)
        return self.to_vectors(dofs)

    def response(self, dofs: Array) -> Array:
        """Return T applied to `dofs`, followed by the traces. For an eigenvector x, this is x / (λ - σ)."""
        self._clock.check()
        with_zero_traces = np.pad(dofs, (0, self.galerkin.dof_map.size - self.space.size))
        load = -_product(self._derivative, with_zero_traces)
        response = self._factors.solve(load)
        for _ in range(self._refinement_steps):
            response += self._factors.solve(load - _product(self.linearisation, response))
        return response

    def round_trip(self, change: Array) -> Array:
        """Multiply by A(σ) and solve with its factors. Without rounding, this would return `change`."""
        return self._factors.solve(_product(self.linearisation, change))

    def _element_matrices(self, batch_index: int) -> Array:
        matrices = self.linearisation.element_matrices(batch_index)[0]
        return self.linearisation.relax_constraints(batch_index, matrices)

    def _apply(self, vector: Array) -> Array:
        """Return T applied to a vector."""
        return self.to_vectors(self.response(self.to_dofs(vector))[: self.space.size])

    def _choose_refinement_steps(self, start: Array, accuracy: float) -> None:
        """Find how many steps of iterative refinement the linear solves need.

        The factors lose digits for equations of high order, and where constraints were relaxed. A step is added as long
        as it changes the result for a smooth vector by more than `accuracy`, and by under half of the last change.
        """
        smooth = self._apply(start)
        image = self._apply(smooth)
        last_change = np.inf
        while self._refinement_steps < _MAX_REFINEMENT_STEPS:
            self._refinement_steps += 1
            refined_image = self._apply(smooth)
            change = float(np.linalg.norm(refined_image - image))
            if not accuracy * np.linalg.norm(refined_image) < change < last_change / 2:
                self._refinement_steps -= 1
                break
            image = refined_image
            last_change = change


def _product(matrix: Linearisation, column: Array) -> Array:
    """Multiply by a linearisation, which takes a state of the shape (time orders, stages, DOFs)."""
    return matrix.apply(column[None, None])[0]


def _difference_quotient(at_shift: Linearisation, further: Linearisation, distance: float) -> Linearisation:
    """Return A' from A(σ) and A(σ + distance). It is exact, since the coefficients are linear in the eigenvalue.

    The test functions stay those of A(σ). Terms that do not depend on the eigenvalue are dropped.
    """
    terms = []
    for term, further_term in zip(at_shift.terms, further.terms, strict=True):
        quotients = []
        for partials, further_partials in zip(term.partials, further_term.partials, strict=True):
            changing = [key for key in partials if np.any(further_partials[key] != partials[key])]
            quotients.append({key: (further_partials[key] - partials[key]) / distance for key in changing})
        if any(quotients):
            terms.append(replace(term, partials=quotients))
    return replace(at_shift, terms=terms)
