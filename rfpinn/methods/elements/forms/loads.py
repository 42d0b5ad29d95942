"""Terms of Galerkin's method whose test functions never change: balances, point sources and kinked fluxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rfpinn.geometry.cells import corners
from rfpinn.methods.elements.forms.terms import Form, Term, just_inside
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.space.graded_quadrature import graded_nodes
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis, point_site
from rfpinn.numerics.quadrature import Nodes

Load = tuple[Term, list[Form]]


def balance_terms(form: WeakForm, interior: QuadratureBasis) -> Iterator[Load]:
    """Any shared value may test any balance, since they are all eliminated together."""
    space = interior.space
    if form.shared:
        yield Term.at(interior, form.ties), [{(index, ()): 1.0} for index in form.shared]
    for block, balance in zip(form.shared.values(), form.balances, strict=True):
        for operator, place in balance:
            if place is None:
                yield Term.at(interior, operator), [{(block, ()): 1 / space.volumes.sum()}]
            else:
                nodes = graded_nodes(space, place, form.narrow_data[operator])
                yield Term.at(point_site(space, nodes), operator), [{(block, ()): 1.0}]


def source_terms(form: WeakForm, space: Space, faces: QuadratureBasis | None) -> Iterator[Load]:
    """Boxes meet at a source, and each takes its share. On a line it is a jump of the flux, which the trace tests."""
    region = form.structure.region
    for row, operator, levels in form.sources:
        point = np.array(levels)
        if form.dim == 1 and faces is not None and (row, 0) in form.traces:
            is_at = np.abs(faces.nodes.points[:, 0] - point) <= 10 * region.slack[0]
            if is_at.any():
                yield Term.at(faces, operator), [{(form.traces[row, 0], ()): is_at / 2}]
                continue
        probes = point + np.where(corners(np.ones(form.dim, dtype=bool)), 10, -10) * region.probe
        probes = probes[region.is_solid(probes)]
        owners = space.patches.locator.locate(probes if len(probes) else point[None])
        nodes = Nodes(np.tile(point, (len(owners), 1)), owners, np.full(len(owners), 1 / len(owners)))
        yield Term.at(point_site(space, nodes), operator), [{(row, ()): 1.0}]


def by_parts(form: WeakForm, interior: QuadratureBasis, sides: Sequence[QuadratureBasis]) -> Iterator[Load]:
    """The derivative of a kinked flux jumps, which defeats Gauss's rule and Newton's method. So it goes to the test function.

    These terms add up to nothing if integrated exactly, and the first cancels that derivative in the equation.
    """
    pairs = list(form.fluxes.kinked)
    yield Term.at(interior, form.kinked_slopes), [{(row, ()): -1.0} for row, _ in pairs]
    yield Term.at(interior, form.kinked), [{(row, (axis,)): -1.0} for row, axis in pairs]
    for site in sides:
        normals = site.nodes.normals
        assert normals is not None
        yield (
            Term.at(site, form.kinked, just_inside(site)),
            [{(row, ()): normals[:, axis]} for row, axis in pairs],
        )
