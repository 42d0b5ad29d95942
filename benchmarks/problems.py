"""The problems of the speed benchmark, in NumPy alone, so that every solver's environment can read them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = Any
VISCOSITY = 0.01 / np.pi
BURGERS_TIMES = (0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class Benchmark:
    name: str
    lo: list[float]
    hi: list[float]
    exact: Callable[[Array], Array]
    source: Callable[[Array], Array]
    target: float

    def test_points(self) -> Array:
        points = np.random.default_rng(12345).uniform(self.lo, self.hi, (4000, len(self.lo)))
        if self.name == "burgers":  # on times that a time-stepping solver also visits
            points[:, 1] = np.resize(BURGERS_TIMES, len(points))
        return points

    def boundary_values(self, points: Array) -> Array:
        return -np.sin(np.pi * points[:, 0]) if self.name == "burgers" else self.exact(points)


def burgers(points: Array) -> Array:
    """The Cole-Hopf integral for u(x, 0) = -sin(pi x), by the trapezoidal rule in the Gaussian's variable."""
    spread = np.linspace(-12, 12, 1201)
    shifted = points[:, :1] - np.sqrt(4 * VISCOSITY * points[:, 1:]) * spread
    exponent = -np.cos(np.pi * shifted) / (2 * np.pi * VISCOSITY) - spread**2
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return -(np.sin(np.pi * shifted) * weights).sum(axis=1) / weights.sum(axis=1)


def _modes(x: Array, first: float, second: float) -> Array:
    return first * np.sin(np.pi * x).prod(axis=1) + second * np.sin(4 * np.pi * x).prod(axis=1)


def _waves(x: Array) -> Array:
    return np.sin(20 * np.pi * x[:, 0]) * np.cos(20 * np.pi * x[:, 1])


def _ridge(x: Array) -> Array:
    return np.exp(-x.mean(axis=1))


def _sines(x: Array) -> Array:
    return np.sin(np.pi * x / 2).sum(axis=1)


PROBLEMS = {
    each.name: each
    for each in (
        Benchmark(
            "elliptic",
            [0, 0],
            [1, 1],
            lambda x: _modes(x, 1, 4),
            lambda x: np.pi**2 * _modes(x, 2, 128) + _modes(x, 1, 4) ** 3,
            1e-8,
        ),
        Benchmark(
            "allen_cahn",
            [0, 0],
            [1, 1],
            _waves,
            lambda x: (-800 * np.pi**2 - 1) * _waves(x) + _waves(x) ** 3,
            1e-6,
        ),
        Benchmark(
            "poisson_8d",
            [-1] * 8,
            [1] * 8,
            _ridge,
            lambda x: (2 * _ridge(x) ** 2 - 3 * _ridge(x) ** 3) / 8,
            1e-6,
        ),
        Benchmark("poisson_5d", [0] * 5, [1] * 5, _sines, lambda x: np.pi**2 / 4 * _sines(x), 1e-7),
        Benchmark("burgers", [-1, 0], [1, 1], burgers, lambda x: np.zeros(len(x)), 1e-6),
    )
}
