"""Anderson's acceleration of a fixed-point iteration. On a linear one it is as good as GMRES."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array

_MEMORY = 6
"""Earlier steps that are mixed in. More are nearly dependent."""
_RIDGE = 1e-10


class Anderson:
    """`weights` scale the entries of a step so that its length is meaningful."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._last: tuple[Array, Array] | None = None
        self._steps: list[Array] = []
        self._images: list[Array] = []

    def next(self, point: Array, step: Array) -> Array:
        """Where to go from `point`, at which the plain iteration would take `step`."""
        weighted, image = (step * self._weights).ravel(), point + step
        last, self._last = self._last, (weighted, image)
        if last is None:
            return image
        difference = weighted - last[0]
        length = np.sqrt(difference @ difference) or 1.0
        self._steps = [*self._steps[1 - _MEMORY :], difference / length]
        self._images = [*self._images[1 - _MEMORY :], (image - last[1]).ravel() / length]
        steps = np.array(self._steps)
        shares = np.linalg.solve(steps @ steps.T + _RIDGE * np.eye(len(steps)), steps @ weighted)
        return image - (shares @ np.array(self._images)).reshape(image.shape)
