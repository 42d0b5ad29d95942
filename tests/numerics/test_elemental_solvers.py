"""Solvers for matrices in elemental form, against dense solves of the assembled matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfpinn.numerics.linalg.condensation import CondensedSolver, condense, condense_least_squares
from rfpinn.numerics.linalg.inversion import inverses
from rfpinn.numerics.linalg.multifrontal import MultifrontalLU
from rfpinn.numerics.linalg.nested_dissection import NestedDissection
from rfpinn.numerics.linalg.pivoting import SingularMatrix
from rfpinn.numerics.linalg.two_level import TwoLevelSolver


def grid(side, per_face):
    """Return the indices, centres and number of unknowns of square elements that share unknowns on faces."""
    faces = {}
    cells = list(np.ndindex(side, side))
    for x, y in cells:
        for neighbour in ((x + 1, y), (x, y + 1)):
            if max(neighbour) < side:
                faces[(x, y), neighbour] = len(faces)
    size = per_face * len(faces)
    indices = np.full((len(cells), 4 * per_face), size)
    for row, cell in zip(indices, cells, strict=True):
        unknowns = [
            per_face * face + k for pair, face in faces.items() if cell in pair for k in range(per_face)
        ]
        row[: len(unknowns)] = unknowns
    return indices, np.array(cells, dtype=float), size


def with_local_unknowns(shared, local_count):
    """Return the indices in the whole system, whose local unknowns come first, and the number of those."""
    total = local_count * len(shared)
    return np.hstack([np.arange(total).reshape(-1, local_count), total + shared]), total


def assemble(matrices, indices, size):
    whole = np.zeros((size + 1, size + 1), dtype=matrices.dtype)
    np.add.at(whole, (indices[:, :, None], indices[:, None]), matrices)
    return whole[:-1, :-1]


def no_time_limit():
    pass


@settings(max_examples=12)
@given(side=st.integers(2, 7), per_face=st.integers(1, 9), dtype=st.sampled_from([float, complex]))
def test_condensing_and_dissecting_solve_the_assembled_system(side, per_face, dtype):
    rng = np.random.default_rng(side)
    shared, centers, size = grid(side, per_face)
    indices, local_total = with_local_unknowns(shared, 3)
    width = indices.shape[1]
    matrices = rng.standard_normal((len(shared), width, width)) + width * np.eye(width)
    matrices = matrices * (1 + 2j if dtype is complex else 1)
    rhs = rng.standard_normal(local_total + size).astype(dtype)

    condensed, schur = condense(matrices, 3)
    factors = MultifrontalLU(NestedDissection([shared], [centers], size), [schur], no_time_limit)
    solution = CondensedSolver([condensed], [shared], factors.solve).solve(rhs)
    assert solution == pytest.approx(np.linalg.solve(assemble(matrices, indices, len(rhs)), rhs), abs=1e-11)


def test_condensing_rows_solves_the_normal_equations():
    rng = np.random.default_rng(0)
    shared, centers, size = grid(3, 2)
    indices, local_total = with_local_unknowns(shared, 3)
    rows = rng.standard_normal((len(shared), 30, indices.shape[1]))
    rhs = rng.standard_normal(local_total + size)

    condensed, schur = condense_least_squares(rows, 3)
    factors = MultifrontalLU(NestedDissection([shared], [centers], size), [schur], no_time_limit)
    solution = CondensedSolver([condensed], [shared], factors.solve).solve(rhs)
    normal_matrix = assemble(rows.swapaxes(1, 2) @ rows, indices, len(rhs))
    assert solution == pytest.approx(np.linalg.solve(normal_matrix, rhs), abs=1e-12)


def test_a_dissection_of_two_batches_eliminates_every_unknown_once():
    indices, centers, size = grid(8, 6)
    dissection = NestedDissection([indices[::2], indices[1::2]], [centers[::2], centers[1::2]], size)
    assert len(dissection.fronts) > 3
    assert sorted(np.concatenate([front.eliminated for front in dissection.fronts])) == list(range(size))


def test_the_work_in_a_plane_grows_as_the_power_one_and_a_half():
    flops = [
        NestedDissection([indices], [centers], size).flops
        for indices, centers, size in (grid(16, 12), grid(32, 12))
    ]
    assert np.log(flops[1] / flops[0]) / np.log(4) < 1.6


def test_a_singular_matrix_is_refused():
    indices, centers, size = grid(2, 2)
    first_column_only = np.ones((4, 8, 1)) * np.eye(8)[0]
    with pytest.raises(SingularMatrix):
        MultifrontalLU(NestedDissection([indices], [centers], size), [first_column_only], no_time_limit)


@pytest.mark.parametrize("size", [5, 131])
@pytest.mark.parametrize("leading_block_scale", [1, 1e-14, 0])
def test_inverses_are_accurate_even_if_blockwise_inversion_needs_pivoting(size, leading_block_scale):
    matrices = np.random.default_rng(0).standard_normal((3, size, size))
    matrices[:, : size // 2, : size // 2] *= leading_block_scale
    assert np.abs(inverses(matrices) @ matrices - np.eye(size)).max() < 1e-6


@pytest.mark.parametrize("entry", [0.0, 1.0, np.nan])
def test_a_matrix_without_an_inverse_is_refused(entry):
    with pytest.raises(SingularMatrix):
        inverses(np.full((1, 3, 3), entry))


def test_two_levels_solve_without_a_factorisation_of_their_own():
    rng = np.random.default_rng(0)
    indices, _, size = grid(5, 4)
    roots = rng.standard_normal((25, 16, 32))
    matrices = roots @ roots.swapaxes(1, 2)
    whole = assemble(matrices, indices, size)
    coarse = np.flatnonzero(np.arange(size) % 4 < 2)
    rhs = rng.random(size)

    def solve_coarse(vector):
        return np.linalg.solve(whole[coarse][:, coarse], vector)

    solution = TwoLevelSolver(
        [matrices], [indices], np.arange(size) // 4, coarse, solve_coarse, pytest.fail
    ).solve(rhs)
    assert np.linalg.norm(solution - np.linalg.solve(whole, rhs)) < 1e-2 * np.linalg.norm(solution)


def test_two_levels_factorise_once_if_the_iteration_fails():
    rng = np.random.default_rng(0)
    indices, _, size = grid(5, 4)
    matrices = rng.standard_normal((25, 16, 16))
    whole = assemble(matrices, indices, size)
    factorisations = []

    def factorise():
        factorisations.append(np.linalg.inv(whole))
        return factorisations[-1].dot

    solver = TwoLevelSolver(
        [matrices], [indices], np.arange(size) // 4, np.array([0]), np.zeros_like, factorise
    )
    for rhs in rng.random((2, size)):
        assert whole @ solver.solve(rhs) == pytest.approx(rhs, abs=1e-9)
    assert len(factorisations) == 1
