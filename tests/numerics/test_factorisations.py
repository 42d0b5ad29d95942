import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfpinn.numerics.anderson import Anderson
from rfpinn.numerics.communicator import ALONE
from rfpinn.numerics.linalg import qr
from rfpinn.numerics.linalg.condensation import CondensedSolver, condense
from rfpinn.numerics.linalg.multifrontal import Dissection, FrontalLU, Singular
from rfpinn.numerics.linalg.two_level import TwoLevel


def grid(side, each):
    """Square elements that share `each` unknowns with every neighbour: their indices, centres and count."""
    faces = {}
    cells = list(np.ndindex(side, side))
    for x, y in cells:
        for other in ((x + 1, y), (x, y + 1)):
            if max(other) < side:
                faces[(x, y), other] = len(faces)
    size = each * len(faces)
    indices = np.full((len(cells), 4 * each), size)
    for row, cell in zip(indices, cells, strict=True):
        own = [each * face + k for pair, face in faces.items() if cell in pair for k in range(each)]
        row[: len(own)] = own
    return indices, np.array(cells, dtype=float), size


def assembled(matrices, indices, size):
    whole = np.zeros((size + 1, size + 1), dtype=matrices.dtype)
    np.add.at(whole, (indices[:, :, None], indices[:, None]), matrices)
    return whole[:-1, :-1]


@settings(max_examples=12)
@given(side=st.integers(2, 7), each=st.integers(1, 9), kind=st.sampled_from([float, complex]))
def test_condensing_and_dissecting_solve_the_assembled_system(side, each, kind):
    rng, own = np.random.default_rng(side), 3
    shared, centers, size = grid(side, each)
    width, inner = own + shared.shape[1], own * len(shared)
    matrices = rng.standard_normal((len(shared), width, width)) + width * np.eye(width)
    matrices = matrices * (1 + 2j if kind is complex else 1)
    indices = np.hstack([np.arange(inner).reshape(-1, own), inner + shared])
    rhs = rng.standard_normal(inner + size).astype(kind)
    condensed, schur = condense(matrices, own)
    skeleton = FrontalLU(Dissection([shared], [centers], size), [schur], lambda: None)
    found = CondensedSolver([condensed], [shared], skeleton.solve).solve(rhs)
    assert found == pytest.approx(np.linalg.solve(assembled(matrices, indices, inner + size), rhs), abs=1e-11)


def test_the_work_in_a_plane_grows_as_the_power_one_and_a_half():
    flops = [
        Dissection([indices], [centers], size).flops
        for indices, centers, size in (grid(16, 12), grid(32, 12))
    ]
    assert np.log(flops[1] / flops[0]) / np.log(4) < 1.6


def test_a_singular_matrix_is_refused():
    indices, centers, size = grid(2, 2)
    with pytest.raises(Singular):
        FrontalLU(
            Dissection([indices], [centers], size),
            [np.ones((4, 8, 8))[:, :, :1] * np.eye(8)[0]],
            lambda: None,
        )


def test_two_levels_solve_without_a_factorisation_of_their_own():
    rng = np.random.default_rng(0)
    indices, _, size = grid(5, 4)
    roots = rng.standard_normal((25, 16, 32))
    matrices = roots @ roots.swapaxes(1, 2)
    whole, low, rhs = (
        assembled(matrices, indices, size),
        np.flatnonzero(np.arange(size) % 4 < 2),
        rng.random(size),
    )

    def coarse(vector):
        return np.linalg.solve(whole[low][:, low], vector)

    found = TwoLevel([matrices], [indices], np.arange(size) // 4, low, coarse, pytest.fail).solve(rhs)
    assert np.linalg.norm(found - np.linalg.solve(whole, rhs)) < 1e-2 * np.linalg.norm(found)


@pytest.mark.parametrize("flops", [1e12, 1e6])
def test_qr_whole_and_in_strips_minimises_the_ridged_sum(monkeypatch, flops):
    monkeypatch.setattr(qr, "_FLOPS_AT_ONCE", flops)
    rng, checks = np.random.default_rng(0), []
    matrix, rhs, centre = (
        rng.standard_normal((400, 150)),
        rng.standard_normal((400, 2)),
        rng.standard_normal((150, 2)),
    )

    def write(_, out):
        out[:] = matrix

    factor = qr.RidgedQR(write, [slice(0, 400)], 150, ALONE, lambda: checks.append(1))
    expected = np.linalg.solve(matrix.T @ matrix + 9 * np.eye(150), matrix.T @ rhs + 9 * centre)
    assert factor.solve(rhs, centre, 3.0) == pytest.approx(expected, abs=1e-12)
    assert (len(checks) > 5) == (flops < 1e9)


def test_anderson_converges_where_the_plain_iteration_diverges():
    matrix, rhs, point, mixer = np.diag([0.3, 1.0, 2.5, 4.0]), np.ones(4), np.zeros(4), Anderson(np.ones(4))
    for _ in range(7):
        point = mixer.next(point, rhs - matrix @ point)
    assert point == pytest.approx(1 / matrix.diagonal(), abs=1e-6)
