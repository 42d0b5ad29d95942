"""Ridge regression by QR, against the normal equations of well-conditioned matrices."""

import numpy as np
import pytest

from rfpinn.numerics.communicator import SINGLE_PROCESS
from rfpinn.numerics.linalg import qr


def random_problem(rows, columns):
    """Return a matrix, two right-hand sides and two centres."""
    rng = np.random.default_rng(0)
    return [rng.standard_normal(shape) for shape in [(rows, columns), (rows, 2), (columns, 2)]]


def factorise(matrix, block_rows, check_time=lambda: None):
    blocks = [slice(start, start + block_rows) for start in range(0, len(matrix), block_rows)]

    def write_block(index, out):
        out[:] = matrix[blocks[index]]

    return qr.RidgeQR(write_block, blocks, matrix.shape[1], SINGLE_PROCESS, check_time)


def minimiser(matrix, rhs, centre, ridge):
    normal_matrix = matrix.T @ matrix + ridge**2 * np.eye(matrix.shape[1])
    return np.linalg.solve(normal_matrix, matrix.T @ rhs + ridge**2 * centre)


@pytest.mark.parametrize("flops", [1e12, 1e6])
def test_qr_whole_and_in_strips_minimises_the_ridged_sum(monkeypatch, flops):
    monkeypatch.setattr(qr, "_FLOPS_AT_ONCE", flops)
    matrix, rhs, centre = random_problem(400, 150)
    checks = []
    solver = factorise(matrix, 400, lambda: checks.append(1))
    assert solver.solve(rhs, centre, 3.0) == pytest.approx(minimiser(matrix, rhs, centre, 3.0), abs=1e-12)
    assert (len(checks) > 5) == (flops < 1e9)


def test_streamed_rows_give_the_same_minimiser(monkeypatch):
    monkeypatch.setattr(qr, "WHOLE_ENTRIES", 0)
    monkeypatch.setattr(qr, "_STREAMED_ENTRIES", 0)
    matrix, rhs, centre = random_problem(300, 20)
    solver = factorise(matrix, 20)
    assert not solver.is_reusable
    assert solver.solve(rhs, centre, 3.0) == pytest.approx(minimiser(matrix, rhs, centre, 3.0), abs=1e-12)


def test_a_wide_matrix_without_a_ridge_gives_the_solution_of_least_norm():
    matrix, rhs, centre = random_problem(10, 25)
    solution = factorise(matrix, 5).solve(rhs, 0 * centre, 1e-7)
    assert solution == pytest.approx(np.linalg.pinv(matrix) @ rhs, abs=1e-9)


@pytest.mark.parametrize(("asked", "used"), [(5.0, 5.0), (1.0, 3.0), (0.01, 0.01)])
def test_a_ridge_is_kept_only_in_place_of_a_slightly_smaller_one(asked, used):
    matrix, rhs, centre = random_problem(40, 10)
    solver = factorise(matrix, 40)
    solver.solve(rhs, centre, 3.0)
    assert solver.solve(rhs, centre, asked) == pytest.approx(minimiser(matrix, rhs, centre, used), abs=1e-12)
    normal_matrix = matrix.T @ matrix + used**2 * np.eye(10)
    assert normal_matrix @ solver.solve_normal_equations(np.ones(10)) == pytest.approx(np.ones(10))
