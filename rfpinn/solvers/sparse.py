"""Least squares on many boxes, by block Cholesky of the normal equations and conjugate gradients.

Normal equations are usable here because each box's functions are orthonormal. SciPy's sparse solvers
work entry by entry, and miss that the blocks are dense.
"""

from __future__ import annotations

import heapq

import numpy as np
from scipy.linalg import blas, lapack

from rfpinn.arrays import Array
from rfpinn.models.patches import Patches
from rfpinn.physics.system import Linearisation
from rfpinn.solvers.resources import Clock

_SHIFT = 4e-15
_CUT_RIDGE = 1e-7
_MAX_ITERATIONS = 12


def elimination_order(boxes: int, pairs: list[tuple[int, int]]) -> list[tuple[int, list[int]]]:
    """Minimum degree: each box, with the later boxes that it is coupled to once those before it are gone."""
    links: list[set[int]] = [set() for _ in range(boxes)]
    for first, second in pairs:
        links[first].add(second)
        links[second].add(first)
    heap = [(len(each), box) for box, each in enumerate(links)]
    heapq.heapify(heap)
    position: dict[int, int] = {}
    while heap:
        degree, box = heapq.heappop(heap)
        if box not in position and degree == len(links[box]):
            position[box] = len(position)
            for other in links[box]:
                links[other] = (links[other] | links[box]) - {box, other}
                heapq.heappush(heap, (len(links[other]), other))
    return [(box, sorted(links[box], key=position.__getitem__)) for box in position]


class SparseFactor:
    """Minimises |J x - b|. A shift at rounding level keeps undetermined directions where they are."""

    is_reusable = True

    def __init__(self, linear: Linearisation, clock: Clock) -> None:
        system = linear.system
        self.boxes, self.width, self.size = system.shape[0], system.fields * system.space.width, system.size
        self.clock = clock
        self._assemble(linear)
        assert isinstance(system.space, Patches)
        self._triangles = {box: self._whiten(box) for box in np.flatnonzero(system.space.cut).tolist()}
        self._order = elimination_order(self.boxes, list(self._shared))
        shift = _SHIFT
        while not self._factorise(shift):
            shift *= 30
            if shift > 1:
                raise np.linalg.LinAlgError("the Jacobian is not finite")

    def _assemble(self, linear: Linearisation) -> None:
        """Store the Jacobian's pieces sorted by box, and within a box by the box across the face."""
        strips = [strip for index in range(len(linear.slopes)) for strip in linear.strips(index)]
        owners = np.concatenate([strip.site.nodes.owners for strip in strips])
        facing = np.concatenate(
            [strip.site.nodes.owners if strip.facing is None else strip.facing for strip in strips]
        )
        rows = np.concatenate([np.arange(strip.rows.start, strip.rows.stop) for strip in strips])
        keys = owners * self.boxes + facing
        order = np.lexsort((rows, keys))
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        self._entries, self._rows = np.empty((len(order), self.width)), rows[order]
        start = 0
        for strip in strips:
            self.clock.check()
            piece = np.empty((self.width, len(strip.site.nodes)))
            strip.write(piece)
            here = positions[start : start + piece.shape[1]]
            self._entries[here] = piece.T
            if strip.is_second:  # a periodic box that faces itself has one row, not two
                own = here[strip.site.nodes.owners == strip.facing]
                self._entries[own - 1] += self._entries[own]
                self._entries[own] = 0
            start += piece.shape[1]
        ends = np.searchsorted(owners[order], np.arange(self.boxes + 1))
        self._own = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        found, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        pairs = zip(
            (found // self.boxes).tolist(), (found % self.boxes).tolist(), starts, counts, strict=True
        )
        self._shared = {
            (box, other): slice(start, start + count) for box, other, start, count in pairs if box != other
        }

    def _whiten(self, box: int) -> Array:
        """Make a cut box's columns orthonormal. On the part that holds material, its modes are far from it."""
        self.clock.check()
        own = self._entries[self._own[box]]
        ridge = _CUT_RIDGE * np.median(np.linalg.norm(own, axis=0)) + 1e-100
        stacked = np.asfortranarray(np.vstack([own, ridge * np.eye(self.width)]))
        triangle = np.asfortranarray(
            lapack.dgeqrt(min(32, self.width), stacked, overwrite_a=True)[0][: self.width]
        )
        if len(own):
            blas.dtrsm(1.0, triangle, own.T, trans_a=True, overwrite_b=True)
        return triangle

    def _unwhiten(self, vector: Array, transposed: bool = False) -> Array:
        result = vector.reshape(self.boxes, self.width).copy()
        for box, triangle in self._triangles.items():
            result[box] = blas.dtrsv(triangle, result[box], trans=int(transposed))
        return result

    def _factorise(self, shift: float) -> bool:
        width, entries = self.width, self._entries
        # Each box has one block row of the upper factor: its own block, then one for each later box.
        panels = {box: np.zeros((width, (1 + len(later)) * width), order="F") for box, later in self._order}
        columns = {
            box: {other: index * width for index, other in enumerate([box, *later])}
            for box, later in self._order
        }
        for box, panel in panels.items():
            own = entries[self._own[box]].T
            if own.size:
                blas.dsyrk(1.0, own, c=panel[:, :width], overwrite_c=True)
            diagonal = panel.diagonal()
            panel[np.arange(width), np.arange(width)] += shift * (diagonal + 1e-3)
        for (box, other), rows in self._shared.items():
            if (start := columns[box].get(other)) is not None:
                target = panels[box][:, start : start + width]
                blas.dgemm(
                    1.0,
                    entries[rows].T,
                    entries[self._shared[other, box]].T,
                    c=target,
                    trans_b=True,
                    overwrite_c=True,
                )
        for count, (box, later) in enumerate(self._order):
            if count % 8 == 0:
                self.clock.check()
            triangle, coupling = panels[box][:, :width], panels[box][:, width:]
            if lapack.dpotrf(triangle, overwrite_a=True, clean=False)[1] or not np.isfinite(triangle[-1, -1]):
                return False
            if later:
                blas.dtrsm(1.0, triangle, coupling, trans_a=True, overwrite_b=True)
            for index, other in enumerate(later):
                left, target, starts = (
                    coupling[:, index * width : (index + 1) * width],
                    panels[other],
                    columns[other],
                )
                blas.dsyrk(-1.0, left, 1.0, target[:, :width], trans=True, overwrite_c=True)
                first = index + 1
                while first < len(later):  # neighbouring blocks go in one product
                    last, start = first + 1, starts[later[first]]
                    while last < len(later) and starts[later[last]] == start + (last - first) * width:
                        last += 1
                    part = target[:, start : start + (last - first) * width]
                    blas.dgemm(
                        -1.0,
                        left,
                        coupling[:, first * width : last * width],
                        1.0,
                        part,
                        trans_a=True,
                        overwrite_c=True,
                    )
                    first = last
        self._steps = [
            (box, np.array(later, dtype=int), panels[box][:, :width], panels[box][:, width:])
            for box, later in self._order
        ]
        return True

    def _invert(self, vector: Array) -> Array:
        result = vector.copy()
        for box, later, triangle, coupling in self._steps:
            result[box] = part = blas.dtrsv(triangle, result[box], trans=1)
            result[later] -= (part @ coupling).reshape(-1, self.width)
        for box, later, triangle, coupling in reversed(self._steps):
            result[box] = blas.dtrsv(triangle, result[box] - coupling @ result[later].ravel())
        return result

    def _apply(self, vector: Array) -> Array:
        pieces = [self._entries[rows] @ part for rows, part in zip(self._own, vector, strict=True)]
        return np.bincount(self._rows, np.concatenate(pieces), self.size)

    def _apply_transposed(self, residual: Array) -> Array:
        gathered = residual[self._rows]
        return np.array([gathered[rows] @ self._entries[rows] for rows in self._own])

    def _solve(self, rhs: Array) -> Array:
        """Conjugate gradients win back the digits that squaring the matrix lost."""
        solution, direction, residual = np.zeros((self.boxes, self.width)), np.zeros(1), rhs.copy()
        previous, floor = np.inf, 1e-31 * rhs @ rhs
        for count in range(_MAX_ITERATIONS):
            gradient = self._apply_transposed(residual)
            step = self._invert(gradient)
            gain = float(np.vdot(gradient, step))
            if not gain > floor:
                break
            if count and gain < 1e-4 * residual @ residual:
                return (solution + step).ravel()
            direction = step + gain / previous * direction
            image = self._apply(direction)
            length = float(image @ residual / (image @ image))
            solution += length * direction
            residual -= length * image
            previous = gain
        return solution.ravel()

    def solve(self, rhs: Array, centre: Array, ridge: float) -> Array:
        """One solution for each column of `rhs`. Orthonormal functions need no ridge."""
        return np.column_stack([self._unwhiten(self._solve(column)).ravel() for column in rhs.T])

    def invert(self, vector: Array) -> Array:
        """Apply the inverse of the shifted normal matrix."""
        return self._unwhiten(self._invert(self._unwhiten(vector, transposed=True))).ravel()
