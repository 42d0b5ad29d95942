from math import comb, perm

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.base import Setup
from rfpinn.methods.elements.adaptivity.marking import Layout, halved
from rfpinn.methods.elements.algebra.systems import GalerkinSystem, LeastSquaresSystem
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.least_squares import LeastSquares
from rfpinn.methods.elements.transient.radau import tableau
from rfpinn.methods.features.direction import Direction
from rfpinn.methods.features.fitting import Learned, make_fit
from rfpinn.models.model import Spectrum
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.newton import newton
from rfpinn.solution.scoring import scoring_points, true_errors

RNG = np.random.default_rng
HOLE = {"shapes": {"h": {"ball": {"center": [0.45, 0.55], "radius": 0.2}}}, "geometry": "domain - h"}
STRESS = {"sxx": "3*u_x + v_y", "syy": "3*v_y + u_x", "sxy": "u_y + v_x"}
ELASTIC = ["dx(sxx) + dy(sxy) = 0", "dx(sxy) + dy(syy) = 0"]


def setup_of(problem, model=None):
    return Setup(problem, model or rfpinn.RandomFeatures(), rfpinn.Points(), 1e-5, 0, Clock(None))


def mesh_of(setup, halvings):
    layout = Layout(setup.first_mesh, np.ones(setup.first_mesh.lo.shape, dtype=int))
    for _ in range(halvings):
        layout = halved(layout)
    return layout.mesh


def equations_of(setup, method, halvings, degree):
    mesh = mesh_of(setup, halvings)
    degrees = np.full(mesh.lo.shape, degree)
    if method == "galerkin":
        return GalerkinSystem(Galerkin(setup.form, mesh, degrees, setup.scales), setup.clock, None)
    return LeastSquaresSystem(LeastSquares(setup.physics, mesh, degrees, setup.scales), setup.clock, None)


def solved(problem, method, halvings, degree):
    equations = equations_of(setup_of(problem), method, halvings, degree)
    return equations.trial(newton(equations, np.zeros(equations.size), 1e-12, 10).point)


@pytest.fixture
def coupled(make):
    def build(**keys):
        equations = ["-div((1 + u^2)*grad(u)) + k*v*u_y = x", "lap(v) = exp(u)*k^2"]
        conditions = ["dn(u) + u^3 = v on rest", "v = y on rest", "periodic in x"]
        return make(equations, conditions, fields="u v", **HOLE, **keys)

    return build


def assert_is_derivative(residual, applied):
    expected = (residual(1e-6) - residual(-1e-6)) / 2e-6
    assert applied == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def test_features_have_the_jacobian_of_their_residual_and_solve_with_it(coupled):
    setup = setup_of(coupled(unknowns={"k": 2}), rfpinn.RandomFeatures(sigma=8.0))
    basis = setup.model.draw(setup.problem.region, 20, Spectrum(np.ones(2)), RNG(0))
    fit = make_fit(setup, Learned(setup.scales), basis, setup.scatter.rows(rfpinn.Points(80, 40, 1), RNG(0)))
    scaled, change = 0.05 * RNG(1).standard_normal(40), RNG(2).standard_normal(40)
    direction = Direction(fit, fit.system.expansion(scaled, np.array([2.0])))
    linear = direction.linear
    assert_is_derivative(
        lambda step: linear.residual_of(fit.system.expansion(scaled + step * change, np.array([2 + step]))),
        linear.apply(change) + linear.unknown_columns()[:, 0],
    )
    matrix = np.column_stack([linear.apply(column) for column in np.eye(40)])
    found = direction.factor.solve(linear.residual[:, None], np.zeros((40, 1)), 0.0)[:, 0]
    assert found == pytest.approx(np.linalg.lstsq(matrix, linear.residual)[0], rel=1e-5, abs=1e-6)


def test_galerkin_has_the_jacobian_of_its_residual_and_solves_with_it(coupled):
    equations = equations_of(setup_of(coupled(parameters={"k": 2})), "galerkin", 0, 3)
    point, change = 0.02 * RNG(1).standard_normal(equations.size), RNG(2).standard_normal(equations.size)
    tangent = equations.linearise(point)
    assert_is_derivative(
        lambda step: tangent.linear.residual((point + step * change)[None, None])[0], tangent.apply(change)
    )
    assert tangent.elimination.solve(tangent.apply(change)) == pytest.approx(change, abs=1e-7)


def test_least_squares_has_the_jacobian_of_its_residual_and_solves_with_it(coupled):
    equations = equations_of(setup_of(coupled(unknowns={"k": 2})), "least squares", 0, 3)
    point, change = (
        np.append(0.02 * RNG(1).standard_normal(equations.size), 2),
        RNG(2).standard_normal(equations.size),
    )
    tangent = equations.linearise(point)
    assert_is_derivative(
        lambda step: tangent.residual(point + step * np.append(change, 1)),
        tangent.linear.apply(change) + tangent.linear.constant_columns()[:, 0],
    )
    assert tangent.elimination.solve(tangent.apply(change)) == pytest.approx(change, abs=1e-3)


CONVERGING = {
    "mixed conditions": (
        (
            "-div((1 + x*y)*grad(u)) + u_x = -div((1 + x*y)*grad(g)) + dx(g)",
            ["u = g on x = 0", "dn(u) + u = dn(g) + g on rest"],
        ),
        {},
    ),
    "curved boundary": (("lap(u) = lap(g)", ["u = g on domain", "dn(u) = dn(g) on h"]), HOLE),
    "plate": (
        (
            "lap(lap(u)) = lap(lap(g))",
            ["u = g on boundary", "dn(u) = dn(g) on x = 0", "lap(u) = lap(g) on x = 1 or y = 0 or y = 1"],
        ),
        {},
    ),
}


@pytest.mark.parametrize("kind", CONVERGING)
def test_galerkin_converges_at_the_order_of_its_degree_plus_one(make, kind):
    arguments, keys = CONVERGING[kind]
    problem = make(*arguments, define={"g": "sin(3*x + 1)*exp(2*y)"}, exact="g", **keys)
    points = scoring_points(problem, 4000, 0)
    errors = [true_errors(problem, solved(problem, "galerkin", each, 4), points)["rel_l2"] for each in (2, 3)]
    assert 4.5 < np.log2(errors[0] / errors[1]) < 5.7


@pytest.mark.parametrize(
    ("method", "halvings", "degree", "accuracy"), [("galerkin", 2, 6, 0.02), ("least squares", 4, 9, 0.15)]
)
def test_a_slender_beam_balances_its_moments_on_few_boxes(make, method, halvings, degree, accuracy):
    """Euler and Bernoulli give a tip deflection of q L^4 / (8 E I), with E = 8/3 here; shear adds 0.2%."""
    conditions = [
        "u = 0 on x = 0",
        "v = 0 on x = 0",
        "sxx*nx + sxy*ny = 0 on rest",
        "sxy*nx + syy*ny = 0 on rest",
    ]
    beam = make(
        [ELASTIC[0], "dx(sxy) + dy(syy) = 1"],
        conditions,
        on={"x": [0, 20], "y": [0, 1]},
        fields="u v",
        define=STRESS,
    )
    tip = solved(beam, method, halvings, degree).derivatives(np.array([[20.0, 0.5]]), [(1, ())])[1, ()]
    assert tip == pytest.approx(-(20**4) / (8 * 8 / 3 / 12), rel=accuracy)


def test_galerkin_is_symmetric_for_an_elastic_body(make):
    conditions = ["u = 0 on x = 0", "sxy = 0 on x = 0", "v = 0 on y = 0", "sxy = 0 on y = 0"]
    conditions += ["sxx*nx + sxy*ny = 1 on rest", "sxy*nx + syy*ny = 0 on rest"]
    equations = equations_of(
        setup_of(make(ELASTIC, conditions, fields="u v", define=STRESS, **HOLE)), "galerkin", 0, 4
    )
    tangent, method = equations.linearise(np.zeros(equations.size)), equations.method
    sizes = np.concatenate(
        [method.scales.sizes[method.space.labels[1]]]
        + [
            np.full(counts.sum(), method.unknowns.blocks[block].size)
            for block, counts in method.unknowns.trace_counts.items()
        ]
    )
    first, second = RNG(0).standard_normal((2, equations.size))
    assert first @ tangent.apply(second / sizes) == pytest.approx(
        second @ tangent.apply(first / sizes), rel=1e-6
    )


CHOICES = {
    "a point among the conditions": (("u_xx = 1", ["u = 0 at x = 0", "u = 0 at x = 0.5"]), {"on": "x"}),
    "both conditions at one end": (("u_xx = -u", ["u = 0 at x = 0", "u_x = 1 at x = 0"]), {"on": "x"}),
    "a steady flow without diffusion": (("u_x + u_y = 1", "u = 0 on x = 0 or y = 0"), {}),
    "a condition at the end of time": (
        ("u_tt = u_xx", ["u = 0 on boundary", "u = x at t = 0", "u = 0 at t = 1"]),
        {"on": "xt"},
    ),
    "two conditions on one of two fields": (
        (["lap(u) = v", "lap(v) = 1"], ["u = 0 on boundary", "dn(u) = 0 on boundary"]),
        {"fields": "u v"},
    ),
    "not linear in its highest derivatives": (("u_xx*u_yy - u_xy^2 = 1", "u = x^2 + y^2 on boundary"), {}),
}


@pytest.mark.parametrize("kind", CHOICES)
def test_least_squares_takes_what_galerkin_cannot(make, kind):
    arguments, keys = CHOICES[kind]
    assert setup_of(make(*arguments, **keys)).form is None


@pytest.mark.parametrize("stages", [2, 5, 9])
def test_a_radau_step_is_l_stable_and_of_order_twice_its_stages_less_one(stages):
    rates = tableau(stages).rates

    def growth(z):
        return 1 + np.linalg.solve(rates - z * np.eye(stages), np.full(stages, z))[-1]

    assert abs(growth(-1e9)) < 1e-6 and all(abs(growth(1j * each)) <= 1 + 1e-10 for each in (0.5, 3, 20, 500))
    above, below = (
        [comb(degree, k) / perm(2 * stages - 1, k) for k in range(degree + 1)]
        for degree in (stages - 1, stages)
    )
    for z in (-0.3, 2j, -stages + 1j):  # Pade's approximant to exp(z) of that order
        assert growth(z) == pytest.approx(np.polyval(above[::-1], z) / np.polyval(below[::-1], -z), abs=1e-11)
