"""Compiled operators, collocation rows and validation norms, against values worked out in closed form."""

import numpy as np
import pytest

from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.models.discrete_function import Constant
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.guess import InitialGuess
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import formula_values, linearise_operator, residual_of
from rfpinn.physics.scales.estimate import estimate_scales
from rfpinn.physics.validation_residuals import ValidationResiduals

POINTS = np.random.default_rng(0).random((7, 2))
X, Y = POINTS.T


def with_guess(make, equation, conditions="u = 0 on boundary", guess="x^3*y", **keys):
    """Return the compiled problem, and its guess as a discrete function."""
    physics = Physics(make(equation, conditions, guess={"u": guess}, **keys))
    unknowns = np.array(list(physics.problem.fitted_constants.values()))
    return physics, InitialGuess(physics, Constant(np.zeros(1), unknowns))


def draw_rows(physics, points):
    return CollocationSampler(physics).rows(points, np.random.default_rng(0))


def test_values_and_partials_of_a_nonlinear_equation(make):
    physics, function = with_guess(make, "2*lap(u) + u*u_x = y")
    u = X**3 * Y
    u_x = 3 * X**2 * Y
    partials = linearise_operator(physics.equations, function, POINTS)
    assert partials.values[0] == pytest.approx(12 * X * Y + u * u_x - Y)
    assert partials.fields[0, 0] == {(): pytest.approx(u_x), (0,): pytest.approx(u), LAPLACIAN: 2}
    assert partials.coefficient(0, 0, axis=1, order=2, space_dim=2) == pytest.approx(np.full(7, 2))
    gains = partials.gains(np.array([[3.0, 4.0]]), 1, 2)
    assert gains[0, 0] == pytest.approx(np.sqrt((2 * 25) ** 2 + (3 * u) ** 2 + u_x**2))


@pytest.mark.parametrize(
    ("equation", "is_linear"),
    [("exp(x)*lap(u) = y^2", True), ("lap(u) = u^2", False), ("lap(u) = where(u > 0, 1, 0)", False)],
)
def test_linearity(make, equation, is_linear):
    assert Physics(make(equation, "u = 0 on boundary")).is_linear == is_linear


def test_an_equation_with_an_unknown_in_every_term_is_divided_by_the_leading_one(make):
    keys = {"unknowns": {"b": 3, "a": 2}, "observations": {"x": [0.5], "y": [0.5], "u": [1.0]}}
    physics, function = with_guess(make, "b*u + a*lap(u) = 0", **keys)
    assert formula_values(physics.equations, function, POINTS)[0] == pytest.approx(1.5 * X**3 * Y + 6 * X * Y)


def test_continuation_scales_the_highest_derivatives_alone(make):
    physics, function = with_guess(make, "u_x + lap(u) = 1")
    values = formula_values(physics.with_scaled_diffusion(10), function, POINTS)
    assert values[0] == pytest.approx(3 * X**2 * Y + 10 * 6 * X * Y - 1)


def test_boundary_points_are_shared_by_area(make):
    problem = make(
        "lap(u) = 0", ["u = 0 at x = 0", "u = 1 at y = 0", "dn(u) = 0 on rest"], {"x": [0, 3], "y": [0, 1]}
    )
    rows = draw_rows(Physics(problem), Points(100, 800, 1))
    assert [len(block.nodes) for block in rows] == pytest.approx([100, 100, 300, 400], rel=0.05)


def test_a_periodic_condition_compares_the_value_and_the_derivative_on_opposite_sides(make):
    physics, function = with_guess(make, "lap(u) = 0", ["periodic in x", "u = 0 at y = 0 or y = 1"])
    periodic = draw_rows(physics, Points(8, 32, 1))[1]
    y = periodic.nodes.points[:, 1]
    assert residual_of(periodic, function) == pytest.approx(np.array([-y, -3 * y]))


@pytest.mark.parametrize("size", [1, 7, 10, 30, 99])
def test_chunks_cover_the_rows_evenly(make, size):
    rows = draw_rows(Physics(make("lap(u) = 0", "u = 0 on boundary")), Points(30, 8, 1))[0]
    chunks = [chunk.nodes.points for chunk in rows.chunks(size)]
    lengths = list(map(len, chunks))
    assert np.array_equal(np.vstack(chunks), rows.nodes.points)
    assert len(chunks) == np.ceil(30 / size)
    assert max(lengths) <= min(size, min(lengths) + 1)


def test_validation_norms_are_scaled_root_mean_squares(make):
    physics = Physics(make("u_xx = 3", "u = 0 on boundary", on="x"))
    scales = estimate_scales(physics, CollocationSampler(physics))
    validation = ValidationResiduals(physics, draw_rows(physics, Points(16, 8, 1)), scales)
    two_sizes_off = Constant(2 * scales.sizes, np.zeros(0))
    assert validation.residual_norms(two_sizes_off) == pytest.approx({"equation": 1, "condition_1": 2})
    assert validation.score(two_sizes_off) == pytest.approx(np.hypot(1, 10 * 2))
    assert validation.score(Constant(np.array([np.nan]), np.zeros(0))) == np.inf
