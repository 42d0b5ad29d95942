import numpy as np
import pytest

from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import halved
from rfpinn.methods.elements.algebra.systems import GalerkinSystem, LeastSquaresSystem
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.least_squares import LeastSquares
from rfpinn.numerics.newton import newton
from rfpinn.solution.true_errors import sample_test_points, true_errors
from tests.methods.shared import HOLE, assert_is_derivative, coupled_problem, selected

RNG = np.random.default_rng
STRESS = {"sxx": "3*u_x + v_y", "syy": "3*v_y + u_x", "sxy": "u_y + v_x"}
ELASTIC = ["dx(sxx) + dy(sxy) = 0", "dx(sxy) + dy(syy) = 0"]


def mesh_of(first_mesh, halvings):
    layout = Layout(first_mesh, np.ones(first_mesh.lo.shape, dtype=int))
    for _ in range(halvings):
        layout = halved(layout)
    return layout.mesh


def equations_of(problem, method, halvings, degree):
    selection = selected(problem, "elements")
    context, discretisation = selection.context, selection.first.discretisation
    mesh = mesh_of(discretisation.initial_mesh, halvings)
    degrees = np.full(mesh.lo.shape, degree)
    if method == "galerkin":
        return GalerkinSystem(
            Galerkin(discretisation.form, mesh, degrees, context.scales), context.clock, None
        )
    return LeastSquaresSystem(
        LeastSquares(context.physics, mesh, degrees, context.scales), context.clock, None
    )


def solved(problem, method, halvings, degree):
    equations = equations_of((problem), method, halvings, degree)
    return equations.to_function(newton(equations, np.zeros(equations.size), 1e-12, 10).point)


def test_galerkin_has_the_jacobian_of_its_residual_and_solves_with_it(make):
    equations = equations_of((coupled_problem(make, parameters={"k": 2})), "galerkin", 0, 3)
    point, change = 0.02 * RNG(1).standard_normal(equations.size), RNG(2).standard_normal(equations.size)
    tangent = equations.linearise(point)
    assert_is_derivative(
        lambda step: tangent.linearisation.residual((point + step * change)[None, None])[0],
        tangent.apply(change),
    )
    assert tangent.elimination.solve(tangent.apply(change)) == pytest.approx(change, abs=1e-7)


def test_least_squares_has_the_jacobian_of_its_residual_and_solves_with_it(make):
    equations = equations_of((coupled_problem(make, unknowns={"k": 2})), "least squares", 0, 3)
    point, change = (
        np.append(0.02 * RNG(1).standard_normal(equations.size), 2),
        RNG(2).standard_normal(equations.size),
    )
    tangent = equations.linearise(point)
    assert_is_derivative(
        lambda step: tangent.residual(point + step * np.append(change, 1)),
        tangent.linearisation.apply(change) + tangent.linearisation.constants_jacobian()[:, 0],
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
    points = sample_test_points(problem, 4000, 0)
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
        (make(ELASTIC, conditions, fields="u v", define=STRESS, **HOLE)), "galerkin", 0, 4
    )
    tangent, method = equations.linearise(np.zeros(equations.size)), equations.scheme
    sizes = np.concatenate(
        [method.scales.sizes[method.space.dof_labels[1]]]
        + [
            np.full(counts.sum(), method.dof_map.blocks[block].scale)
            for block, counts in method.dof_map.skeleton_counts.items()
        ]
    )
    first, second = RNG(0).standard_normal((2, equations.size))
    assert first @ tangent.apply(second / sizes) == pytest.approx(
        second @ tangent.apply(first / sizes), rel=1e-6
    )
