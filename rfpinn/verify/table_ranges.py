"""This module warns about tables that a solution evaluates beyond the range of their rows.

A table is extended by a constant beyond its ends. That keeps a solve going, but it may not be what the user meant.
The arguments of a table can depend on the fields, so this is checked after solving.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import formula_values
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.tables.interpolation import TableFunction

_POINTS_PER_CLAUSE = 512
"""A table's arguments are evaluated at this many points on each clause of a place. More points would catch a
smaller excursion, at a higher cost."""
_ALLOWED_OVERRUN = 1e-3
"""An argument may pass the end of a table by this fraction of the table's range. A field that ends exactly where
the table does may pass that end by its own error."""


def table_range_warnings(problem: Problem, solution: DiscreteFunction, until: float | None) -> list[str]:
    """Return one warning for each table that the solution uses outside its range.

    If the solution is valid only `until` some time, later times are not checked.
    """
    if not problem.scope.tables:
        return []
    rng = np.random.default_rng(0)
    warnings = {}
    for table, place in _table_uses(problem):
        samples = [
            clause.sample(problem.region, _POINTS_PER_CLAUSE, "sobol", rng, cluster_at_ends=True)
            for clause in place
        ]
        nodes = Nodes.join(samples)
        if until is not None:
            nodes = nodes[nodes.points[:, -1] <= until]
        argument_operator = Operator([""] * len(table.args), table.args, space_dim=0)
        arguments = formula_values(argument_operator, solution, nodes.points, nodes.normals)

        name = table.value.name.rstrip("'")  # Each prime marks a derivative of the same table.
        for values, tabulated in zip(arguments, table.value.points.T, strict=True):
            warning = _overrun_warning(name, values, tabulated.min(), tabulated.max())
            if warning is not None:
                warnings[name] = warning
    return list(warnings.values())


def _table_uses(problem: Problem) -> Iterator[tuple[Expr, tuple[Clause, ...]]]:
    """Yield each use of a table in an equation, a condition or an integrand, with the place where it is evaluated."""
    everywhere = (Clause(), Clause(("boundary",))) if problem.region.shape_dim else (Clause(),)
    formulas: list[tuple[Expr, tuple[Clause, ...]]] = [
        (equation, everywhere) for equation in problem.equations
    ]
    for condition in problem.conditions:
        if condition.residual is not None:
            formulas.append((condition.residual, condition.place))
    formulas += [(integral.integrand, integral.place) for integral in problem.integrals.values()]
    for formula, place in formulas:
        for leaf in find_nodes([expand_fluxes(formula)], "given"):
            if isinstance(leaf.value, TableFunction):
                yield leaf, place


def _overrun_warning(name: str, values: Array, lo: float, hi: float) -> str | None:
    """Return a warning if the values of one argument leave the range from `lo` to `hi`."""
    overruns = np.nan_to_num(np.maximum(lo - values, values - hi))
    if overruns.max(initial=0) <= _ALLOWED_OVERRUN * (hi - lo):
        return None
    return (
        f"the table {name} runs from {lo:g} to {hi:g}, but is used at {values[overruns.argmax()]:.4g}; "
        "beyond its ends it holds the value there"
    )
