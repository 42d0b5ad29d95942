"""This module gathers the error indicators, which say how much error each element causes along each axis.

The modes of an element show only the error that lies in it. But an element at a singularity also causes error far away,
which is called pollution. Refining where pollution appears does not help, so it is charged to its likely sources.
With the indicators η of `modal_decay.py`, degrees p and widths h relative to the region, the energy of a local error is

    G_Ka = η²_Ka (p_Ka / h_Ka)².

The amplitude of the pollution that an element causes is taken to be proportional to G.
So a mean square error P is shared out as P G²_Ka / Σ G².
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.adaptivity.mean_squares import element_mean_squares, volume_fractions
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.numerics.precision import SMALLEST_NORMAL


@dataclass(frozen=True)
class ErrorIndicators:
    """The ErrorIndicators divide the mean square relative error among the elements and axes that cause it.

    All arrays have shape (elements, axes).
    """

    modal_decay: ModalDecay
    """The modal decay holds the error that lies in each element, and shows how smooth the solution is there."""
    pollution: Array
    """Each element causes this error in the rest of the region."""
    unseen: Array
    """The modes do not show this error. It comes from a residual, or from data that fall between quadrature points."""

    @staticmethod
    def from_modal_decay(modal_decay: ModalDecay) -> ErrorIndicators:
        """Return indicators that hold only the error which the modes show."""
        return ErrorIndicators(
            modal_decay=modal_decay,
            pollution=np.zeros_like(modal_decay.errors),
            unseen=np.zeros_like(modal_decay.errors),
        )

    @staticmethod
    def from_unseen(unseen: Array) -> ErrorIndicators:
        """Return indicators that hold only error which the modes do not show. Refining by them halves elements."""
        return ErrorIndicators(
            modal_decay=ModalDecay.blank(unseen.shape), pollution=np.zeros(unseen.shape), unseen=unseen
        )

    @property
    def total(self) -> Array:
        return (
            self.modal_decay.errors + self.modal_decay.layer_errors.sum(axis=2) + self.pollution + self.unseen
        )

    @cached_property
    def is_mostly_unseen(self) -> Array:
        return self.unseen > self.total / 2

    @cached_property
    def is_mostly_layer(self) -> Array:
        return (self.modal_decay.layer_errors.sum(axis=2) > self.total / 2) & ~self.is_mostly_unseen

    def worst_centre(self, mesh: Mesh) -> Array:
        """Return the centre of the element with the largest indicator; shape (axes,)."""
        worst = self.total.sum(axis=1).argmax()
        return (mesh.lo[worst] + mesh.hi[worst]) / 2

    def with_output_errors(
        self, space: PolynomialSpace, local_errors: Array, distant_error: float
    ) -> ErrorIndicators:
        """Return the indicators with the squared relative errors of the problem's outputs added as pollution.

        `local_errors` arise in known elements, and have shape (elements,). `distant_error` has no known source.
        """
        errors = self.modal_decay.errors + SMALLEST_NORMAL
        axis_fractions = errors / errors.sum(axis=1, keepdims=True)
        local = local_errors[:, None] * axis_fractions
        distant = attribute_pollution(space, self.modal_decay, distant_error)
        return replace(self, pollution=self.pollution + local + distant)

    def spread_around_cross_points(self, mesh: Mesh, first_mesh: Mesh) -> ErrorIndicators:
        """Return indicators that grade all elements at a cross point toward it, if one of them mostly pollutes.

        A cross point is where three materials meet, or two and the boundary, and is a corner of `first_mesh`.
        The solution is almost discontinuous there. The modes do not show where the point is,
        and nothing is gained until every material is graded toward it.
        """
        pollution = self.pollution.copy()
        directions = np.zeros(mesh.lo.shape)
        mostly_pollutes = self.pollution.sum(axis=1) > self.modal_decay.errors.sum(axis=1)
        for element in np.flatnonzero(mostly_pollutes).tolist():
            corner = _only_corner_on_first_mesh(mesh, element, first_mesh)
            if corner is None:
                continue
            # This is 1 where the corner is at an element's upper end, -1 at its lower end, and otherwise 0.
            ends = (mesh.hi == corner).astype(float) - (mesh.lo == corner)
            touches = ends.all(axis=1)
            pollution[touches] = np.maximum(pollution[touches], self.pollution[element].mean())
            directions[touches] = ends[touches]

        singular = replace(ModalDecay.blank(directions.shape), lag1_correlation=directions)
        modal_decay = self.modal_decay.with_smoothness_of(singular, where=directions != 0)
        return ErrorIndicators(modal_decay=modal_decay, pollution=pollution, unseen=self.unseen)


def _only_corner_on_first_mesh(mesh: Mesh, element: int, first_mesh: Mesh) -> Array | None:
    """Return the corner of an element that lies on planes of the first mesh along all axes, if exactly one does."""
    coordinates = []
    for axis in range(mesh.dim):
        ends = [mesh.lo[element, axis], mesh.hi[element, axis]]
        shared_ends = np.intersect1d(ends, [first_mesh.lo[:, axis], first_mesh.hi[:, axis]])
        if len(shared_ends) != 1:
            return None
        coordinates.append(shared_ends[0])
    return np.array(coordinates)


def error_energies(space: PolynomialSpace, modal_decay: ModalDecay) -> Array:
    """Return the energies G, which approximate the mean square gradient of each local error; shape (elements, axes)."""
    return modal_decay.errors * (space.degrees / space.mesh.relative_widths) ** 2


def attribute_pollution(space: PolynomialSpace, modal_decay: ModalDecay, squared_error: float) -> Array:
    """Share out a mean square error among its likely sources; shape (elements, axes). A negative one counts as zero."""
    energies = error_energies(space, modal_decay)
    weights = (energies / (energies.max(initial=0) or 1)) ** 2
    return max(squared_error, 0) * weights / (weights.sum() or 1)


def relative_error_shares(
    space: PolynomialSpace, dofs: Array, modal_decay: ModalDecay, level: float
) -> Array:
    """Return shares that sum to one, in proportion to η²_K / (V_K + level²); shape (elements,).

    V_K is the variance of the scaled solution `dofs` on K. Where a solution decays, an error decays with it, and so
    keeps its size relative to the solution. Nothing below the `level` of the quantity of interest can matter.
    """
    _, _, mode_numbers = space.dof_labels
    squares = element_mean_squares(space, dofs[: space.size] ** 2 * (mode_numbers > 0))
    variances = squares.sum(axis=1) / volume_fractions(space)
    weights = modal_decay.errors.sum(axis=1) / (variances + level**2 + SMALLEST_NORMAL)
    return weights / (weights.sum() or 1)


def missed_load_indicators(missed_load_errors: Array) -> Array:
    """Return squared indicators for the errors that a `NarrowDataGuard` reports.

    Those errors add up linearly and not in squares, so each is multiplied by their sum.
    """
    return missed_load_errors * missed_load_errors.sum()
