"""Least squares on patches: the general path, for whatever Galerkin's method cannot take.

Time is one more axis of the boxes. Each quantity that must be continuous across a face has a trace there,
so here too every term is local to a box. The residual is a vector over terms, then formulas, then points.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, field, leaves
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.assembly import combination
from rfpinn.methods.elements.forms.terms import Form, Term, applied, just_inside, of_fields
from rfpinn.methods.elements.forms.weak_norm import WeakNorm, energy_weights, gains
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.methods.elements.space.quadrature_basis import (
    QuadratureBasis,
    face_site,
    interior_site,
    point_site,
)
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.collocation import observed_rows
from rfpinn.physics.fluxes import Fluxes, read_fluxes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.scaling import Scales
from rfpinn.problem.interfaces import continuous_across
from rfpinn.problem.places import Clause

_THIN_PLACE_POINTS = 256
"""Scattered on a place of fewer dimensions than a face."""
_RIDGE = 1e-12
"""Of a box's typical column. A little above rounding, it leaves what nothing determines in place."""


@dataclass(frozen=True)
class Fitted:
    """A term of the sum of squares."""

    term: Term
    codimension: int
    emphasis: float = 1.0
    observed: int = 0
    """1 + the field that it observes, if it does."""
    targets: Array | float = 0.0


class LeastSquares:
    """`emphasis` weighs the conditions, and `observation_weight` the observations."""

    reactions = np.zeros(0, dtype=int)
    """Conditions at points are fitted like any other, and need none."""

    def __init__(
        self,
        physics: Physics,
        mesh: Mesh,
        degrees: Array,
        scales: Scales,
        emphasis: float = 1.0,
        observation_weight: float = 1.0,
    ) -> None:
        self.physics, self.scales, self.observation_weight = physics, scales, observation_weight
        self.space = space = Space(mesh, degrees, (0,) * physics.fields, nonlinear=not physics.is_linear)
        self.interior = Term.at(interior_site(space), self._operator(physics.problem.equations))
        self.fitted = [Fitted(self.interior, 0)]
        blocks = [Block(offset, size) for offset, size in zip(scales.offsets, scales.sizes, strict=True)]
        fluxes, time = read_fluxes(physics.structure), mesh.region.space_dim
        # The equation of such a field may stand among the conditions.
        evolving = [
            field(index, (time,) * order)
            for index, each in enumerate(physics.problem.components)
            for order in range(physics.structure.time_orders[index] if each.flat else 0)
        ]
        for axis in np.unique(mesh.faces.axes).tolist():
            formulas = list(
                dict.fromkeys(
                    [
                        *continuous_across(physics.problem.equations, axis),
                        *_tractions(fluxes, axis),
                        *(evolving if axis == time else ()),
                    ]
                )
            )
            if axis in mesh.periodic and not formulas:
                formulas = [field(index) for index in range(physics.fields)]
            if formulas:
                site = face_site(space, mesh.faces[mesh.faces.axes == axis])
                gaps = [each - field(len(blocks) + row) for row, each in enumerate(formulas)]
                self.fitted.append(Fitted(Term.at(site, self._operator(gaps), just_inside(site)), 1))
                blocks += [Block(0.0, 1.0, site)] * len(formulas)
        self.fitted += [replace(each, emphasis=emphasis) for each in self._conditions()]
        for rows in observed_rows(physics):
            assert rows.targets is not None
            nodes = replace(rows.nodes, owners=space.patches.locator.locate(rows.nodes.points))
            site, index = point_site(space, nodes), rows.operator.keys[0][0]
            targets = rows.targets[0, np.argsort(nodes.owners, kind="stable")][site.source]
            weight = observation_weight / scales.natural[index]
            self.fitted.append(Fitted(Term.at(site, rows.operator), mesh.dim, weight, index + 1, targets))
        self.unknowns = DofMap(space, blocks)
        self.observed = self.join([np.full(self._shape(each), each.observed) for each in self.fitted])

    def _operator(self, formulas: Sequence[Expr]) -> Operator:
        return Operator([""] * len(formulas), [self.physics.anchored(each) for each in formulas], space_dim=0)

    @staticmethod
    def _shape(fitted: Fitted) -> tuple[int, int]:
        return len(fitted.term.operator.formulas), len(fitted.term.site)

    @staticmethod
    def join(parts: Sequence[Array]) -> Array:
        return np.concatenate([part.ravel() for part in parts])

    def split(self, rows: Array) -> list[Array]:
        shapes = [self._shape(each) for each in self.fitted]
        parts = np.split(rows, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _conditions(self) -> Iterator[Fitted]:
        space, mesh = self.space, self.space.mesh
        boundary, faces = mesh.boundary_nodes(space.counts), face_site(space, mesh.faces).nodes
        for condition in self.physics.problem.conditions:
            if condition.residual is not None:
                for clause in condition.place:
                    nodes = self._on(clause, boundary, faces[faces.weights > 0])
                    if len(nodes):
                        term = Term.at(point_site(space, nodes), self._operator([condition.residual]))
                        yield Fitted(term, mesh.dim - clause.dimension(mesh.region))

    def _on(self, clause: Clause, boundary: Nodes, faces: Nodes) -> Nodes:
        space, region = self.space, self.space.mesh.region
        codimension = region.dim - clause.dimension(region)
        if codimension == 0:
            return space.interior[clause.matches(region, space.interior.points)]
        if codimension == 1:
            nodes = Nodes.join([boundary, faces])
            assert nodes.normals is not None
            if clause.fixed:
                keep = np.abs(nodes.normals[:, next(iter(clause.fixed))]) == 1
            else:
                keep = nodes.normals[:, : region.shape_dim].any(axis=1)
            if clause.surfaces:
                keep &= region.facing(nodes.points, nodes.normals) > 0
            nodes = nodes[keep]
            return nodes[clause.matches(region, nodes.points)]
        nodes = clause.sample(region, _THIN_PLACE_POINTS, "sobol", np.random.default_rng(0))
        return replace(nodes, owners=space.patches.locator.locate(nodes.points))

    def _fields(self, term: Term, local: Sequence[Array], offsets: bool = True) -> Form:
        found = self.unknowns.evaluate(term.site, local, term.operator.keys, offsets)
        return {key: values[0] for key, values in found.items()}

    def misfits(self, vector: Array, constants: Array) -> list[Array]:
        """By term, the formulas at its points in the user's units."""
        local = self.unknowns.gather(vector[None, None])
        return [
            np.array(np.broadcast_arrays(*each.term.values(self._fields(each.term, local), None, constants)))
            - each.targets
            for each in self.fitted
        ]

    def linearise(self, vector: Array, constants: Array) -> Weighted:
        local, sizes = self.unknowns.gather(vector[None, None]), self.scales.sizes
        slopes = [each.term.slopes(self._fields(each.term, local), None, constants) for each in self.fitted]
        energies = energy_weights(self.interior.site, slopes[0], sizes)
        norms = []
        for each, own in zip(self.fitted, slopes, strict=True):
            if each.observed:
                norms.append(WeakNorm.plain(each.term.site, each.emphasis))
            else:
                scales = gains(each.term.site, own, sizes) / each.emphasis
                norms.append(WeakNorm.of(each.term.site, own, scales, energies, each.codimension))
        return Weighted(self, slopes, norms)


@dataclass(frozen=True)
class Weighted:
    """The rows near one state, in the weak norm that suits it."""

    system: LeastSquares
    slopes: list[list[Form]]
    norms: list[WeakNorm]

    def _weighed(self, parts: Sequence[Array]) -> Array:
        return self.system.join([norm.weigh(part) for norm, part in zip(self.norms, parts, strict=True)])

    def residual(self, vector: Array, constants: Array) -> Array:
        return self._weighed(self.system.misfits(vector, constants))

    def apply(self, change: Array) -> Array:
        system, parts = self.system, []
        local = system.unknowns.gather(change[None, None])
        for each, slopes in zip(system.fitted, self.slopes, strict=True):
            fields = system._fields(each.term, local, offsets=False)
            parts.append(np.array([applied(of_fields(slope), fields) for slope in slopes]))
        return self._weighed(parts)

    def constant_columns(self) -> Array:
        """The Jacobian with respect to the unknown constants."""
        columns = []
        for index in range(len(self.system.scales.unknowns)):
            parts = [
                np.array([slope.get((-1, (index,)), 0.0) + np.zeros(len(each.term.site)) for slope in slopes])
                for each, slopes in zip(self.system.fitted, self.slopes, strict=True)
            ]
            columns.append(self._weighed(parts))
        return np.column_stack(columns)

    def apply_transposed(self, rows: Array) -> Array:
        system, loads = self.system, []
        for each, slopes, norm, part in zip(
            system.fitted, self.slopes, self.norms, system.split(rows), strict=True
        ):
            own: Form = {}
            for slope, row in zip(slopes, norm.weigh_transposed(part), strict=True):
                for key, coefficient in of_fields(slope).items():
                    own[key] = (
                        own.get(key, 0.0) + (coefficient * system.unknowns.blocks[key[0]].size * row)[None]
                    )
            loads.append((each.term.site, own))
        return system.unknowns.integrate(loads)[0]

    def jacobians(self, batch: int) -> Array:
        """One batch's rows, of shape (boxes, rows, a box's unknowns)."""
        unknowns, blocks = self.system.unknowns, []
        boxes, width = unknowns.indices[batch].shape
        for each, slopes, norm in zip(self.system.fitted, self.slopes, self.norms, strict=True):
            for position, part in enumerate(each.term.site.parts):
                if part.batch == batch:
                    for row, slope in enumerate(slopes):
                        rows = self._rows(each.term.site, position, slope, norm.weights[row])
                        blocks.append((part.members, norm.stressed(position, row, rows)))
        own = sum(unknowns.space.batches[batch].sizes)
        columns, start = np.zeros((boxes, width, own + sum(each.shape[2] for _, each in blocks))), 0
        for members, rows in blocks:
            columns[members, :, start : start + rows.shape[2]] = rows
            start += rows.shape[2]
        typical = np.sqrt(np.einsum("bij,bij->b", columns[:, :own], columns[:, :own]) / own)
        columns[:, :own, start:] = _RIDGE * typical[:, None, None] * np.eye(own)
        return columns.swapaxes(1, 2)

    def _rows(self, site: QuadratureBasis, position: int, slope: Form, weights: Array) -> Array:
        """One formula's Jacobian on a batch, of shape (boxes, a box's unknowns, points)."""
        unknowns, part = self.system.unknowns, site.parts[position]
        boxes, slots, points = part.shape
        rows = np.zeros((boxes, unknowns.indices[part.batch].shape[1], slots * points))
        for block in {key[0] for key in of_fields(slope)}:
            columns, size = unknowns.columns[part.batch][block], unknowns.blocks[block].size
            own = {
                key[1]: (each * size * weights)[part.rows] for key, each in slope.items() if key[0] == block
            }
            if unknowns.blocks[block].site is None:
                rows[:, columns] = combination(site, part, columns.stop - columns.start, own)
            else:
                assert part.trace_table is not None
                by_slot = rows[:, columns].reshape(boxes, slots, -1, slots, points)
                np.einsum("bsisp->bsip", by_slot)[:] = part.trace_table * own[()].reshape(boxes, slots, 1, -1)
        return rows

    def local_misfits(self, vector: Array, constants: Array) -> Array:
        """By box, the mean square residual of all but the observations, as a change of the fields."""
        system, total = self.system, np.zeros(len(self.system.space.mesh))
        for each, norm, rows in zip(
            system.fitted, self.norms, system.misfits(vector, constants), strict=True
        ):
            if not each.observed:
                nodes = each.term.site.nodes
                squares = ((rows / norm.scales) ** 2).sum(axis=0) * nodes.weights
                measures = np.bincount(nodes.owners, nodes.weights, len(total))
                total += np.bincount(nodes.owners, squares, len(total)) / np.where(measures > 0, measures, 1)
        return total


def _tractions(fluxes: Fluxes | None, axis: int) -> list[Expr]:
    """The fluxes that take derivatives along a face. Values and slopes that nearly match can still leak those."""
    if fluxes is None:
        return []
    return [
        flux
        for (_, level, across), flux in fluxes.fluxes.items()
        if (level, across) == (0, axis)
        and any(set(each.value[1]) - {axis} for each in leaves([flux], "field"))
    ]
