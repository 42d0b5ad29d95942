"""This module names the limits of double precision, in which the guards against rounding are stated."""

import numpy as np

MACHINE_EPSILON = float(np.finfo(np.float64).eps)
"""The gap between 1 and the next larger float64 is 2^-52, or about 2.2e-16."""

SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
"""The smallest positive float64 of full precision is about 2.2e-308. Adding it keeps a divisor away from zero."""

SUMMATION_ROUNDING = 1e-15
"""Rounding changes a sum by about this fraction of the size that it would have if nothing in it cancelled."""

CANCELLATION_TOLERANCE = 1e-12
"""A sum counts as zero if it is below this fraction of its terms. The margin over `SUMMATION_ROUNDING` allows for
terms that carry rounding errors of their own."""

SOLUTION_ROUNDING = 2e-14
"""A change of a computed solution below this fraction of its size is rounding error, so no accuracy beyond it
is sought."""
