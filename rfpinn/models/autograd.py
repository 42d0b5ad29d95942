"""This module offers differential operators, by reverse-mode automatic differentiation, for any torch module.

Each operator takes values that were computed from `points`, a tensor of shape (points, dim) that has
`requires_grad`. Row i of the values must depend on row i of the points alone. The gradient of the sum of all
values then holds every point's own gradient, so one backward pass is enough.

The operators keep the graph, so their results can be differentiated again, and can be part of a loss.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from rfpinn.formula.derivative_keys import LAPLACIAN, Derivative, DerivativeKey

_NO_GRAPH_MESSAGE = (
    "autograd cannot trace these values back to the points. Call points.requires_grad_() first, and compute the "
    "values from that very tensor, in torch, and outside torch.no_grad() and torch.inference_mode()"
)
"""Values without a graph raise this message, because a derivative of zero would be silently wrong."""


@contextmanager
def recording() -> Iterator[None]:
    """Turn autograd on, even if the caller is inside `torch.no_grad()` or `torch.inference_mode()`.

    Tensors that are created in this context are ordinary ones, which can be used in training later.
    """
    with torch.inference_mode(False), torch.enable_grad():
        yield


def gradient(values: Tensor, points: Tensor) -> Tensor:
    """Return the gradient of a scalar field, with the shape of `points`. `values` has one entry for each point."""
    if values.numel() != len(points):
        raise ValueError(
            f"expected one value for each of {len(points)} points, not a tensor of shape {tuple(values.shape)}"
        )
    if not points.requires_grad or not values.requires_grad:
        raise ValueError(_NO_GRAPH_MESSAGE)
    with recording():
        (result,) = torch.autograd.grad(values.sum(), points, create_graph=True, allow_unused=True)
        if result is None:
            raise ValueError(_NO_GRAPH_MESSAGE)
        # A constant gradient has no graph, so differentiating it again would look like the mistake above.
        # Adding 0 * points keeps it connected, and its derivative then comes out as zero.
        return torch.add(result, points, alpha=0)


def partial(values: Tensor, points: Tensor, *axes: int) -> Tensor:
    """Differentiate a scalar field along each of `axes` in turn, and return a tensor of shape (points,).

    For example, `partial(u, x, 0, 0, 1)` differentiates twice along axis 0 and once along axis 1.
    """
    with recording():
        for axis in axes:
            values = gradient(values, points)[:, axis]
    return values


def divergence(vectors: Tensor, points: Tensor) -> Tensor:
    """Return Σ_i ∂v_i/∂x_i, with shape (points,), for vectors of shape (points, components).

    The vectors may have fewer components than the points have coordinates, which leaves time out.
    """
    with recording():
        terms = [partial(component, points, axis) for axis, component in enumerate(vectors.T)]
        return torch.stack(terms).sum(dim=0)


def laplacian(values: Tensor, points: Tensor, space_dim: int | None = None) -> Tensor:
    """Return Σ_i ∂²u/∂x_i², with shape (points,), over the first `space_dim` axes or by default over all."""
    with recording():
        return divergence(gradient(values, points)[:, :space_dim], points)


def derivatives(
    function: Callable[[Tensor], Tensor], points: Tensor, keys: Sequence[DerivativeKey], space_dim: int
) -> dict[DerivativeKey, Tensor]:
    """Evaluate each (field, derivative) key of a function that maps (points, dim) to (points, fields).

    Each result has shape (points,). The points need no `requires_grad`. Every gradient is computed only once,
    so u_xx and u_xy, for example, share one backward pass through u_x.
    """
    with recording():
        needs_graph = any(derivative for _, derivative in keys)
        points = points.detach().clone().requires_grad_(needs_graph)
        values = function(points)
        gradients: dict[DerivativeKey, Tensor] = {}

        def differentiate(field: int, derivative: Derivative) -> Tensor:
            if derivative == LAPLACIAN:
                terms = [differentiate(field, (axis, axis)) for axis in range(space_dim)]
                return torch.stack(terms).sum(dim=0)
            if not derivative:
                return values[:, field]
            lower_derivative = derivative[:-1]
            if (field, lower_derivative) not in gradients:
                gradients[field, lower_derivative] = gradient(differentiate(field, lower_derivative), points)
            return gradients[field, lower_derivative][:, derivative[-1]]

        return {key: differentiate(*key) for key in keys}
