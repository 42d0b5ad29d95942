"""This module holds what the element method decides once for a problem: the form, the first mesh and the degrees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from rfpinn.arrays import Rng
from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.mesh.initial_mesh import build_initial_mesh, with_bounded_aspect_ratio
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.applicability import refusal_on_mesh
from rfpinn.methods.elements.degrees import HpStrategy
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.options import ElementOptions
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.operator import Physics
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.verify.narrow_guard import NarrowDataGuard

SmoothStart = Callable[[Scales, Rng], DiscreteFunction]
"""A SmoothStart returns a function that roughly meets the conditions, as a start for Newton's method."""


@dataclass(frozen=True)
class Discretisation:
    """A Discretisation says how one problem is put on elements, whatever mesh refinement later arrives at."""

    form: WeakForm | None
    """Galerkin's method uses this weak form. If it is None, least squares is used."""
    galerkin_refusal: str | None
    """If `form` is None, this clause says why Galerkin's method cannot take the problem."""
    initial_mesh: Mesh
    """The coarsest mesh covers space for Galerkin's method, and space and time for least squares."""
    strategy: HpStrategy
    """The strategy holds the range of degrees, and the options by which elements are refined."""
    guard: NarrowDataGuard
    """The guard bounds the error from features of the formulas that fall between the quadrature points.
    For Galerkin's method it leaves out the interfaces between materials, which the mesh follows."""
    options: ElementOptions


def discretise(
    physics: Physics,
    scales: Scales,
    guard: NarrowDataGuard,
    weak_form: WeakForm | str,
    options: ElementOptions,
) -> Discretisation:
    """Choose Galerkin's method if it applies and least squares if not, and lay out the first mesh.

    `weak_form` is what `read_weak_form` returned: the form, or the reason why there is none.
    """
    structure = physics.structure
    region = physics.region
    materials = physics.problem.materials
    singular_coordinates = guard.survey.singular_coordinates

    form = None
    if isinstance(weak_form, str):
        refusal: str | None = weak_form
    else:
        cut_quadrature = CutCellQuadrature(region, region.space_dim, materials)
        mesh = build_initial_mesh(structure, cut_quadrature, structure.slits, singular_coordinates)
        refusal = refusal_on_mesh(weak_form, mesh, scales)
        if refusal is None:
            form = weak_form
            guard = guard.ignoring(materials.switches if materials else [])
    if form is None:
        # Least squares treats time as one more axis, and starts from elements of bounded aspect ratio.
        mesh = with_bounded_aspect_ratio(
            build_initial_mesh(
                structure, CutCellQuadrature(region, region.dim), extra_breaks=singular_coordinates
            )
        )

    return Discretisation(
        form=form,
        galerkin_refusal=refusal,
        initial_mesh=mesh,
        strategy=HpStrategy(
            dim=mesh.dim, field_count=physics.field_count, order=physics.order, options=options.adaptivity
        ),
        guard=guard,
        options=options,
    )
