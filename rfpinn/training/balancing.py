"""Weights on the terms of the loss that even out their gradients (Wang, Teng and Perdikaris, 2021)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from rfpinn.numerics.communicator import Communicator

_MEMORY = 0.9
"""Of the old weights in each update, since gradients swing from step to step."""
_WIDEST_RATIO = 1e4
"""A term that is already met has no gradient, and would get any weight."""


def balanced(
    weights: Mapping[str, float],
    squares: Mapping[str, Tensor],
    parameters: Sequence[Tensor],
    communicator: Communicator,
) -> dict[str, float]:
    """By name, moved toward those that make every term's gradient as long as the longest."""
    lengths = []
    for square in squares.values():
        found = (
            torch.autograd.grad(square, parameters, retain_graph=True, allow_unused=True)
            if square.requires_grad
            else ()
        )
        lengths.append(sum(float(each.square().sum()) for each in found if each is not None) ** 0.5)
    shared = np.mean(communicator.gather(lengths), axis=0)
    if not 0 < shared.max() < np.inf:
        return dict(weights)
    wanted = np.where(shared > 0, shared.max() / np.maximum(shared, shared.max() / _WIDEST_RATIO), 1.0)
    return {
        name: _MEMORY * weights.get(name, float(each)) + (1 - _MEMORY) * float(each)
        for name, each in zip(squares, wanted, strict=True)
    }
