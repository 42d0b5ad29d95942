"""This module corrects a steady solution in the enriched space.

The base solution u lies in the enriched space too, where it leaves a residual R(u). With the Jacobian J at u,
the correction is at most two steps of the simplified Newton method:

    δ₁ = -J⁻¹ R(u),        δ₂ = -J⁻¹ R(u + δ₁).

The second step is kept only if it is the shorter. For least squares, the steps are those of Gauss-Newton.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.algebra.systems import ElementSystem, GalerkinJacobian, LeastSquaresJacobian
from rfpinn.methods.elements.forms.galerkin import Jumps
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.linalg.pivoting import SingularMatrix
from rfpinn.numerics.precision import MACHINE_EPSILON

ElementJacobian: TypeAlias = GalerkinJacobian | LeastSquaresJacobian

_MAX_STEP_AFFECTED_BY_ROUNDING = float(np.sqrt(MACHINE_EPSILON))
"""In a linear problem a second step can only remove rounding errors, so it is taken only after a step this short."""


@dataclass(frozen=True)
class EnrichedSolution:
    """An EnrichedSolution is a base solution together with its correction in the enriched space.

    Each vector holds the degrees of freedom of the elements, then the traces, and then any unknown constants.
    The degrees of freedom are relative to the fields' sizes in `system.scales`.
    """

    system: ElementSystem
    jacobian: ElementJacobian
    """This is the factorised Jacobian of the enriched system at the base solution."""
    embedded: Array
    """This is the base solution, written in the enriched space."""
    correction: Array
    corrected: Array
    """This is the sum of `embedded` and `correction`."""
    has_contracted: bool
    """This is false if the second step was no shorter than the first, so that `corrected` may be the worse solution."""

    @property
    def space(self) -> PolynomialSpace:
        return self.system.space

    def function(self) -> DiscreteFunction:
        """Return the corrected solution."""
        return self.system.to_function(self.corrected)

    def truncated_function(self, base_space: PolynomialSpace) -> DiscreteFunction:
        """Return the corrected solution without the modes that the base space lacks."""
        base_elements, base_fields, _ = base_space.dof_labels
        base_mode_counts = np.zeros((len(base_space.mesh), len(base_space.degree_reductions)))
        np.add.at(base_mode_counts, (base_elements, base_fields), 1)

        elements, fields, mode_numbers = self.space.dof_labels
        is_base_mode = mode_numbers < base_mode_counts[elements, fields]
        size = self.space.size
        return self.system.to_function(np.append(self.corrected[:size] * is_base_mode, self.corrected[size:]))

    def jumps(self) -> list[Jumps]:
        """Return the jumps from the corrected fields to their traces and boundary values. Least squares gives none."""
        if not isinstance(self.jacobian, GalerkinJacobian):
            return []
        return list(self.jacobian.linearisation.jumps(self.state))

    def squared_distances(self, other: DiscreteFunction) -> Array:
        """Return each element's contribution to the mean square distance from the corrected solution to `other`.

        The result has shape (elements, fields), and is in the user's units.
        """
        basis = self.system.scheme.interior.basis
        dof_map = self.system.scheme.dof_map
        nodes = basis.nodes
        keys = [(field, ()) for field in range(len(self.space.degree_reductions))]
        values = dof_map.evaluate(basis, dof_map.gather(self.state), keys)
        other_values = other.derivatives(nodes.points, keys)

        weights = nodes.weights / nodes.weights.sum()
        squares = [weights * (values[key][0] - other_values[key]) ** 2 for key in keys]
        return np.column_stack([np.bincount(nodes.owners, field_squares) for field_squares in squares])

    @property
    def state(self) -> Array:
        """Return the corrected solution in the shape that the forms take: (time orders, stages, DOFs)."""
        return self.corrected[None, None, : self.system.size]


def correct_in_enriched_space(
    enriched: ElementSystem, base: ElementSystem, base_point: Array
) -> EnrichedSolution:
    """Correct the root `base_point` of the base system. Raise `SingularMatrix` if the correction is not finite."""
    embedded = enriched.embed(base, base_point)
    jacobian = enriched.linearise(embedded)
    correction = jacobian.correction(embedded)
    length = enriched.step_norm(correction, embedded)
    if not np.isfinite(length):
        raise SingularMatrix

    has_contracted = True
    if not enriched.is_linear or length <= _MAX_STEP_AFFECTED_BY_ROUNDING:
        second_step = jacobian.correction(embedded + correction)
        has_contracted = enriched.step_norm(second_step, embedded) < length
        if has_contracted:
            correction = correction + second_step
    return EnrichedSolution(
        system=enriched,
        jacobian=jacobian,
        embedded=embedded,
        correction=correction,
        corrected=embedded + correction,
        has_contracted=has_contracted,
    )
