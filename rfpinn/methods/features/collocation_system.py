"""Global functions at scattered points: the weighted residual and its Jacobian, for least squares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Key
from rfpinn.models.expansion import Basis, DiscreteFunction, Expansion, Table
from rfpinn.numerics.communicator import ALONE, Communicator
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import OBSERVED, Rows, Slopes, difference, slopes_of, stacked
from rfpinn.physics.scaling import Scales

CHUNK = 2048
"""Points handled at once. Also the unit in which processes share out the rows."""
_KEPT_ENTRIES = 2**25
"""Tables of features up to this size in all are kept from step to step."""
_MEAN_SHARE = 0.2
"""No point is scaled by less than this share of the typical gain, or a coefficient's zero would rule the fit."""


class _Side:
    """One side of some rows, with what stays the same from step to step."""

    def __init__(self, operator: Operator, nodes: Nodes, basis: Basis, keep: bool) -> None:
        self.operator, self.nodes, self.basis, self.keep = operator, nodes, basis, keep
        self.bound = operator.with_slopes.bind(nodes.points, nodes.normals)
        self._table: Table | None = None

    def table(self) -> Table:
        table = self._table or self.basis.table(self.nodes.points)
        self._table = table if self.keep else None
        return table

    def fields(self, trial: DiscreteFunction) -> dict[Key, Array]:
        if isinstance(trial, Expansion) and trial.basis is self.basis:
            return trial.on(self.table(), self.operator.keys)
        return trial.derivatives(self.nodes.points, self.operator.keys)

    def values(self, trial: DiscreteFunction) -> Array:
        outputs = self.operator.values.run(self.bound, self.fields(trial), trial.unknowns)
        return stacked(outputs, len(self.nodes))


class Collocated:
    """Residuals are vectors over chunks of rows, then formulas, then points. Each rank holds its share of chunks.

    `emphasis` multiplies the weight of each kind of row, and exp(`tilt` . x) that of each point.
    """

    def __init__(
        self,
        basis: Basis,
        rows: Sequence[Rows],
        scales: Scales,
        emphasis: Mapping[str, float] | None = None,
        communicator: Communicator = ALONE,
        tilt: Array | None = None,
    ) -> None:
        self.basis, self.rows, self.scales, self.communicator, self.tilt = (
            basis,
            rows,
            scales,
            communicator,
            tilt,
        )
        self.emphasis, self.shape = dict(emphasis or {}), (len(scales.sizes), basis.width)
        chunks = [chunk for each in rows for chunk in each.chunks(CHUNK)]
        self.chunks = chunks[communicator.share]
        keep = sum(len(chunk.nodes) for chunk in self.chunks) * basis.width <= _KEPT_ENTRIES
        self.sides = [
            [_Side(each.operator, nodes, basis, keep) for nodes in each.sides] for each in self.chunks
        ]
        ends = np.cumsum([0] + [len(chunk.nodes) * len(chunk.operator.names) for chunk in self.chunks])
        self.slices = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size = int(ends[-1])
        # Functions are measured on one chunk of the interior, and on the same one by every rank.
        self._measured = (
            _Side(chunks[0].operator, chunks[0].nodes, basis, True) if communicator.rank else self.sides[0][0]
        )

    def spread(self, scaled: Array) -> float:
        """The largest root mean square of any scaled field with these coefficients."""
        table = self._measured.table()
        return float(
            np.sqrt(
                np.max([(table.values(each, [()])[0] ** 2).mean() for each in scaled.reshape(self.shape)])
            )
        )

    def mass(self, scaled: Array) -> Array:
        """The gradient of the fields' mean square with respect to their coefficients."""
        table, terms = self._measured.table(), np.empty((self.basis.width, len(self._measured.nodes)))
        result = np.empty(self.shape)
        for row, coefficients in zip(result, scaled.reshape(self.shape), strict=True):
            table.combine({(): table.values(coefficients, [()])[0]}, terms)
            row[:] = terms.mean(axis=1)
        return result.ravel()

    def expansion(self, scaled: Array, unknowns: Array) -> Expansion:
        coefficients = scaled.reshape(self.shape) * self.scales.sizes[:, None]
        return Expansion(self.basis, coefficients, self.scales.offsets, unknowns)

    def scaled(self, expansion: Expansion) -> Array:
        return (expansion.coefficients / self.scales.sizes[:, None]).ravel()

    @cached_property
    def observed(self) -> Array:
        """For each row, 1 + the field that it observes, or 0."""
        return _joined(
            [
                np.full(
                    rows.stop - rows.start, chunk.operator.keys[0][0] + 1 if chunk.kind == OBSERVED else 0
                )
                for chunk, rows in zip(self.chunks, self.slices, strict=True)
            ]
        )

    def level(self, residual: Array) -> float:
        """The size of a weighted residual, without the observations."""
        return self.communicator.norm(residual[self.observed == 0])

    def residual(self, trial: DiscreteFunction) -> Array:
        """Unweighted, in the user's units."""
        return _joined(
            [
                difference(chunk, [side.values(trial) for side in sides])
                for chunk, sides in zip(self.chunks, self.sides, strict=True)
            ]
        )

    def linearise(self, trial: DiscreteFunction) -> Linearisation:
        slopes, weights, residuals, reaches, offsets = [], [], [], [], self.scales.offsets
        for chunk, sides in zip(self.chunks, self.sides, strict=True):
            fields = [side.fields(trial) for side in sides]
            found = [
                slopes_of(chunk.operator, side.bound, each, trial.unknowns, len(side.nodes))
                for side, each in zip(sides, fields, strict=True)
            ]
            centred = [
                {key: values if key[1] else values - offsets[key[0]] for key, values in each.items()}
                for each in fields
            ]
            slopes.append(found)
            weights.append(self._weights(chunk, found))
            residuals.append(weights[-1] * difference(chunk, [each.values for each in found]))
            reaches.append(weights[-1] * _change(found, centred))
        return Linearisation(self, slopes, _joined(weights), _joined(residuals), _joined(reaches))

    def _weights(self, chunk: Rows, sides: Sequence[Slopes]) -> Array:
        """Each row is divided by how far a typical function of the basis moves it, so that all are of order one."""
        sizes, frequencies = self.scales.sizes, self.basis.frequencies()[None]
        gains = np.zeros_like(sides[0].values)
        for side in sides:
            squares = (
                (side.gains(frequencies, len(sizes), chunk.operator.space_dim) * sizes[:, None]) ** 2
            ).sum(1)
            squares = np.nan_to_num(squares, nan=0, posinf=0)
            floored = (squares + _MEAN_SHARE**2 * squares.mean(axis=1, keepdims=True)) / (1 + _MEAN_SHARE**2)
            gains = np.maximum(gains, np.sqrt(floored))
        weights = (
            self.emphasis.get(chunk.kind, 1.0)
            * np.sqrt(chunk.nodes.weights)
            / np.where(gains > 0, gains, 1.0)
        )
        if chunk.kind == OBSERVED:  # noisy data must weigh the same in every solve, or the fits would differ
            index = chunk.operator.keys[0][0]
            return weights * sizes[index] / self.scales.natural[index]
        return (
            weights
            if self.tilt is None
            else weights * np.exp((chunk.nodes.points - self.basis.lo) @ self.tilt)
        )


def _joined(parts: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])


def _change(sides: Sequence[Slopes], fields: Sequence[Mapping[Key, Array]]) -> Array:
    """The first-order change of the rows for a change of the fields."""
    change = np.zeros_like(sides[0].values)
    for sign, side, values in zip((1, -1), sides, fields, strict=False):
        for (row, index), slopes in side.fields.items():
            for derivative, slope in slopes.items():
                change[row] += sign * slope * values[index, derivative]
    return change


@dataclass(frozen=True)
class Linearisation:
    """The weighted rows near a trial function, in coefficients scaled by the fields' sizes."""

    system: Collocated
    slopes: list[list[Slopes]]
    weights: Array
    residual: Array
    reach: Array
    """The part of the residual that the trial function itself accounts for, to first order."""

    def write(self, chunk: int, out: Array) -> None:
        """Fill in one chunk's rows of the Jacobian."""
        system, width = self.system, self.system.basis.width
        weights = self.weights[system.slices[chunk]].reshape(-1, len(system.chunks[chunk].nodes))
        tables = [side.table() for side in system.sides[chunk]]
        for row, own in enumerate(weights):
            for index, size in enumerate(system.scales.sizes):
                part = out[row * len(own) : (row + 1) * len(own), index * width : (index + 1) * width].T
                if (row, index) not in self.slopes[chunk][0].fields:
                    part[:] = 0
                    continue
                targets = [part, np.empty(part.shape)] if len(tables) == 2 else [part]
                for table, side, target in zip(tables, self.slopes[chunk], targets, strict=True):
                    table.combine(
                        {key: each * size * own for key, each in side.fields[row, index].items()}, target
                    )
                if len(targets) == 2:
                    part -= targets[1]

    def apply(self, scaled: Array) -> Array:
        """The Jacobian times a vector."""
        system, none = self.system, np.zeros(0)
        change = Expansion(
            system.basis, system.expansion(scaled, none).coefficients, 0 * system.scales.offsets, none
        )
        parts = [
            _change(slopes, [side.fields(change) for side in sides])
            for slopes, sides in zip(self.slopes, system.sides, strict=True)
        ]
        return self.weights * _joined(parts)

    def residual_of(self, trial: DiscreteFunction) -> Array:
        return self.weights * self.system.residual(trial)

    def unknown_columns(self) -> Array:
        """The Jacobian with respect to the unknown constants, of shape (rows, unknowns)."""
        columns = np.zeros((self.system.size, len(self.system.scales.unknowns)))
        for rows, sides in zip(self.system.slices, self.slopes, strict=True):
            for sign, side in zip((1, -1), sides, strict=False):
                for (row, index), slope in side.unknowns.items():
                    columns[rows].reshape(*side.values.shape, -1)[row, :, index] += sign * slope
        return self.weights[:, None] * columns
