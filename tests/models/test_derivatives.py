import numpy as np
import pytest
import torch

import rfpinn
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.models import autograd
from rfpinn.models.field_networks import FeatureNetwork, ScaledNetwork
from rfpinn.models.legendre import (
    EUCLIDEAN_DEGREE,
    TENSOR_PRODUCT,
    TOTAL_DEGREE,
    LegendreTable,
    legendre_modes,
)
from rfpinn.models.model import Spectrum
from rfpinn.models.piecewise import Elements, PiecewisePolynomial
from rfpinn.numerics.quadrature import tensor_gauss_rule

SECOND = [(0, ()), (1, (0,)), (0, (2,)), (0, (0, 1)), (1, (2, 2)), (0, LAPLACIAN), (1, LAPLACIAN)]
HIGHER = [*SECOND, (0, (0, 0, 2)), (1, (0, 1, 1, 1))]
OFFSETS, SIZES = np.array([300.0, 0.0]), np.array([2.0, 0.1])


@pytest.fixture(scope="module")
def region(make):
    return make("u_t = lap(u)", on={"x": [0, 2], "y": [5, 6], "t": [0, 3]}).region


def points_in(region):
    return np.random.default_rng(0).uniform(region.lo, region.hi, (20, 3))


def assert_same(found, expected):
    for key, values in expected.items():
        ours = found[key].detach().numpy() if torch.is_tensor(found[key]) else found[key]
        np.testing.assert_allclose(
            ours,
            values.detach().numpy(),
            rtol=1e-10,
            atol=1e-11 * float(values.detach().abs().max()),
            err_msg=str(key),
        )


def test_operators_give_the_calculus_of_a_known_function():
    points = torch.tensor([[0.5, 2.0, 3.0]], dtype=torch.float64, requires_grad=True)
    x, y, t = points.T
    u = x**3 * y**2 + t
    assert rfpinn.gradient(u, points).tolist() == [[3.0, 0.5, 1.0]]
    assert rfpinn.laplacian(u, points, space_dim=2).item() == 12.25
    assert rfpinn.partial(u, points, 0, 0, 1).item() == 12
    assert rfpinn.partial(u, points, 2, 2, 2).item() == 0
    assert rfpinn.divergence(torch.stack([x * y, y**2], dim=1), points).item() == 6


@pytest.mark.parametrize(
    "model",
    [
        rfpinn.RandomFeatures(),
        rfpinn.RandomFeatures(sigma=2.0),
        rfpinn.RandomFeatures(sigma=0.5, kernel="laplace", feature_map="fourier"),
        rfpinn.ELM(),
        rfpinn.ELM(range=0.2, bias=False),
    ],
    ids=str,
)
def test_closed_form_derivatives_agree_with_autograd(region, model):
    rng, points = np.random.default_rng(1), points_in(region)
    fields = FeatureNetwork(model.draw(region, 41, Spectrum(np.full(3, 4.0)), rng), OFFSETS, SIZES)
    fields.coefficients.data = torch.tensor(rng.standard_normal((2, 41)))
    expected = autograd.derivatives(fields, torch.tensor(points), HIGHER, 2)
    assert_same(fields.derivatives(fields.prepare(points, HIGHER), HIGHER), expected)
    assert_same(fields.frozen(np.zeros(0)).derivatives(points, HIGHER), expected)


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("keys", [SECOND, [(0, LAPLACIAN)]])
def test_derivatives_carried_forward_agree_with_autograd(region, depth, keys):
    fields = ScaledNetwork(
        rfpinn.PINN(8, depth).build(np.zeros(3), 2, np.random.default_rng(0)), region, OFFSETS, SIZES
    )
    points = torch.tensor(points_in(region))
    assert_same(fields.derivatives(points, keys), autograd.derivatives(fields, points, keys, 2))


def test_an_elm_without_bias_is_odd_about_the_origin(region):
    basis = rfpinn.ELM(range=0.05, bias=False).draw(
        region, 30, Spectrum(np.ones(3)), np.random.default_rng(0)
    )
    points = points_in(region)
    assert np.abs(basis.weights).max() <= 0.05
    assert basis.table(points).profile(0) == pytest.approx(np.tanh(basis.weights @ points.T))


@pytest.mark.parametrize("norm", [TOTAL_DEGREE, EUCLIDEAN_DEGREE, TENSOR_PRODUCT])
def test_modes_are_orthonormal_and_those_of_lower_degree_come_first(norm):
    high, low, rule = (
        legendre_modes((7, 4, 5), norm),
        legendre_modes((5, 2, 3), norm),
        tensor_gauss_rule((8, 8, 8)),
    )
    table = LegendreTable(rule.nodes, np.zeros((1, 3)), np.ones((1, 3)), 7).products(high.indices)
    assert table * rule.weights @ table.T == pytest.approx(np.eye(len(high)), abs=1e-12)
    assert np.array_equal(high.indices[: high.count_after_lowering(2)], low.indices)


def test_patches_differentiate_a_polynomial_exactly():
    lo, hi = np.array([[0.0, 0], [0.3, 0]]), np.array([[0.3, 2], [1.0, 2]])
    patches, rule = (
        Elements(lo, hi, np.array([[3, 2], [5, 5]]), np.array([TENSOR_PRODUCT, TOTAL_DEGREE])),
        tensor_gauss_rule((8, 8)),
    )
    parts = []
    for kind, (box,) in patches.mode_groups:
        nodes = lo[box] + rule.nodes * (hi - lo)[box]
        table = LegendreTable(nodes, lo[[box]], hi[[box]], 5).products(kind.indices)
        parts.append(table @ (rule.weights * nodes[:, 0] ** 3 * nodes[:, 1] ** 2))
    points = np.random.default_rng(0).uniform([0, 0], [1, 2], (200, 2))
    x, y = points.T
    found = PiecewisePolynomial(
        patches, np.concatenate(parts)[None], np.zeros(1), np.zeros(0), 2
    ).derivatives(points, [(0, (0, 1)), (0, LAPLACIAN)])
    assert found[0, (0, 1)] == pytest.approx(6 * x**2 * y, abs=1e-11)
    assert found[0, LAPLACIAN] == pytest.approx(6 * x * y**2 + 2 * x**3, abs=1e-10)
