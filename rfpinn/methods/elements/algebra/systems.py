"""This module presents a steady problem on one mesh as a `System` for Newton's method.

A point x = (u, p) holds the DOFs u of the elements and of the skeleton, and then any unknown constants p. The DOFs are
relative to the fields' sizes, and the constants are in the user's units. With the constants held fixed, the
correction of the DOFs is

    Δu = -J⁻¹ R(u, p)            for the Galerkin equations R = 0, with J = ∂R/∂u,
    Δu = -(JᵀJ)⁻¹ Jᵀ r(u, p)     for the least-squares rows r, with J = ∂r/∂u.

The constants then take a Gauss-Newton step Δp on the residual that Δu leaves, and the DOFs follow them by
(du/dp) Δp. That is variable projection; see `rfpinn.inverse.sensitivity`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from rfpinn.arrays import Array
from rfpinn.inverse.scaling import parameter_step_norm
from rfpinn.inverse.sensitivity import Sensitivity
from rfpinn.methods.elements.algebra.elimination import Elimination, eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.methods.elements.forms.least_squares import LeastSquares, LeastSquaresLinearisation
from rfpinn.methods.elements.forms.observations import ObservationOperator
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.piecewise import PiecewisePolynomial
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.communicator import SINGLE_PROCESS
from rfpinn.numerics.linalg.condensation import condense_least_squares

_MAX_DIRECT_ORDER = 2
"""Up to this order in space, the factors alone solve the Galerkin equations. Above it, those of thin elements are
wrong in a few directions, and GMRES corrects them."""

_GMRES_TOLERANCE = 1e-8
"""GMRES stops at this relative residual. It is small because a direction that the factors all but miss shows only
faintly in a residual."""

_MAX_GMRES_ITERATIONS = 20
"""GMRES takes at most this many iterations. Each wrong direction costs one or two."""


def project_function(
    scheme: Galerkin | LeastSquares, function: DiscreteFunction, time: float | None = None
) -> Array:
    """Return the DOFs of the L² projection of a function, with a zero skeleton; shape (DOFs,).

    If the mesh covers only space and the function depends on time too, the function is taken at `time`.
    """
    interior = scheme.interior.basis
    offsets = scheme.scales.offsets
    points = interior.nodes.points
    if time is not None:
        points = np.column_stack([points, np.full(len(points), time)])
    values = function.derivatives(points, [(field, ()) for field in range(len(offsets))])
    centred = [values[field, ()][None] - offset for field, offset in enumerate(offsets)]
    return scheme.dof_map.project(interior, centred)[0]


class ElementSystem(ABC):
    """An ElementSystem is the set of discrete equations on one mesh, at one choice of degrees.

    Args:
        scheme: This is the Galerkin or the least-squares discretisation.
        clock: A factorisation raises `OutOfTime` if this clock runs out.
        base_elimination: An enriched system gets the base factors, which can spare it factorising its skeleton.
    """

    def __init__(
        self, scheme: Galerkin | LeastSquares, clock: Clock, base_elimination: Elimination | None
    ) -> None:
        self.scheme = scheme
        structure = scheme.form.structure if isinstance(scheme, Galerkin) else scheme.physics.structure
        self.problem = structure.problem
        self.clock = clock
        self.space = scheme.space
        self.scales = scheme.scales
        self.size = scheme.dof_map.size
        """A point has this many DOFs, and the unknown constants follow them."""
        self._base_elimination = base_elimination

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Return whether one factorisation solves the system."""

    @abstractmethod
    def linearise(self, point: Array) -> GalerkinJacobian | LeastSquaresJacobian:
        """Assemble and factorise the Jacobian at a point."""

    def step_norm(self, step: Array, point: Array) -> float:
        """Return the largest relative change that a step makes to any field or, with less weight, to any constant.

        The change of a field is rms(Δu) / max(size, rms(u - offset)), in root mean squares over the domain.
        """
        element_dofs = slice(self.space.size)
        weights = self.space.mean_square_weights
        step_squares = step[element_dofs] ** 2 @ weights
        field_squares = point[element_dofs] ** 2 @ weights
        field_change = np.sqrt((step_squares / np.maximum(field_squares, 1)).max())

        constants = slice(self.size, None)
        constant_change = parameter_step_norm(
            self.problem, step[constants], point[constants], self.scales.unknowns
        )
        return float(np.max([field_change, constant_change]))

    def project(self, function: DiscreteFunction) -> Array:
        """Return the point that holds a function's L² projection and its unknown constants."""
        return np.append(project_function(self.scheme, function), function.unknowns)

    def embed(self, base: ElementSystem, point: Array) -> Array:
        """Return the point of this system that equals a point of `base`, which has the same mesh and lower degrees."""
        dofs = self.scheme.dof_map.embed(base.scheme.dof_map, point[: base.size])
        return np.append(dofs, point[base.size :])

    def to_function(self, point: Array) -> PiecewisePolynomial:
        """Return the piecewise polynomial that a point stands for, in the user's units."""
        coefficients = self.space.to_legendre(point) * self.scales.sizes[:, None]
        constants = point[self.size :]
        space_dim = self.space.mesh.region.space_dim
        return PiecewisePolynomial(
            self.space.elements, coefficients, self.scales.offsets, constants, space_dim
        )


class GalerkinSystem(ElementSystem):
    """A GalerkinSystem has one equation for each DOF. Any observations determine only the unknown constants."""

    scheme: Galerkin

    @property
    def is_linear(self) -> bool:
        return self.scheme.form.is_linear and self._observations is None

    @cached_property
    def _observations(self) -> ObservationOperator | None:
        return None if self.problem.observations is None else ObservationOperator(self.scheme)

    def linearise(self, point: Array) -> GalerkinJacobian:
        linearisation = self.scheme.linearise(point[None, None, : self.size], constants=point[self.size :])

        def element_matrices(batch_index: int) -> Array:
            return linearisation.relax_constraints(
                batch_index, linearisation.element_matrices(batch_index)[0]
            )

        # The sensitivity to the constants needs accurate solves, which the iteration on the base factors does not give.
        base = self._base_elimination if self._observations is None else None
        elimination = eliminate(self.scheme.dof_map, element_matrices, self.clock, base)
        return GalerkinJacobian(linearisation, elimination, self._observations)


@dataclass(frozen=True)
class GalerkinJacobian:
    """A GalerkinJacobian is the factorised J = ∂R/∂u at one point. Its vectors have shape (DOFs,)."""

    linearisation: Linearisation
    elimination: Elimination
    observations: ObservationOperator | None = None
    """In an inverse problem, the constants are fitted to these observations."""

    @property
    def is_reusable(self) -> bool:
        """Return False for an inverse problem, whose constants an outdated sensitivity would leave slightly wrong."""
        return self.observations is None

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        """The sensitivity says how the observed values depend on the constants, through du/dp = -J⁻¹ ∂R/∂p."""
        if self.observations is None:
            return None
        galerkin = self.linearisation.galerkin
        responses = np.column_stack(
            [-self.solve(partials) for partials in self.linearisation.constants_jacobian()]
        )
        weights = galerkin.space.mean_square_weights.sum(axis=1)
        return Sensitivity(
            problem=galerkin.form.structure.problem,
            jacobian=np.column_stack([self.observations.apply(response) for response in responses.T]),
            column_scales=np.sqrt(weights @ responses[: len(weights)] ** 2),
            responses=responses,
            row_labels=self.observations.observation_labels,
            weight=1.0,
            communicator=SINGLE_PROCESS,
        )

    def residual(self, point: Array) -> Array:
        """Return the residual that the constants minimise, which is the misfit of the observations."""
        assert self.observations is not None
        return self.observations.misfit(point[: self.elimination.dof_map.size])

    def correction(self, point: Array) -> Array:
        """Return the Newton correction of the DOFs, followed by the Gauss-Newton step of any constants."""
        dofs, constants = np.split(point, [self.elimination.dof_map.size])
        change = -self.solve(self.linearisation.residual(dofs[None, None], constants=constants)[0])
        if self.sensitivity is None:
            return change
        return _with_parameter_step(self.sensitivity, change, self.residual(dofs + change), constants)

    def apply(self, change: Array) -> Array:
        """Return J times a change of the DOFs."""
        return self.linearisation.apply(change[None, None])[0]

    def solve(self, load: Array) -> Array:
        """Return J⁻¹ times a load. For equations of high order, the factors are the left preconditioner of GMRES."""
        direct = self.elimination.solve(load)
        order = max(self.linearisation.galerkin.form.fluxes.orders)
        if order <= _MAX_DIRECT_ORDER or not np.isfinite(direct).all():
            return direct
        preconditioned = LinearOperator(
            shape=(len(load), len(load)),
            matvec=lambda change: self.elimination.solve(self.apply(change)),
            dtype=float,
        )
        improved, _ = gmres(
            preconditioned, direct, x0=direct, rtol=_GMRES_TOLERANCE, restart=_MAX_GMRES_ITERATIONS, maxiter=1
        )
        return improved

    def round_trip(self, change: Array) -> Array:
        """Return J⁻¹ J times a change, which differs from that change by the error of the solve."""
        return self.solve(self.apply(change))


class LeastSquaresSystem(ElementSystem):
    """A LeastSquaresSystem minimises the sum of squares of the equations, the conditions and any observations."""

    scheme: LeastSquares

    @property
    def is_linear(self) -> bool:
        return self.scheme.physics.is_linear

    def linearise(self, point: Array) -> LeastSquaresJacobian:
        linearisation = self.scheme.linearise(point[: self.size], point[self.size :])
        elimination = eliminate(
            self.scheme.dof_map,
            linearisation.element_jacobians,
            self.clock,
            self._base_elimination,
            condense_least_squares,
        )
        return LeastSquaresJacobian(linearisation, elimination)


@dataclass(frozen=True)
class LeastSquaresJacobian:
    """A LeastSquaresJacobian is J = ∂r/∂u at one point, with its normal matrix JᵀJ factorised."""

    linearisation: LeastSquaresLinearisation
    elimination: Elimination

    @property
    def is_reusable(self) -> bool:
        """Return False if there are observations.

        Their noise leaves a residual, and an outdated Jacobian would then converge to slightly wrong constants.
        """
        return not self.linearisation.least_squares.observation_labels.any()

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        """The sensitivity says how the rows depend on the constants, through du/dp = -(JᵀJ)⁻¹ Jᵀ ∂r/∂p."""
        least_squares = self.linearisation.least_squares
        if not len(least_squares.scales.unknowns):
            return None
        partials = self.linearisation.constants_jacobian()
        return Sensitivity.from_least_squares(
            problem=least_squares.physics.problem,
            partials=partials,
            responses=np.column_stack([self._minimiser(column) for column in partials.T]),
            apply_field_jacobian=self.linearisation.apply,
            row_labels=least_squares.observation_labels,
            weight=least_squares.observation_weight,
            communicator=SINGLE_PROCESS,
        )

    def residual(self, point: Array) -> Array:
        """Return the rows r at a point; shape (rows,)."""
        dof_count = self.elimination.dof_map.size
        return self.linearisation.residual(point[:dof_count], point[dof_count:])

    def correction(self, point: Array) -> Array:
        """Return the Gauss-Newton step of the DOFs, followed by that of any constants."""
        residual = self.residual(point)
        change = self._minimiser(residual)
        if self.sensitivity is None:
            return change
        constants = point[len(change) :]
        return _with_parameter_step(
            self.sensitivity, change, residual + self.linearisation.apply(change), constants
        )

    def apply(self, change: Array) -> Array:
        """Return JᵀJ times a change of the DOFs; shape (DOFs,)."""
        return self.linearisation.apply_transposed(self.linearisation.apply(change))

    def solve(self, load: Array) -> Array:
        """Return (JᵀJ)⁻¹ times a load; shape (DOFs,)."""
        return self.elimination.solve(load)

    def _minimiser(self, rows: Array) -> Array:
        """Return the change Δu that minimises |rows + J Δu|.

        One step of iterative refinement wins back digits that the normal equations have lost.
        """
        change = -self.solve(self.linearisation.apply_transposed(rows))
        remainder = rows + self.linearisation.apply(change)
        return change - self.solve(self.linearisation.apply_transposed(remainder))


def _with_parameter_step(sensitivity: Sensitivity, change: Array, residual: Array, constants: Array) -> Array:
    """Return (Δu + (du/dp) Δp, Δp), given the `change` Δu and the `residual` that it leaves."""
    step = sensitivity.parameter_step(residual, constants)
    return np.append(change + sensitivity.responses @ step, step)
