"""Differential operators for any module whose rows do not depend on one another.

Each takes values that were computed from `points`, a (count, dim) tensor with `requires_grad`,
and keeps the graph, so results can be differentiated again and trained through.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from rfpinn.formula.expression import LAPLACIAN, Derivative, Key

_NO_GRAPH = (
    "autograd cannot trace these values back to the points. Call points.requires_grad_() first, and compute the "
    "values from that very tensor, in torch, and outside torch.no_grad() and torch.inference_mode()"
)


@contextmanager
def recording() -> Iterator[None]:
    """Autograd is on in here, and new tensors can be trained with, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def gradient(values: Tensor, points: Tensor) -> Tensor:
    """Of one value per point; the result has the shape of `points`."""
    if values.numel() != len(points):
        raise ValueError(
            f"expected one value for each of {len(points)} points, not a tensor of shape {tuple(values.shape)}"
        )
    if not points.requires_grad or not values.requires_grad:
        raise ValueError(_NO_GRAPH)
    with recording():
        found = torch.autograd.grad(values.sum(), points, create_graph=True, allow_unused=True)[0]
        if found is None:
            raise ValueError(_NO_GRAPH)
        # A constant slope would leave the graph, and its own derivative could not be told from a lost one.
        return torch.add(found, points, alpha=0)


def partial(values: Tensor, points: Tensor, *axes: int) -> Tensor:
    """`partial(u, x, 0, 0, 1)` differentiates twice along axis 0 and once along axis 1."""
    with recording():
        for axis in axes:
            values = gradient(values, points)[:, axis]
    return values


def divergence(vectors: Tensor, points: Tensor) -> Tensor:
    """Over as many leading axes as the vectors have components, so that time can be left out."""
    with recording():
        return torch.stack([partial(each, points, axis) for axis, each in enumerate(vectors.T)]).sum(dim=0)


def laplacian(values: Tensor, points: Tensor, space_dim: int | None = None) -> Tensor:
    """Over the first `space_dim` axes, or over all."""
    with recording():
        return divergence(gradient(values, points)[:, :space_dim], points)


def derivatives(
    function: Callable[[Tensor], Tensor], points: Tensor, keys: Sequence[Key], space_dim: int
) -> dict[Key, Tensor]:
    """The named derivatives of a function from (count, dim) to (count, fields), sharing what they have in common."""
    with recording():
        points = points.detach().clone().requires_grad_(any(derivative for _, derivative in keys))
        values = function(points)
        gradients: dict[Key, Tensor] = {}

        def along(index: int, derivative: Derivative) -> Tensor:
            if derivative == LAPLACIAN:
                return torch.stack([along(index, (axis, axis)) for axis in range(space_dim)]).sum(dim=0)
            if not derivative:
                return values[:, index]
            if (index, derivative[:-1]) not in gradients:
                gradients[index, derivative[:-1]] = gradient(along(index, derivative[:-1]), points)
            return gradients[index, derivative[:-1]][:, derivative[-1]]

        return {key: along(*key) for key in keys}
