"""From local errors to a better space: which boxes to refine, and how far each has to come down."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.initial_mesh import evenly_cut
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.adaptivity.hp_decision import plan
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay
from rfpinn.methods.elements.degrees import Degrees
from rfpinn.methods.elements.space.polynomial_space import Space

_WEAKEST_MARKED = 1e-3
"""Of the largest squared error. Smaller ones may be only its echo."""
_WAVE_AIM = 0.35
"""Of the accuracy: the first mode that is left out. Each axis adds one, and the check its margin."""
_AMBITION = 1e-8
"""Of the largest squared error: no rate is trusted further than this in one round."""


@dataclass(frozen=True)
class Layout:
    mesh: Mesh
    degrees: Array

    @staticmethod
    def first(mesh: Mesh, accuracy: float, degrees: Degrees) -> Layout:
        return Layout(
            mesh, np.full(mesh.lo.shape, degrees.first(accuracy)) + degrees.extra(mesh.cut)[:, None]
        )

    @staticmethod
    def for_waves(mesh: Mesh, frequencies: Array, accuracy: float, degrees: Degrees) -> Layout:
        """Even boxes for data with these frequencies, given on [-1, 1].

        Legendre's coefficient n of a wave that turns by k over half a box is about (e k / 2 n)^n / sqrt(2 pi n).
        """
        mode = degrees.highest + 1
        turn = 2 * mode / math.e * (_WAVE_AIM * accuracy * math.sqrt(2 * math.pi * mode)) ** (1 / mode)
        shares = (mesh.cells_hi - mesh.cells_lo) / (mesh.region.hi - mesh.region.lo)[: mesh.dim]
        counts = np.maximum(np.ceil(frequencies[: mesh.dim] * shares / turn), 1).astype(int)
        if counts.max() <= 2:
            return Layout.first(mesh, accuracy, degrees)
        first = Layout.first(evenly_cut(mesh, counts), accuracy, degrees)
        return Layout(first.mesh, np.where(counts.max(axis=0) > 1, degrees.highest, first.degrees))

    def equals(self, other: Layout) -> bool:
        return self.mesh is other.mesh and np.array_equal(self.degrees, other.degrees)


@dataclass(frozen=True)
class ErrorIndicators:
    """By box and axis, the shares of the mean square error that refining there would address."""

    tails: ModalDecay
    felt_elsewhere: Array
    unseen: Array
    """What the modes do not show: a residual, or data between the points."""

    @staticmethod
    def of_tails(tails: ModalDecay) -> ErrorIndicators:
        return ErrorIndicators(tails, np.zeros_like(tails.errors), np.zeros_like(tails.errors))

    @property
    def total(self) -> Array:
        return self.tails.errors + self.tails.layers.sum(axis=2) + self.felt_elsewhere + self.unseen

    def for_outputs(self, space: Space, by_box: Array, distant: float) -> ErrorIndicators:
        """With mean square errors of outputs: those that arise in each box, and one that comes from afar."""
        errors = self.tails.errors + np.finfo(float).tiny
        local = by_box[:, None] * (errors / errors.sum(axis=1, keepdims=True))
        felt = self.felt_elsewhere + local + pollution(energies(space, self.tails), distant)
        return replace(self, felt_elsewhere=felt)

    def toward_cross_points(self, mesh: Mesh, first: Mesh) -> ErrorIndicators:
        """Error that is felt far from a corner of the `first` boxes is shared by all the boxes that meet there.

        Beside a cross point of materials the solution is all but a jump. The modes do not show where it is, and
        nothing is gained until every material is graded toward it.
        """
        felt, leans = self.felt_elsewhere.copy(), np.zeros(mesh.lo.shape)
        for box in np.flatnonzero(felt.sum(axis=1) > self.tails.errors.sum(axis=1)).tolist():
            ends = [
                np.intersect1d(
                    [mesh.lo[box, axis], mesh.hi[box, axis]], [first.lo[:, axis], first.hi[:, axis]]
                )
                for axis in range(mesh.dim)
            ]
            if all(len(each) == 1 for each in ends):
                toward = (mesh.hi == np.concatenate(ends)).astype(float) - (mesh.lo == np.concatenate(ends))
                meets = toward.all(axis=1)
                felt[meets], leans[meets] = (
                    np.maximum(felt[meets], self.felt_elsewhere[box].mean()),
                    toward[meets],
                )
        return ErrorIndicators(
            self.tails.where(leans != 0, replace(ModalDecay.blank(leans.shape), lean=leans)),
            felt,
            self.unseen,
        )


def energies(space: Space, tails: ModalDecay) -> Array:
    return tails.errors * (space.degrees / space.mesh.relative_widths) ** 2


def pollution(sources: Array, error: float) -> Array:
    """A mean square error that arises in some boxes and is felt in all, shared out by the energy of their own errors."""
    squares = (sources / (sources.max(initial=0) or 1)) ** 2  # the error that a box sends out is its energy
    return max(error, 0) * squares / (squares.sum() or 1)


def refine(
    layout: Layout, needs: ErrorIndicators, target: float, limits: Degrees, in_time: bool = False
) -> Layout:
    """Toward a root mean square error of `target`. `in_time` is for the boxes of a step in time.

    The smallest errors are left alone as long as they fill half the budget, and the rest share the other half.
    """
    mesh, total, tails = layout.mesh, needs.total, needs.tails
    ranked = np.sort(total.ravel())
    spared = min(int(np.searchsorted(np.cumsum(ranked), target**2 / 2)), len(ranked) - 1)
    marked = total >= max(ranked[spared], _WEAKEST_MARKED * ranked[-1])
    goal = max(target**2 / 2 / (len(ranked) - spared), _AMBITION * ranked[-1])
    excess = np.where(marked, np.sqrt(np.maximum(total / goal, 1 + _AMBITION)), 1.0)
    is_unseen = needs.unseen > total / 2
    is_layer = (tails.layers.sum(axis=2) > total / 2) & ~is_unseen
    degrees, split, cells = layout.degrees.copy(), [], []
    # The materials in one cell share its fate, which the worst of them decides.
    worst_first = np.argsort(-total.sum(axis=1) * marked.any(axis=1), kind="stable")
    leaders = np.sort(worst_first[np.unique(mesh.cells[worst_first], return_index=True)[1]])
    for box in leaders[marked[leaders].any(axis=1)].tolist():
        found = plan(
            mesh, box, degrees[box], tails, excess[box], is_layer[box], is_unseen[box], limits, in_time
        )
        if len(found) == 1:
            degrees[mesh.cells == mesh.cells[box]] = found[0].degrees
        else:
            split.append(box)
            cells += found
    if not split:
        return Layout(mesh, degrees)
    lo, hi, more = (np.array([getattr(each, name) for each in cells]) for name in ("lo", "hi", "degrees"))
    finer, origins = mesh.divided(np.array(split), lo, hi)
    return Layout(finer, np.vstack([degrees, more])[origins])


def halved(layout: Layout) -> Layout:
    """Every box along its longer axes, for when there is no solution yet to go by."""
    mesh = layout.mesh
    is_long = mesh.relative_widths > mesh.relative_widths.max(axis=1, keepdims=True) / 2
    needs = ErrorIndicators(ModalDecay.blank(is_long.shape), np.zeros(is_long.shape), is_long.astype(float))
    return refine(layout, needs, 0.0, Degrees(mesh.dim, 1, 0))
