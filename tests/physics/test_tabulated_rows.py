"""Tabulated rows give the residual and its response of closed forms, and tabulate no more often than they must."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from rfpinn.formula.expression import field, node
from rfpinn.models.discrete_function import Constant
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import CONDITION, BoundOperator, CollocationRows
from rfpinn.physics.tabulated_rows import TabulatedRows

X = np.linspace(0.1, 0.9, 5)
OPERATOR = Operator(["F"], [node("unknown", (), 0) * field(0) * field(0, (0,))], space_dim=1)
"""The formula is F = θ u u_x, which is θ c² exp(2x) for u = c exp(x)."""
ROWS = CollocationRows(CONDITION, OPERATOR, Nodes.scattered(X[:, None]))
THETA = np.array([3.0])


class ExponentialBasis:
    tabulations = 0

    def table(self, points):
        self.tabulations += 1
        return np.exp(points[:, 0])


@dataclass
class Exponential:
    basis: ExponentialBasis
    amplitude: float
    unknowns = THETA

    def evaluate_on(self, table, keys):
        return dict.fromkeys(keys, self.amplitude * table)

    def derivatives(self, points, keys):
        return self.evaluate_on(np.exp(points[:, 0]), keys)


def test_a_bound_operator_serves_any_fields():
    bound = BoundOperator(OPERATOR, X[:, None])
    for slope in (2.0, -1.0):
        derivatives = {(0, ()): X, (0, (0,)): np.full(5, slope)}
        partials = bound.partials(derivatives, THETA)
        assert bound.values(derivatives, THETA)[0] == pytest.approx(3 * X * slope)
        assert partials.fields[0, 0] == {(): pytest.approx(3 * slope), (0,): pytest.approx(3 * X)}
        assert partials.unknowns[0, 0] == pytest.approx(X * slope)


@pytest.mark.parametrize(
    ("rows", "shape", "target"),
    [
        (ROWS, np.exp(2 * X), 0),
        (replace(ROWS, targets=X[None]), np.exp(2 * X), X),
        (
            replace(ROWS, periodic_images=Nodes.scattered(X[:, None] + 1)),
            np.exp(2 * X) - np.exp(2 * X + 2),
            0,
        ),
    ],
)
def test_the_residual_and_its_response(rows, shape, target):
    basis = ExponentialBasis()
    tabulated = TabulatedRows(rows, basis, caches_tables=True)
    function = Exponential(basis, 2.0)
    linearised = tabulated.linearise(tabulated.derivatives(function), THETA)
    assert tabulated.residual(function)[0] == pytest.approx(3 * 2**2 * shape - target)
    assert linearised.residual[0] == pytest.approx(3 * 2**2 * shape - target)
    response = linearised.apply(tabulated.derivatives(Exponential(basis, 0.7)))
    assert response[0] == pytest.approx(3 * 2 * 2 * 0.7 * shape)


@pytest.mark.parametrize(("caches_tables", "tabulations"), [(True, 1), (False, 3)])
def test_only_functions_in_the_basis_use_the_table(caches_tables, tabulations):
    basis = ExponentialBasis()
    tabulated = TabulatedRows(ROWS, basis, caches_tables)
    assert not tabulated.residual(Constant(np.ones(1), THETA)).any()
    assert tabulated.residual(Exponential(ExponentialBasis(), 1.0))[0] == pytest.approx(3 * np.exp(2 * X))
    assert basis.tabulations == 0
    for amplitude in range(3):
        tabulated.residual(Exponential(basis, amplitude))
    assert basis.tabulations == tabulations
