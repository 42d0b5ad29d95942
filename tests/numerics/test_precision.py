"""The guards against rounding cover the rounding errors that really occur, and are not far above them."""

import math

import numpy as np

from rfpinn.numerics.precision import CANCELLATION_TOLERANCE, SUMMATION_ROUNDING


def test_the_rounding_of_a_sum_is_covered():
    terms = np.random.default_rng(0).normal(1, 1, (200, 100))
    errors = np.abs(terms.sum(axis=1) - [math.fsum(row) for row in terms]) / np.abs(terms).sum(axis=1)
    assert SUMMATION_ROUNDING / 100 < errors.max() < SUMMATION_ROUNDING


def test_terms_with_rounding_errors_of_their_own_still_cancel():
    angles = np.random.default_rng(0).uniform(0, 1000, 200)
    terms = np.array([np.sin(angles + 2 * np.pi * k / 3) for k in range(3)])
    remainders = np.abs(terms.sum(axis=0)) / np.abs(terms).sum(axis=0)
    assert SUMMATION_ROUNDING < remainders.max() < CANCELLATION_TOLERANCE
