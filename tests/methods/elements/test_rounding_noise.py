"""The error that rounded quadrature points cause under a steep source, against the exact solution."""

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.steady.nonlinear_solve import build_system
from rfpinn.methods.elements.steady.rounding_noise import rounding_noise_error
from rfpinn.numerics.newton import newton
from tests.methods.shared import selected


def front(make, origin, centre):
    """Return a problem whose source has two parts of size 1e7 that cancel, on an interval that starts at `origin`."""
    return make(
        "-L^2*lap(w) = -L^2*lap(g)",
        "L*dn(w) + 2*w = L*dn(g) + 2*g on boundary",
        on={"x": ["O", "O + L"]},
        parameters={"L": 0.1, "O": origin, "A": 1e-4, "B": 0.03},
        define={"g": f"tanh(((x - O)/L - {centre})/0.000283)", "w": "(u - B)/A"},
        exact="B + A*g",
    )


@pytest.mark.parametrize("origin", [10, 1000])
def test_the_noise_estimate_is_a_close_bound_on_meshes_that_resolve_the_source(make, origin):
    selection = selected(front(make, origin, 0.427), "elements")
    context, discretisation = selection.context, selection.first.discretisation
    x = np.linspace(0, 1, 2001)
    exact = 0.03 + 1e-4 * np.tanh((x - 0.427) / 0.000283)
    weights = (context.scales.sizes / exact.std()) ** 2
    errors, estimates = [], []
    for shift in np.random.default_rng(0).random(8):
        edges = np.concatenate([[0], 0.427 + 0.000283 * (np.arange(-20, 21) + shift), [1]])[:, None]
        edges = origin + 0.1 * edges
        mesh = discretisation.initial_mesh.with_cells(edges[:-1], edges[1:])
        layout = Layout(mesh, np.full(mesh.lo.shape, 16))
        system = build_system(context, discretisation, layout, context.scales, False)
        root = newton(system, np.zeros(system.size), 1e-14, 1)
        values = system.to_function(root.point).derivatives(origin + 0.1 * x[:, None], [(0, ())])[0, ()]
        errors.append(np.sqrt(np.mean((values - exact) ** 2)) / exact.std())
        estimates.append(rounding_noise_error(root.jacobian, root.point[None, None], weights))
    assert np.all(np.array(errors) < estimates)
    assert np.mean(estimates) < 10 * np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(("origin", "centre"), [(10, 0.427), (1, 0.431)])
def test_a_tol_below_the_noise_is_refused_and_one_above_it_is_met(make, origin, centre):
    problem = front(make, origin, centre)
    with pytest.raises(rfpinn.NotConverged, match="double precision"):
        rfpinn.solve(problem, 3e-10, seed=225)
    assert rfpinn.solve(problem, 1e-6, seed=225).result.rel_l2_centered < 1e-6
