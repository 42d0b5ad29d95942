"""The observations beside Galerkin's equations. They are no rows of those, and fix the unknown constants alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.space.quadrature_basis import point_site
from rfpinn.numerics.quadrature import Nodes


class Readings:
    """Rows are by field and then by point, each over its field's size and the root of their number."""

    def __init__(self, galerkin: Galerkin) -> None:
        observations, space = galerkin.form.structure.problem.observations, galerkin.space
        assert observations is not None
        points, values = observations
        self._unknowns, owners = galerkin.unknowns, space.patches.locator.locate(points)
        self._site = point_site(space, Nodes(points, owners, np.ones(len(points))))
        values = values[np.argsort(owners, kind="stable")][self._site.source].T
        self._is_read = np.isfinite(values) & (self._site.nodes.weights > 0)
        fields = np.nonzero(self._is_read)[0]
        self.observed = fields + 1
        self._targets = values[self._is_read]
        self._weights = (
            1 / (galerkin.scales.natural * np.sqrt(np.maximum(self._is_read.sum(axis=1), 1)))[fields]
        )

    def _values(self, vector: Array, offsets: bool) -> Iterator[Array]:
        local = self._unknowns.gather(vector[None, None])
        for index in np.flatnonzero(self._is_read.any(axis=1)).tolist():
            found = self._unknowns.evaluate(self._site, local, [(index, ())], offsets)
            yield found[index, ()][0, self._is_read[index]]

    def misfit(self, vector: Array) -> Array:
        return (np.concatenate(list(self._values(vector, True))) - self._targets) * self._weights

    def apply(self, change: Array) -> Array:
        return np.concatenate(list(self._values(change, False))) * self._weights
