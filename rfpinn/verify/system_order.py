"""This module finds the true order of a system of equations along one axis, by Pryce's structural analysis.

Let σ_ij be the highest order of field j in equation i. The number of free constants is the degree of the determinant
of the system's symbol, which is at most the largest sum Σ_i σ_(i, j(i)) over all pairings j(i) of equations with
fields. So u_xx = m_xx with m = sin(x) is of order two, although each of its two fields has a second derivative.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from rfpinn.formula.expression import Expr
from rfpinn.problem.interfaces import derivative_orders


def system_order(equations: Sequence[Expr], field_count: int, axis: int) -> float:
    """Return the largest sum of orders along the axis, or infinity if equations and fields cannot be paired."""
    orders = np.full((len(equations), field_count), -np.inf)
    for row, equation in enumerate(equations):
        for index, order in derivative_orders([equation], axis).items():
            orders[row, index] = order
    try:
        return float(orders[linear_sum_assignment(orders, maximize=True)].sum())
    except ValueError:
        return math.inf
