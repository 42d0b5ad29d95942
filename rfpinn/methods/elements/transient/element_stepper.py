"""This module presents Galerkin's method on one mesh as an implicit system, which the Radau stepper can integrate.

`rfpinn.numerics.implicit_system` defines states and stage states. Here the unknowns are the DOFs:
first the coefficients on the elements, relative to the offset and the size of their field, and then the traces.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.algebra.elimination import eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.models.piecewise import PiecewisePolynomial, TimeSlab
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.implicit_system import LinearMap
from rfpinn.numerics.radau import RadauStepper


class SemidiscreteJacobians:
    """The SemidiscreteJacobians hold the element matrices of each J_k, so that a new shift needs no new assembly.

    J_k is the Jacobian with respect to the k-th time derivative of the DOFs.
    """

    def __init__(self, galerkin: Galerkin, linearisation: Linearisation, clock: Clock) -> None:
        self.linearisation = linearisation
        self._dof_map = galerkin.dof_map
        self._clock = clock
        self._matrices = [
            linearisation.element_matrices(batch_index) for batch_index in range(len(galerkin.space.batches))
        ]

    def residual(self, stage_states: Array, times: Array | float) -> Array:
        return self.linearisation.residual(stage_states, times)

    def apply(self, changes: Array) -> Array:
        return self.linearisation.apply(changes)

    def factorise(self, shift: complex) -> LinearMap:
        elimination = eliminate(
            self._dof_map, lambda batch_index: self._shifted_matrices(batch_index, shift), self._clock
        )
        return elimination.solve

    def _shifted_matrices(self, batch_index: int, shift: complex) -> Array:
        """Return Σ_k shift^k J_k for one batch of elements, with the constraints relaxed."""
        by_order = self._matrices[batch_index]
        total = by_order[0].astype(np.result_type(shift))
        for order, matrices in by_order.items():
            if order:
                width = matrices.shape[1]  # A matrix that involves no traces is smaller than J_0.
                total[:, :width, :width] += shift**order * matrices
        return self.linearisation.relax_constraints(batch_index, total)


class SemidiscreteSystem:
    """A SemidiscreteSystem is the `ImplicitSystem` that is left after discretising in space.

    `is_algebraic` covers only the elements' DOFs. The traces follow them, as auxiliary unknowns.
    """

    def __init__(self, galerkin: Galerkin, clock: Clock) -> None:
        form = galerkin.form
        time_orders = form.structure.time_orders
        _, field_of_dof, _ = galerkin.space.dof_labels
        self.order = max(time_orders)
        self.has_constant_jacobians = form.has_constant_jacobian
        self.has_exact_factors = not form.fluxes.multipliers
        self.is_algebraic = np.array(time_orders)[field_of_dof] == 0
        self._galerkin = galerkin
        self._clock = clock

    def linearise(self, stage_state: Array, time: float) -> SemidiscreteJacobians:
        return SemidiscreteJacobians(self._galerkin, self._galerkin.linearise(stage_state, time), self._clock)


class ElementStepper(RadauStepper[SemidiscreteJacobians]):
    """An ElementStepper takes Radau steps on one mesh, and knows how its vectors make up functions of space."""

    def __init__(
        self, galerkin: Galerkin, stages: int, clock: Clock, relative_tolerance: float | None = None
    ) -> None:
        super().__init__(SemidiscreteSystem(galerkin, clock), stages, relative_tolerance)
        self.galerkin = galerkin
        self.space = galerkin.space

    def norm_weights(self, weights: Array) -> Array:
        """Return the weights for `step` that make its norm a root mean square over the domain and the stages.

        `weights` has shape (elements, fields), and multiplies the fields in that norm. The traces do not count.
        """
        space = self.space
        element_of_dof, field_of_dof, _ = space.dof_labels
        shares = space.volumes / space.volumes.sum() / self.stages
        by_dof = np.zeros(self.galerkin.dof_map.size)
        by_dof[: space.size] = (np.sqrt(shares)[:, None] * weights)[element_of_dof, field_of_dof]
        return by_dof


def as_function(galerkin: Galerkin, dofs: Array) -> PiecewisePolynomial:
    """Return the function of space, in the user's units, that has these degrees of freedom."""
    scales = galerkin.scales
    coefficients = galerkin.space.to_legendre(dofs) * scales.sizes[:, None]
    return PiecewisePolynomial(
        galerkin.space.elements, coefficients, scales.offsets, scales.unknowns, galerkin.form.dim
    )


def as_time_slab(galerkin: Galerkin, times: Sequence[float], modes: Sequence[Array]) -> TimeSlab:
    """Return successive steps on one mesh as a time slab.

    `times` holds the start of each step and the end of the last. Each step's `modes` have shape (modes in time, DOFs).
    """
    coefficients = galerkin.space.to_legendre(np.array(modes)) * galerkin.scales.sizes[:, None]
    return TimeSlab(galerkin.space.elements, np.array(times), coefficients)
