"""Newton's method on the feature matrices of FastLSQ and pyRFM, written by hand for each problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from benchmarks.problems import VISCOSITY, Benchmark, in_ball

Features = Callable[[Tensor, str, int], Tensor]
"""From points, one of value, slope, curvature or laplacian, and an axis, to a matrix."""


def collocation_points(problem: Benchmark, interior: int, boundary: int, seed: int) -> tuple[Any, Any]:
    """Low-discrepancy points, which serve these solvers better than their own uniform ones."""
    dim, faces = len(problem.lo), 2 * len(problem.lo) - bool(problem.times)
    if problem.name == "chain_10d":
        return in_ball(interior, dim, seed), in_ball(boundary, dim, seed + 1, on_surface=True)
    unit = qmc.Halton(dim, seed=seed).random(interior + boundary)
    unit = (
        0.15 * unit + 0.85 * np.sin(np.pi * unit / 2) ** 2 if dim == 2 and problem.name != "burgers" else unit
    )
    face = np.arange(boundary) * faces // boundary
    if problem.name == "heat_20d":  # the start matters as much as all forty sides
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
    """Each step solves for the new coefficients, so that the ridge acts on them. The solver keeps the last."""
    inside, edge = collocation_points(problem, interior, boundary, seed)
    x, source = torch.tensor(inside), torch.tensor(problem.source(inside))[:, None]
    rim, data = (
        weight * features(torch.tensor(edge), "value", 0),
        weight * torch.tensor(problem.boundary_values(edge))[:, None],
    )

    def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
        return least_squares(torch.cat([matrix, rim]), torch.cat([rhs, data]))

    name = problem.name
    if name == "cooling_square":
        solve(features(x, "slope", 2) - features(x, "curvature", 0) - features(x, "curvature", 1), source)
        return
    if name == "heat_20d":
        solve(features(x, "slope", 20) - features(x, "laplacian", 0) + features(x, "curvature", 20), source)
        return
    second = features(x, "curvature" if name == "burgers" else "laplacian", 0)
    if name in ("poisson_5d", "cube", "product_8d"):
        solve(-second, source)
        return
    value = features(x, "value", 0)
    slopes = (
        [features(x, "slope", axis) for axis in range(x.shape[1])]
        if name in ("burgers", "poisson_8d")
        else []
    )
    c = (
        solve(slopes[1] if name == "burgers" else second, 0 * source)
        if slopes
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
                slopes[1] + u * slopes[0] + (slopes[0] @ c) * value - VISCOSITY * second, u * (slopes[0] @ c)
            )
        else:
            gradient, laplacian = [each @ c for each in slopes], second @ c
            square = sum(each**2 for each in gradient)
            along = sum(each * slope for each, slope in zip(gradient, slopes, strict=True))
            matrix = (
                -(u**2 - u) * second
                - 2 * (2 * u - 1) * along
                - ((2 * u - 1) * laplacian + 2 * square) * value
            )
            c = solve(matrix, matrix @ c + (u**2 - u) * laplacian + (2 * u - 1) * square + source)
