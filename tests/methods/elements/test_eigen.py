"""On fixed meshes, eigenvalues converge at the rate that theory gives, and their estimates bound their errors."""

import numpy as np
import pytest
from numpy.polynomial import legendre

from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import halved
from rfpinn.methods.elements.eigen.estimator import estimate_eigenpair_errors
from rfpinn.methods.elements.eigen.refinement import build_pencil
from rfpinn.models.discrete_function import field_values
from tests.methods.shared import selected

TOL = 1e-10


@pytest.fixture(scope="module")
def eigenproblem(make):
    def build(equation, count, on="x", near=0, conditions=("u = 0 on boundary",)):
        eigenvalues = {"name": "lam", "count": count, "near": near}
        problem = make([equation], list(conditions), on=on, eigenvalues=eigenvalues)
        return selected(problem, "elements", tol=TOL)

    return build


def pencil_and_pairs(selection, degree, halvings):
    discretisation = selection.first.discretisation
    mesh = discretisation.initial_mesh
    layout = Layout(mesh, np.full(mesh.lo.shape, degree))
    for _ in range(halvings):
        layout = halved(layout)
    pencil = build_pencil(selection.context, discretisation, layout, eigenvalue_scale=10.0)
    return pencil, pencil.eigenpairs(TOL, np.random.default_rng(0))


def estimated(selection, degree, halvings):
    base, base_pairs = pencil_and_pairs(selection, degree, halvings)
    enriched, enriched_pairs = pencil_and_pairs(selection, degree + 2, halvings)
    context = selection.context
    return estimate_eigenpair_errors(
        context.problem, context.guard, TOL, base, base_pairs, enriched, enriched_pairs
    )


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_eigenvalues_converge_at_twice_the_degree(eigenproblem, degree):
    string = eigenproblem("-u_xx = lam*u", count=3)
    exact = (3 * np.pi) ** 2
    coarse, fine = (
        abs(pencil_and_pairs(string, degree, halvings)[1].values[2] - exact) for halvings in (3, 4)
    )
    assert np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.3)


def test_the_eigenvalues_nearest_the_given_number_come_first(eigenproblem):
    _, pairs = pencil_and_pairs(eigenproblem("-u_xx = lam*u", count=3, near=150), degree=10, halvings=2)
    assert pairs.values[:3] == pytest.approx((np.pi * np.array([4, 3, 5])) ** 2, rel=1e-8)


def test_a_real_problem_can_have_complex_eigenvalues(eigenproblem):
    ring = eigenproblem("-u_xx + 3*u_x + u = lam*u", count=3, conditions=["periodic in x"])
    values = estimated(ring, degree=8, halvings=2).candidate.function.eigenvalues @ [1, 1j]
    wavenumbers = 2 * np.pi * np.array([-1, 0, 1])
    assert values[np.argsort(values.imag)] == pytest.approx(wavenumbers**2 + 3j * wavenumbers + 1, rel=1e-8)


@pytest.mark.parametrize(("degree", "halvings"), [(3, 3), (6, 1)])
def test_the_estimates_bound_the_errors_of_eigenvalues_and_eigenfunctions(eigenproblem, degree, halvings):
    estimate = estimated(eigenproblem("-u_xx = lam*u", count=2), degree, halvings)
    modes = estimate.candidate.function
    value_errors = np.abs(modes.eigenvalues[:, 0] - (np.pi * np.array([1, 2])) ** 2)
    assert (value_errors < estimate.candidate.stderr).all()
    assert (estimate.candidate.stderr < 3 * value_errors).all()

    x = (np.arange(4000) + 0.5) / 4000
    second_mode = np.abs(field_values(modes.eigenfunctions[1], x[:, None], 1)[0])
    function_error = np.sqrt(np.mean((second_mode - np.sqrt(2) * np.abs(np.sin(2 * np.pi * x))) ** 2))
    assert 1 < estimate.value / function_error < 3


def test_a_double_eigenvalue_gets_orthonormal_eigenfunctions_and_a_small_estimate(eigenproblem):
    estimate = estimated(eigenproblem("-lap(u) = lam*u", count=3, on="xy"), degree=10, halvings=0)
    modes = estimate.candidate.function
    assert modes.eigenvalues[:, 0] == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=1e-7)
    assert estimate.value < 1e-4

    line, line_weights = legendre.leggauss(12)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2) / 2 + 0.5
    weights = np.outer(line_weights, line_weights).ravel() / 4
    values = np.array([field_values(function, points, 1)[0] for function in modes.eigenfunctions])
    assert (values * weights) @ values.T == pytest.approx(np.eye(3), abs=1e-9)
    assert values[0].min() > 0
