"""Pointwise rows that stand in for integrals and point sources, where only their size matters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.formula.expression import const, field, leaves, substitute
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import CONDITION, Rows
from rfpinn.problem.reductions import INTEGRAL, dimension_in_space
from rfpinn.problem.sources import Kick

_POINTS = 128


def integral_rows(physics: Physics) -> dict[int, Rows]:
    """By component: it is about its integrand, times the measure of a place that would span the region."""
    region, found, rng = physics.region, {}, np.random.default_rng(0)
    length = float(np.exp(np.log(region.hi - region.lo)[: region.shape_dim].sum() / max(region.shape_dim, 1)))
    for index, each in physics.problem.integrals.items():
        formula = each.integrand
        if each.kind == INTEGRAL:
            formula *= each.weight * length ** dimension_in_space(each.place[0], region)
        nodes = Nodes.join([clause.sample(region, _POINTS, "sobol", rng) for clause in each.place])
        if nodes.normals is not None:  # a slice through the inside has none
            nodes.normals[~nodes.normals.any(axis=1)] = 1
        found[index] = Rows(CONDITION, Operator([""], [field(index) - formula], region.space_dim), nodes)
    return found


def with_spread_sources(physics: Physics, rows: Rows) -> Rows:
    """The equations, with every delta spread evenly over the region or the span."""
    problem, region = physics.problem, physics.region
    extent, formulas = region.hi - region.lo, list(problem.equations)
    for each in problem.sources:
        formulas[each.equation] += each.strength / float(extent[: region.shape_dim].prod())
    kicks = {
        each: const(1 / extent[-1]) for each in leaves(formulas, "given") if isinstance(each.value, Kick)
    }
    if not kicks and not problem.sources:
        return rows
    formulas = [substitute(each, kicks) for each in formulas]
    return replace(rows, operator=Operator(rows.operator.names, formulas, region.space_dim))
