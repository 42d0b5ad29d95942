"""Structured functions at scattered points: the weighted residual and its normal equations.

Their polynomials are orthonormal, so that unlike random features they need no QR.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative
from rfpinn.models.structured.axes import AxisTable
from rfpinn.models.structured.sums import Structured, chunk_size
from rfpinn.models.structured.terms import TermSum
from rfpinn.numerics.linalg.column_selection import Normal
from rfpinn.numerics.quadrature import Nodes
from rfpinn.numerics.threads import threads_for
from rfpinn.physics.rows import Rows, Slopes, difference, slopes_of, stacked

_KEPT_ENTRIES = 2**24
"""Tables of polynomials up to this size, for each derivative, are kept from step to step."""
_ENTRY_COST = 1000
"""An entry of the Jacobian takes as long as so many operations of a matrix product."""
_TERMS_AT_ONCE = 256
_FEWEST_POINTS = 256
"""In a chunk. With fewer, adding to the normal equations takes longer than multiplying."""


class _Side:
    def __init__(self, rows: Rows, nodes: Nodes, first: Structured, keep: bool) -> None:
        self.operator, self.nodes, self.basis = rows.operator, nodes, first.basis
        self.bound = rows.operator.with_slopes.bind(nodes.points, nodes.normals)
        self._table = self.basis.table(nodes.points) if keep else None

    def table(self) -> AxisTable:
        return self._table or self.basis.table(self.nodes.points)

    def values(self, trial: Structured) -> Array:
        outputs = self.operator.values.run(
            self.bound, trial.on(self.table(), self.operator.keys), trial.unknowns
        )
        return stacked(outputs, len(self.nodes))

    def slopes(self, trial: Structured) -> Slopes:
        fields = trial.on(self.table(), self.operator.keys)
        return slopes_of(self.operator, self.bound, fields, trial.unknowns, len(self.nodes))


class Sampled:
    """`gains` divide the formulas of each of the rows. `checkpoint` is called often, and may raise."""

    def __init__(
        self, rows: Sequence[Rows], gains: Sequence[Array], first: Structured, checkpoint: Callable[[], None]
    ) -> None:
        self.rows, self.gains, self.checkpoint = rows, gains, checkpoint
        size = max(chunk_size(first.size), _FEWEST_POINTS)
        pairs = [(chunk, gain) for each, gain in zip(rows, gains, strict=True) for chunk in each.chunks(size)]
        self.chunks = [chunk for chunk, _ in pairs]
        self.weights = [np.sqrt(chunk.nodes.weights) / gain[:, None] for chunk, gain in pairs]
        self.work = 0.0
        """Roughly the operations spent on it so far. Unlike seconds, they are the same in every run."""
        self.count = sum(each.size for each in self.weights)
        keep = sum(each.nodes.points.size for each in rows) * (first.degree + 1) <= _KEPT_ENTRIES
        self.sides = [[_Side(chunk, nodes, first, keep) for nodes in chunk.sides] for chunk in self.chunks]

    def levels(self, trial: Structured) -> Array:
        """The length of the weighted residual: of the formulas that hold no derivative, and of the others."""
        squares = np.zeros(2)
        for chunk, sides, weights in zip(self.chunks, self.sides, self.weights, strict=True):
            self.checkpoint()
            residual = weights * difference(chunk, [side.values(trial) for side in sides])
            squares[int(any(derivative for _, derivative in chunk.operator.keys))] += (residual**2).sum()
        return np.where(np.isfinite(squares), np.sqrt(squares), np.inf)

    def level(self, trial: Structured) -> float:
        return float(np.linalg.norm(self.levels(trial)))

    def linearise(self, trial: Structured) -> FactorisedJacobian:
        blocks = []
        for chunk, sides, weights in zip(self.chunks, self.sides, self.weights, strict=True):
            self.checkpoint()
            found = [side.slopes(trial) for side in sides]
            for row, residual in enumerate(weights * difference(chunk, [each.values for each in found])):
                forms = [
                    (side, field, {key: sign * weights[row] * slope for key, slope in by_derivative.items()})
                    for sign, side, slopes in zip((1, -1), sides, found, strict=False)
                    for (formula, field), by_derivative in slopes.fields.items()
                    if formula == row
                ]
                blocks.append(_Block(residual, forms))
        return FactorisedJacobian(self, blocks)


@dataclass(frozen=True)
class _Block:
    """One formula on one chunk."""

    residual: Array
    forms: Sequence[tuple[_Side, int, Mapping[Derivative, Array]]]
    """For each side and field, the weights on its derivatives."""


@dataclass(frozen=True)
class FactorisedJacobian:
    """The rows near one function. They serve any parameters in which that function can be written."""

    system: Sampled
    blocks: list[_Block]

    @property
    def square(self) -> float:
        return float(sum(each.residual @ each.residual for each in self.blocks))

    def _jacobians(self, trial: Structured) -> Iterator[tuple[Array, Array]]:
        size = trial.size
        for block in self.blocks:
            self.system.checkpoint()
            jacobian = np.zeros((size, len(block.residual)))
            for side, field, weights in block.forms:
                table = side.table()
                for (owner, part), own in zip(trial.parts, trial.split(jacobian), strict=True):
                    if owner == field and len(own):
                        own += part.jacobian(table, weights)
            yield jacobian, block.residual

    def normal(self, trial: Structured) -> Normal:
        gram, slope = np.zeros((trial.size, trial.size), order="F"), np.zeros(trial.size)
        with threads_for(trial.size):
            for jacobian, residual in self._jacobians(trial):
                gram = dsyrk(1.0, jacobian.T, 1.0, gram, trans=1, overwrite_c=True)
                slope += jacobian @ residual
        self.system.work += self.system.count * trial.size * (trial.size + _ENTRY_COST)
        gram += np.triu(gram, 1).T
        return Normal.of(gram.T, slope, self.square)

    def gains(self, field: int, terms: TermSum) -> Array:
        """By how much each of the terms alone would lower the residual's square."""
        slopes, squares = np.zeros((2, len(terms.terms)))
        indices = np.array_split(np.arange(len(slopes)), len(slopes) // _TERMS_AT_ONCE + 1)
        batches = [(own, terms.keeping(own)) for own in indices if len(own)]
        for block in self.blocks:
            self.system.checkpoint()
            forms = [
                terms.form(side.table(), weights) for side, owner, weights in block.forms if owner == field
            ]
            for own, batch in batches if forms else ():
                columns = batch.columns(forms[0])
                for form in forms[1:]:
                    columns += batch.columns(form)
                slopes[own] += columns @ block.residual
                squares[own] += np.einsum("tp,tp->t", columns, columns)
        self.system.work += self.system.count * len(slopes) * _ENTRY_COST / 4
        return slopes**2 / np.where(squares > 0, squares, 1)
