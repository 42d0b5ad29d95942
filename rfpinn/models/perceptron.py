"""A multilayer perceptron, with optional Fourier features and gates (Wang, Teng and Perdikaris, 2021)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from rfpinn.arrays import Array, Rng
from rfpinn.formula.expression import Key
from rfpinn.models.jets import Jet

_STEEPEST = 15.0
"""Of the first layer's weights. Beyond this, neurons saturate over nearly all of the domain."""


class Perceptron(nn.Module):
    """`arrays` holds `weights.N` and `biases.N`; `gate_weights.N` and `gate_biases.N` if it is gated; and `waves`."""

    waves: Tensor | None
    """The fixed frequencies whose sines and cosines stand in for the inputs."""

    def __init__(
        self, arrays: Mapping[str, Array], activation: str = "tanh", dtype: torch.dtype = torch.float64
    ) -> None:
        super().__init__()

        def listed(name: str) -> nn.ParameterList:
            count = sum(key.startswith(f"{name}.") for key in arrays)
            return nn.ParameterList(
                torch.tensor(arrays[f"{name}.{index}"], dtype=dtype) for index in range(count)
            )

        self.activation, self.weights, self.biases = activation, listed("weights"), listed("biases")
        self.gate_weights, self.gate_biases = listed("gate_weights"), listed("gate_biases")
        self.register_buffer(
            "waves", torch.tensor(arrays["waves"], dtype=dtype) if "waves" in arrays else None
        )

    def forward(self, inputs: Tensor) -> Tensor:
        return self._through(Jet(inputs, {}, {}, {}), wants_slopes=False).values

    def carry(
        self, inputs: Tensor, stretch: Tensor, keys: Sequence[Key], space_dim: int
    ) -> dict[Key, Tensor]:
        """Derivatives up to the second, along coordinates of which the inputs are `stretch` times as long."""
        derivatives = [derivative for _, derivative in keys]
        jet = Jet.of_inputs(inputs, stretch, derivatives, space_dim)
        jet = self._through(jet, any(len(each) == 1 for each in derivatives))
        return {(index, derivative): jet[derivative][:, index] for index, derivative in keys}

    def _through(self, jet: Jet, wants_slopes: bool) -> Jet:
        if self.waves is not None:
            phases = self.waves.new_tensor([0, np.pi / 2]).repeat_interleave(len(self.waves))
            jet = jet.linear(self.waves.repeat(2, 1), phases).activated("sin")
        gates = [
            jet.linear(*each).activated(self.activation)
            for each in zip(self.gate_weights, self.gate_biases, strict=True)
        ]
        *hidden, last = zip(self.weights, self.biases, strict=True)
        for depth, layer in enumerate(hidden, 1):
            jet = jet.linear(*layer).activated(
                self.activation, wants_slopes or bool(gates) or depth < len(hidden)
            )
            if gates:
                jet = jet.blend(*gates)
        return jet.linear(*last)


def least_spread(dim: int) -> float:
    """Of weights on the coordinates. It falls with their number, so that a sum over all of them stays gentle."""
    return min(2 / dim, 1)


def drawn_arrays(
    sizes: Sequence[int], frequencies: Array, waves: Array | None, is_gated: bool, rng: Rng
) -> dict[str, Array]:
    """From `rng`, and not from torch's global generator. `sizes` are those of the layers after the inputs.

    Glorot's scale would leave a first layer on the coordinates nearly linear on [-1, 1], and slow to learn any wave.
    """
    inputs = len(frequencies) if waves is None else 2 * len(waves)
    spreads = [np.sqrt(2 / sum(pair)) for pair in pairwise([inputs, *sizes])]
    if waves is None:
        spreads[0] = np.maximum(least_spread(inputs), np.minimum(frequencies / 2, _STEEPEST))
    reach = max(np.max(spreads[0]), 1) if waves is None else 0.0
    arrays = {} if waves is None else {"waves": waves}
    for index, (before, after) in enumerate(pairwise([inputs, *sizes])):
        arrays[f"weights.{index}"] = rng.normal(0, spreads[index], (after, before))
    for index, size in enumerate(sizes):
        arrays[f"biases.{index}"] = rng.uniform(-1, 1, size) * (0.0 if index else reach)
    for index in range(2 if is_gated else 0):
        arrays[f"gate_weights.{index}"] = rng.normal(0, spreads[0], (sizes[0], inputs))
        arrays[f"gate_biases.{index}"] = rng.uniform(-1, 1, sizes[0]) * reach
    return arrays
