"""The Gauss-Newton step of the parameters of an inverse problem, by variable projection.

The residual r(u, p) depends on the degrees of freedom u of the fields and on the parameters p. The fields are
eliminated first: the caller solves for their response du/dp, with which the equations keep holding as p
changes. That leaves the reduced Jacobian

    E = ∂r/∂p + (∂r/∂u) (du/dp),

and the step Δp minimises |r + E Δp|. The caller then moves the fields by (du/dp) Δp.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.inverse.regularisation import Posterior, posterior
from rfpinn.inverse.uncertainty import (
    Uncertainty,
    rank_threshold,
    uncertainty_of_constants,
    uncertainty_of_functions,
)
from rfpinn.numerics.communicator import Communicator
from rfpinn.problem.problem import Problem

_NEGLIGIBLE_STEP = 0.03
"""With unknown functions, a step is not worth taking unless it moves some parameter by more than this many
standard errors."""


class Sensitivity:
    """A Sensitivity holds the reduced Jacobian at one iterate, and gives steps and standard errors from it.

    In a distributed solve each process passes its own rows, here and to the methods, and every call is collective.

    Args:
        problem: The problem names the parameters, and says which of them are coefficients of functions.
        jacobian: This is E, of shape (rows, parameters).
        column_scales: These are the largest effects that the parameters could have; shape (parameters,).
            The columns of E are divided by them, so that its rank does not depend on the user's units.
        responses: This is du/dp, of shape (degrees of freedom, parameters). It is only kept for the caller.
        row_labels: A row's label is 0 for an equation, or 1 + the index of the field observed; shape (rows,).
        weight: The rows of the observations have been multiplied by this weight, in E and in every residual.
            It is divided out again, so that the observations count in full for the parameters.
        communicator: The rows are spread over the processes of this communicator.
    """

    def __init__(
        self,
        problem: Problem,
        jacobian: Array,
        column_scales: Array,
        responses: Array,
        row_labels: Array,
        weight: float,
        communicator: Communicator,
    ) -> None:
        self.problem = problem
        self.responses = responses
        self._communicator = communicator
        self._local_row_factors = np.where(row_labels > 0, 1 / weight, 1.0)
        self._row_labels = self._gather_rows(row_labels)
        self._column_scales = np.where(column_scales > 0, column_scales, 1.0)
        scaled_jacobian = jacobian * self._local_row_factors[:, None] / self._column_scales
        self._scaled_jacobian = self._gather_rows(scaled_jacobian)

    @staticmethod
    def from_least_squares(
        problem: Problem,
        partials: Array,
        responses: Array,
        apply_field_jacobian: Callable[[Array], Array],
        row_labels: Array,
        weight: float,
        communicator: Communicator,
    ) -> Sensitivity:
        """Build the sensitivity of a least-squares discretisation, in which the equations are rows of r too.

        The `partials` are ∂r/∂p, of shape (rows, parameters), and `apply_field_jacobian` multiplies a vector by
        ∂r/∂u. The other arguments are those of the constructor.
        """
        through_fields = np.column_stack([apply_field_jacobian(response) for response in responses.T])
        return Sensitivity(
            problem=problem,
            jacobian=partials + through_fields,
            column_scales=np.array([communicator.norm(column) for column in partials.T]),
            responses=responses,
            row_labels=row_labels,
            weight=weight,
            communicator=communicator,
        )

    def parameter_step(self, residual: Array, parameters: Array) -> Array:
        """Return the step Δp from `parameters`, given the residual that is left once the fields are solved for.

        Constants alone take a step by the truncated singular value decomposition, which leaves undetermined
        combinations of them as they are. With unknown functions, the step leads to the posterior mean.
        """
        misfit = self._misfit(residual)
        if self.problem.unknown_functions:
            estimate = self._posterior(misfit, parameters)
            step = estimate.mean - parameters
            standard_errors = np.linalg.norm(estimate.covariance_root, axis=1)
            is_worth_taking = (np.abs(step) > _NEGLIGIBLE_STEP * standard_errors).any()
            return step * is_worth_taking  # A step that is NaN stays so, for the caller to notice.
        u, singular_values, directions = np.linalg.svd(self._scaled_jacobian, full_matrices=False)
        is_kept = singular_values > rank_threshold(singular_values)
        rotated_misfit = u[:, is_kept].T @ misfit
        return -(directions[is_kept].T / singular_values[is_kept]) @ rotated_misfit / self._column_scales

    def uncertainty(self, residual: Array, parameters: Array) -> Uncertainty:
        """Return the standard errors of the fitted `parameters`, given the residual that the fit has left."""
        misfit = self._misfit(residual)
        if self.problem.unknown_functions:
            covariance_root = self._posterior(misfit, parameters).covariance_root
            uncertainty = uncertainty_of_functions(
                self.problem.unknown_functions, parameters, covariance_root
            )
        else:
            uncertainty = uncertainty_of_constants(
                names=list(self.problem.fitted_constants),
                jacobian=self._scaled_jacobian,
                column_scales=self._column_scales,
                misfit=misfit,
                row_labels=self._row_labels,
            )
        return replace(uncertainty, natural_sizes=1 / self._column_scales)

    def _gather_rows(self, local_rows: Array) -> Array:
        return np.concatenate(self._communicator.gather(local_rows))

    def _misfit(self, residual: Array) -> Array:
        """Return the residual of all processes, with the observations at full weight."""
        return self._gather_rows(residual * self._local_row_factors)

    def _posterior(self, misfit: Array, parameters: Array) -> Posterior:
        """Return the posterior of the linearised model E p' = E p - r, whose prior is on p' and not on Δp."""
        degrees = np.zeros(len(parameters))
        for function in self.problem.unknown_functions:
            degrees[function.coefficient_slice] = function.term_degrees
        jacobian = self._scaled_jacobian * self._column_scales
        return posterior(
            matrix=jacobian,
            data=jacobian @ parameters - misfit,
            degrees=degrees,
            observation_count=int(np.count_nonzero(self._row_labels)),
            misfit=float(np.linalg.norm(misfit)),
        )
