"""Whether Galerkin's method can take a problem. If not, least squares does."""

from __future__ import annotations

import numpy as np

from rfpinn.formula.expression import leaves
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.algebra.initial_values import initial_past
from rfpinn.methods.elements.forms.galerkin import Galerkin, conditions_at
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.physics.fluxes import fluxes_or_reason
from rfpinn.physics.scaling import Scales
from rfpinn.problem.interfaces import aligned_axis, switches
from rfpinn.problem.places import Clause
from rfpinn.problem.structure import Structure

_HIGHEST_CURVED_ORDER = 4
"""Above it, the terms on the boundary are right only where the normal lies along an axis."""


def read_weak_form(structure: Structure) -> WeakForm | str:
    """Return the weak form of a problem, or a clause that says why its formulas give none."""
    problem = structure.problem
    region = structure.region
    if region.span and not structure.evolves:
        return "the problem has a time but is not an initial value problem"
    if not _fixes_unknowns(structure):
        return "the unknowns or the observations have to be fitted together with the fields"
    fluxes = fluxes_or_reason(structure)
    if isinstance(fluxes, str):
        return fluxes
    if max(fluxes.orders) > _HIGHEST_CURVED_ORDER and len(region.surfaces):
        return f"an equation is above order {_HIGHEST_CURVED_ORDER}, and a boundary is curved or slanted"
    if any(source.equation not in fluxes.origins for source in problem.sources):
        return "a delta stands in an equation that does not vary in space"
    form = WeakForm(structure, fluxes)
    if len(form.balances) != len(form.shared):
        return "the unknowns that are constant in space do not have exactly one equation or integral constraint each"
    return _refusal_of_conditions(form) or form


def _refusal_of_conditions(form: WeakForm) -> str | None:
    structure = form.structure
    conditions = structure.problem.conditions
    for index in form.boundary_conditions:
        text = " ".join(conditions[index].text.split())
        if not form.traces:
            return f"'{text}' holds on a boundary, and no equation has a derivative in space"
        if not all(_is_a_side(structure, clause) for clause in conditions[index].place):
            return f"'{text}' holds neither at the start, nor on a side, nor at a single point"
    slit_ends = switches(test for slit in structure.slits for test in slit.reduced_tests)
    if any(aligned_axis(end) in (None, structure.region.space_dim) for end in slit_ends):
        return "a slit has an end that moves or that does not lie along the coordinates, so no element can end there"
    for index in (*form.boundary_conditions, *form.pins):
        if not all(_stays(structure, clause) for clause in conditions[index].place):
            text = " ".join(conditions[index].text.split())
            return f"the place of '{text}' moves, or exists only at one instant"
    return None


def refusal_on_mesh(form: WeakForm, mesh: Mesh, scales: Scales) -> str | None:
    """Return a clause that says why the weak form cannot be used on the first mesh, or None if it can."""
    structure = form.structure
    if has_conditions_inside(form, mesh):
        return "a condition holds inside the domain"
    has_inner_data = structure.slits or structure.problem.observations is not None
    if has_inner_data and not encloses(form, mesh):
        return "a part of the boundary lacks conditions, for which data inside the domain must stand in"
    galerkin = lowest_galerkin(form, mesh, scales)
    try:
        if not honours_conditions(galerkin):
            return (
                "the conditions on a part of the boundary do not pair up with the fields' values and fluxes"
            )
        if structure.evolves and initial_past(galerkin) is None:
            return "the initial conditions do not determine the state at the first instant"
    except np.linalg.LinAlgError:
        return "the linearised conditions are singular or not finite"
    return None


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
