"""Dominant eigenpairs of matrices whose spectra are known by construction."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from rfpinn.numerics.linalg.eigen import dominant_eigenpairs, ritz_values


def dominant_values(matrix, count, min_modulus):
    """Return the eigenvalues by decreasing modulus, after checking their eigenvectors."""
    rng = np.random.default_rng(0)
    start = rng.standard_normal(len(matrix)).astype(matrix.dtype)
    values, vectors = dominant_eigenpairs(matrix.dot, start, count, lambda _: min_modulus, 1e-12, rng)
    assert matrix @ vectors == pytest.approx(vectors * values, abs=1e-8)
    assert np.linalg.matrix_rank(vectors, tol=1e-6) == len(values)
    return values[np.argsort(-np.abs(values))]


@pytest.mark.parametrize("factor", [1.0, 0.6 + 0.8j])
def test_every_copy_of_a_multiple_eigenvalue_is_found(factor):
    spectrum = factor * np.concatenate([[5.0] * 6, [4.0], np.linspace(0.1, 3, 53)])
    values = dominant_values(np.diag(spectrum), 2, min_modulus=3.5)
    assert values[:7] == pytest.approx(spectrum[:7])


def test_a_real_matrix_gives_both_of_a_conjugate_pair():
    matrix = block_diag([[3.0, -4.0], [4.0, 3.0]], np.diag(np.linspace(0.1, 2, 38)))
    values = dominant_values(matrix, 1, min_modulus=4.0)
    assert sorted(values[:2], key=np.imag) == pytest.approx([3 - 4j, 3 + 4j])


def test_zero_eigenvalues_are_left_out():
    spectrum = np.concatenate([[3.0, 2.0], 1e-20 * np.arange(38)])
    assert dominant_values(np.diag(spectrum), 4, min_modulus=0.0) == pytest.approx([3, 2])


def test_the_accuracy_is_relative_however_small_the_operator_is():
    spectrum = 1e-30 * np.linspace(0.01, 1, 200)
    assert dominant_values(np.diag(spectrum), 2, min_modulus=1.0)[:2] == pytest.approx(
        spectrum[:-3:-1], rel=1e-10, abs=0
    )


def test_a_few_steps_see_a_multiple_eigenvalue_once():
    spectrum = np.concatenate([[9.0] * 3, [3.0], np.linspace(0, 0.1, 40)])
    values, residuals = ritz_values(np.diag(spectrum).dot, np.ones(44), 6)
    largest = np.argsort(-values)[:2]
    assert values[largest] == pytest.approx([9, 3])
    assert residuals[largest].max() < 1e-4
