"""What a picture shows: the user's formulas, or else the fields and any vector that they make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.complex_parts import real_parts
from rfpinn.formula.expression import Expr, apply, field, leaves, reduce
from rfpinn.formula.tensors import Value, entries, shape_of
from rfpinn.problem.problem import Problem
from rfpinn.problem.state import Role
from rfpinn.results.evaluation import parsed


@dataclass(frozen=True)
class Quantity:
    name: str
    formula: Expr
    """Real. For a vector, its length."""
    vector: Sequence[Expr] = ()
    is_displacement: bool = False
    """It then gets arrows, since nothing flows along it."""
    component: int | None = None
    """If it is one of the problem's."""


def _of_vector(name: str, parts: Sequence[Expr], is_displacement: bool = False) -> Quantity:
    return Quantity(
        f"|{name}|", apply("sqrt", reduce("add", [each * each for each in parts])), parts, is_displacement
    )


def of_formula(text: str, problem: Problem) -> list[Quantity]:
    value: Value = parsed(text, problem)
    shape, directions = shape_of(value), problem.scope.frame.directions
    if (
        shape == (problem.region.shape_dim,)
        and len(entries(value)) > 1
        and not any(each.is_complex for each in entries(value))
    ):
        return [_of_vector(text, entries(value))]
    found = []
    for index, entry in enumerate(entries(value)):
        places = divmod(index, shape[-1])[-len(shape) :] if shape else ()
        labels = [directions[each] if max(shape) <= len(directions) else str(each + 1) for each in places]
        name, parts = f"{text}[{', '.join(labels)}]" if labels else text, real_parts(entry)
        found += (
            [Quantity(name, parts[0])]
            if len(parts) == 1
            else [Quantity(f"re({name})", parts[0]), Quantity(f"im({name})", parts[1])]
        )
    return found


def of_fields(problem: Problem) -> list[Quantity]:
    found = _vectors(problem)
    for index, each in enumerate(problem.components):
        if each.role is Role.FIELD:
            found.append(Quantity(each.name, field(index), component=index))
            if each.partner == index - 1:
                found.append(
                    Quantity(f"|{each.name[3:-1]}|", _of_vector("", [field(index - 1), field(index)]).formula)
                )
    return found + [Quantity(each.name, each.formula) for each in problem.functions]


def _vectors(problem: Problem) -> list[Quantity]:
    """Fields that follow one another are a vector if an equation holds their divergence, or the slope of that."""
    dim, names = problem.region.shape_dim, problem.component_names
    equations = [
        {each.value for each in leaves([without_fluxes(formula)], "field")} for formula in problem.equations
    ]
    for first in (
        range(len(names) - dim + 1) if dim in (2, 3) and problem.components[0].partner is None else ()
    ):
        divergence = {(first + axis, (axis,)) for axis in range(dim)}
        is_flow = any(divergence <= keys and (first + 1, (0,)) not in keys for keys in equations)
        if is_flow or any(
            {(index, (0, *along)) for index, along in divergence} <= keys for keys in equations
        ):
            name = f"({', '.join(names[first : first + dim])})"
            return [_of_vector(name, [field(first + axis) for axis in range(dim)], not is_flow)]
    return []
