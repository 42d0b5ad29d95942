"""Problems and assertions that the tests of several methods use."""

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.base import Request
from rfpinn.methods.selection import select
from rfpinn.numerics.clock import Clock

HOLE = {"shapes": {"h": {"ball": {"center": [0.45, 0.55], "radius": 0.2}}}, "geometry": "domain - h"}


def selected(problem, method="auto", tol=1e-5, model=None):
    """Return the Selection of a solve that has not started, for its context and its first method."""
    return select(
        problem, Request(model or rfpinn.RandomFeatures(), rfpinn.Points(), tol), method, 0, Clock(None)
    )


def coupled_problem(make, **keys):
    """Return two nonlinear equations that couple every kind of term, on a periodic square with a hole."""
    equations = ["-div((1 + u^2)*grad(u)) + k*v*u_y = x", "lap(v) = exp(u)*k^2"]
    conditions = ["dn(u) + u^3 = v on rest", "v = y on rest", "periodic in x"]
    return make(equations, conditions, fields="u v", **HOLE, **keys)


def assert_is_derivative(residual, applied):
    expected = (residual(1e-6) - residual(-1e-6)) / 2e-6
    assert applied == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
