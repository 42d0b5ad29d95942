"""This module builds the terms of the least-squares functional: equations, continuity, conditions and observations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, field, find_nodes
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.forms.terms import Term, points_just_inside
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import face_basis, interior_basis, point_basis
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.collocation import observed_rows
from rfpinn.physics.fluxes import Fluxes, read_fluxes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.conditions import residuals_of
from rfpinn.problem.interfaces import continuous_across, derivative_orders
from rfpinn.problem.places import Clause

_LOW_DIMENSIONAL_POINTS = 256
"""A condition on a place of lower dimension than a face has no Gauss rule, and is sampled at this many Sobol points."""


@dataclass(frozen=True)
class SquaredTerm:
    """A SquaredTerm is a term whose residuals, less their targets, enter the sum of squares."""

    term: Term
    codimension: int
    """The term's place has this codimension: 0 for elements, 1 for faces, and so on."""
    weight: float = 1.0
    """The residuals are multiplied by this extra weight before they are squared."""
    observation_label: int = 0
    """This is one plus the index of the field that the term observes, or zero if it is no observation."""
    targets: Array | float = 0.0
    """An observation has its observed values here, in the user's units and with shape (points,)."""

    @property
    def shape(self) -> tuple[int, int]:
        """The term's values have the shape (residuals, points)."""
        return len(self.term.operator.formulas), len(self.term.basis)


def equation_term(physics: Physics, space: PolynomialSpace) -> SquaredTerm:
    return SquaredTerm(
        Term.at(interior_basis(space), _compile(physics, physics.problem.equations)), codimension=0
    )


def continuity_terms(physics: Physics, space: PolynomialSpace) -> Iterator[SquaredTerm]:
    """Yield a term for the faces across each axis, with the residual Q(u) - Q̂ for each quantity Q that is continuous.

    Each residual has a trace Q̂ of its own. Those blocks follow the fields, in the order of the terms and residuals.
    """
    mesh = space.mesh
    fluxes = read_fluxes(physics.structure)
    first_block = physics.field_count
    for axis in np.unique(mesh.faces.axes).tolist():
        quantities = _continuous_quantities(physics, fluxes, mesh, axis)
        if not quantities:
            continue
        basis = face_basis(space, mesh.faces[mesh.faces.axes == axis])
        jumps = [quantity - field(block) for block, quantity in enumerate(quantities, start=first_block)]
        yield SquaredTerm(Term.at(basis, _compile(physics, jumps), points_just_inside(basis)), codimension=1)
        first_block += len(quantities)


def _continuous_quantities(physics: Physics, fluxes: Fluxes | None, mesh: Mesh, axis: int) -> list[Expr]:
    """Return the distinct formulas that must be equal on both sides of a face across the axis."""
    quantities = [*continuous_across(physics.problem.equations, axis), *_tractions(fluxes, axis)]
    if axis == mesh.region.space_dim:
        quantities += _evolving_in_conditions(physics)
    if not quantities and axis in mesh.periodic_axes:
        return [field(index) for index in range(physics.field_count)]
    return list(dict.fromkeys(quantities))


def _evolving_in_conditions(physics: Physics) -> list[Expr]:
    """Return the time derivatives that are continuous because a condition, and no equation, differentiates them.

    Examples are the height of a water wave over a potential flow, and a field A(t) whose equation is a condition.
    """
    problem = physics.problem
    time_axis = physics.region.space_dim
    lasting = [
        condition
        for condition in problem.conditions
        if not any(time_axis in clause.fixed for clause in condition.place)
    ]
    in_equations = derivative_orders(problem.equations, time_axis)
    return [
        field(index, (time_axis,) * lower)
        for index, order in sorted(derivative_orders(residuals_of(lasting), time_axis).items())
        for lower in range(in_equations.get(index, 0), order)
    ]


def _tractions(fluxes: Fluxes | None, axis: int) -> list[Expr]:
    """Return the fluxes across an axis that hold derivatives along the face, as the tractions of elasticity do.

    Such a flux can leak even if the values and the normal derivatives on both sides nearly match.
    """
    if fluxes is None:
        return []
    tractions = []
    for (_, level, flux_axis), flux in fluxes.components.items():
        if level == 0 and flux_axis == axis:
            derivative_axes = {along for symbol in find_nodes([flux], "field") for along in symbol.value[1]}
            if derivative_axes - {axis}:
                tractions.append(flux)
    return tractions


def condition_terms(physics: Physics, space: PolynomialSpace, weight: float) -> Iterator[SquaredTerm]:
    """Yield a term for each clause of the place of each condition. The faces take care of periodic conditions."""
    mesh = space.mesh
    faces = face_basis(space, mesh.faces).nodes
    surface_nodes = Nodes.join([mesh.boundary_nodes(space.points_per_axis), faces[faces.weights > 0]])
    for condition in physics.problem.conditions:
        if condition.residual is None:
            continue
        for clause in condition.place:
            nodes = _nodes_on(clause, space, surface_nodes)
            if len(nodes):
                term = Term.at(point_basis(space, nodes), _compile(physics, [condition.residual]))
                yield SquaredTerm(term, codimension=mesh.dim - clause.dimension(mesh.region), weight=weight)


def _nodes_on(clause: Clause, space: PolynomialSpace, surface_nodes: Nodes) -> Nodes:
    """Return quadrature nodes on a clause's place. `surface_nodes` are those on the boundary and on all faces."""
    region = space.mesh.region
    codimension = region.dim - clause.dimension(region)
    if codimension == 0:
        return space.interior_nodes[clause.matches(region, space.interior_nodes.points)]
    if codimension > 1:
        nodes = clause.sample(region, _LOW_DIMENSIONAL_POINTS, "sobol", np.random.default_rng(0))
        return replace(nodes, owners=space.elements.locator.locate(nodes.points))

    normals = surface_nodes.normals
    assert normals is not None
    if clause.fixed:
        fixed_axis = next(iter(clause.fixed))
        is_aligned = np.abs(normals[:, fixed_axis]) == 1
    else:
        is_aligned = normals[:, : region.shape_dim].any(axis=1)
    if clause.surfaces:
        is_aligned &= region.outward_sign(surface_nodes.points, normals) > 0
    nodes = surface_nodes[is_aligned]
    return nodes[clause.matches(region, nodes.points)]


def observation_terms(
    physics: Physics, space: PolynomialSpace, scales: Scales, weight: float
) -> Iterator[SquaredTerm]:
    """Yield a term for each observed field, with the weight divided by that field's scale as first estimated."""
    for rows in observed_rows(physics):
        assert rows.targets is not None
        index, _ = rows.operator.keys[0]
        nodes = replace(rows.nodes, owners=space.elements.locator.locate(rows.nodes.points))
        basis = point_basis(space, nodes)
        yield SquaredTerm(
            Term.at(basis, rows.operator),
            codimension=space.mesh.dim,
            weight=weight / scales.initial_sizes[index],
            observation_label=index + 1,
            targets=rows.targets[0, np.argsort(nodes.owners, kind="stable")][basis.node_indices],
        )


def _compile(physics: Physics, formulas: Sequence[Expr]) -> Operator:
    return Operator(
        [""] * len(formulas),
        [physics.divide_by_leading_unknown(formula) for formula in formulas],
        space_dim=0,
    )
