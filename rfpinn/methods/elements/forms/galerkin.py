"""Galerkin's method on one space: its terms, and their linearisation near a state.

A state has the shape (orders in time, stages, unknowns), and a steady problem has one of each.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from rfpinn.arrays import Array, alike
from rfpinn.formula.expression import Key
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.assembly import BilinearForm
from rfpinn.methods.elements.forms.boundary_terms import BoundaryTests
from rfpinn.methods.elements.forms.face_terms import FaceTests
from rfpinn.methods.elements.forms.loads import balance_terms, by_parts, source_terms
from rfpinn.methods.elements.forms.terms import Form, Term, applied, just_inside, of_fields, tested
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import UNIFORM, Space
from rfpinn.methods.elements.space.quadrature_basis import (
    QuadratureBasis,
    Traces,
    face_site,
    interior_site,
    point_site,
)
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.rows import stacked
from rfpinn.physics.scaling import Scales

_PENALTY_MARGIN = 2.0
"""Times the inverse inequality's constant, and once for each axis at least, since all sides draw on one energy."""
_CUT_MARGIN = 1.3
"""On a cut box that constant is computed for all its sides together, and needs less to spare."""
_LOOSE_CONSTRAINT = 1e-8
"""A box alone leaves the level of its pressure open. So factorisations relax constraints by this share, about the
root of rounding, and iteration on the true residual restores them."""


class Galerkin:
    """`time` is an instant at which the places of the conditions are read."""

    def __init__(self, form: WeakForm, mesh: Mesh, degrees: Array, scales: Scales, time: float = 0.0) -> None:
        self.form, self.scales, self.time = form, scales, time
        lowered = tuple(
            UNIFORM if index in form.shared else int(index in form.fluxes.multipliers)
            for index in range(form.fields)
        )
        self.space = space = Space(mesh, degrees, lowered, nonlinear=not form.is_linear)
        self.interior = Term.at(interior_site(space), form.equations)
        self.face: Term | None = None
        self.boundary: list[Term] = []
        self.patterns: list[tuple[int, ...]] = []
        """The conditions of each boundary term."""
        blocks = [Block(offset, size) for offset, size in zip(scales.offsets, scales.sizes, strict=True)]
        site = None
        if form.traces:
            self._add_boundary(time)
            site = face_site(space, mesh.faces)
            self.face = Term.at(site, form.face, just_inside(site)) if len(site) else None
        for index, level in form.traces:
            blocks.append(Block(0.0 if level else scales.offsets[index], scales.sizes[index], site))
        blocks += [Block(scales.offsets[index], scales.sizes[index], is_shared=True) for index in form.shared]
        self.loads = [*balance_terms(form, self.interior.site), *source_terms(form, space, site)]
        if form.fluxes.kinked:
            rim = point_site(space, mesh.boundary_nodes(space.counts))
            self.loads += by_parts(
                form, self.interior.site, [rim] if self.face is None else [rim, self.face.site]
            )
        self.pins = [
            Term.at(self._pin_site(index), operator)
            for index, operator in zip(form.pins, form.pin_operators, strict=True)
        ]
        self.unknowns = DofMap(space, blocks + [Block(0.0, 1.0, each.site) for each in self.pins])

    @property
    def reactions(self) -> Array:
        """The unknowns that hold the pins."""
        count = sum(int(each.site.traces.counts.sum()) for each in self.pins if each.site.traces)
        return np.arange(self.unknowns.size - count, self.unknowns.size)

    def _add_boundary(self, time: float) -> None:
        form, nodes = self.form, self.space.mesh.boundary_nodes(self.space.counts)
        holds = conditions_at(form, self.space.mesh, nodes.points, time)
        for pattern, rows in sorted(alike(holds), key=lambda group: group[0]):
            if any(pattern):
                self.patterns.append(tuple(compress(form.boundary_conditions, pattern)))
                site = point_site(self.space, nodes[rows])
                self.boundary.append(Term.at(site, form.conditions(self.patterns[-1])))

    def _pin_site(self, condition: int) -> QuadratureBasis:
        region, dim = self.space.mesh.region, self.form.dim
        place = self.form.structure.problem.conditions[condition].place
        found = Nodes.join([each.sample(region, 1, "uniform", np.random.default_rng(0)) for each in place])
        assert found.normals is not None
        count = len(found)
        nodes = Nodes(found.points[:, :dim], np.arange(count), np.ones(count), found.normals[:, :dim])
        traces = Traces(np.ones((count, 1)), np.arange(count), np.ones(count, dtype=int))
        return QuadratureBasis(self.space, nodes, self.space.patches.locator.locate(nodes.points), traces)

    @property
    def sides(self) -> list[Term]:
        return self.boundary if self.face is None else [self.face, *self.boundary]

    def with_traces(self, past: Array) -> Array:
        """The same functions on the boxes, with each trace set to the mean of its two sides."""
        form, unknowns = self.form, self.unknowns
        past = np.pad(past[:, : self.space.size], ((0, 0), (0, unknowns.size - self.space.size)))
        _, fields, _ = self.space.labels
        for index, block in form.shared.items():
            past[:, unknowns.trace_starts[block][0]] = past[:, np.flatnonzero(fields == index)[0]]
        if self.face is None:
            return past
        site, normals = self.face.site, self.face.site.nodes.normals
        assert site.traces is not None and normals is not None
        shares = site.nodes.weights / site.piece_measures / 2
        loads: dict[Key, Array] = {}
        for (index, level), block in form.traces.items():
            keys = [(index, (axis,) * level) for axis in range(form.dim)]
            found = unknowns.evaluate(site, unknowns.gather(past[None]), sorted(set(keys)), offsets=False)
            across = sum(normals[:, axis] ** 2 * found[key] for axis, key in enumerate(keys))
            loads[block, ()] = across * shares / self.scales.sizes[index]
        return past + unknowns.integrate([(site, loads)])

    def trace_inverse_constant(self, site: QuadratureBasis) -> Array:
        """A polynomial's mean square on both sides of its box is at most this times its integral inside."""
        degrees, nodes = self.space.degrees, site.nodes
        assert nodes.normals is not None
        by_axis = (degrees + 1) * (degrees + 2) / self.space.mesh.widths
        return (np.abs(nodes.normals) * by_axis[nodes.owners]).sum(axis=1)

    @cached_property
    def _margins(self) -> Array:
        """By box. The material of a cut box has any shape, so its inverse inequality is an eigenvalue problem."""
        space = self.space
        margins = np.full(len(space.mesh), max(_PENALTY_MARGIN, space.mesh.dim))
        grams = {
            index: np.zeros_like(batch.inverses)
            for index, batch in enumerate(space.batches)
            if batch.inverses is not None
        }
        for site in (term.site for term in self.sides if grams):
            weights = (
                site.nodes.weights / self.trace_inverse_constant(site) / space.volumes[site.nodes.owners]
            )
            for part in (each for each in site.parts if each.batch in grams):
                table = site.table(part, ())[0]
                weighted = table * weights[part.rows].reshape(len(table), 1, -1)
                grams[part.batch][part.members] += weighted @ table.swapaxes(1, 2)
        for index, gram in grams.items():
            boxes = space.batches[index].boxes
            margins[boxes] = np.maximum(margins[boxes], _CUT_MARGIN * np.linalg.eigvalsh(gram)[:, -1])
        return margins

    @cached_property
    def _side_data(self) -> list[tuple[Term, Any, Array]]:
        """For each side's site: the fluxes as a term, the drifts' bound values, and the steepness."""
        found = []
        for site in (term.site for term in self.sides):
            points = just_inside(site)
            found.append(
                (
                    Term.at(site, self.form.flux, points),
                    self.form.drift.bind(points),
                    self.trace_inverse_constant(site),
                )
            )
        return found

    def _at_one_stage(
        self, site: QuadratureBasis, local: Sequence[Array], keys: Sequence[Key]
    ) -> dict[Key, Array]:
        if self.form.is_linear:  # no slope depends on the state
            return dict.fromkeys(keys, np.zeros(len(site)))
        return {key: each[0] for key, each in self.unknowns.evaluate(site, local, keys).items()}

    def linearise(self, state: Array, time: float = 0.0, constants: Array | None = None) -> Linearisation:
        form, local = self.form, self.unknowns.gather(state)
        values = self.scales.unknowns if constants is None else constants

        def linearised(term: Term, fields: dict[Key, Array] | None = None) -> Tested:
            fields = fields or self._at_one_stage(term.site, local, term.operator.keys)
            slopes = term.slopes(fields, time, values)
            return Tested(term, [], list(map(of_fields, slopes)), slopes)

        terms = [
            replace(linearised(self.interior), tests=[{(index, ()): 1.0} for index in range(form.fields)])
        ]
        for term, (flux, bound, trace_inverse_constant) in zip(self.sides, self._side_data, strict=True):
            site = term.site
            assert site.nodes.normals is not None
            fields = self._at_one_stage(
                site, local, sorted({*term.operator.keys, *form.flux.keys, *form.drift.keys})
            )
            own = linearised(term, fields)
            face = FaceTests(
                form,
                own.slopes[: len(form.flux_rows)] if term is self.face else linearised(flux, fields).slopes,
                form.drift.run(bound, fields, values, time=time),
                site.nodes.normals,
                trace_inverse_constant,
                self._margins[site.nodes.owners],
            )
            if term is self.face:
                terms.append(replace(own, tests=face.on_faces()))
            else:
                boundary = BoundaryTests(face, own.slopes)
                terms.append(replace(own, tests=boundary.on_boundary(), boundary=boundary))
        terms += [replace(linearised(term), tests=tests) for term, tests in self.loads]
        # A pin's reaction acts through the transpose of its condition.
        terms += [replace(each, tests=each.slopes[::-1]) for each in map(linearised, self.pins)]
        return Linearisation(self, terms, values)


def conditions_at(form: WeakForm, mesh: Mesh, points: Array, time: float) -> Array:
    """By point of the mesh's boundary, which boundary conditions hold. A slit is on no shape's surface."""
    region, is_slit = mesh.region, mesh.on_slits(points)
    points = np.column_stack([points, np.full((len(points), region.dim - form.dim), time)])
    if is_slit.any():
        is_slit &= ~region.on_any_surface(points)
    holds = np.zeros((len(points), len(form.boundary_conditions)), dtype=bool)
    for column, index in enumerate(form.boundary_conditions):
        for clause in form.structure.problem.conditions[index].place:
            holds[:, column] |= clause.matches(region, points) & ~(is_slit & bool(clause.surfaces))
    return holds


@dataclass(frozen=True)
class Tested:
    term: Term
    tests: list[Form]
    slopes: list[Form]
    all_slopes: list[Form]
    """Those for the unknown constants too."""
    boundary: BoundaryTests | None = None


@dataclass(frozen=True)
class Jumps:
    nodes: Nodes
    values: Array
    """By field and point, in the user's units."""
    thickness: Array
    """Of the thinnest layer that the polynomials beside each point could follow."""
    on_boundary: bool


@dataclass(frozen=True)
class Linearisation:
    """The test functions stay as they are at this state. That keeps every residual zero on the exact solution."""

    galerkin: Galerkin
    terms: list[Tested]
    constants: Array

    def residual(self, state: Array, times: Any = 0.0, constants: Array | None = None) -> Array:
        """Of shape (stages, unknowns); `times` is a column."""
        unknowns, loads = self.galerkin.unknowns, []
        local = unknowns.gather(state)
        for each in self.terms:
            site = each.term.site
            rows = each.term.values(
                unknowns.evaluate(site, local, each.term.operator.keys),
                times,
                self.constants if constants is None else constants,
            )
            loads.append(tested(site, each.tests, rows, state.shape[1]))
        return unknowns.integrate(loads)

    def apply(self, change: Array) -> Array:
        """The Jacobian times a change of state."""
        unknowns, loads = self.galerkin.unknowns, []
        local = unknowns.gather(change)
        for each in self.terms:
            keys = list({key for slope in each.slopes for key in slope})
            fields = unknowns.evaluate(each.term.site, local, keys, offsets=False)
            rows = [applied(slope, fields) for slope in each.slopes]
            loads.append(tested(each.term.site, each.tests, rows, change.shape[1]))
        return unknowns.integrate(loads)

    def constant_columns(self) -> Array:
        """The Jacobian with respect to the unknown constants, by rows."""
        count, loads = len(self.constants), []
        for each in self.terms:
            site, keys = each.term.site, [(-1, (index,)) for index in range(count)]
            if any(key in slope for slope in each.all_slopes for key in keys):
                rows = [
                    stacked([slope.get(key, 0.0) for key in keys], len(site)) for slope in each.all_slopes
                ]
                loads.append(tested(site, each.tests, rows, count))
        return self.galerkin.unknowns.integrate(loads)

    @cached_property
    def _forms(self) -> list[BilinearForm]:
        return [
            BilinearForm(self.galerkin.unknowns, each.term.site, each.tests, each.slopes)
            for each in self.terms
        ]

    def matrices(self, batch: int) -> dict[int, Array]:
        """One batch's element matrices, by order in time. Those without traces end at the boxes' own unknowns."""
        unknowns, fields = self.galerkin.unknowns, self.galerkin.form.fields
        boxes, width = unknowns.indices[batch].shape
        widths = {0: width}
        for order, row, block in (key for form in self._forms for key in form.products):
            reach = width if max(row, block) >= fields else unknowns.columns[batch][fields - 1].stop
            widths[order] = max(widths.get(order, 0), reach)
        matrices = {order: np.zeros((boxes, each, each)) for order, each in widths.items()}
        for form in self._forms:
            form.add_to(batch, matrices)
        return matrices

    def relaxed(self, batch: int, matrices: Array) -> Array:
        """The same matrices, with the constraints loosened in place."""
        if not self.galerkin.form.fluxes.multipliers:
            return matrices
        form, columns = self.galerkin.form, self.galerkin.unknowns.columns[batch]
        diagonal = np.einsum("bii->bi", matrices)
        others = np.flatnonzero((diagonal[:, : columns[form.fields - 1].stop] != 0).all(axis=0))
        for own in (columns[index] for index in form.fluxes.multipliers):
            through = matrices[:, own, others] * matrices[:, others, own].swapaxes(1, 2)
            typical = np.abs(through / diagonal[:, None, others]).sum(axis=2).mean(axis=1, keepdims=True)
            diagonal[:, own] += _LOOSE_CONSTRAINT * typical
        return matrices

    def couplings(self) -> Array:
        """By field and field: how far the first moves when the second moves by its size, through the highest derivatives."""
        form, sizes = self.galerkin.form, self.galerkin.scales.sizes
        strengths = np.zeros((form.fields, form.fields))
        for row, slopes in enumerate(self.terms[0].slopes):
            for (index, derivative), slope in slopes.items():
                if derivative and len(derivative) == form.fluxes.orders[row]:
                    strengths[row, index] += np.mean(np.abs(slope)) * sizes[index]
        own = strengths.diagonal()[:, None]
        return np.divide(strengths, own, out=np.zeros_like(strengths), where=own > 0)

    def jumps(self, state: Array, time: float = 0.0) -> Iterator[Jumps]:
        """How far the fields are from their traces on faces, and from their values on the boundary."""
        galerkin, form, unknowns = self.galerkin, self.galerkin.form, self.galerkin.unknowns
        local = unknowns.gather(state)
        for each, (_, _, trace_inverse_constant) in zip(self.terms[1:], galerkin._side_data, strict=False):
            site = each.term.site
            rows = each.term.values(
                unknowns.evaluate(site, local, each.term.operator.keys), time, self.constants
            )
            if each.boundary is None:
                found = np.vstack(rows[len(form.flux_rows) :])
            else:
                found = np.einsum("pjc,cp->jp", each.boundary.jumps, np.vstack(rows))
            values = np.zeros((form.fields, len(site)))
            for (index, order, level), jump in zip(form.jumps, found, strict=True):
                if not order and not level:
                    values[index] = jump
            yield Jumps(site.nodes, values, 1 / trace_inverse_constant, each.boundary is not None)
