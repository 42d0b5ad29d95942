"""On fixed meshes, the estimate of a steady solution bounds its true error, and is not far above it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import legendre

from rfpinn.methods.base import WarmStart
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import halved
from rfpinn.methods.elements.method import ElementMethod
from rfpinn.methods.elements.options import ElementOptions
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions
from rfpinn.methods.elements.steady.estimator import PreviousRound, estimate_error
from rfpinn.methods.elements.steady.nonlinear_solve import build_system, solve_system
from rfpinn.methods.elements.steady.null_space import find_near_null_vector
from rfpinn.models.discrete_function import field_values
from tests.methods.shared import selected

SMOOTH = "exp(x)*sin(4*y)"
SINGULAR = "sqrt(sqrt(x^2 + y^2) + x)"
"""This is √2 Re sqrt(x + iy), which is harmonic, and has an infinite gradient at the origin."""


def smooth(x, y):
    return np.exp(x) * np.sin(4 * y)


def singular(x, y):
    return np.sqrt(np.hypot(x, y) + x)


def solved(problem, degree, halvings, least_squares=False, previous=None):
    """Return the base system and the estimate on a uniform mesh."""
    selection = selected(problem, "elements", tol=1e-10)
    context = selection.context
    discretisation = selection.first.discretisation
    if least_squares:
        discretisation = replace(discretisation, form=None)
    mesh = discretisation.initial_mesh
    layout = Layout(mesh, np.full(mesh.lo.shape, degree))
    for _ in range(halvings):
        layout = halved(layout)

    base = build_system(context, discretisation, layout, context.scales, True)
    options = discretisation.options.steady
    path = solve_system(base, context.physics, None, None, context.tol, options, np.random.default_rng(0))
    return base, estimate_error(context, discretisation, base, path.newton_result, True, previous)


def true_error(base, estimate, exact):
    """Return the root mean square error over the standard deviation of the exact solution, by Gauss quadrature."""
    line, line_weights = legendre.leggauss(24)
    unit_points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2) / 2 + 0.5
    mesh = base.space.mesh
    points = (mesh.lo[:, None] + mesh.widths[:, None] * unit_points).reshape(-1, 2)
    weights = np.outer(mesh.widths.prod(axis=1), np.outer(line_weights, line_weights) / 4).ravel()

    expected = exact(*points.T)
    errors = field_values(estimate.candidate.function, points, 1)[0] - expected
    return np.sqrt(weights @ errors**2 / (weights @ (expected - weights @ expected) ** 2))


@pytest.fixture(scope="module")
def poisson(make):
    return make([f"-lap(u) = 15*{SMOOTH}"], [f"u = {SMOOTH} on boundary"])


@pytest.fixture(scope="module")
def corner(make):
    return make(["lap(u) = 0"], [f"u = {SINGULAR} on boundary"])


@pytest.mark.parametrize(("degree", "halvings"), [(4, 0), (8, 0), (3, 2), (6, 1)])
def test_the_effectivity_index_of_a_smooth_solution_is_just_above_one(poisson, degree, halvings):
    base, estimate = solved(poisson, degree, halvings)
    error = true_error(base, estimate, smooth)
    assert estimate.summary.correction == pytest.approx(error, rel=0.05)
    assert 1 < estimate.value / error < 2


def test_the_effectivity_index_holds_for_a_nonlinear_equation(make):
    problem = make([f"-lap(u) + u^3 = 15*{SMOOTH} + ({SMOOTH})^3"], [f"u = {SMOOTH} on boundary"])
    base, estimate = solved(problem, degree=5, halvings=1)
    assert 1 < estimate.value / true_error(base, estimate, smooth) < 2


def test_the_effectivity_index_holds_for_least_squares(poisson):
    base, estimate = solved(poisson, degree=6, halvings=1, least_squares=True)
    assert estimate.residual_norm > 0
    assert 1 < estimate.value / true_error(base, estimate, smooth) < 5


def test_the_estimate_does_not_depend_on_the_units_or_the_offset_of_the_field(make, poisson):
    rescaled = make([f"-lap(u) = 15e6*{SMOOTH}"], [f"u = 1e6*(300 + {SMOOTH}) on boundary"])
    assert solved(rescaled, 5, 1)[1].value == pytest.approx(solved(poisson, 5, 1)[1].value, rel=1e-4)


def test_a_singular_error_is_bounded_and_traced_to_its_corner(corner):
    base, estimate = solved(corner, degree=4, halvings=2)
    assert 1 < estimate.value / true_error(base, estimate, singular) < 10
    assert estimate.indicators.worst_centre(base.space.mesh).tolist() == [0.125, 0.125]
    by_element = estimate.indicators.total.sum(axis=1)
    assert by_element.max() > 0.9 * by_element.sum()


def test_the_effectivity_index_of_a_singular_solution_holds_when_two_rounds_are_extrapolated(corner):
    _, coarse = solved(corner, degree=4, halvings=1)
    previous = PreviousRound(coarse.best_solution, coarse.summary)
    base, confirmed = solved(corner, degree=4, halvings=2, previous=previous)
    # Halving the elements lowers the error of a square root in two dimensions by 2^(3/2).
    assert coarse.summary.correction / confirmed.summary.correction == pytest.approx(2**1.5, rel=0.05)
    assert confirmed.summary.saturation_factor > coarse.summary.saturation_factor
    assert 1 < confirmed.value / true_error(base, confirmed, singular) < 5


def test_a_resonance_has_a_near_null_vector_and_a_well_posed_problem_has_none(make, poisson):
    def near_null_vector(base, estimate):
        rng = np.random.default_rng(0)
        return find_near_null_vector(base, estimate.base_jacobian, estimate.enriched, False, rng)

    assert near_null_vector(*solved(poisson, degree=8, halvings=0)) is None

    resonance = make(["lap(u) + 2*pi^2*u = x - 0.5"], ["u = 0 on boundary"])
    base, estimate = solved(resonance, degree=8, halvings=0)
    function = estimate.enriched.system.to_function(near_null_vector(base, estimate).vector)
    points = np.random.default_rng(1).random((20, 2))
    values = field_values(function, points, 1)[0] / base.scales.sizes[0]
    assert np.abs(values) == pytest.approx(2 * np.sin(np.pi * points).prod(axis=1), abs=1e-4)


def test_the_options_of_the_method_reach_the_first_layout(poisson):
    selection = selected(poisson, "elements", tol=1e-4)
    method = selection.first
    options = ElementOptions(adaptivity=AdaptivityOptions(initial_degree_offsets=(0, 0, 5, 0, 0)))
    tuned = ElementMethod(selection.context, method.discretisation.form, None, options)
    assert tuned.start(WarmStart(selection.context.scales)).layout.degrees.tolist() == [[9, 9]]
