"""Gradient-norm balancing weights the terms of a loss so that none dominates the gradient.

It follows Wang, Teng and Perdikaris (2021). Let g_r = ‖∇L_r‖ be the Euclidean norm of the gradient of term r,
averaged over the ranks. An update moves the term's weight λ_r toward the target that makes λ_r g_r the same
for all terms:

    target_r = min(max_j g_j / g_r, `_MAX_WEIGHT`),
    λ_r ← α λ_r + (1 - α) target_r,    with α = `_SMOOTHING`.

The first update starts from the targets themselves. A term without any gradient has the target 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from rfpinn.numerics.communicator import Communicator

_SMOOTHING = 0.9
"""An update keeps this fraction of the old weight, because gradients swing from step to step."""

_MAX_WEIGHT = 1e4
"""No target exceeds this weight. A term that is already met has almost no gradient, and would get any weight."""


def update_balanced_weights(
    weights: Mapping[str, float],
    terms: Mapping[str, Tensor],
    parameters: Sequence[Tensor],
    communicator: Communicator,
) -> dict[str, float]:
    """Return the weights after one update. `terms` holds the scalars L_r, under the same names as `weights`.

    The weights stay as they are if all gradients vanish, or if one is not finite. All ranks must make the call.
    """
    local_norms = [_gradient_norm(term, parameters) for term in terms.values()]
    norms = np.mean(communicator.gather(local_norms), axis=0)
    largest = norms.max()
    if not 0 < largest < np.inf:
        return dict(weights)

    bounded_norms = np.maximum(norms, largest / _MAX_WEIGHT)
    targets = np.where(norms > 0, largest / bounded_norms, 1.0)
    return {
        name: _SMOOTHING * weights.get(name, target) + (1 - _SMOOTHING) * target
        for name, target in zip(terms, targets.tolist(), strict=True)
    }


def _gradient_norm(term: Tensor, parameters: Sequence[Tensor]) -> float:
    if not term.requires_grad:
        return 0.0
    # The terms share parts of one graph, which the next term needs again.
    gradients = torch.autograd.grad(term, parameters, retain_graph=True, allow_unused=True)
    return sum(float(gradient.square().sum()) for gradient in gradients if gradient is not None) ** 0.5
