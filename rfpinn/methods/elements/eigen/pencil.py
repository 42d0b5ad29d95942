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

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.elements.algebra.elimination import eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.eigen import dominant_eigenpairs, ritz_values
from rfpinn.numerics.linalg.minimal_residual import minimal_residual
from rfpinn.problem.variables import EigenvalueRequest

EIGENVALUE_ROUNDING = 1e-13
"""Rounding changes an eigenvalue by about this fraction. Two eigenfunctions mix by this over their relative gap."""
_ARNOLDI_TOL_FRACTION = 1e-3
"""Arnoldi's method converges to this fraction of `tol`, so that its error is negligible in the estimate."""
_MIN_ARNOLDI_TOLERANCE = 1e-14
"""It is never asked for more accuracy than this, which is near the limit of double precision."""
_PROBE_STEPS = 8
"""So many steps of Arnoldi's method give the two eigenvalues nearest the shift to their order of magnitude."""
_PROBE_RESOLUTION = 1e-3
"""Two rough eigenvalues of T that agree to this fraction may be copies of one, which rounding has split."""


@dataclass(frozen=True)
class Eigenpairs:
    """The Eigenpairs are ordered by their distance from the user's `near`. There may be more than were asked for."""

    values: Array
    """The eigenvalues have shape (pairs,)."""
    vectors: Array
    """The eigenvectors have shape (pairs, entries), and are vectors as the module's docstring defines them."""
    noise: Array | complex = 0.0
    """Where `polishing` has measured it, this is the rounding error of re λ plus i times that of im λ."""


def arnoldi_accuracy(tol: float) -> float:
    """Return the relative accuracy to which the eigenvalues of T are computed."""
    return max(_ARNOLDI_TOL_FRACTION * tol, _MIN_ARNOLDI_TOLERANCE)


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
        distance = max(eigenvalue_scale, abs(shift))
        further = galerkin.linearise(zero_state, shift + distance)
        self._derivative = _difference_quotient(self.linearisation, further, distance)
        self._has_tested_factors = False
        self._solve_tolerance: float | None = None
        """If the factors alone are too inexact, each solve iterates until its relative correction is below this."""

        _, fields, _ = self.space.dof_labels
        self._real_dofs = np.flatnonzero(fields % 2 == 0)
        self._imaginary_dofs = np.flatnonzero(fields % 2 == 1)
        weights = self.space.mean_square_weights.sum(axis=1)
        self._root_weights = np.sqrt(weights[self._real_dofs] if self.is_complex else weights)
        self.is_multiplier = np.isin(fields, list(galerkin.form.fluxes.multipliers))
        """This mask marks the DOFs of Lagrange multipliers, such as a pressure."""
        # Solves are judged without the multipliers, since the level of a pressure may be left free.
        self._norm_weights = np.pad(
            weights * ~self.is_multiplier, (0, galerkin.dof_map.size - self.space.size)
        )
        self.entry_fields = fields[self._real_dofs] if self.is_complex else fields
        """Each entry of a vector belongs to this field, or to the complex field that has this real part."""

    def rounding(self, values: Array) -> Array:
        """Return the errors that rounding can leave in these eigenvalues."""
        return EIGENVALUE_ROUNDING * np.maximum(np.abs(values - self.shift), np.abs(values))

    def nearest_two(self, tol: float, rng: Rng) -> Array:
        """Return rough values of the eigenvalue nearest the shift and of the next one, as far as they can be seen.

        A multiple eigenvalue counts once.
        """
        if not self._derivative.terms:
            return np.zeros(0)
        start = self.apply(self._random_start(arnoldi_accuracy(tol), rng))
        inverses, residuals = ritz_values(self.apply, start, _PROBE_STEPS)
        order = np.argsort(-np.abs(inverses))
        inverses, residuals = inverses[order], residuals[order]
        nearest = inverses[:1]
        is_distinct = np.abs(inverses - nearest) > residuals + _PROBE_RESOLUTION * np.abs(nearest)
        is_credible = residuals < np.abs(inverses) / 2
        return self.shift + 1 / np.append(nearest, inverses[is_distinct & is_credible][:1])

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

        accuracy = arnoldi_accuracy(tol)
        start = self._random_start(accuracy, rng)
        inverses, vectors = dominant_eigenpairs(
            self.apply, start, count, smallest_wanted_modulus, accuracy, rng
        )
        values = self.shift + 1 / inverses
        order = self.nearest_first(values)
        return Eigenpairs(values[order], vectors.T[order])

    def nearest_first(self, values: Array) -> Array:
        """Return the indices that sort eigenvalues by their distance from the user's `near`."""
        return np.lexsort((values.imag, values.real, np.abs(values - self.wanted.near)))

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

    def apply(self, vector: Array) -> Array:
        """Return T applied to a vector."""
        return self._on_vectors(self.response, vector)

    def defect(self, vector: Array, image: Array) -> Array:
        """Return vector - T image, for an image that makes this small.

        The difference is taken in the equations and not after the solve, so the factors' error is relative to it.
        """

        def dof_defect(dofs: Array, image_dofs: Array) -> Array:
            with_traces = self.response(image_dofs)
            with_traces[: self.space.size] = dofs
            return self._solve(_product(self.linearisation, with_traces) - self._load(image_dofs))

        return self._on_vectors(dof_defect, vector, image)

    def response(self, dofs: Array) -> Array:
        """Return T applied to `dofs`, followed by the traces. For an eigenvector x, this is x / (λ - σ)."""
        return self._solve(self._load(dofs))

    def round_trip(self, change: Array) -> Array:
        """Multiply by A(σ) and solve. Without rounding, this would return `change`."""
        return self._solve(_product(self.linearisation, change))

    def _element_matrices(self, batch_index: int) -> Array:
        matrices = self.linearisation.element_matrices(batch_index)[0]
        return self.linearisation.relax_constraints(batch_index, matrices)

    def _load(self, dofs: Array) -> Array:
        """Return -A' times the DOFs. A' does not act on the traces."""
        with_zero_traces = np.pad(dofs, (0, self.galerkin.dof_map.size - self.space.size))
        return -_product(self._derivative, with_zero_traces)

    def _solve(self, load: Array) -> Array:
        self._clock.check()
        solution = self._factors.solve(load)
        if self._solve_tolerance is None:
            return solution
        correction = self._correction(load, solution)
        return minimal_residual(
            self._factors_round_trip, solution, correction, self._norm_weights, self._solve_tolerance
        )

    def _correction(self, load: Array, solution: Array) -> Array:
        return self._factors.solve(load - _product(self.linearisation, solution))

    def _factors_round_trip(self, change: Array) -> Array:
        return self._factors.solve(_product(self.linearisation, change))

    def _on_vectors(self, linear_map: Callable[..., Array], *vectors: Array) -> Array:
        """Apply a real linear map of DOFs to vectors, which may be complex even if the problem is real."""
        dofs = self.to_dofs(np.array(vectors))
        result = linear_map(*dofs.real)
        if np.iscomplexobj(dofs):
            result = result + 1j * linear_map(*dofs.imag)
        return self.to_vectors(result[: self.space.size])

    def _random_start(self, accuracy: float, rng: Rng) -> Array:
        """Return a random vector. The first one also serves to test the factors."""
        start = rng.standard_normal(len(self._root_weights)).astype(complex if self.is_complex else float)
        if not self._has_tested_factors:
            self._solve_tolerance = self._needed_solve_tolerance(start, accuracy)
            self._has_tested_factors = True
        return start

    def _needed_solve_tolerance(self, start: Array, accuracy: float) -> float | None:
        """Return the tolerance at which a solve has this `accuracy`, or None if the factors alone give it.

        The factors lose digits for equations of high order, and where constraints were relaxed. They are tried on a
        smooth vector. A last correction shrinks the error by the contraction of iterative refinement, so the iteration
        may stop that much earlier.
        """
        load = self._load(self.to_dofs(self.apply(start)))
        solution = self._factors.solve(load)
        first = self._correction(load, solution)
        size, error = np.sqrt(np.array([solution, first]) ** 2 @ self._norm_weights)
        if not error > accuracy * size:
            return None
        second = self._correction(load, solution + first)
        contraction = max(error / size, np.sqrt(second**2 @ self._norm_weights) / error)
        return accuracy / min(contraction, 1.0)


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
