"""A steady problem on one set of patches, as equations for Newton's method.

A point holds the unknowns of the boxes, then the traces, and then any unknown constants.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from rfpinn.arrays import Array
from rfpinn.inverse.sensitivity import CONSTANT_SHARE, Sensitivity, relative_shift, unknown_sizes
from rfpinn.methods.elements.algebra.elimination import Elimination, eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.methods.elements.forms.least_squares import LeastSquares, Weighted
from rfpinn.methods.elements.forms.observations import Readings
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Piecewise
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.communicator import ALONE
from rfpinn.numerics.linalg.condensation import condense_rows

_KRYLOV_ACCURACY, _KRYLOV_STEPS = 1e-8, 20
"""Directions that the factors all but miss show only faintly in a residual. Each costs a step or two."""


def projected(method: Galerkin | LeastSquares, trial: DiscreteFunction, time: float | None = None) -> Array:
    """The nearest unknowns to a function, with the traces left at rest."""
    site, offsets = method.interior.site, method.scales.offsets
    points = site.nodes.points
    if time is not None:
        points = np.column_stack([points, np.full(len(points), time)])
    found = trial.derivatives(points, [(index, ()) for index in range(len(offsets))])
    return method.unknowns.project(
        site, [found[index, ()][None] - each for index, each in enumerate(offsets)]
    )[0]


class ElementSystem(ABC):
    """`poorer` is the elimination of the same problem at lower degrees, if this one only checks it."""

    def __init__(self, method: Galerkin | LeastSquares, clock: Clock, poorer: Elimination | None) -> None:
        self.method, self.clock, self.poorer = method, clock, poorer
        self.space, self.size, self.scales = method.space, method.unknowns.size, method.scales

    @property
    @abstractmethod
    def is_linear(self) -> bool: ...

    @abstractmethod
    def linearise(self, point: Array) -> GalerkinJacobian | LeastSquaresJacobian: ...

    def length(self, step: Array, point: Array) -> float:
        """The largest root mean square of any field's change, over its size or over the field if that is larger."""
        own, weights = self.space.size, self.space.mean_square_weights
        fields = np.sqrt((step[:own] ** 2 @ weights / np.maximum(point[:own] ** 2 @ weights, 1)).max())
        constants = relative_shift(step[self.size :], point[self.size :], unknown_sizes(self.scales.unknowns))
        return float(np.max([fields, *(CONSTANT_SHARE * constants)]))

    def nearest(self, trial: DiscreteFunction) -> Array:
        return np.append(projected(self.method, trial), trial.unknowns)

    def embed(self, poorer: ElementSystem, point: Array) -> Array:
        """A point of the equations at lower degrees."""
        vector = self.method.unknowns.embed(poorer.method.unknowns, point[: poorer.size])
        return np.append(vector, point[poorer.size :])

    def trial(self, point: Array) -> Piecewise:
        coefficients = self.space.to_legendre(point) * self.scales.sizes[:, None]
        space_dim = self.space.mesh.region.space_dim
        return Piecewise(self.space.patches, coefficients, self.scales.offsets, point[self.size :], space_dim)


class GalerkinSystem(ElementSystem):
    method: Galerkin

    @property
    def is_linear(self) -> bool:
        return self.method.form.is_linear and self._readings is None

    @cached_property
    def _readings(self) -> Readings | None:
        return None if self.method.form.structure.problem.observations is None else Readings(self.method)

    def linearise(self, point: Array) -> GalerkinJacobian:
        linear = self.method.linearise(point[None, None, : self.size], constants=point[self.size :])

        def matrices(batch: int) -> Array:
            return linear.relaxed(batch, linear.matrices(batch)[0])

        elimination = eliminate(
            self.method.unknowns, matrices, self.clock, None if self._readings else self.poorer
        )
        return GalerkinJacobian(linear, elimination, self._readings)


@dataclass(frozen=True)
class GalerkinJacobian:
    """With `readings`, the fields follow the unknown constants, and those take steps of Gauss-Newton."""

    linear: Linearisation
    elimination: Elimination
    readings: Readings | None = None

    @property
    def is_reusable(self) -> bool:
        return self.readings is None

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        if self.readings is None:
            return None
        responses = np.column_stack([-self.solve(each) for each in self.linear.constant_columns()])
        effects = np.column_stack([self.readings.apply(each) for each in responses.T])
        weights = self.linear.galerkin.space.mean_square_weights.sum(axis=1)
        units = np.sqrt(weights @ responses[: len(weights)] ** 2)
        problem = self.linear.galerkin.form.structure.problem
        return Sensitivity(problem, effects, units, responses, self.readings.observed, 1.0, ALONE)

    def residual(self, point: Array) -> Array:
        """Of the readings."""
        assert self.readings is not None
        return self.readings.misfit(point[: self.elimination.unknowns.size])

    def correction(self, point: Array) -> Array:
        vector, constants = np.split(point, [self.elimination.unknowns.size])
        change = -self.solve(self.linear.residual(vector[None, None], constants=constants)[0])
        if self.sensitivity is None:
            return change
        shift = self.sensitivity.shift(self.residual(vector + change), constants)
        return np.append(change + self.sensitivity.responses @ shift, shift)

    def apply(self, change: Array) -> Array:
        return self.linear.apply(change[None, None])[0]

    def solve(self, load: Array) -> Array:
        """At high orders, the factors of thin boxes are wrong in a few directions, which GMRES finds."""
        rough = self.elimination.solve(load)
        if max(self.linear.galerkin.form.fluxes.orders) <= 2 or not np.isfinite(rough).all():
            return rough
        operator = LinearOperator(
            (len(load),) * 2, lambda change: self.elimination.solve(self.apply(change)), dtype=float
        )
        return gmres(operator, rough, rough, rtol=_KRYLOV_ACCURACY, restart=_KRYLOV_STEPS, maxiter=1)[0]

    def round_trip(self, change: Array) -> Array:
        return self.solve(self.apply(change))


class LeastSquaresSystem(ElementSystem):
    method: LeastSquares

    @property
    def is_linear(self) -> bool:
        return self.method.physics.is_linear

    def linearise(self, point: Array) -> LeastSquaresJacobian:
        linear = self.method.linearise(point[: self.size], point[self.size :])
        return LeastSquaresJacobian(
            linear, eliminate(self.method.unknowns, linear.jacobians, self.clock, self.poorer, condense_rows)
        )


@dataclass(frozen=True)
class LeastSquaresJacobian:
    """Its corrections are those of Gauss-Newton."""

    linear: Weighted
    elimination: Elimination

    @property
    def is_reusable(self) -> bool:
        """Noise leaves a residual, and with it old sensitivities would settle on slightly wrong unknowns."""
        return not self.linear.system.observed.any()

    def solve(self, load: Array) -> Array:
        """Of the normal equations."""
        return self.elimination.solve(load)

    def _fit(self, rows: Array) -> Array:
        """The change that cancels most of the rows. A second pass wins back digits that the normal equations lost."""
        change = -self.elimination.solve(self.linear.apply_transposed(rows))
        return change - self.elimination.solve(self.linear.apply_transposed(rows + self.linear.apply(change)))

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        system = self.linear.system
        if not len(system.scales.unknowns):
            return None
        columns = self.linear.constant_columns()
        responses = np.column_stack([self._fit(column) for column in columns.T])
        return Sensitivity.of_rows(
            system.physics.problem,
            columns,
            responses,
            self.linear.apply,
            system.observed,
            system.observation_weight,
            ALONE,
        )

    def residual(self, point: Array) -> Array:
        size = self.linear.system.unknowns.size
        return self.linear.residual(point[:size], point[size:])

    def correction(self, point: Array) -> Array:
        residual = self.residual(point)
        change = self._fit(residual)
        if self.sensitivity is None:
            return change
        shift = self.sensitivity.shift(residual + self.linear.apply(change), point[len(change) :])
        return np.append(change + self.sensitivity.responses @ shift, shift)

    def apply(self, change: Array) -> Array:
        return self.linear.apply_transposed(self.linear.apply(change))
