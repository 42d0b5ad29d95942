"""This module builds surrogates: pointwise formulas that have about the size of an integral or of a point source.

Sizes are estimated from residuals at scattered points, where neither an integral nor a delta can be evaluated.
The surrogates serve that estimate alone, and are never solved.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.formula.expression import const, field, find_nodes, substitute
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import CONDITION, CollocationRows
from rfpinn.problem.reductions import INTEGRAL, dimension_in_space
from rfpinn.problem.sources import Kick

_POINTS_PER_CLAUSE = 128
"""An integrand is sampled at this many points on each clause of its place. Only its rough size is needed."""


def integral_rows(physics: Physics) -> dict[int, CollocationRows]:
    """Return surrogate rows for each component I that stands for an integral, by the component's index.

    The surrogate of I = ∫ f dx is I = f w L^m. Here w is the volume element of curved coordinates, m the
    dimension of the place, and L the geometric mean of the region's extents in space. The surrogate of an
    average or of a point value of f is I = f.
    """
    region = physics.region
    log_extents = np.log(region.hi - region.lo)[: region.shape_dim]
    mean_extent = float(np.exp(log_extents.sum() / max(region.shape_dim, 1)))
    rng = np.random.default_rng(0)
    rows = {}
    for component, integral in physics.problem.integrals.items():
        surrogate = integral.integrand
        if integral.kind == INTEGRAL:
            surrogate *= integral.weight * mean_extent ** dimension_in_space(integral.place[0], region)
        samples = [clause.sample(region, _POINTS_PER_CLAUSE, "sobol", rng) for clause in integral.place]
        nodes = Nodes.join(samples)
        if nodes.normals is not None:
            # A slice through the interior has zero normals, which would make a flux through it vanish.
            nodes.normals[~nodes.normals.any(axis=1)] = 1
        operator = Operator([""], [field(component) - surrogate], region.space_dim)
        rows[component] = CollocationRows(CONDITION, operator, nodes)
    return rows


def with_deltas_spread_out(physics: Physics, equation_rows: CollocationRows) -> CollocationRows | None:
    """Return the equations' rows with every delta spread out evenly, or None if they have no delta.

    A delta in space becomes 1 / V, where V is the volume of the region's bounding box. A delta in time becomes
    1 / T, where T is the length of the time span.
    """
    problem = physics.problem
    region = physics.region
    extent = region.hi - region.lo
    formulas = list(problem.equations)
    for source in problem.point_sources:
        formulas[source.equation] += source.strength / float(extent[: region.shape_dim].prod())
    deltas_in_time = {
        leaf: const(1 / extent[-1]) for leaf in find_nodes(formulas, "given") if isinstance(leaf.value, Kick)
    }
    if not deltas_in_time and not problem.point_sources:
        return None
    formulas = [substitute(formula, deltas_in_time) for formula in formulas]
    operator = Operator(equation_rows.operator.names, formulas, region.space_dim)
    return replace(equation_rows, operator=operator)
