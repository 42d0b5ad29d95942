"""The limits of double precision, which every guard against rounding is stated in."""

import numpy as np

MACHINE_EPSILON = float(np.finfo(np.float64).eps)
"""The gap between 1 and the next larger float64 is 2^-52, or about 2.2e-16."""

SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
"""The smallest positive float64 of full precision is about 2.2e-308. Adding it keeps a divisor away from zero."""
