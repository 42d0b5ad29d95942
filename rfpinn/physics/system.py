"""Rows on a space: the weighted residual and its Jacobian, for least squares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Key
from rfpinn.geometry.quadrature import Nodes
from rfpinn.models.expansion import Expansion, Space, Table, Trial
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import EQUATION, OBSERVED, Rows, Slopes, slopes_of, stacked
from rfpinn.physics.scaling import Scales
from rfpinn.physics.weights import Balance, row_weights

CHUNK = 2048
"""Points handled at once. Also the unit in which processes share out the rows."""
_KEPT_ENTRIES = 2**25


class Site:
    """One side of some rows, with what stays the same from step to step."""

    def __init__(self, operator: Operator, nodes: Nodes, space: Space, keep: bool) -> None:
        self.operator, self.nodes, self.space, self.keep = operator, nodes, space, keep
        self.bound = operator.with_slopes.bind(nodes.points, nodes.normals)
        self._table: Table | None = None

    def table(self) -> Table:
        table = self._table or self.space.table(self.nodes.points, self.nodes.owners)
        self._table = table if self.keep else None
        return table

    def fields(self, trial: Trial, keys: Sequence[Key] | None = None) -> dict[Key, Array]:
        keys = self.operator.keys if keys is None else keys
        if isinstance(trial, Expansion) and trial.space is self.space:
            return trial.on(self.table(), keys)
        if isinstance(trial, Expansion) and trial.space.lo is self.space.lo:  # other modes on the same boxes
            return trial.on(trial.space.table(self.nodes.points, self.nodes.owners), keys)
        return trial.derivatives(self.nodes.points, keys)

    def values(self, trial: Trial) -> Array:
        return stacked(
            self.operator.values.run(self.bound, self.fields(trial), trial.unknowns), len(self.nodes)
        )


class System:
    """Residuals are vectors over blocks of rows, then formulas, then points.

    `emphasis` multiplies the weight of each kind of row, and `tilt` that of each point.
    """

    def __init__(
        self,
        space: Space,
        rows: Sequence[Rows],
        scales: Scales,
        emphasis: Mapping[str, float] | None = None,
        share: slice = slice(None),
    ) -> None:
        self.space, self.rows, self.scales, self.emphasis = space, rows, scales, dict(emphasis or {})
        volumes = ((space.hi - space.lo) / (space.hi.max(axis=0) - space.lo.min(axis=0))).prod(axis=1)
        self.volumes = volumes / volumes.sum()
        self.fields = len(scales.sizes)
        self.shape = (len(space.lo), self.fields, space.width)
        self.tilt: Array | None = None
        blocks = [block for each in rows for block in each.chunks(CHUNK, whole_groups=len(space.lo) > 1)]
        self.blocks = blocks[share]
        keep = (
            len(space.lo) > 1 or sum(len(block.nodes) for block in self.blocks) * space.width <= _KEPT_ENTRIES
        )
        self.sites = [
            [Site(block.operator, nodes, space, keep) for nodes in block.sides] for block in self.blocks
        ]
        self.balances = [Balance(block) for block in self.blocks] if len(space.lo) > 1 else []
        ends = np.cumsum([0] + [len(block.nodes) * len(block.operator.names) for block in self.blocks])
        self.slices = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size = int(ends[-1])
        if len(space.lo) > 1:
            self._gauges = [
                sites[0]
                for block, sites in zip(self.blocks, self.sites, strict=True)
                if block.kind == EQUATION
            ]
        else:  # one block stands for all, and the same one on every rank
            self._gauges = [
                self.sites[0][0]
                if not share.start
                else Site(blocks[0].operator, blocks[0].nodes, space, True)
            ]

    def spread(self, scaled: Array) -> float:
        """The largest root mean square of any scaled field with these coefficients."""
        squares, total = np.zeros(self.fields), 0.0
        for site in self._gauges:
            table, weights = site.table(), site.nodes.weights * self.volumes[site.nodes.owners]
            squares += [
                table.values(each, [()])[0] ** 2 @ weights
                for each in scaled.reshape(self.shape).swapaxes(0, 1)
            ]
            total += weights.sum()
        return float(np.sqrt(squares.max() / total))

    def mass(self, scaled: Array) -> Array:
        """The gradient of the fields' mean square with respect to their coefficients."""
        result = np.zeros(self.shape)
        for site in self._gauges:
            table, nodes = site.table(), site.nodes
            starts, terms = (
                np.flatnonzero(np.diff(nodes.owners, prepend=-1)),
                np.empty((self.space.width, len(nodes))),
            )
            for index, each in enumerate(scaled.reshape(self.shape).swapaxes(0, 1)):
                table.combine(
                    {(): table.values(each, [()])[0] * nodes.weights * self.volumes[nodes.owners]}, terms
                )
                result[nodes.owners[starts], index] += np.add.reduceat(terms, starts, axis=1).T
        return result.ravel()

    def interior_values(self, trial: Trial) -> Array:
        """Every field at the points of the equations, of shape (fields, points)."""
        keys: list[Key] = [(index, ()) for index in range(self.fields)]
        return np.hstack([list(map(site.fields(trial, keys).__getitem__, keys)) for site in self._gauges])

    def expansion(self, scaled: Array, unknowns: Array) -> Expansion:
        return Expansion(
            self.space, scaled.reshape(self.shape) * self.scales.sizes[:, None], self.scales.offsets, unknowns
        )

    def scaled(self, expansion: Expansion) -> Array:
        return (expansion.coefficients / self.scales.sizes[:, None]).ravel()

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])

    def residual(self, trial: Trial) -> Array:
        """Unweighted, in the user's units."""
        return self.join(
            [
                difference(block, [site.values(trial) for site in sites])
                for block, sites in zip(self.blocks, self.sites, strict=True)
            ]
        )

    def balanced(self, vector: Array, undo: bool = False) -> Array:
        vector = vector.copy()
        for balance, block, rows in zip(self.balances, self.blocks, self.slices, strict=False):
            balance.apply(vector[rows].reshape(-1, len(block.nodes)), undo)
        return vector

    def per_row(self, value: Any) -> Array:
        """For each row, what `value(block)` gives for its block or for its point."""
        return self.join(
            [
                np.broadcast_to(value(block), (len(block.operator.names), len(block.nodes)))
                for block in self.blocks
            ]
        )

    def linearise(self, trial: Trial) -> Linearisation:
        slopes, residuals, reaches = [], [], []
        for block, sites in zip(self.blocks, self.sites, strict=True):
            fields = [site.fields(trial) for site in sites]
            sides = [
                slopes_of(block.operator, site.bound, each, trial.unknowns, len(site.nodes))
                for site, each in zip(sites, fields, strict=True)
            ]
            slopes.append(sides)
            residuals.append(difference(block, [side.values for side in sides]))
            reaches.append(
                _change(
                    sides,
                    [
                        {
                            key: values if key[1] else values - self.scales.offsets[key[0]]
                            for key, values in each.items()
                        }
                        for each in fields
                    ],
                )
            )
        weights = self.join(row_weights(self.space, self.blocks, slopes, self.scales.sizes)) * self.per_row(
            self._emphasis
        )
        return Linearisation(
            self,
            slopes,
            weights,
            self.balanced(weights * self.join(residuals)),
            self.balanced(weights * self.join(reaches)),
        )

    def _emphasis(self, block: Rows) -> Array | float:
        if block.kind == OBSERVED:  # noisy data must weigh the same in every solve, or the fits would differ
            index = block.operator.keys[0][0]
            return float(
                self.emphasis.get(OBSERVED, 1.0) * self.scales.sizes[index] / self.scales.natural[index]
            )
        tilt = (
            1.0 if self.tilt is None else np.exp((block.nodes.points - self.space.lo.min(axis=0)) @ self.tilt)
        )
        return self.emphasis.get(block.kind, 1.0) * tilt


def difference(block: Rows, sides: Sequence[Array]) -> Array:
    value = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    return value if block.targets is None else value - block.targets


def _change(sides: Sequence[Slopes], fields: Sequence[Mapping[Key, Array]]) -> Array:
    """The first-order change of the rows for a change of the fields."""
    change = np.zeros_like(sides[0].values)
    for sign, side, values in zip((1, -1), sides, fields, strict=False):
        for (row, index), slopes in side.fields.items():
            for derivative, slope in slopes.items():
                change[row] += sign * slope * values[index, derivative]
    return change


@dataclass(frozen=True)
class Strip:
    """The Jacobian's rows for one formula on one side of one block."""

    rows: slice
    site: Site
    factors: dict[int, dict[Any, Array]]
    facing: Array | None
    """The boxes on the other side, if there is one."""
    is_second: bool
    balance: Balance | None

    def write(self, out: Array) -> None:
        """Fill `out`, of shape (fields * width, points)."""
        table, width = self.site.table(), self.site.space.width
        for index in range(len(out) // width):
            part = out[index * width : (index + 1) * width]
            if index in self.factors:
                table.combine(self.factors[index], part)
                if self.balance is not None:
                    self.balance.apply(part)
            else:
                part[:] = 0


@dataclass(frozen=True)
class Linearisation:
    """The weighted rows near a trial function, in coefficients scaled by the fields' sizes."""

    system: System
    slopes: list[list[Slopes]]
    weights: Array
    residual: Array
    reach: Array
    """The part of the residual that the trial function itself accounts for, to first order."""

    def strips(self, index: int) -> Iterator[Strip]:
        system = self.system
        sites, start, count = system.sites[index], system.slices[index].start, len(system.blocks[index].nodes)
        for row in range(len(system.blocks[index].operator.names)):
            rows = slice(start + row * count, start + (row + 1) * count)
            for position, (site, side) in enumerate(zip(sites, self.slopes[index], strict=True)):
                weights = -self.weights[rows] if position else self.weights[rows]
                factors = {
                    field: {
                        derivative: slope * system.scales.sizes[field] * weights
                        for derivative, slope in slopes.items()
                    }
                    for (formula, field), slopes in side.fields.items()
                    if formula == row
                }
                yield Strip(
                    rows,
                    site,
                    factors,
                    sites[1 - position].nodes.owners if len(sites) == 2 else None,
                    bool(position),
                    system.balances[index] if system.balances else None,
                )

    def apply(self, scaled: Array) -> Array:
        """The Jacobian times a vector."""
        system = self.system
        change = Expansion(
            system.space,
            system.expansion(scaled, np.zeros(0)).coefficients,
            np.zeros(system.fields),
            np.zeros(0),
        )
        parts = [
            _change(sides, [site.fields(change) for site in sites])
            for sides, sites in zip(self.slopes, system.sites, strict=True)
        ]
        return self.weigh(system.join(parts))

    def weigh(self, residual: Array) -> Array:
        return self.system.balanced(self.weights * residual)

    def unknown_columns(self) -> Array:
        """The Jacobian with respect to the unknown constants, of shape (rows, unknowns)."""
        columns = np.zeros((self.system.size, len(self.system.scales.unknowns)))
        for rows, sides in zip(self.system.slices, self.slopes, strict=True):
            block = columns[rows].reshape(*sides[0].values.shape, -1) if columns.size else columns
            for sign, side in zip((1, -1), sides, strict=False):
                for (row, index), slope in side.unknowns.items():
                    block[row, :, index] += sign * slope
        for column in columns.T:
            column[:] = self.weigh(column)
        return columns
