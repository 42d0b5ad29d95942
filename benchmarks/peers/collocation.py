"""This module runs Newton's method on the feature matrices of FastLSQ and pyRFM.

The linearised equation of each problem is written out by hand.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from benchmarks.problems import VISCOSITY, Benchmark, in_ball

Features = Callable[[Tensor, str, int], Tensor]
"""This maps points, a kind of derivative and an axis to a matrix of shape (points, features).

The kind is "value", "laplacian", or the "first" or "second" derivative along the axis.
"""


def collocation_points(problem: Benchmark, interior: int, boundary: int, seed: int) -> tuple[Any, Any]:
    """Return interior and boundary points. The boundary includes the initial time, and not the final one.

    In a box they are Halton points, which serve these solvers better than their own uniform ones.
    """
    dim, faces = len(problem.lo), 2 * len(problem.lo) - bool(problem.times)
    if problem.name == "chain_10d":
        return in_ball(interior, dim, seed), in_ball(boundary, dim, seed + 1, on_surface=True)
    unit = qmc.Halton(dim, seed=seed).random(interior + boundary)
    unit = (
        0.15 * unit + 0.85 * np.sin(np.pi * unit / 2) ** 2 if dim == 2 and problem.name != "burgers" else unit
    )
    face = np.arange(boundary) * faces // boundary
    if problem.name == "heat_20d":  # The initial time matters as much as all forty sides.
        face[::2] = faces - 1
    unit[interior + np.arange(boundary), face // 2] = face % 2
    points = qmc.scale(unit, problem.lo, problem.hi)
    return points[:interior], points[interior:]


def newton(
    problem: Benchmark,
    features: Features,
    least_squares: Callable[[Tensor, Tensor], Tensor],
    seed: int,
    interior: int,
    boundary: int,
    steps: int,
    weight: float,
) -> None:
    """Fit the problem by least-squares collocation, with `steps` Newton steps if it is nonlinear.

    Each step solves for the new coefficients c and not for their change, so that the ridge acts on them.
    `least_squares` leaves them in the solver's model. The boundary rows are multiplied by `weight`.
    """
    interior_points, boundary_points = collocation_points(problem, interior, boundary, seed)
    x, source = torch.tensor(interior_points), torch.tensor(problem.source(interior_points))[:, None]
    boundary_matrix, boundary_rhs = (
        weight * features(torch.tensor(boundary_points), "value", 0),
        weight * torch.tensor(problem.boundary_values(boundary_points))[:, None],
    )

    def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
        return least_squares(torch.cat([matrix, boundary_matrix]), torch.cat([rhs, boundary_rhs]))

    name = problem.name
    if name == "cooling_square":
        solve(features(x, "first", 2) - features(x, "second", 0) - features(x, "second", 1), source)
        return
    if name == "heat_20d":
        solve(features(x, "first", 20) - features(x, "laplacian", 0) + features(x, "second", 20), source)
        return
    second = features(x, "second" if name == "burgers" else "laplacian", 0)
    if name in ("poisson_5d", "cube", "product_8d"):
        solve(-second, source)
        return
    value = features(x, "value", 0)
    derivatives = (
        [features(x, "first", axis) for axis in range(x.shape[1])]
        if name in ("burgers", "poisson_8d")
        else []
    )
    c = (
        solve(derivatives[1] if name == "burgers" else second, 0 * source)
        if derivatives
        else torch.zeros(value.shape[1], 1)
    )
    for _ in range(steps):
        u = value @ c
        if name == "elliptic":
            c = solve(3 * u**2 * value - second, source + 2 * u**3)
        elif name == "allen_cahn":
            c = solve(second + (3 * u**2 - 1) * value, source + 2 * u**3)
        elif name == "chain_10d":
            c = solve(second + (1 - 3 * u**2) * value, source - 2 * u**3)
        elif name == "burgers":
            c = solve(
                derivatives[1] + u * derivatives[0] + (derivatives[0] @ c) * value - VISCOSITY * second,
                u * (derivatives[0] @ c),
            )
        else:
            gradient, laplacian = [derivative @ c for derivative in derivatives], second @ c
            gradient_squared = sum(component**2 for component in gradient)
            along_gradient = sum(
                component * derivative for component, derivative in zip(gradient, derivatives, strict=True)
            )
            matrix = (
                -(u**2 - u) * second
                - 2 * (2 * u - 1) * along_gradient
                - ((2 * u - 1) * laplacian + 2 * gradient_squared) * value
            )
            c = solve(matrix, matrix @ c + (u**2 - u) * laplacian + (2 * u - 1) * gradient_squared + source)
