"""This module defines the problems of the speed benchmark.

It uses NumPy alone, so that every solver's environment can import it. Points have shape (points, coordinates), with
time last, and the values of a field have shape (points,).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = Any

VISCOSITY = 0.01 / np.pi
"""The Burgers problem has this viscosity."""

_QUARTERS = (0.25, 0.5, 0.75, 1.0)
"""A problem that runs until t = 1 is scored at these times."""


@dataclass(frozen=True)
class Benchmark:
    """A Benchmark holds the data of one problem. Each solver's runner states the equation in its own way."""

    name: str
    lo: list[float]
    hi: list[float]
    """The domain lies in the box from `lo` to `hi`."""
    exact: Callable[[Array], Array] | None
    """This is the exact solution. If it is None, another solver's solution at far finer settings stands in."""
    source: Callable[[Array], Array]
    target: float
    """The solvers are timed to this relative L2 error."""
    times: tuple[float, ...] = ()
    """A time-dependent problem is scored at these times alone, so that a time-stepping solver can visit them."""

    def test_points(self) -> Array:
        """Return the fixed random points of the domain at which errors are measured."""
        points = np.random.default_rng(12345).uniform(self.lo, self.hi, (4000, len(self.lo)))
        if self.name == "chain_10d":
            return in_ball(len(points), len(self.lo), 12345)
        if self.times:
            points[:, -1] = np.resize(self.times, len(points))
        if self.name == "cylinder":
            return points[np.hypot(*(points - 0.2).T) > 0.0505]
        return points

    def boundary_values(self, points: Array) -> Array:
        """Return the Dirichlet data at points on the boundary, and the initial data at points with t = 0."""
        if self.name == "burgers":
            return -np.sin(np.pi * points[:, 0])
        if self.name == "cube":
            return _zero(points)
        if self.name == "cooling_square":
            return (points[:, 2] == 0).astype(float)
        assert self.exact is not None
        return self.exact(points)


def distance(values: Array, reference: Array) -> float:
    """Return the largest relative L2 difference of any field. The shapes are (points,) or (fields, points)."""
    values, reference = np.atleast_2d(values), np.atleast_2d(reference)
    differences = np.linalg.norm(values - reference, axis=1) / np.linalg.norm(reference, axis=1)
    return float(np.nan_to_num(differences, nan=np.inf).max())


def burgers(points: Array) -> Array:
    """Return the solution of Burgers' equation for u(x, 0) = -sin(pi x), by the Cole-Hopf transformation.

    The integrals are taken by the trapezoidal rule in the variable of their Gaussian kernel.
    """
    nodes = np.linspace(-12, 12, 1201)
    shifted = points[:, :1] - np.sqrt(4 * VISCOSITY * points[:, 1:]) * nodes
    exponent = -np.cos(np.pi * shifted) / (2 * np.pi * VISCOSITY) - nodes**2
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return -(np.sin(np.pi * shifted) * weights).sum(axis=1) / weights.sum(axis=1)


def cube(points: Array) -> Array:
    """Return the solution of -lap(u) = 1 in the unit cube, as a sine series in x and y with exact profiles in z."""
    k, total = np.pi * np.arange(1, 300, 2), np.zeros(len(points))
    along_x, along_y, z = 4 * np.sin(k * points[:, :1]) / k, 4 * np.sin(k * points[:, 1:2]) / k, points[:, 2:]
    for k_x, factor in zip(k, along_x.T, strict=True):
        rate = np.hypot(k_x, k)
        profile = 1 - (np.exp(-rate * z) + np.exp(rate * (z - 1))) / (1 + np.exp(-rate))
        total += factor * (along_y * profile / rate**2).sum(axis=1)
    return total


def cooling_square(points: Array) -> Array:
    """Return the solution of the heat equation in the unit square, as a product of sine series in x and in y."""
    k = np.pi * np.arange(1, 400, 2)
    decayed = 4 / k * np.exp(-(k**2) * points[:, 2:])
    return np.prod([(decayed * np.sin(k * points[:, [axis]])).sum(axis=1) for axis in (0, 1)], axis=0)


def _zero(x: Array) -> Array:
    return np.zeros(len(x))


def _modes(x: Array, first: float, second: float) -> Array:
    """Return first * prod(sin(pi x)) + second * prod(sin(4 pi x)), with products over the coordinates."""
    return first * np.sin(np.pi * x).prod(axis=1) + second * np.sin(4 * np.pi * x).prod(axis=1)


def _waves(x: Array) -> Array:
    return np.sin(20 * np.pi * x[:, 0]) * np.cos(20 * np.pi * x[:, 1])


def _ridge(x: Array) -> Array:
    return np.exp(-x.mean(axis=1))


def _sines(x: Array) -> Array:
    return np.sin(np.pi * x / 2).sum(axis=1)


def in_ball(count: int, dim: int, seed: int, on_surface: bool = False) -> Array:
    """Return uniform random points in the unit ball, or on its surface.

    Dropping two coordinates of a uniform point on a sphere leaves a point that is uniform in the ball.
    """
    normal = np.random.default_rng(seed).standard_normal((count, dim if on_surface else dim + 2))
    return (normal / np.linalg.norm(normal, axis=1, keepdims=True))[:, :dim]


def chain_weights(dim: int) -> Array:
    """Return the fixed random weights of the terms in `chain_spec`."""
    return np.random.default_rng(0).standard_normal(dim - 1).round(2)


def chain_spec(dim: int) -> dict[str, Any]:
    """Return the definition of an Allen-Cahn problem in the unit ball, after Hu, Shukla, Karniadakis and Kawaguchi.

    Its solution is a chain of terms, each of which couples two neighbouring coordinates.
    """
    terms = [
        f"({weight})*sin(x{k} + cos(x{k + 1}) + x{k + 1}*cos(x{k}))"
        for k, weight in enumerate(chain_weights(dim), 1)
    ]
    return {
        "dim": dim,
        "domain": {"x": [-1, 1]},
        "shapes": {"unit": {"ball": {"center": [0] * dim, "radius": 1}}},
        "geometry": "unit",
        "fields": "u",
        "define": {"g": f"(1 - sum(x^2))*({' + '.join(terms)})"},
        "equations": "lap(u) + u - u^3 = lap(g) + g - g^3",
        "conditions": "u = 0 on boundary",
        "exact": {"u": "g"},
    }


def _chain(x: Array) -> tuple[Array, Array]:
    """Return the solution of `chain_spec`, and its Laplacian."""
    a, b, weights, bubble = x[:, :-1], x[:, 1:], chain_weights(x.shape[1]), 1 - (x**2).sum(axis=1)
    angle, angle_a, angle_b = a + np.cos(b) + b * np.cos(a), 1 - b * np.sin(a), np.cos(a) - np.sin(b)
    value, radial_derivative = (
        np.sin(angle) @ weights,
        (np.cos(angle) * (a * angle_a + b * angle_b)) @ weights,
    )
    laplacian = (
        -(np.cos(angle) * (b * np.cos(a) + np.cos(b)) + np.sin(angle) * (angle_a**2 + angle_b**2)) @ weights
    )
    return bubble * value, bubble * laplacian - 4 * radial_derivative - 2 * x.shape[1] * value


def _chain_source(x: Array) -> Array:
    value, laplacian = _chain(x)
    return laplacian + value - value**3


def _heat_kernel(x: Array) -> Array:
    """Return a Gaussian that spreads under the heat equation in 20 dimensions."""
    return np.exp(-(x[:, :-1] ** 2).sum(axis=1) / (4 * (x[:, -1] + 2))) / (1 + x[:, -1] / 2) ** 10


PROBLEMS = {
    problem.name: problem
    for problem in (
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
        Benchmark("burgers", [-1, 0], [1, 1], burgers, _zero, 1e-6, _QUARTERS),
        Benchmark("cube", [0] * 3, [1] * 3, cube, lambda x: np.ones(len(x)), 1e-4),
        Benchmark(
            "cooling_square", [0] * 3, [1, 1, 0.1], cooling_square, _zero, 1e-4, (1e-4, 1e-3, 1e-2, 0.1)
        ),
        Benchmark("cantilever_2d", [0, 0], [1, 0.1], None, _zero, 1e-3),
        Benchmark("cantilever_3d", [0] * 3, [1, 0.1, 0.1], None, _zero, 1e-3),
        Benchmark("cylinder", [0, 0], [2.2, 0.41], None, _zero, 1e-3),
        Benchmark("kuramoto_sivashinsky", [0, 0], [2 * np.pi, 1], None, _zero, 1e-3, _QUARTERS),
        Benchmark(
            "product_8d",
            [0] * 8,
            [1] * 8,
            lambda x: _modes(x, 1, 0),
            lambda x: _modes(x, 8 * np.pi**2, 0),
            1e-6,
        ),
        Benchmark("chain_10d", [-1] * 10, [1] * 10, lambda x: _chain(x)[0], _chain_source, 1e-4),
        Benchmark("heat_20d", [-1] * 20 + [0], [1] * 21, _heat_kernel, _zero, 1e-3, _QUARTERS),
    )
}
