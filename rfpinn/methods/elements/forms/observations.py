"""This module compares a Galerkin solution with the observations of an inverse problem.

The observations are not rows of the Galerkin equations. Those equations determine the fields for any value of the
unknown constants, and the constants are then fitted to minimise the sum of squares of the misfit

    (u_i(x_q) - observed value) / (s_i √N_i),

where s_i is the scale of field i as first estimated, and N_i is the number of its observations.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.space.quadrature_basis import point_basis
from rfpinn.numerics.quadrature import Nodes


class ObservationOperator:
    """An ObservationOperator maps a DOF vector to its misfit. The rows are ordered by field, and then by point."""

    def __init__(self, galerkin: Galerkin) -> None:
        observations = galerkin.form.structure.problem.observations
        assert observations is not None
        points, values = observations
        elements = galerkin.space.elements.locator.locate(points)
        self._dof_map = galerkin.dof_map
        self._basis = point_basis(galerkin.space, Nodes(points, elements, np.ones(len(points))))

        values = values[np.argsort(elements, kind="stable")][self._basis.node_indices].T
        self._is_observed = np.isfinite(values) & (self._basis.nodes.weights > 0)
        """The shape is (fields, points). Missing values, and points that only pad the basis, are not observed."""
        self._targets = values[self._is_observed]
        fields = np.nonzero(self._is_observed)[0]
        self.observation_labels = fields + 1
        """Each row is labelled with one plus the index of the field that it observes."""
        counts = np.maximum(self._is_observed.sum(axis=1), 1)
        self._weights = 1 / (galerkin.scales.initial_sizes * np.sqrt(counts))[fields]

    def misfit(self, vector: Array) -> Array:
        return (self._predicted(vector, offsets=True) - self._targets) * self._weights

    def apply(self, change: Array) -> Array:
        """Return the change of the misfit for a change of the DOFs."""
        return self._predicted(change, offsets=False) * self._weights

    def _predicted(self, vector: Array, offsets: bool) -> Array:
        local_dofs = self._dof_map.gather(vector[None, None])
        by_field = []
        for field in np.flatnonzero(self._is_observed.any(axis=1)).tolist():
            values = self._dof_map.evaluate(self._basis, local_dofs, [(field, ())], offsets)[field, ()]
            by_field.append(values[0, self._is_observed[field]])
        return np.concatenate(by_field)
