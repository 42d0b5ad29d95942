"""The norm in which least squares measures a residual on patches.

A residual with a mean acts as a force, and one with a slope as a moment: both are felt across the whole region.
A rough one is felt nearby only. Left to weigh them alike, least squares trades a local error for a global one,
and a slender beam falls apart. So each residual is weighed by the energy of the error that it causes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.terms import Form
from rfpinn.methods.elements.space.quadrature_basis import Part, QuadratureBasis
from rfpinn.models.legendre import TOTAL, Factors, modes

_STRESSED_DEGREE = 3
"""Above this, the weights of a residual's modes differ too little to matter."""
_LENGTH_POWER = 1.5
"""Mode k of a box varies over its width / (k + 1)^power: between the 1 of its middle and the 2 of its ends."""
_BALANCE = 100.0
"""A further weight on forces and moments. More would cost the normal equations digits."""
_MEAN_SHARE = 0.2
"""No point of a box is scaled by less than this share of the box's typical gain, or a coefficient's zero would rule."""
_DEPENDENT = 1e-6
"""On a flat piece, low modes repeat one another. This ridge drops the repeats."""


def _frequencies(site: QuadratureBasis) -> Array:
    space = site.space
    return (space.degrees + 1) / space.mesh.widths


def _gains(slopes: Sequence[Form], sizes: Array, frequencies: Array) -> Array:
    squares = np.zeros((len(slopes), len(frequencies)))
    for row, slope in zip(squares, slopes, strict=True):
        for (index, derivative), coefficient in slope.items():
            if 0 <= index < len(sizes):
                row += (coefficient * sizes[index] * frequencies[:, derivative].prod(axis=1)) ** 2
    return np.nan_to_num(squares, posinf=0)


def _box_means(site: QuadratureBasis, values: Array) -> Array:
    nodes, count = site.nodes, len(site.space.mesh)
    measures = np.bincount(nodes.owners, nodes.weights, count)
    totals = np.array([np.bincount(nodes.owners, row * nodes.weights, count) for row in values])
    return totals / np.where(measures > 0, measures, 1)


def gains(site: QuadratureBasis, slopes: Sequence[Form], sizes: Array) -> Array:
    """By formula and point: how far a typical polynomial of the box, as large as the fields, moves it."""
    owners = site.nodes.owners
    squares = _gains(slopes, sizes, _frequencies(site)[owners])
    found = np.sqrt(squares + _MEAN_SHARE**2 * _box_means(site, squares)[:, owners])
    return np.where(found > 0, found, 1.0)


def energy_weights(interior: QuadratureBasis, slopes: Sequence[Form], sizes: Array) -> Array:
    """By box, the energy density of such a polynomial, over that of a function as smooth as the region."""
    region, space = interior.space.mesh.region, interior.space
    smooth = _gains(slopes, sizes, np.broadcast_to(1 / (region.hi - region.lo), (len(interior), region.dim)))
    typical = np.sqrt(smooth) @ interior.nodes.weights / space.volumes.sum()
    own = _box_means(interior, gains(interior, slopes, sizes))
    return (own / np.where(typical > 0, typical, 1.0)[:, None]).max(axis=0)


@dataclass(frozen=True)
class WeakNorm:
    """Rows are multiplied by `weights`, and then their low modes on each piece by more."""

    site: QuadratureBasis
    scales: Array
    weights: Array
    low_modes: list[Array]
    """By part, orthonormal, of shape (boxes, slots, modes, points)."""
    stresses: list[Array]
    """By part, the further factor less one, of shape (formulas, boxes, modes)."""

    @staticmethod
    def plain(site: QuadratureBasis, weight: float) -> WeakNorm:
        weights = weight * np.sqrt(site.nodes.weights)[None]
        return WeakNorm(site, np.ones_like(weights), weights, [], [])

    @staticmethod
    def of(
        site: QuadratureBasis, slopes: Sequence[Form], scales: Array, energies: Array, codimension: int
    ) -> WeakNorm:
        space, nodes = site.space, site.nodes
        shares = space.volumes / space.volumes.sum()
        if codimension == 0:
            measures = nodes.weights / space.volumes.sum()
        elif codimension == 1:  # a side stands for a layer as thick as the polynomials' finest detail
            assert nodes.normals is not None
            across = (np.abs(nodes.normals) * _frequencies(site)[nodes.owners]).sum(axis=1)
            measures = nodes.weights / across / space.volumes.sum()
        else:
            measures = nodes.weights * shares[nodes.owners]
        weights = np.sqrt(measures * energies[nodes.owners]) / scales
        orders = np.array([max(len(key[1]) for key in slope if key[0] >= 0) for slope in slopes])
        # The error's energy falls with the residual's length to this power.
        powers = (orders / 2)[:, None, None]
        indices = modes((_STRESSED_DEGREE,) * space.mesh.dim, TOTAL).indices
        degrees, stresses = indices.sum(axis=1), []
        for part in site.parts:
            boxes = space.batches[part.batch].boxes[part.members]
            top = space.degrees[boxes].max(axis=1, keepdims=True) + 1
            stress = np.maximum((top / (degrees + 1)) ** _LENGTH_POWER / _LENGTH_POWER, 1) ** np.minimum(
                powers, 1
            )
            stress[:, :, degrees <= 1] *= _BALANCE
            # However thin a box is, a force in it counts as it would anywhere else.
            thinness = np.sqrt(np.maximum((shares * energies)[boxes] / top[:, 0] ** 2, 1))
            stress[orders > 0, :, 0] *= thinness
            stresses.append(stress - 1)
        return WeakNorm(
            site, scales, weights, [_low_modes(site, part, indices) for part in site.parts], stresses
        )

    def stressed(self, position: int, row: int, values: Array) -> Array:
        """For values of shape (boxes, any, points) on one part."""
        if not self.low_modes:
            return values
        low = self.low_modes[position]
        pieces = values.reshape(*values.shape[:2], low.shape[1], -1).swapaxes(1, 2)
        moments = pieces @ low.swapaxes(2, 3) * self.stresses[position][row][:, None, None]
        return values + (moments @ low).swapaxes(1, 2).reshape(values.shape)

    def _stress_all(self, rows: Array) -> Array:
        result = np.empty_like(rows)
        for position, part in enumerate(self.site.parts):
            for row, values in enumerate(rows[:, part.rows]):
                result[row, part.rows] = self.stressed(
                    position, row, values.reshape(part.shape[0], 1, -1)
                ).ravel()
        return result

    def weigh(self, rows: Array) -> Array:
        return self._stress_all(rows * self.weights)

    def weigh_transposed(self, rows: Array) -> Array:
        return self._stress_all(rows) * self.weights


def _low_modes(site: QuadratureBasis, part: Part, indices: Array) -> Array:
    nodes, mesh = site.nodes[part.rows], site.space.mesh
    table = Factors(nodes.points, mesh.lo[nodes.owners], mesh.hi[nodes.owners], _STRESSED_DEGREE).products(
        indices
    )
    weights = nodes.weights.reshape(part.shape)
    shares = weights / np.maximum(weights.sum(axis=2, keepdims=True), np.finfo(float).tiny)
    columns = table.T.reshape(*part.shape, -1) * np.sqrt(shares)[..., None]
    ridge = np.broadcast_to(_DEPENDENT * np.eye(len(indices)), (*part.shape[:2], len(indices), len(indices)))
    return np.linalg.qr(np.concatenate([columns, ridge], axis=2))[0][:, :, : part.shape[2]].swapaxes(2, 3)
