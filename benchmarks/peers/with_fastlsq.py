"""This module runs FastLSQ, which fits sine features with Gaussian frequencies by its own QR with a ridge."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from fastlsq import FastLSQSolver, solve_lstsq
from torch import Tensor

from benchmarks.peers.collocation import newton
from benchmarks.problems import Benchmark

torch.set_default_dtype(torch.float64)
warnings.simplefilter("ignore", RuntimeWarning)


def solve(
    problem: Benchmark, seed: int, features: int, scale: Any, mu: float = 1e-20, **points: Any
) -> Callable[[Any], Any]:
    """Solve the problem. `scale` is the bandwidth of the features, and `mu` is the ridge."""
    torch.manual_seed(seed)
    solver, dim = FastLSQSolver(len(problem.lo), normalize=True), len(problem.lo)
    solver.add_block(features, scale)
    caches: dict[int, Any] = {}

    def matrix(x: Tensor, kind: str, axis: int) -> Tensor:
        if len(x) not in caches:
            caches[len(x)] = solver.basis.cache(x)
        if kind == "laplacian":
            return solver.basis.laplacian(x, cache=caches[len(x)])
        order = ("value", "first", "second").index(kind)
        return solver.basis.derivative(
            x, tuple(order * (index == axis) for index in range(dim)), cache=caches[len(x)]
        )

    def least_squares(system: Tensor, rhs: Tensor) -> Tensor:
        solver.beta = solve_lstsq(system, rhs, mu=mu, method="qr")
        return solver.beta

    newton(problem, matrix, least_squares, seed, **points)
    return lambda x: solver.predict(torch.tensor(x))[:, 0].numpy()
