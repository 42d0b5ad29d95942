"""Warnings of tables that a solution uses beyond their rows."""

from __future__ import annotations

import numpy as np

from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.expression import leaves
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.operator import Operator
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.tables.interpolation import Lookup

_POINTS = 512
_BEYOND = 1e-3
"""Of a table's range. A field that ends exactly where the table does may pass that by its error."""


def tables_overrun(problem: Problem, trial: DiscreteFunction, until: float | None) -> list[str]:
    region, found, rng = problem.region, {}, np.random.default_rng(0)
    whole: tuple[Clause, ...] = (Clause(), Clause(("boundary",))) if region.shape_dim else (Clause(),)
    uses = [(each, whole) for each in problem.equations]
    uses += [(each.residual, each.place) for each in problem.conditions if each.residual is not None]
    uses += [(each.integrand, each.place) for each in problem.integrals.values()]
    for formula, place in uses if problem.scope.tables else ():
        tables = [
            each for each in leaves([without_fluxes(formula)], "given") if isinstance(each.value, Lookup)
        ]
        for table in tables:
            nodes = Nodes.join([each.sample(region, _POINTS, "sobol", rng, crowd=True) for each in place])
            nodes = nodes if until is None else nodes[nodes.points[:, -1] <= until]
            arguments = formula_values(
                Operator([""] * len(table.args), table.args, 0), trial, nodes.points, nodes.normals
            )
            name, rows = table.value.name.rstrip("'"), table.value.points
            for values, lo, hi in zip(arguments, rows.min(axis=0), rows.max(axis=0), strict=True):
                excess = np.nan_to_num(np.maximum(lo - values, values - hi))
                if excess.max(initial=0) > _BEYOND * (hi - lo):
                    found[name] = (
                        f"the table {name} runs from {lo:g} to {hi:g}, but is used at {values[excess.argmax()]:.4g}; "
                        "beyond its ends it holds the value there"
                    )
    return list(found.values())
