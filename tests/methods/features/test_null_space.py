"""The search for a function that no equation or condition notices."""

import numpy as np
import pytest

from rfpinn.methods.features.null_space import search_null_space
from rfpinn.models.discrete_function import field_values
from tests.methods.features.fits import context_of, fitted


def search(problem, count):
    context = context_of(problem)
    iterate = fitted(context, count)
    return search_null_space(iterate.jacobian, iterate.function, context.sampler, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("arguments", "count", "shape"),
    [
        (("u_xx = cos(pi*x)", "dn(u) = 0 on boundary", "x"), 20, lambda x: np.ones_like(x)),
        (("u_xx + 4*pi^2*u = 1", "u = 0 on boundary", "x"), 14, lambda x: np.sin(2 * np.pi * x)),
        (
            ("lap(u) + 2*pi^2*u = x - 0.5", "u = 0 on boundary", "xy"),
            60,
            lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y),
        ),
    ],
)
def test_the_null_function_is_the_known_one(make, arguments, count, shape):
    result = search(make(*arguments), count)
    assert result.is_doubtful
    points = np.random.default_rng(1).random((50, len(arguments[2])))
    values = field_values(result.null_function, points, 1)[0]
    expected = shape(*points.T)
    assert values * (values @ expected) / (values @ values) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_dirichlet_conditions_leave_no_null_function(make, dim):
    result = search(make("lap(u) = 1", "u = 0 on boundary", on="xyzab"[:dim]), 20 * dim)
    assert result.null_function is None
    assert not result.is_doubtful


def test_a_free_constant_is_found_in_high_dimension(make):
    result = search(make("lap(u) = 0", "dn(u) = 0 on boundary", on="xyzab"), 60)
    values = field_values(result.null_function, np.random.default_rng(1).random((50, 5)), 1)[0]
    assert values.std() < 1e-6 * abs(values.mean())


def test_the_gain_is_proportional_to_the_distance_from_resonance(make):
    near, nearer = (
        search(make(f"u_xx + (pi^2 + {distance})*u = 1", "u = 0 on boundary", on="x"), 20)
        for distance in (1e-3, 1e-5)
    )
    assert nearer.null_function is None
    assert nearer.is_doubtful
    assert near.gain / nearer.gain == pytest.approx(100, rel=0.02)
