"""This module finds the corners of a plate between two free edges, and the conditions that are stated at them.

The conditions on the edges leave the force at such a corner open; see `free_edges`. That is so however the plate is
written. Fields that only stand for moments, as in m = Δw and Δm = q, are therefore eliminated first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from rfpinn.formula.calculus import expand_fluxes, partials, smooth_derivative
from rfpinn.formula.expression import ZERO, Expr, find_nodes, substitute
from rfpinn.geometry.corners import region_corners
from rfpinn.problem.components import components_in
from rfpinn.problem.free_edges import (
    FreeEdges,
    holds_at,
    may_have_free_edges,
    residuals_by_index,
    spatial_order,
)
from rfpinn.problem.problem import Problem


@dataclass(frozen=True)
class FreeCorners:
    """FreeCorners say what a plate's corners between two free edges ask of a method."""

    conditions: tuple[int, ...] = ()
    """The conditions with these indices take the place of the natural one. Each gives a force, or is a support."""
    need_weak_form: bool = False
    """This is true if only a weak form can balance the forces. A pointwise one can if each corner has a condition of
    its own, and is convex, which keeps its moments finite."""
    are_readable: bool = True
    """This is false if a corner has no condition of its own, and its force cannot be read from those of its edges."""


def find_free_corners(problem: Problem) -> FreeCorners:
    """Look for corners whose force the conditions on the edges leave open."""
    if problem.region.shape_dim != 2:
        return FreeCorners()
    equations, residuals = _without_moment_fields(problem)
    if not may_have_free_edges(equations, residuals.values()):
        return FreeCorners()
    ends = region_corners(problem.region)
    edges = FreeEdges(problem, equations, residuals)
    balanced = edges.balanced_fields(ends)
    # The two ends that meet at a vertex follow each other, so [0::2] and [1::2] run over the vertices.
    corners = ends[np.repeat([bool(fields) for fields in balanced], 2).astype(bool)]
    plates = frozenset().union(*balanced)

    conditions = []
    has_condition = np.zeros(len(corners), dtype=bool)
    for index, residual in residuals.items():
        place = problem.conditions[index].place
        at_points = all(set(clause.fixed) == {0, 1} for clause in place)
        if not at_points:
            continue
        holds = holds_at(problem, index, corners.points)
        has_condition |= holds
        is_of_plates = {symbol.value[0] for symbol in find_nodes([residual], "field")} <= plates
        gives_force = spatial_order(residual) == 2 and holds.any()
        is_support = spatial_order(residual) == 0 and holds[0::2].sum() == len(place)
        if gives_force or (is_support and is_of_plates):
            conditions.append(index)
    is_convex = (corners.tangents[0::2] * corners.normals[1::2]).sum(axis=1) > 0
    is_plain = np.array([edge.is_plain for edge in edges.of(corners)], dtype=bool)
    return FreeCorners(
        conditions=tuple(conditions),
        need_weak_form=not (has_condition.all() and is_convex.all()),
        are_readable=bool((has_condition | is_plain).all()),
    )


def _without_moment_fields(problem: Problem) -> tuple[list[Expr], dict[int, Expr]]:
    """Return the equations and the conditions' residuals, with each field that is defined by curvatures written out."""
    residuals = residuals_by_index(problem)
    equations = [expand_fluxes(equation) for equation in problem.equations]
    if max(map(spatial_order, equations)) != 2:
        return equations, residuals

    def rank(equation: Expr) -> tuple[int, int]:
        """Return a key that sorts the true definitions first.

        Δm = λ w seems to define w too. But conditions hold higher derivatives of a deflection than of a moment.
        """
        moment = moments[equation]
        in_conditions = [
            symbol for symbol in find_nodes(residuals.values(), "field") if symbol.value[0] == moment.value[0]
        ]
        return max(map(spatial_order, in_conditions), default=0), len(components_in([equation]))

    moments = {
        equation: moment for equation in equations if (moment := _defined_moment(equation)) is not None
    }
    definitions: dict[int, Expr] = {}
    others = list(equations)
    for equation in sorted(moments, key=rank):
        moment = moments[equation]
        if definitions.keys().isdisjoint(components_in([equation])):
            definitions[moment.value[0]] = -substitute(equation, {moment: ZERO}) / partials(equation)[moment]
            others.remove(equation)
    if not definitions:
        return equations, residuals

    def written_out(formula: Expr) -> Expr:
        symbols = [symbol for symbol in find_nodes([formula], "field") if symbol.value[0] in definitions]
        derivatives = [
            reduce(smooth_derivative, symbol.value[1], definitions[symbol.value[0]]) for symbol in symbols
        ]
        return substitute(formula, dict(zip(symbols, derivatives, strict=True)))

    return list(map(written_out, others)), {
        index: written_out(residual) for index, residual in residuals.items()
    }


def _defined_moment(equation: Expr) -> Expr | None:
    """Return the `field` node m if a linear equation gives it by derivatives of other fields, up to the second."""
    coefficients = {symbol: partial for symbol, partial in partials(equation).items() if symbol.op == "field"}
    values = [symbol for symbol in coefficients if not symbol.value[1]]
    if (
        len(values) != 1
        or spatial_order(equation) != 2
        or any(partial.has_field for partial in coefficients.values())
    ):
        return None
    (moment,) = values
    return moment if sum(symbol.value[0] == moment.value[0] for symbol in coefficients) == 1 else None
