"""This module turns the user's formulas, or else the problem's fields, into real scalars that can be drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import Expr, apply, balanced_reduce, field, find_nodes
from rfpinn.formula.tensors import entries, shape_of
from rfpinn.problem.components import Role
from rfpinn.problem.problem import Problem
from rfpinn.results.evaluation import parse_evaluable


@dataclass(frozen=True)
class Quantity:
    """A Quantity is a real scalar formula with a title. A vector is drawn as its length, with lines on top."""

    name: str
    formula: Expr
    vector: Sequence[Expr] = ()
    """If the formula is the length of a vector, these are the vector's components."""
    is_displacement: bool = False
    """A displacement gets arrows instead of streamlines, since nothing flows along it."""
    component: int | None = None
    """If the formula is just one of `problem.components`, this is its index."""


def formula_quantities(text: str, problem: Problem) -> list[Quantity]:
    """Return the quantities that show a user's formula.

    A real vector in space gives one quantity. Any other formula gives one for each real entry, such as `S[x, y]`,
    and two for each complex entry, such as `re(u)` and `im(u)`.
    """
    value = parse_evaluable(text, problem)
    shape = shape_of(value)
    scalars = entries(value)
    is_spatial_vector = shape == (problem.region.shape_dim,) and len(scalars) > 1
    if is_spatial_vector and not any(scalar.is_complex for scalar in scalars):
        return [_vector_quantity(text, scalars)]

    quantities = []
    for index, scalar in zip(np.ndindex(shape), scalars, strict=True):
        name = text + _subscript(index, shape, problem.scope.coordinate_system.directions)
        parts = real_components(scalar)
        if len(parts) == 1:
            quantities.append(Quantity(name, parts[0]))
        else:
            quantities += [Quantity(f"re({name})", parts[0]), Quantity(f"im({name})", parts[1])]
    return quantities


def default_quantities(problem: Problem) -> list[Quantity]:
    """Return what is drawn when the user names no formula.

    That is the vector that the fields form, if they form one; each field; the modulus of each complex field; and
    each unknown function of an inverse problem.
    """
    vector = _vector_of_fields(problem)
    quantities = [] if vector is None else [vector]
    for index, component in enumerate(problem.components):
        if component.role is not Role.FIELD:
            continue
        quantities.append(Quantity(component.name, field(index), component=index))
        is_imaginary_part = component.complex_partner == index - 1
        if is_imaginary_part:
            name = component.name.removeprefix("im(").removesuffix(")")
            quantities.append(Quantity(f"|{name}|", _euclidean_norm([field(index - 1), field(index)])))
    return quantities + [Quantity(function.name, function.formula) for function in problem.unknown_functions]


def _subscript(index: tuple[int, ...], shape: tuple[int, ...], directions: Sequence[str]) -> str:
    """Return `[x, y]` for a tensor's entry, `[1, 4]` if there are too few directions, and nothing for a scalar."""
    if not shape:
        return ""
    if max(shape) <= len(directions):
        labels = [directions[position] for position in index]
    else:
        labels = [str(position + 1) for position in index]
    return f"[{', '.join(labels)}]"


def _euclidean_norm(components: Sequence[Expr]) -> Expr:
    return apply("sqrt", balanced_reduce("add", [component * component for component in components]))


def _vector_quantity(name: str, components: Sequence[Expr], is_displacement: bool = False) -> Quantity:
    return Quantity(
        f"|{name}|", _euclidean_norm(components), vector=components, is_displacement=is_displacement
    )


def _vector_of_fields(problem: Problem) -> Quantity | None:
    """Return the first run of consecutive real fields that the equations treat as a vector, if there is one.

    In two dimensions, and likewise in three, the fields (u, v) are

    - a velocity if some equation holds u_x and v_y but not v_x, as the continuity equation does;
    - otherwise a displacement if some equation holds u_xx and v_xy, the terms of d/dx div(u, v), as the equations
      of linear elasticity do.
    """
    dim = problem.region.shape_dim
    names = problem.component_names
    if dim not in (2, 3) or problem.components[0].complex_partner is not None:
        return None
    # Each term is a pair: the index of a field, and the axes along which it is differentiated.
    terms_by_equation = [
        {leaf.value for leaf in find_nodes([expand_fluxes(equation)], "field")}
        for equation in problem.equations
    ]
    for first in range(len(names) - dim + 1):
        divergence = {(first + axis, (axis,)) for axis in range(dim)}
        divergence_x = {(first + axis, (0, axis)) for axis in range(dim)}
        v_x = (first + 1, (0,))
        is_velocity = any(divergence <= terms and v_x not in terms for terms in terms_by_equation)
        if is_velocity or any(divergence_x <= terms for terms in terms_by_equation):
            name = f"({', '.join(names[first : first + dim])})"
            components = [field(first + axis) for axis in range(dim)]
            return _vector_quantity(name, components, is_displacement=not is_velocity)
    return None
