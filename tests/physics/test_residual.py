import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rfpinn
from rfpinn.models.model import Spectrum
from rfpinn.models.patches import Patches
from rfpinn.physics.mesh import Mesh
from rfpinn.solvers.dense import DenseFactor
from rfpinn.solvers.resources import Clock
from rfpinn.solvers.sparse import SparseFactor
from rfpinn.solvers.team import ALONE
from rfpinn.solvers.work import Work
from rfpinn.training import Adam, CollocationData, GradientModule


@pytest.fixture(params=["global", "patches"])
def linearised(request, make):
    equations = ["-div((1 + u^2)*grad(u)) + k*v*u_y = x", "lap(v) = exp(u)*k^2"]
    conditions = ["dn(u) + u^3 = v on y = 0 or y = 1", "v = y on y = 0 or y = 1", "periodic in x"]
    work = Work(
        make(equations, conditions, fields="u v", unknowns={"k": 2}),
        rfpinn.RandomFeatures(sigma=8.0),
        rfpinn.Points(),
        1e-5,
        0,
        Clock(None),
    )
    if request.param == "global":
        space = work.model.draw(work.region, 20, Spectrum(np.ones(2)), work.rng)
        rows = work.scatter.rows(rfpinn.Points(80, 40, 1), work.rng)
    else:
        mesh = Mesh.cut_at(work.region, {1: [0.1, 0.6]})
        space = Patches(mesh.lo, mesh.hi, work.modes(5), 2)
        rows = mesh.rows(work.physics, space)
    system = work.system(space, rows)
    scaled = 0.05 * work.rng.standard_normal(np.prod(system.shape))
    return system, scaled, system.linearise(system.expansion(scaled, np.array([2.0])))


def test_the_jacobian_agrees_with_finite_differences(linearised):
    system, scaled, linear = linearised
    direction = np.random.default_rng(1).standard_normal(len(scaled))
    ahead, behind = (
        linear.weigh(system.residual(system.expansion(scaled + step * direction, np.array([2 + step]))))
        for step in (1e-6, -1e-6)
    )
    expected = (ahead - behind) / 2e-6
    assert linear.apply(direction) + linear.unknown_columns()[:, 0] == pytest.approx(
        expected, abs=1e-6 * np.abs(expected).max()
    )


def test_both_factorisations_solve_the_least_squares_problem(linearised):
    system, scaled, linear = linearised
    matrix = np.column_stack([linear.apply(column) for column in np.eye(len(scaled))])
    factor = (
        DenseFactor(linear, ALONE, Clock(None)) if system.shape[0] == 1 else SparseFactor(linear, Clock(None))
    )
    found = factor.solve(linear.residual[:, None], np.zeros((len(scaled), 1)), 0.0)[:, 0]
    assert found == pytest.approx(np.linalg.lstsq(matrix, linear.residual)[0], rel=1e-5, abs=1e-6)


def test_the_loss_is_the_papers_penalised_objective(make):
    problem = make("u_x = 2", "u = x on boundary", on="x")
    module = GradientModule(
        problem, rfpinn.RandomFeatures(5, 1.0), Adam(interior_weight=3, boundary_weight=7, ridge=0.5)
    )
    module.fields.coefficients.data += 0.1
    batch = CollocationData(problem, interior=16).training_batches()[0]
    x = torch.tensor(batch.rows[0].nodes.points, requires_grad=True)
    ends, size = torch.tensor([[0.0], [1.0]], dtype=torch.float64), module.fields.sizes[0]
    interior = ((rfpinn.gradient(module(x), x) - 2) / (size * np.pi)).square().mean()
    boundary = ((module(ends) - ends) / size).square().mean()
    assert module.loss(batch)[0].item() == pytest.approx(
        (3 * interior + 7 * boundary).item() + 0.5 * 5 * 0.01
    )


def fin(make, length, origin, degree, zero):
    return make(
        "L^2*T_xx = 4*(T - Z) + 0.02*(T - Z)^2/D",
        ["T = Z + 80*D at x = O", "-L*dn(T) = 2*(T - Z) at x = O + L"],
        on={"x": ["O", "O + L"]},
        fields="T",
        parameters={"L": length, "O": origin * length, "D": degree, "Z": zero * degree},
    )


UNITS = st.tuples(
    st.sampled_from([1e-9, 1e-3, 1e3]),
    st.sampled_from([0, -0.5, 1e4]),
    st.sampled_from([1e-12, 1.8, 1e9]),
    st.sampled_from([0, 273.15, 1e5]),
)


@settings(max_examples=15)
@given(UNITS)
def test_units_and_offsets_do_not_change_the_answer(make, units):
    length, origin, degree, zero = units
    along = np.linspace(0, 1, 9)
    expected = rfpinn.solve(fin(make, 1, 0, 1, 0), 1e-9)(x=along)
    found = rfpinn.solve(fin(make, *units), 1e-9)(x=(origin + along) * length)
    assert found / degree - zero == pytest.approx(expected, abs=1e-7)


@settings(max_examples=8)
@given(UNITS)
def test_gradient_solvers_see_the_same_loss_in_any_units(make, units):
    def loss(problem):
        return (
            GradientModule(problem, rfpinn.PINN(8))
            .loss(CollocationData(problem, interior=32).training_batches()[0])[0]
            .item()
        )

    assert loss(fin(make, *units)) == pytest.approx(loss(fin(make, 1, 0, 1, 0)), rel=1e-5)
