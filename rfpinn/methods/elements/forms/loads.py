"""This module builds the Galerkin method's further terms: balances, point sources, kinked fluxes and pins.

Except for the pins, their test operators do not depend on the state, and are built here once for each space.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import find_nodes
from rfpinn.geometry.search_boxes import corner_masks
from rfpinn.methods.elements.forms.terms import FluxesByParts, LinearCombination, Term, points_just_inside
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.space.graded_quadrature import graded_nodes
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis, point_basis
from rfpinn.methods.elements.space.trace_space import Traces
from rfpinn.numerics.quadrature import Nodes
from rfpinn.problem.places import is_on_place

_ON_FACE_TOLERANCE_FACTOR = 10
"""In one dimension, a point source lies on a face if it is within this many `boundary_tolerance`s of it."""

_PROBE_STEPS = 10
"""The elements that meet at a point source are located this many `probe_step`s away from it, along each diagonal."""


class Load(NamedTuple):
    """A Load is a term with a fixed test operator for each of its residuals."""

    term: Term
    tests: list[LinearCombination]


def balance_loads(form: WeakForm, interior: QuadratureBasis) -> Iterator[Load]:
    """Yield the terms that tie each uniform field to its shared value, and the balances that fix those values.

    Any shared value may test any balance, since they are all eliminated together.
    """
    space = interior.space
    if form.shared_blocks:
        yield Load(Term.at(interior, form.ties), [{(field, ()): 1.0} for field in form.shared_blocks])
    for block, balance in zip(form.shared_blocks.values(), form.balances, strict=True):
        for integrand, place in balance:
            if place is None:
                # The value of a uniform formula is its mean over the domain.
                yield Load(Term.at(interior, integrand), [{(block, ()): 1 / space.volumes.sum()}])
            else:
                nodes = graded_nodes(space, place, form.narrow_features[integrand])
                yield Load(Term.at(point_basis(space, nodes), integrand), [{(block, ()): 1.0}])


def point_source_loads(
    form: WeakForm, space: PolynomialSpace, faces: QuadratureBasis | None
) -> Iterator[Load]:
    """Yield q v(x_0) for each term q δ(x - x_0) of a residual, with v averaged over the elements that meet at x_0.

    In one dimension a source on a face is a jump of the flux, so the trace tests it instead. A source on a wall that
    prescribes the field's value has no effect: v vanishes there in the weak form, so the wall absorbs it.
    """
    for source in form.point_sources:
        point = np.array(source.point)
        is_absorbed = _is_value_prescribed(form, source.field, point)
        trace_block = form.trace_blocks.get((source.field, 0))
        if form.dim == 1 and faces is not None and trace_block is not None and not is_absorbed:
            shares = _shares_on_faces(faces, point)
            if shares is not None:
                term = Term.at(faces, source.strength, np.tile(point, (len(faces), 1)))
                yield Load(term, [{(trace_block, ()): shares}])
                continue
        basis = point_basis(space, _nodes_around(space, point))
        yield Load(Term.at(basis, source.strength), [{(source.field, ()): 0.0 if is_absorbed else 1.0}])


def _is_value_prescribed(form: WeakForm, field: int, point: Array) -> bool:
    """Return whether a boundary condition fixes the value of a diffusing field at the point, at all times."""
    region = form.structure.region
    if form.fluxes.orders[field] < 2:
        return False
    at_start = np.append(point, region.lo[form.dim :])[None]
    for index in form.boundary_conditions:
        condition = form.structure.problem.conditions[index]
        assert condition.residual is not None
        keys = [leaf.value for leaf in find_nodes([condition.residual], "field")]
        lasting = [
            clause
            for clause in condition.place
            if not any(test.axes >> form.dim for test in clause.inequalities)
        ]
        if keys == [(field, ())] and is_on_place(region, lasting, at_start).any():
            return True
    return False


def _shares_on_faces(faces: QuadratureBasis, point: Array) -> Array | None:
    """Return the share of a source that each side of the faces takes in one dimension, or None if it is on no face.

    The shares have shape (points,), and their sum with the quadrature weights is one. The two sides of a periodic
    face lie at opposite ends of the range, so only one of them is at the source.
    """
    tolerance = _ON_FACE_TOLERANCE_FACTOR * faces.space.mesh.region.boundary_tolerance[0]
    at_source = np.abs(faces.nodes.points[:, 0] - point) <= tolerance
    total_weight = faces.nodes.weights[at_source].sum()
    return at_source / total_weight if total_weight else None


def _nodes_around(space: PolynomialSpace, point: Array) -> Nodes:
    """Return a copy of a point for each orthant around it that lies in the domain, owned by the element there.

    The weights are equal, and sum to one.
    """
    region = space.mesh.region
    is_upper = corner_masks(np.ones(space.mesh.dim, dtype=bool))
    probes = point + np.where(is_upper, _PROBE_STEPS, -_PROBE_STEPS) * region.probe_step
    probes = probes[region.is_in_material(probes)]
    elements = space.elements.locator.locate(probes if len(probes) else point[None])
    count = len(elements)
    return Nodes(np.tile(point, (count, 1)), elements, np.full(count, 1 / count))


def by_parts_loads(
    fluxes: FluxesByParts, interior: QuadratureBasis, surfaces: Sequence[QuadratureBasis]
) -> Iterator[Load]:
    """Yield the terms that integrate each flux F by parts: -∫_K v div F - ∫_K F·∇v + ∫_∂K (F·n) v.

    They sum to zero if they are integrated exactly, and the first cancels div F in the equation. At a kink of F that
    derivative jumps, which would defeat both Gauss quadrature and Newton's method. The `surfaces` make up all of ∂K.
    """
    components = fluxes.components
    yield Load(Term.at(interior, fluxes.divergences), [{(field, ()): -1.0} for field, _ in components])
    yield Load(Term.at(interior, fluxes.values), [{(field, (axis,)): -1.0} for field, axis in components])
    for basis in surfaces:
        normals = basis.nodes.normals
        assert normals is not None
        term = Term.at(basis, fluxes.values, points_just_inside(basis))
        yield Load(term, [{(field, ()): normals[:, axis]} for field, axis in components])


def pin_terms(form: WeakForm, space: PolynomialSpace) -> list[Term]:
    """Return a term for each pin. Its basis has one trace function at each of the pin's points, for the reaction."""
    region = space.mesh.region
    terms = []
    for index, operator in zip(form.pins, form.pin_operators, strict=True):
        place = form.structure.problem.conditions[index].place
        # Each clause is a point in space, so sampling it just returns its location.
        samples = Nodes.join(
            [clause.sample(region, 1, "uniform", np.random.default_rng(0)) for clause in place]
        )
        assert samples.normals is not None
        count = len(samples)
        points = samples.points[:, : form.dim]
        nodes = Nodes(points, np.arange(count), np.ones(count), samples.normals[:, : form.dim])
        reactions = Traces(
            table=np.ones((count, 1)),
            face_of_piece=np.arange(count),
            function_counts=np.ones(count, dtype=int),
        )
        basis = QuadratureBasis(space, nodes, space.elements.locator.locate(points), reactions)
        terms.append(Term.at(basis, operator))
    return terms
