"""Whether Galerkin's method can take a problem. If not, least squares does."""

from __future__ import annotations

import numpy as np

from rfpinn.formula.expression import leaves
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.galerkin import Galerkin, conditions_at
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.physics.fluxes import read_fluxes
from rfpinn.physics.scaling import Scales
from rfpinn.problem.interfaces import aligned_axis, switches
from rfpinn.problem.places import Clause
from rfpinn.problem.structure import Structure

_HIGHEST_CURVED_ORDER = 4
"""Above it, the terms on the boundary are right only where the normal lies along an axis."""


def weak_form(structure: Structure) -> WeakForm | None:
    """Nothing unless the fluxes can be read, and every condition holds at the start, on the boundary or at a point."""
    problem, region = structure.problem, structure.region
    if region.span and not structure.evolves or not _fixes_unknowns(structure):
        return None
    fluxes = read_fluxes(structure)
    if fluxes is None or max(fluxes.orders) > _HIGHEST_CURVED_ORDER and len(region.surfaces):
        return None
    if any(each.equation not in fluxes.origins for each in problem.sources):
        return None
    form = WeakForm(structure, fluxes)
    if len(form.balances) != len(form.shared):
        return None
    on_boundary = [clause for index in form.boundary_conditions for clause in problem.conditions[index].place]
    at_points = [clause for index in form.pins for clause in problem.conditions[index].place]
    if on_boundary and not form.traces or not all(_is_a_side(structure, each) for each in on_boundary):
        return None
    ends = switches(test for each in structure.slits for test in each.reduced_tests)
    if any(
        aligned_axis(each) in (None, region.space_dim) for each in ends
    ):  # boxes cannot end where such a slit does
        return None
    return form if all(_stays(structure, each) for each in on_boundary + at_points) else None


def _fixes_unknowns(structure: Structure) -> bool:
    """Galerkin's fields ignore the observations, so the conditions alone must hold them.

    Least squares needs no such thing, and is preferred wherever it is as good.
    """
    problem = structure.problem
    if problem.observations is None:
        return not problem.fitted or problem.eigenvalues is not None
    is_held = any(not each.value[1] for each in leaves(problem.formulas[len(problem.equations) :], "field"))
    return bool(problem.fitted and (problem.functions and is_held or structure.galerkin_feature))


def _is_a_side(structure: Structure, clause: Clause) -> bool:
    return clause.dimension(structure.region) == structure.region.dim - 1


def _stays(structure: Structure, clause: Clause) -> bool:
    """Whether a place lasts, and changes only at certain instants."""
    time = structure.region.space_dim
    moving = (each for each in switches(clause.tests) if each.axes >> time & 1)
    return time not in clause.fixed and all(aligned_axis(each) == time for each in moving)


def has_conditions_inside(form: WeakForm, mesh: Mesh) -> bool:
    """Whether a condition holds on a face between boxes, or on periodic sides."""
    region, faces = mesh.region, mesh.faces
    nodes = mesh.side_nodes(faces, np.full(faces.lo.shape, 2))
    assert nodes.normals is not None
    wraps = (nodes.normals > 0) & (nodes.points == region.hi[: mesh.dim])
    points = np.vstack([nodes.points, np.where(wraps, region.lo[: mesh.dim], nodes.points)])
    points = np.column_stack([points, np.tile((region.lo + region.hi)[mesh.dim :] / 2, (len(points), 1))])
    at_ends = np.tile(wraps.any(axis=1), 2)
    return any(
        clause.matches(region, points[at_ends] if clause.surfaces else points).any()
        for index in form.boundary_conditions
        for clause in form.structure.problem.conditions[index].place
    )


def encloses(form: WeakForm, mesh: Mesh) -> bool:
    """Whether all the boundary, slits included, has its conditions. If not, those inside may stand in for the others."""
    points = mesh.boundary_nodes(np.full(mesh.lo.shape, 2)).points
    given = conditions_at(form, mesh, points, float(mesh.region.lo[-1] + mesh.region.hi[-1]) / 2).sum(axis=1)
    return bool((given >= len(form.traces)).all())


def lowest_galerkin(form: WeakForm, mesh: Mesh, scales: Scales) -> Galerkin:
    """Too coarse to solve with, and enough to ask about."""
    middle = float(mesh.region.lo[-1] + mesh.region.hi[-1]) / 2
    return Galerkin(form, mesh, np.ones(mesh.lo.shape, dtype=int), scales, middle)


def honours_conditions(galerkin: Galerkin) -> bool:
    site, scales = galerkin.interior.site, galerkin.scales
    generic = [np.full((1, len(site)), each) for each in scales.generic.offsets - scales.offsets]
    state = np.zeros((galerkin.form.time_order + 1, 1, galerkin.unknowns.size))
    state[0] = galerkin.unknowns.project(site, generic)
    boundaries = [each.boundary for each in galerkin.linearise(state, galerkin.time).terms if each.boundary]
    return all(
        each.honours(len(pattern)) for each, pattern in zip(boundaries, galerkin.patterns, strict=True)
    )
