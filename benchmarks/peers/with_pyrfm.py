"""This module runs pyRFM, which fits local features under a partition of unity by its own QR."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyrfm
import torch
from torch import Tensor

from benchmarks.peers.collocation import newton
from benchmarks.problems import Benchmark

torch.set_default_dtype(torch.float64)


def solve(
    problem: Benchmark,
    seed: int,
    features: int,
    patches: Any,
    scale: float,
    kind: str = "RFCos",
    damp: float = 1e-14,
    **points: Any,
) -> Callable[[Any], Any]:
    """Solve the problem with `features` features on each subdomain, of which `patches` gives the numbers.

    `scale` multiplies the features' weights, `kind` names their class in pyRFM, and `damp` regularises the fit.
    """
    dim = len(problem.lo)
    domain = [float(end) for pair in zip(problem.lo, problem.hi, strict=True) for end in pair]
    model = pyrfm.RFMBase(dim, features, domain, patches, rf=getattr(pyrfm, kind), seed=seed)
    for local in model.submodels.flat_data:
        local.weights *= scale
        local.biases *= torch.pi if kind == "RFCos" else scale

    def matrix(x: Tensor, derivative: str, axis: int) -> Tensor:
        if derivative == "value":
            return model.features(x).cat(dim=1)
        if derivative == "first":
            return model.features_derivative(x, axis).cat(dim=1)
        return sum(
            model.features_second_derivative(x, index, index).cat(dim=1)
            for index in (range(dim) if derivative == "laplacian" else [axis])
        )

    def least_squares(system: Tensor, rhs: Tensor) -> Tensor:
        return model.compute(system, damp=damp, verbose=False).solve(rhs).reshape(-1, 1)

    newton(problem, matrix, least_squares, seed, **points)
    return lambda x: model(torch.tensor(x))[:, 0].numpy()
