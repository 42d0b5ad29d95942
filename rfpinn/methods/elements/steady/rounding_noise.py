"""This module estimates the error that rounding the quadrature points causes in a Galerkin solution.

A quadrature point is stored to within half a unit in the last place (ulp) of each coordinate. Steep data turn that
into noise in the load, which is large if the positive and negative parts of a source nearly cancel. The noise acts on
the solution much like a single random force. So the base and the enriched solution can share it by accident,
and their difference then says nothing about it.

Let Δ_a r be the change of the equations' residual when coordinate a moves by one ulp. The estimate is the size of

    e = J⁻¹ Σ_q w_q v(x_q) Σ_a |Δ_a r(x_q)| / 2,

with the Jacobian J, the quadrature points x_q, their weights w_q and the test functions v. All terms get the same sign,
which is the worst case. Random signs would understate the error, because elements of equal width round their points alike.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.algebra.systems import GalerkinJacobian
from rfpinn.methods.elements.forms.galerkin import Linearisation
from rfpinn.methods.elements.forms.terms import Term, quadrature_loads

_MAX_ROUNDING_ULPS = 0.5
"""A correctly rounded coordinate is off by at most this many ulps."""


def rounding_noise_error(jacobian: GalerkinJacobian, state: Array, field_weights: Array) -> float:
    """Return the error from rounded quadrature points, as a root mean square relative to the error scales.

    The solution `state` has shape (1, 1, DOFs). The `field_weights` have shape (fields,), and make the mean square
    of each scaled field relative to its error scale.
    """
    linearisation = jacobian.linearisation
    galerkin = linearisation.galerkin
    noise = _residual_noise(linearisation, state)
    if not noise.any():
        return 0.0
    loads = quadrature_loads(galerkin.interior.basis, linearisation.terms[0].tests, noise, stages=1)
    response = jacobian.solve(galerkin.dof_map.integrate([loads])[0])
    mean_squares = response[: galerkin.space.size] ** 2 @ galerkin.space.mean_square_weights
    return float(np.sqrt((mean_squares * field_weights).max()))


def _residual_noise(linearisation: Linearisation, state: Array) -> Array:
    """Return Σ_a |Δ_a r| / 2 in the user's units; shape (equations, 1, points)."""
    dof_map = linearisation.galerkin.dof_map
    term = linearisation.galerkin.interior
    points = term.basis.nodes.points
    fields = dof_map.evaluate(term.basis, dof_map.gather(state), term.operator.keys)
    residuals = term.residuals(fields, 0.0, linearisation.constants)

    changes = np.zeros((len(residuals), 1, len(points)))
    for axis in range(points.shape[1]):
        moved_points = points.copy()
        moved_points[:, axis] = np.nextafter(points[:, axis], np.inf)
        moved_term = Term.at(term.basis, term.operator, moved_points)
        for equation, moved in enumerate(moved_term.residuals(fields, 0.0, linearisation.constants)):
            changes[equation] += np.abs(moved - residuals[equation])
    return _MAX_ROUNDING_ULPS * changes
