"""This module implements hybridised least squares on the elements, for problems that the Galerkin method cannot take.

Time is one more axis of the mesh. Each quantity Q that must be continuous across a face has a trace Q̂ there, so that
every term involves one element only, as in the Galerkin method. For equations R_i(u) = 0, conditions B_c(u) = 0 and
N_j observations y of each field j, the method minimises

    J(u, Q̂) = Σ_K Σ_i ‖R_i(u)‖²_K
            + Σ_K Σ_(faces F of K) Σ_Q ‖Q(u) - Q̂‖²_F
            + w_c² Σ_c ‖B_c(u)‖²_(place of c)
            + w_o² Σ_j Σ_q (u_j(x_q) - y_jq)² / (N_j s_j²).

The weights w_c and w_o are given, and s_j is a field's scale as first estimated. The quantities Q are the fields and
their normal derivatives below the order of the equations, with a flux in place of a derivative that is discontinuous.
They also include the fluxes that hold tangential derivatives. The norms are those of `weak_norm`. They depend on the
partials of the residuals, and are frozen at the state of the last linearisation.

J is the squared Euclidean norm of one vector of rows, which is ordered by term, then by residual, and then by point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.assembly import weighted_table
from rfpinn.methods.elements.forms.least_squares_terms import (
    SquaredTerm,
    condition_terms,
    continuity_terms,
    equation_term,
    observation_terms,
)
from rfpinn.methods.elements.forms.terms import (
    LinearCombination,
    Term,
    apply_combination,
    constant_key,
    without_constants,
)
from rfpinn.methods.elements.forms.weak_norm import WeakNorm, energy_weights, residual_gains
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import BatchPoints, QuadratureBasis
from rfpinn.physics.operator import Physics
from rfpinn.physics.scales.field_scales import Scales

_ELEMENT_RIDGE = 1e-12
"""Each element's Jacobian gains a ridge of this fraction of its typical column norm. That is a little above round-off,
so a step leaves unchanged whatever no residual determines."""


class LeastSquares:
    """A LeastSquares discretisation holds the terms of J on one mesh, with degrees of shape (elements, axes).

    `condition_weight` is w_c, and `observation_weight` is w_o.
    """

    reaction_dofs = np.zeros(0, dtype=int)
    """No DOF is a reaction, since a condition at a point is fitted like any other."""

    def __init__(
        self,
        physics: Physics,
        mesh: Mesh,
        degrees: Array,
        scales: Scales,
        condition_weight: float = 1.0,
        observation_weight: float = 1.0,
    ) -> None:
        self.physics = physics
        self.scales = scales
        self.observation_weight = observation_weight
        self.space = PolynomialSpace(
            mesh, degrees, (0,) * physics.field_count, nonlinear=not physics.is_linear
        )

        equations = equation_term(physics, self.space)
        continuity = list(continuity_terms(physics, self.space))
        self.interior = equations.term
        self.terms = [
            equations,
            *continuity,
            *condition_terms(physics, self.space, condition_weight),
            *observation_terms(physics, self.space, scales, observation_weight),
        ]

        blocks = [Block(offset, size) for offset, size in zip(scales.offsets, scales.sizes, strict=True)]
        for squared in continuity:
            blocks += [Block(0.0, 1.0, trace_basis=squared.term.basis)] * len(squared.term.operator.formulas)
        self.dof_map = DofMap(self.space, blocks)
        self.observation_labels = _join(
            [np.full(squared.shape, squared.observation_label) for squared in self.terms]
        )
        """Each row is labelled with one plus the index of the field that it observes, or with zero."""

    def split_rows(self, rows: Array) -> list[Array]:
        """Return each term's part of a vector of rows, with shape (residuals, points)."""
        shapes = [squared.shape for squared in self.terms]
        parts = np.split(rows, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def evaluate(
        self, term: Term, local_dofs: Sequence[Array], offsets: bool = True
    ) -> dict[DerivativeKey, Array]:
        """Return the values that a term's formulas need at its points, each with shape (points,)."""
        by_stage = self.dof_map.evaluate(term.basis, local_dofs, term.operator.keys, offsets)
        return {key: values[0] for key, values in by_stage.items()}

    def misfits(self, vector: Array, constants: Array) -> list[Array]:
        """Return each term's residuals less their targets, in the user's units and with shape (residuals, points)."""
        local_dofs = self.dof_map.gather(vector[None, None])
        misfits = []
        for squared in self.terms:
            residuals = squared.term.residuals(self.evaluate(squared.term, local_dofs), constants=constants)
            misfits.append(np.array(np.broadcast_arrays(*residuals)) - squared.targets)
        return misfits

    def linearise(self, vector: Array, constants: Array) -> LeastSquaresLinearisation:
        """Linearise about a DOF vector and values of the unknown constants, and choose the norms that suit them."""
        local_dofs = self.dof_map.gather(vector[None, None])
        partials = [
            squared.term.partials(self.evaluate(squared.term, local_dofs), constants=constants)
            for squared in self.terms
        ]
        energies = energy_weights(self.interior.basis, partials[0], self.scales.sizes)
        norms = [
            self._norm(squared, term_partials, energies)
            for squared, term_partials in zip(self.terms, partials, strict=True)
        ]
        return LeastSquaresLinearisation(self, partials, norms)

    def _norm(self, squared: SquaredTerm, partials: list[LinearCombination], energies: Array) -> WeakNorm:
        basis = squared.term.basis
        if squared.observation_label:
            return WeakNorm.euclidean(basis, squared.weight)
        gains = residual_gains(basis, partials, self.scales.sizes) / squared.weight
        return WeakNorm.from_partials(basis, partials, gains, energies, squared.codimension)


@dataclass(frozen=True)
class LeastSquaresLinearisation:
    """A LeastSquaresLinearisation gives the rows of J and their Jacobian, with the norms frozen at one state."""

    least_squares: LeastSquares
    partials: list[list[LinearCombination]]
    """Each residual of each term has its partials, including those with respect to the unknown constants."""
    norms: list[WeakNorm]

    def residual(self, vector: Array, constants: Array) -> Array:
        """Return the nonlinear rows, whose sum of squares is J."""
        return self._weigh(self.least_squares.misfits(vector, constants))

    def apply(self, change: Array) -> Array:
        """Return the Jacobian times a change of the DOFs; shape (rows,)."""
        local_dofs = self.least_squares.dof_map.gather(change[None, None])
        changes = []
        for squared, term_partials in zip(self.least_squares.terms, self.partials, strict=True):
            fields = self.least_squares.evaluate(squared.term, local_dofs, offsets=False)
            changes.append(
                np.array([apply_combination(without_constants(row), fields) for row in term_partials])
            )
        return self._weigh(changes)

    def apply_transposed(self, rows: Array) -> Array:
        """Return the transposed Jacobian times a vector of rows; shape (DOFs,)."""
        dof_map = self.least_squares.dof_map
        loads = []
        for term_partials, norm, term_rows in zip(
            self.partials, self.norms, self.least_squares.split_rows(rows), strict=True
        ):
            term_loads: dict[DerivativeKey, Array] = {}
            for partials, values in zip(term_partials, norm.weigh_transposed(term_rows), strict=True):
                for key, partial in without_constants(partials).items():
                    load = partial * dof_map.blocks[key[0]].scale * values
                    term_loads[key] = term_loads.get(key, 0.0) + load[None]
            loads.append((norm.basis, term_loads))
        return dof_map.integrate(loads)[0]

    def constants_jacobian(self) -> Array:
        """Return the Jacobian with respect to the unknown constants; shape (rows, constants)."""
        columns = []
        for index in range(len(self.least_squares.scales.unknowns)):
            derivatives = []
            for squared, term_partials in zip(self.least_squares.terms, self.partials, strict=True):
                zeros = np.zeros(len(squared.term.basis))
                derivatives.append(
                    np.array([row.get(constant_key(index), 0.0) + zeros for row in term_partials])
                )
            columns.append(self._weigh(derivatives))
        return np.column_stack(columns)

    def _weigh(self, by_term: Sequence[Array]) -> Array:
        return _join([norm.weigh(values) for norm, values in zip(self.norms, by_term, strict=True)])

    def element_jacobians(self, batch_index: int) -> Array:
        """Return the Jacobian of each element's rows in a batch, with shape (elements, rows, local DOFs).

        The last rows are the ridge on the element's own DOFs.
        """
        dof_map = self.least_squares.dof_map
        element_count, local_count = dof_map.indices[batch_index].shape
        interior_count = sum(dof_map.space.batches[batch_index].mode_counts)
        sections = self._jacobian_sections(batch_index)
        row_count = sum(section.shape[2] for _, section in sections)

        transposed = np.zeros((element_count, local_count, row_count + interior_count))
        start = 0
        for members, section in sections:
            transposed[members, :, start : start + section.shape[2]] = section
            start += section.shape[2]

        interior = transposed[:, :interior_count]
        typical_norms = np.sqrt(np.einsum("eij,eij->e", interior, interior) / interior_count)
        interior[:, :, row_count:] = _ELEMENT_RIDGE * typical_norms[:, None, None] * np.eye(interior_count)
        return transposed.swapaxes(1, 2)

    def _jacobian_sections(self, batch_index: int) -> list[tuple[Array | slice, Array]]:
        """Return, for each residual with points in a batch, the elements that have them and its transposed Jacobian."""
        sections = []
        for term_partials, norm in zip(self.partials, self.norms, strict=True):
            for position, points in enumerate(norm.basis.batches):
                if points.batch_index != batch_index:
                    continue
                for row, partials in enumerate(term_partials):
                    section = self._pointwise_jacobian(norm.basis, points, partials, norm.weights[row])
                    sections.append((points.members, norm.amplify(position, row, section)))
        return sections

    def _pointwise_jacobian(
        self, basis: QuadratureBasis, points: BatchPoints, partials: LinearCombination, weights: Array
    ) -> Array:
        """Return the derivatives of one residual times `weights`, with shape (elements, local DOFs, points)."""
        dof_map = self.least_squares.dof_map
        element_count, slots, point_count = points.shape
        local_count = dof_map.indices[points.batch_index].shape[1]
        jacobian = np.zeros((element_count, local_count, slots * point_count))
        for block_index in {block_index for block_index, _ in without_constants(partials)}:
            block = dof_map.blocks[block_index]
            columns = dof_map.columns[points.batch_index][block_index]
            coefficients = {
                derivative: (partial * block.scale * weights)[points.rows]
                for (owner, derivative), partial in partials.items()
                if owner == block_index
            }
            if block.trace_basis is None:
                jacobian[:, columns] = weighted_table(
                    basis, points, columns.stop - columns.start, coefficients
                )
            else:
                # A trace affects only the points of its own slot.
                assert points.trace_table is not None
                by_slot = jacobian[:, columns].reshape(element_count, slots, -1, slots, point_count)
                diagonal_blocks = np.einsum("esisp->esip", by_slot)
                diagonal_blocks[:] = points.trace_table * coefficients[()].reshape(
                    element_count, slots, 1, -1
                )
        return jacobian

    def element_misfits(self, vector: Array, constants: Array) -> Array:
        """Return each element's mean of (r / g)², summed over all residuals but the observations; shape (elements,).

        Dividing by the gain g of `weak_norm` expresses a residual as a relative change of the fields.
        """
        element_count = len(self.least_squares.space.mesh)
        total = np.zeros(element_count)
        misfits = self.least_squares.misfits(vector, constants)
        for squared, norm, residuals in zip(self.least_squares.terms, self.norms, misfits, strict=True):
            if squared.observation_label:
                continue
            nodes = squared.term.basis.nodes
            squares = ((residuals / norm.gains) ** 2).sum(axis=0) * nodes.weights
            measures = np.bincount(nodes.owners, nodes.weights, element_count)
            total += np.bincount(nodes.owners, squares, element_count) / np.where(measures > 0, measures, 1)
        return total


def _join(by_term: Sequence[Array]) -> Array:
    return np.concatenate([values.ravel() for values in by_term])
