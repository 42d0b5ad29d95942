"""Stepwise selection, against refitting every candidate by brute force."""

import numpy as np
import pytest

from rfpinn.numerics.linalg.column_selection import NormalEquations, backward_elimination, forward_selection


def random_problem(seed):
    """Return correlated columns of very different lengths, a residual, and their normal equations."""
    rng = np.random.default_rng(seed)
    matrix = (rng.standard_normal((30, 10)) + rng.standard_normal((30, 1))) * np.logspace(-2, 2, 10)
    residual = rng.standard_normal(30)
    return (
        matrix,
        residual,
        NormalEquations.from_unscaled(matrix.T @ matrix, matrix.T @ residual, residual @ residual),
    )


def squared_misfit(matrix, residual, columns):
    return np.linalg.lstsq(matrix[:, sorted(columns)], residual, rcond=None)[1][0]


@pytest.mark.parametrize("seed", range(4))
def test_forward_selection_adds_the_best_column_each_time(seed):
    matrix, residual, normal = random_problem(seed)
    expected = {0}
    for _ in range(4):
        larger_sets = [expected | {column} for column in set(range(10)) - expected]
        expected = min(larger_sets, key=lambda columns: squared_misfit(matrix, residual, columns))
    is_chosen, squared_residual = forward_selection(normal, np.arange(10) == 0, 4, 0.0)
    assert set(np.flatnonzero(is_chosen)) == expected
    assert squared_residual == pytest.approx(squared_misfit(matrix, residual, expected))


@pytest.mark.parametrize("seed", range(4))
def test_backward_elimination_drops_the_cheapest_column_each_time(seed):
    matrix, residual, normal = random_problem(seed)
    expected = set(range(10))
    while len(expected) > 1:
        smaller_sets = [expected - {column} for column in expected - {0}]
        best = min(smaller_sets, key=lambda columns: squared_misfit(matrix, residual, columns))
        if squared_misfit(matrix, residual, best) - squared_misfit(matrix, residual, expected) >= 0.5:
            break
        expected = best
    is_kept = backward_elimination(normal, np.ones(10, dtype=bool), np.zeros(10), np.arange(10) > 0, 0.5)
    assert set(np.flatnonzero(is_kept)) == expected != set(range(10))


def test_the_damped_step_is_that_of_marquardt():
    matrix, residual, normal = random_problem(0)
    gram = matrix.T @ matrix
    expected = -np.linalg.solve(gram + 0.3 * np.diag(np.diag(gram)), matrix.T @ residual)
    assert normal.damped_step(0.3) == pytest.approx(expected)
