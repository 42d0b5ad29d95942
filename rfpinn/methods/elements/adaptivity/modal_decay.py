"""The error on patches, from a solution of higher degrees: how large it is, and where it comes from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.forms.galerkin import Jumps
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.models.legendre import modes
from rfpinn.physics.scaling import Scales
from rfpinn.verify.estimate import Moments

_MARGIN = 1.25
"""On the sum of all further corrections, since their ratio is itself an estimate."""
_SLOWEST_DECAY = 0.7
"""About that of a jump, the roughest thing that has an L2 norm and is met in practice."""
_AXIS_POWER = 8
"""A mode is ascribed to the axes along which it is nearest to the highest degree, in proportion to this power."""
_ONE_AXIS = 0.9
"""Only a mode that belongs this much to one axis says where along it the trouble is."""
_POLLUTION_POWER = 3
"""Error that is felt elsewhere comes from singularities, and falls no faster than the degree to this power."""
_FLAT = 0.35
"""A mode is smooth along an axis if it has at most this share of the degree there."""
_TINY = 1e-300


@dataclass(frozen=True)
class ModalDecay:
    """What the modes beyond the solution's own degrees say of each box and axis.

    Errors are shares of the mean square error over the region, relative to the fields' sizes.
    """

    errors: Array
    decay: Array
    """By how much the amplitude falls over the last two degrees."""
    lean: Array
    """From -1 to 1, where along the axis the trouble lies: signs that alternate point to the lower end."""
    at_ends: Array
    """Likewise from modes two apart: near 1 if it lies at the ends, be it one or both."""
    flatness: Array
    """The share of the error that is smooth along the other axes: near 1 in a layer, and less at a corner."""
    layers: Array
    """By box, axis and end, what a layer too thin for the polynomials could add."""

    def margin(self, felt_elsewhere: Array, degrees: Array) -> float:
        """From the correction to the error, if later corrections fall as the modes do where it comes from."""
        slower = np.maximum(self.decay, (degrees / (degrees + EXTRA_DEGREES)) ** _POLLUTION_POWER)
        decays, sources = (
            np.minimum([self.decay, slower], _SLOWEST_DECAY),
            np.array([self.errors, felt_elsewhere]),
        )
        return _MARGIN / (1 - float((decays * sources).sum() / (sources.sum() + _TINY)))

    def where(self, chosen: Array, other: ModalDecay) -> ModalDecay:
        """With the same errors, but another's word on their nature at the chosen boxes and axes."""
        names = ("decay", "lean", "at_ends", "flatness")
        return replace(
            self, **{name: np.where(chosen, getattr(other, name), getattr(self, name)) for name in names}
        )

    @staticmethod
    def blank(shape: tuple[int, ...]) -> ModalDecay:
        nothing = np.zeros(shape)
        return ModalDecay(nothing, nothing + 1, nothing, nothing, nothing, np.zeros((*shape, 2)))


@dataclass(frozen=True)
class _Reader:
    """For one field's modes."""

    sums: Array
    """Weights that sum squares by axis: over the last band, the band before, and the flat part of the last."""
    upper: Array
    lower: Array
    """Modes of the last band, and for each those one and two degrees below it along its axis."""
    axes: Array
    """Marks the axis of each of those."""


@cache
def _reader(degrees: tuple[int, ...], norm: int, lowered: int) -> _Reader:
    found = modes(degrees, norm)
    indices = found.indices[: found.count(lowered)]
    bands, heights = (found.depths[: len(indices), None] - lowered) // EXTRA_DEGREES, indices / degrees
    shares = heights**_AXIS_POWER
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), _TINY)
    is_flat = np.sort(heights, axis=1)[:, -2:-1].sum(axis=1, keepdims=True) <= _FLAT
    sums = np.hstack([shares * (bands == 0), shares * (bands == 1), shares * (bands == 0) * is_flat])
    position = {tuple(each): index for index, each in enumerate(indices.tolist())}
    axes = np.eye(len(degrees), dtype=int)[shares.argmax(axis=1)]
    upper = np.flatnonzero(
        (bands[:, 0] == 0) & (shares.max(axis=1) > _ONE_AXIS) & ((indices * axes).sum(axis=1) > 2)
    )
    lower = [[position[tuple(each)] for each in (indices - apart * axes)[upper].tolist()] for apart in (1, 2)]
    return _Reader(sums, upper, np.array(lower, dtype=int), axes[upper])


def read_tails(space: Space, vectors: Array, weights: Array, layers: Array) -> ModalDecay:
    """The squares of the rows of `vectors` add up, and `weights` multiply them by box and field."""
    boxes, dim = space.degrees.shape
    sums, (products, lower), upper = (
        np.zeros((boxes, 3 * dim)),
        np.zeros((2, 2, boxes, dim)),
        np.zeros((boxes, dim)),
    )
    for index, batch in enumerate(space.batches):
        for field, block in enumerate(space.blocks(index, vectors)):
            reader, own = _reader(*batch.kind, space.lowered[field]), batch.boxes
            block = block * np.sqrt(weights[own, field, None])
            squares, high = (block**2).sum(axis=0), block[..., reader.upper]
            sums[own] += squares @ reader.sums
            upper[own] += squares[:, reader.upper] @ reader.axes
            lower[:, own] += squares[:, reader.lower].swapaxes(0, 1) @ reader.axes
            products[:, own] += np.einsum("sbam,sbm->abm", block[..., reader.lower], high) @ reader.axes
    last, before, flat = np.split(sums, 3, axis=1)
    lean, at_ends = products / (np.sqrt(lower) * np.sqrt(upper) + _TINY)
    return ModalDecay(
        last * (space.volumes / space.volumes.sum())[:, None],
        np.sqrt(last / (before + _TINY)),
        lean,
        at_ends,
        flat / (last + _TINY),
        (layers * weights[:, None, None]).sum(axis=3),
    )


def plain_tails(space: Space, vectors: Array) -> ModalDecay:
    """With all boxes and fields alike, and no layers."""
    fields = len(space.lowered)
    return read_tails(
        space, vectors, np.ones((len(space.mesh), fields)), np.zeros((*space.degrees.shape, 2, fields))
    )


def hidden_layers(space: Space, jumps: Iterable[Jumps], sizes: Array) -> Array:
    """By box, axis, end and field: the mean square error if the jump at that side hides a layer.

    A layer thinner than the box's polynomials can follow shows in nothing else.
    """
    layers = np.zeros((len(space.mesh), space.mesh.dim, 2, len(sizes)))
    for each in jumps:
        nodes = each.nodes
        assert nodes.normals is not None
        axes = np.abs(nodes.normals).argmax(axis=1)
        ends = (nodes.normals[np.arange(len(axes)), axes] > 0).astype(int)
        squares = (each.values / sizes[:, None]) ** 2 * nodes.weights * each.thickness
        np.add.at(layers, (nodes.owners, axes, ends), squares.T)
    return layers / space.volumes.sum()


def by_box(space: Space, squares: Array) -> Array:
    """Sums over the unknowns of each box and field, as shares of a mean over the region."""
    boxes, fields, _ = space.labels
    count = len(space.lowered)
    sums = np.bincount(boxes * count + fields, squares[: space.size], len(space.mesh) * count).reshape(
        -1, count
    )
    return sums * (space.volumes / space.volumes.sum())[:, None]


def moments_of(space: Space, vectors: Array, errors: Array, scales: Scales, weight: float = 1.0) -> Moments:
    """The first row of `vectors` is the mean in time. `errors` are the fields' scaled mean square errors."""
    own, sizes, shares = vectors[:, : space.size], scales.sizes, space.mean_square_weights
    first = (own[0] * (space.labels[2] == 0)) @ shares
    return Moments(
        weight,
        weight * sizes * first,
        weight * sizes**2 * ((own**2).sum(axis=0) @ shares),
        weight * sizes**2 * errors,
    )
