"""This module propagates first and second derivatives through a network, in forward mode.

A *jet* is a layer's values h together with their derivatives h_i and h_ij with respect to the coordinates.
Each operation of the network has a rule for the whole jet:

    linear layer    y = W h + b    y_i = W h_i        y_ij = W h_ij
    activation      y = g(h)       y_i = g'(h) h_i    y_ij = g''(h) h_i h_j + g'(h) h_ij

Both rules are linear in h_ij, so the Laplacian Σ_i h_ii is propagated as a single tensor. A layer then costs
dim + 2 matrix products: one for the values, one for each first derivative, and one for the Laplacian. All of
these are ordinary torch operations, so autograd can still differentiate them with respect to the weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from rfpinn.formula.derivative_keys import LAPLACIAN, Derivative, pure_derivatives

TORCH_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "sin": torch.sin,
    "cos": torch.cos,
    "gelu": functional.gelu,
    "silu": functional.silu,
}
"""These are the activations by name. The cosine serves ridge features only, and has no rule for jets."""


@dataclass(frozen=True)
class Jet:
    """A Jet holds a layer's values at some points, with some of their derivatives up to the second order."""

    values: Tensor
    """The values have shape (points, neurons)."""
    first_derivatives: dict[int, Tensor]
    """This maps an axis to a tensor of shape (points, neurons), or (1, neurons) if all points share the row.
    The tensors are kept apart, because each of them fits in cache where a stacked tensor would not."""
    second_derivatives: dict[Derivative, Tensor]
    """This maps a second derivative to a tensor of shape (points, neurons). One that is zero is left out."""
    axis_pairs: dict[Derivative, list[Derivative]]
    """This maps each wanted second derivative to the pairs (i, j) that it sums. Only the Laplacian has several."""

    @staticmethod
    def without_derivatives(values: Tensor) -> Jet:
        return Jet(values, first_derivatives={}, second_derivatives={}, axis_pairs={})

    @staticmethod
    def of_inputs(
        inputs: Tensor, axis_scales: Tensor, derivatives: Sequence[Derivative], space_dim: int
    ) -> Jet:
        """Return the jet of the network's inputs ξ, with all that is needed to obtain `derivatives` at the end.

        `inputs` has shape (points, dim). `axis_scales` has shape (dim,) and holds dξ_i/dx_i, so that all
        derivatives are taken with respect to the unscaled coordinates x.
        """
        axes: set[int] = set()
        axis_pairs: dict[Derivative, list[Derivative]] = {}
        for derivative in derivatives:
            axes.update(range(space_dim) if derivative == LAPLACIAN else derivative)
            if len(derivative) == 2:
                axis_pairs[derivative] = pure_derivatives(derivative, space_dim)

        jacobian = torch.diag(axis_scales)
        first_derivatives = {axis: jacobian[axis : axis + 1] for axis in sorted(axes)}
        return Jet(inputs, first_derivatives, second_derivatives={}, axis_pairs=axis_pairs)

    def __getitem__(self, derivative: Derivative) -> Tensor:
        """Return the values or one of the derivatives, with shape (points, neurons)."""
        if not derivative:
            return self.values
        if len(derivative) == 2:
            return self.second_derivatives[derivative]
        return self.first_derivatives[derivative[0]].expand_as(self.values)

    def linear(self, weight: Tensor, bias: Tensor) -> Jet:
        """Return the jet of W h + b, for a weight of shape (outputs, neurons)."""
        first_derivatives = {axis: tensor @ weight.T for axis, tensor in self.first_derivatives.items()}
        second_derivatives = {key: tensor @ weight.T for key, tensor in self.second_derivatives.items()}
        values = torch.addmm(bias, self.values, weight.T)
        return Jet(values, first_derivatives, second_derivatives, self.axis_pairs)

    def activate(self, activation: str, keep_first_derivatives: bool = True) -> Jet:
        """Return the jet of g(h). Its first derivatives may be skipped if nothing will read them."""
        values = TORCH_ACTIVATIONS[activation](self.values)
        if not self.first_derivatives:
            return replace(self, values=values)
        g_prime, g_double_prime = _activation_derivatives(activation, self.values, values)

        second_derivatives = {
            key: g_double_prime * _sum_of_products(self, self, pairs)
            for key, pairs in self.axis_pairs.items()
        }
        for key, tensor in self.second_derivatives.items():
            second_derivatives[key] = torch.addcmul(second_derivatives[key], g_prime, tensor)

        first_derivatives = {}
        if keep_first_derivatives:
            first_derivatives = {axis: g_prime * tensor for axis, tensor in self.first_derivatives.items()}
        return Jet(values, first_derivatives, second_derivatives, self.axis_pairs)

    def interpolate(self, start: Jet, end: Jet) -> Jet:
        """Return the jet of y = a + h d, where h is this jet, a is `start`, and d is `end` minus `start`.

        The product rule gives y_i = a_i + h_i d + h d_i, and y_ij = a_ij + h_ij d + h d_ij + h_i d_j + h_j d_i.
        """
        difference = end - start

        def terms_without_cross_products(derivative: Derivative) -> Tensor:
            partial_sum = torch.addcmul(start[derivative], self[derivative], difference.values)
            return torch.addcmul(partial_sum, self.values, difference[derivative])

        second_derivatives = {}
        for key, pairs in self.axis_pairs.items():
            both_orders = pairs + [pair[::-1] for pair in pairs]
            leading_terms = terms_without_cross_products(key)
            second_derivatives[key] = leading_terms + _sum_of_products(self, difference, both_orders)
        first_derivatives = {axis: terms_without_cross_products((axis,)) for axis in self.first_derivatives}
        values = torch.addcmul(start.values, self.values, difference.values)
        return Jet(values, first_derivatives, second_derivatives, self.axis_pairs)

    def __sub__(self, other: Jet) -> Jet:
        """Subtract a jet that holds the same derivatives."""
        values = self.values - other.values
        first_derivatives = {
            axis: tensor - other.first_derivatives[axis] for axis, tensor in self.first_derivatives.items()
        }
        second_derivatives = {
            key: tensor - other.second_derivatives[key] for key, tensor in self.second_derivatives.items()
        }
        return Jet(values, first_derivatives, second_derivatives, self.axis_pairs)


def _sum_of_products(left: Jet, right: Jet, pairs: Sequence[Derivative]) -> Tensor:
    """Return the sum of (∂left/∂x_i)(∂right/∂x_j) over the pairs of axes (i, j)."""
    i, j = pairs[0]
    total = left.first_derivatives[i] * right.first_derivatives[j]
    for i, j in pairs[1:]:
        total = torch.addcmul(total, left.first_derivatives[i], right.first_derivatives[j])
    return total


def _activation_derivatives(activation: str, inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return g'(x) and g''(x), given the inputs x and the outputs g(x)."""
    if activation == "tanh":
        first = 1 - outputs.square()
        second = -2 * outputs * first
    elif activation == "sin":
        first = inputs.cos()
        second = -outputs
    elif activation == "gelu":  # g = x Φ(x), where Φ is the normal distribution function.
        density = torch.exp(-inputs.square() / 2) / math.sqrt(2 * math.pi)
        first = torch.special.ndtr(inputs) + inputs * density
        second = (2 - inputs.square()) * density
    else:  # The activation is silu: g = x s(x), where s is the logistic function and s' = s (1 - s).
        sigmoid = inputs.sigmoid()
        first = sigmoid + outputs * (1 - sigmoid)
        second = sigmoid * (1 - sigmoid) * (2 + inputs * (1 - 2 * sigmoid))
    return first, second
