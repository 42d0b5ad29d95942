"""This module runs DeepXDE on PyTorch. It trains a tanh PINN by Adam and then by L-BFGS."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks.problems import VISCOSITY, Benchmark  # noqa: E402

dde.config.set_default_float("float64")


def _model(problem: Benchmark, seed: int, layers: list[int], interior: int, boundary: int) -> Any:
    dde.config.set_random_seed(seed)
    dim, name = len(problem.lo), problem.name

    def equation(x: Any, u: Any, source: Any) -> Any:
        if name == "burgers":
            return (
                dde.grad.jacobian(u, x, j=1)
                + u * dde.grad.jacobian(u, x, j=0)
                - VISCOSITY * dde.grad.hessian(u, x)
            )
        laplacian = sum(dde.grad.hessian(u, x, i=axis, j=axis) for axis in range(dim))
        if name == "poisson_8d":
            gradient_squared = sum(dde.grad.jacobian(u, x, j=axis) ** 2 for axis in range(dim))
            return -(u**2 - u) * laplacian - (2 * u - 1) * gradient_squared - source
        return {"elliptic": u**3 - laplacian, "allen_cahn": laplacian + u**3 - u, "poisson_5d": -laplacian}[
            name
        ] - source

    box = dde.geometry.Hypercube(problem.lo, problem.hi)
    condition = dde.icbc.DirichletBC(
        box,
        lambda x: problem.boundary_values(x)[:, None],
        lambda x, on_boundary: on_boundary and not (name == "burgers" and np.isclose(x[1], 1)),
    )
    data = dde.data.PDE(
        box,
        equation,
        condition,
        interior,
        boundary,
        auxiliary_var_function=lambda x: problem.source(x)[:, None],
    )
    network = dde.nn.FNN([dim, *layers, 1], "tanh", "Glorot normal")
    if name in ("elliptic", "allen_cahn"):
        # Unless its inputs are stretched, the network learns waves very slowly.
        network.apply_feature_transform(lambda x: (x - 0.5) * (10 if name == "elliptic" else 60))
    return dde.Model(data, network)


def solve(
    problem: Benchmark,
    seed: int,
    layers: list[int],
    interior: int,
    boundary: int,
    adam: int,
    lbfgs: int,
    weight: float,
) -> Callable[[Any], Any]:
    model = _model(problem, seed, layers, interior, boundary)
    model.compile("adam", lr=5e-3, loss_weights=[1, weight], verbose=0)
    model.train(iterations=adam, verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=lbfgs, maxcor=50)
    model.compile("L-BFGS", loss_weights=[1, weight], verbose=0)
    model.train(verbose=0)
    return lambda x: model.predict(x)[:, 0]


def step_seconds(problem: Benchmark, model: str, steps: int) -> float:
    """Return the seconds of one Adam step, as a mean over `steps`. The model is always a PINN."""
    network = _model(problem, 0, [64, 64], 900, 124)
    network.compile("adam", lr=1e-3, verbose=0)
    network.train(iterations=5, verbose=0)
    start = time.perf_counter()
    network.train(iterations=steps, display_every=10**9, verbose=0)
    return (time.perf_counter() - start) / steps
