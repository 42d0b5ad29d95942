"""The test functions on the boundary, for any conditions that a user writes.

A boundary is a face whose trace is not given outright. So the conditions' residuals are first read as errors
in what a face would compare: a condition that holds a flux is natural and corrects that flux, and any other
is essential and gives the jump in value. Those errors are then tested as on a face, which is Nitsche's method.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.face_terms import FaceTests, along_normal
from rfpinn.methods.elements.forms.terms import Form, add_to

_CANCELLED = 1e-12
"""A sum this small beside its terms is zero, as the normal part of a tangential derivative is."""
_RIDGE = 1e-6
"""Lets a condition fix a slope that no flux depends on."""
_DEPENDENT = 1e-8
"""Unit vectors whose smallest singular value is below this are dependent."""


class BoundaryTests:
    """`slopes` linearise the conditions that hold together at the points of `face`."""

    def __init__(self, face: FaceTests, slopes: Sequence[Form]) -> None:
        self.face, form = face, face.form
        variables, count = form.jumps + form.naturals, len(form.jumps)
        self._slopes = np.zeros((len(face.normals), len(slopes), len(variables)))
        for row, slope in enumerate(slopes):
            terms = along_normal({key: np.abs(each) for key, each in slope.items()}, np.abs(face.normals))
            for variable, total in along_normal(slope, face.normals).items():
                if variable in variables:
                    counts = np.abs(total) > _CANCELLED * terms[variable]
                    self._slopes[:, row, variables.index(variable)] = np.where(counts, total, 0)
        self._is_natural = np.any(self._slopes[:, :, count:], axis=2)
        self._essential = np.where(self._is_natural[:, :, None], 0, self._slopes[:, :, :count])
        self.jumps = _right_inverse(self._essential, self._open_jumps())
        """Of shape (points, jumps, conditions): the error in each jump for a unit of each residual."""
        self.fluxes = self._flux_errors(self._slopes[:, :, count:])
        """Likewise in the flux of each trace."""

    def _open_jumps(self) -> Array | None:
        """A condition can set a transported field only through the waves that enter."""
        form = self.face.form
        if not form.transported:
            return None
        directions = np.tile(np.eye(len(form.jumps)), (len(self._slopes), 1, 1))
        where = np.array([form.jumps.index((index, 0, 0)) for index in form.transported])
        directions[:, where[:, None], where] = self.face.incoming
        return directions @ directions.swapaxes(1, 2)

    def _flux_errors(self, slopes: Array) -> Array:
        """The smallest change of the fluxes that meets the natural conditions."""
        form = self.face.form
        fluxes = np.zeros((len(slopes), len(form.traces), len(form.naturals)))
        if not self._is_natural.any():
            return np.zeros((*fluxes.shape[:2], slopes.shape[1]))
        for position, row in enumerate(form.traces):
            for column, variable in enumerate(form.naturals):
                fluxes[:, position, column] = self.face.flux_slopes[row].get(variable, 0.0)
        sizes = np.linalg.norm(fluxes, axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        fluxes /= sizes
        # A multiplier counts apart from the slopes, since it could cancel them in the flux.
        is_multiplier = np.array([variable[0] in form.fluxes.multipliers for variable in form.naturals])
        metric = fluxes.swapaxes(1, 2) @ fluxes * (is_multiplier[:, None] == is_multiplier)
        return fluxes @ _right_inverse(
            slopes / sizes, np.linalg.inv(metric + _RIDGE * np.eye(len(metric[0])))
        )

    def on_boundary(self) -> list[Form]:
        """For each condition."""
        face, form = self.face, self.face.form
        tests: list[Form] = [{} for _ in range(self._slopes.shape[1])]
        for position, row in np.argwhere(self.jumps.any(axis=0)).tolist():
            for key, coefficient in face.box_tests[form.jumps[position]].items():
                add_to(tests[row], key, coefficient * self.jumps[:, position, row])
        for position, row in np.argwhere(self.fluxes.any(axis=0)).tolist():
            index, level = list(form.traces)[position]
            for derivative, factor in face.normal_derivative(level).items():
                add_to(tests[row], (index, derivative), -factor * self.fluxes[:, position, row])
        return tests

    def honours(self, count: int) -> bool:
        """Whether each of the first `count` conditions has something of its own to fix, at every point."""
        form = self.face.form
        if (rank(self._slopes[:, :count]) < count).any():
            return False
        rows = np.array([[jump[::2] == trace for jump in form.jumps] for trace in form.traces], dtype=float)
        fixed, loaded = self._essential[:, :count] @ rows.T, self.fluxes[:, :, :count].swapaxes(1, 2)
        separate = rank(fixed) + rank(loaded)
        return bool((rank(np.concatenate([fixed, loaded], axis=1)) == separate).all())


def _right_inverse(matrices: Array, freedom: Array | None) -> Array:
    """The smallest solutions, within `freedom`. Rows that cannot be met, such as rows of zeros, are passed over."""
    lengths = np.linalg.norm(matrices, axis=2, keepdims=True)
    lengths[lengths == 0] = 1
    unit = matrices / lengths
    directions = unit.swapaxes(1, 2) if freedom is None else freedom @ unit.swapaxes(1, 2)
    gram = unit @ directions
    return directions @ np.linalg.inv(gram + _CANCELLED * np.eye(gram.shape[1])) / lengths.swapaxes(1, 2)


def rank(matrices: Array) -> Array:
    for axis in (2, 1):  # rows and columns come in any units
        lengths = np.linalg.norm(matrices, axis=axis, keepdims=True)
        matrices = matrices / np.where(lengths > 0, lengths, 1)
    if min(matrices.shape[1:]) == 1:
        return matrices.any(axis=(1, 2)).astype(int)
    return (np.linalg.svd(matrices, compute_uv=False) > _DEPENDENT).sum(axis=1)
