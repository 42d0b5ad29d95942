"""This module balances the twisting moments at the vertices on the free edges of a plate.

On a piece of the boundary with the tangent t, the twisting moment does the work

    ∫ M_nt ∂_t v ds = -∫ v ∂_t M_nt ds + Σ_ends M_nt v,        with t pointing toward each end.

The first term is a part of the condition on Kirchhoff's shear force. The second is a concentrated force at each
vertex: at the corners of the region, and wherever M_nt jumps from one element to the next. It is treated as the flux
on a face is. Each vertex has a trace û, and each of the two edges that end there adds

    M_nt(u) v̂ - M_nt(v) (u - û) + σ (u - û)(v - v̂),        σ = γ D C_x C_y,

with the stiffness D, the trace-inverse constants C along the axes, and the margin γ of `penalty`. So the forces on the
plate balance exactly, even at a re-entrant corner, where M_nt is infinite.

The faces between elements hold no twisting moment. They leave the work k ∫ ∂_s ∇u × ∇v ds to the boundary, where
k = (1 - ν) D and s runs anticlockwise. The slopes jump at a vertex, so that this derivative has a delta there. With
traces ĝ and ĥ for the gradients of u and v, each end therefore adds

    ∓ k (∇u - ĝ) × (∇v + ĥ) / 2 + γ D Σ_a (C_x C_y / C_a²) (∂_a u - ĝ_a)(∂_a v - ĥ_a),

with the minus sign where s reaches the end. That makes the form symmetric, and balances the moments on the plate too.

A point load at a vertex is tested with v̂. A condition B = 0 at a corner takes the place of the natural one, so that
each end has Λ B v̂ for M_nt v̂. If B gives the corner's force, then Λ matches its second derivatives to those of the
moments. If B is a support, u - g, then Λ = σ, and the equation of the trace becomes û = g.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.mesh.edge_ends import edge_ends
from rfpinn.methods.elements.forms.boundary_terms import term_on_part
from rfpinn.methods.elements.forms.loads import Load
from rfpinn.methods.elements.forms.penalty import trace_inverse_constants_by_axis
from rfpinn.methods.elements.forms.terms import LinearCombination, Term, accumulate, without_constants
from rfpinn.methods.elements.forms.weak_form import PointSource, WeakForm
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.methods.elements.space.trace_space import Traces
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.pairing import spatial_part
from rfpinn.problem.free_edges import holds_at


class CornerForces:
    """CornerForces hold the terms at the vertices of the free edges on one space."""

    def __init__(self, form: WeakForm, space: PolynomialSpace) -> None:
        assert form.free_edges is not None
        self._form = form
        problem = form.structure.problem
        ends, elements = edge_ends(space.mesh)
        edges = form.free_edges.of(ends)
        balanced = form.free_edges.balanced_fields(ends)
        kept = np.flatnonzero(np.repeat([bool(fields) for fields in balanced], 2))

        count = len(kept)
        nodes = Nodes(ends.points[kept], np.arange(count), np.ones(count), ends.normals[kept])
        traces = Traces(np.ones((count, 1)), np.arange(count) // 2, np.ones(count // 2, dtype=int))
        self.basis = QuadratureBasis(space, nodes, elements[kept], traces)
        """The basis has a point for each end, and one trace function for each vertex."""

        # From here on, every array is at the points of the basis.
        at_points = kept[self.basis.node_indices]
        ends = ends[at_points]
        self._vertices = at_points // 2
        self._orientations = ends.orientations
        self._is_balanced = {
            field: np.array([field in balanced[vertex] for vertex in self._vertices], dtype=bool)
            for field in form.plates
        }
        point_edges = [edges[end] for end in at_points]
        self._edge_masks = {edge: np.array([other is edge for other in point_edges]) for edge in point_edges}
        stated_masks = {index: holds_at(problem, index, ends.points) for index in form.corner_conditions}
        self._stated_masks = {index: mask for index, mask in stated_masks.items() if mask.any()}

        # Each edge has its own side of a coefficient that jumps at the vertex.
        inside = ends.points - problem.region.probe_step * (ends.tangents + ends.normals)
        self.terms = [
            term_on_part(self.basis, form.vertex_operator(edge), mask, inside)
            for edge, mask in self._edge_masks.items()
        ]
        """There is a term for each kind of edge, and then one for each stated condition."""
        self.terms += [
            term_on_part(self.basis, form.condition_operator((index,), rates=False), mask)
            for index, mask in self._stated_masks.items()
        ]

    def point_load(self, source: PointSource) -> Load | None:
        """Return the term of a point source that lies at a vertex, or None if it lies elsewhere."""
        region = self._form.structure.region
        if source.field not in self._is_balanced:
            return None
        is_there = (np.abs(self.basis.nodes.points - source.point) <= region.probe_step).all(axis=1)
        is_there &= self._is_balanced[source.field]
        if not is_there.any():
            return None
        shares = is_there / (self.basis.nodes.weights @ is_there)
        term = term_on_part(self.basis, source.strength, is_there)
        return Load(term, [{(self._form.vertex_blocks[source.field, ()], ()): shares}])

    def tests(
        self, partials_of: Callable[[Term], list[LinearCombination]], margins: Array
    ) -> list[list[LinearCombination]]:
        """Return the test operators of each term's residuals. The `margins` γ have shape (elements,)."""
        form = self._form
        partials = [list(map(without_constants, partials_of(term))) for term in self.terms]
        elements = self.basis.nodes.owners
        constants = trace_inverse_constants_by_axis(self.basis.space)[elements]
        penalty = margins[elements] * constants.prod(axis=1)

        # These are the partials of M_nt and of σ (u - û) at each end, for each plate.
        moments: dict[int, LinearCombination] = {field: {} for field in form.plates}
        springs: dict[int, LinearCombination] = {field: {} for field in form.plates}
        for mask, rows in zip(self._edge_masks.values(), partials, strict=False):
            # The rows are those of `vertex_residuals`: the moments, and then two for each trace, the second with D.
            weighted_jumps = dict(zip(form.vertex_blocks, rows[len(form.plates) + 1 :: 2], strict=True))
            for field, moment in zip(form.plates, rows, strict=False):
                for key, partial in moment.items():
                    accumulate(moments[field], key, partial * self._signs(field) * mask)
                accumulate(springs[field], (field, ()), weighted_jumps[field, ()][field, ()] * penalty * mask)
        conditions = [condition for (condition,) in partials[len(self._edge_masks) :]]
        factors = self._stated_factors(moments, springs, conditions)

        value_traces = [(form.vertex_blocks[field, ()], ()) for field in form.plates]
        edge_tests: list[LinearCombination] = [
            {trace: self._signs(field) * ~factors[:, row].any(axis=1)}
            for row, (field, trace) in enumerate(zip(form.plates, value_traces, strict=True))
        ]
        for key, block in form.vertex_blocks.items():
            field, derivative = key
            edge_tests.append(
                self._slope_test(field, *derivative) if derivative else _adjoint(moments, field)
            )
            weight = penalty / constants[:, derivative].prod(axis=1) ** 2
            edge_tests.append({key: weight, (block, ()): -weight})

        tests = [
            [{key: factor * mask for key, factor in test.items()} for test in edge_tests]
            for mask in self._edge_masks.values()
        ]
        tests += [[dict(zip(value_traces, by_plate, strict=True))] for by_plate in factors.transpose(2, 1, 0)]
        return tests

    def _slope_test(self, field: int, axis: int) -> LinearCombination:
        """Return the test operator of k [∂_a u], which is its share of the cross product with ∓ (∇v + ĥ) / 2."""
        other_slope = (field, (1 - axis,))
        factor = self._signs(field) * (0.5 if axis else -0.5)
        return {other_slope: factor, (self._form.vertex_blocks[other_slope], ()): factor}

    def _signs(self, field: int) -> Array:
        """Return the factor that turns M_nt toward each end. It is zero where a support bears the force."""
        return self._orientations * self._is_balanced[field]

    def _stated_factors(
        self,
        moments: dict[int, LinearCombination],
        springs: dict[int, LinearCombination],
        conditions: Sequence[LinearCombination],
    ) -> Array:
        """Return Λ, given the partials of the moments, penalties and conditions; shape (points, plates, conditions)."""
        count = len(self.basis)
        if not conditions:
            return np.zeros((count, len(moments), 0))
        holds = np.column_stack(list(self._stated_masks.values()))[:, :, None]

        def table(rows: Iterable[LinearCombination], keys: Sequence[DerivativeKey]) -> Array:
            """Return some of the partials, with shape (points, rows, keys)."""
            entries = [[np.broadcast_to(row.get(key, 0.0), count) for key in keys] for row in rows]
            return np.transpose(entries, (2, 0, 1))

        # The Λ of a force fits the condition's second derivatives to the mean of the moments at the two ends.
        hessians = [(field, axes) for field in moments for axes in ((0, 0), (0, 1), (1, 1))]
        on_forces = table(conditions, hessians) * holds
        halves = (self._vertices[:, None] == self._vertices) * self.basis.nodes.weights / 2
        mean_moments = np.tensordot(halves, table(moments.values(), hessians), axes=1)

        values: list[DerivativeKey] = [(field, ()) for field in moments]
        supports = table(conditions, values) * holds * ~on_forces.any(axis=2, keepdims=True)
        of_forces = mean_moments @ np.linalg.pinv(on_forces)
        of_supports = table(springs.values(), values) @ np.linalg.pinv(supports)
        return of_forces + of_supports


def _adjoint(moments: dict[int, LinearCombination], field: int) -> LinearCombination:
    """Return -M_nt(v), which tests the jump of a field. Terms with time derivatives are left out."""
    return {
        (plate, derivative): -partial
        for plate, moment in moments.items()
        for (other, derivative), partial in moment.items()
        if other == field and derivative == spatial_part(derivative, 2)
    }
