"""The PINN's network is checked against its formula in NumPy, and its jets against autograd."""

import numpy as np
import pytest
import torch

import rfpinn
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.models import autograd

KEYS = [(0, ()), (1, (2,)), (0, (0, 1)), (1, LAPLACIAN)]
POINTS = np.random.default_rng(0).uniform(-1, 1, (6, 3))


def test_a_gated_network_with_fourier_features_computes_its_formula():
    model = rfpinn.PINN(width=5, depth=2, fourier_features=4, gated=True)
    network = model.build(np.ones(3), 2, np.random.default_rng(0))
    arrays = {name: tensor.numpy() for name, tensor in network.state_dict().items()}

    def affine(inputs, index, prefix=""):
        return inputs @ arrays[f"{prefix}weights.{index}"].T + arrays[f"{prefix}biases.{index}"]

    angles = POINTS @ arrays["waves"].T
    hidden = np.hstack([np.sin(angles), np.cos(angles)])
    u, v = (np.tanh(affine(hidden, index, "gate_")) for index in range(2))
    for index in range(2):
        gate = np.tanh(affine(hidden, index))
        hidden = (1 - gate) * u + gate * v
    assert network(torch.tensor(POINTS)).detach().numpy() == pytest.approx(affine(hidden, 2))


@pytest.mark.parametrize("gated", [False, True])
@pytest.mark.parametrize("activation", ["tanh", "sin", "gelu", "silu"])
def test_jets_agree_with_autograd_on_scaled_coordinates(activation, gated):
    model = rfpinn.PINN(width=5, depth=2, activation=activation, gated=gated)
    network = model.build(np.ones(3), 2, np.random.default_rng(0))
    points = torch.tensor(POINTS)
    scales = points.new_tensor([0.5, 2, 3])
    expected = autograd.derivatives(lambda x: network(x * scales), points, KEYS, 2)
    results = network.derivatives(points * scales, scales, KEYS, 2)
    for key in KEYS:
        assert results[key].tolist() == pytest.approx(expected[key].tolist(), rel=1e-10)
