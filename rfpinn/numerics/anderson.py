"""This module speeds up a fixed-point iteration x <- g(x) by Anderson acceleration.

Let f_k = W (g(x_k) - x_k) be the step of the plain iteration, scaled by diagonal weights W. Let the columns
of ΔF and ΔG be the last few differences f_j - f_(j-1) and g(x_j) - g(x_(j-1)). The next iterate is

    x_(k+1) = g(x_k) - ΔG γ,    where γ minimises |f_k - ΔF γ|² + ridge |γ|².

Each pair of columns is scaled so that the one in ΔF has unit length. On a linear iteration the method
converges as GMRES does.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from rfpinn.arrays import Array

_HISTORY_LENGTH = 6
"""At most this many differences are kept. A longer history is nearly linearly dependent."""

_RIDGE = 1e-10
"""This ridge keeps the normal equations for γ, whose diagonal is one, solvable when columns are dependent."""


class AndersonAccelerator:
    """An accelerator remembers the recent steps of one fixed-point iteration, and extrapolates from them.

    The `weights` broadcast against a step, and scale its entries so that its Euclidean norm is meaningful.
    """

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._previous: tuple[Array, Array] | None = None
        self._step_differences: deque[Array] = deque(maxlen=_HISTORY_LENGTH)
        self._image_differences: deque[Array] = deque(maxlen=_HISTORY_LENGTH)

    def next_iterate(self, point: Array, step: Array) -> Array:
        """Return the iterate that follows `point`, given the plain iteration's `step` = g(point) - point.

        The two arrays and the result share one shape, which may have any number of axes.
        """
        weighted_step = (step * self._weights).ravel()
        image = point + step
        previous = self._previous
        self._previous = (weighted_step, image)
        if previous is None:
            return image

        previous_step, previous_image = previous
        difference = weighted_step - previous_step
        norm = np.sqrt(difference @ difference) or 1.0
        self._step_differences.append(difference / norm)
        self._image_differences.append((image - previous_image).ravel() / norm)

        differences = np.array(self._step_differences)
        gram = differences @ differences.T + _RIDGE * np.eye(len(differences))
        gamma = np.linalg.solve(gram, differences @ weighted_step)
        return image - (gamma @ np.array(self._image_differences)).reshape(image.shape)
