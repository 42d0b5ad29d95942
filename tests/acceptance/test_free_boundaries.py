"""A solution that is not smooth, although its data are, lets two fits of global features share their error."""

import numpy as np
import pytest

import rfpinn

X = (np.arange(1000) + 0.5) / 1000


def pellet(order, edge):
    """Return a pellet whose reactant is used up at x = `edge`, and its concentration at X."""
    power = 2 / (1 - order)
    rate = power * (power - 1) / (1 - edge) ** 2
    problem = rfpinn.Problem(
        domain={"x": [0, 1]},
        fields="u",
        equations=f"u_xx = {rate}*max(u, 0)^{order}",
        conditions=["u = 1 on x = 1", "u_x = 0 on x = 0"],
    )
    return problem, np.maximum((X - edge) / (1 - edge), 0) ** power


def error(solution, exact):
    return np.sqrt(np.mean((solution(x=X) - exact) ** 2)) / exact.std()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("order", "edge", "tol"), [(0.5, 0.5, 1e-3), (0.5, 0.5, 1e-2), (0.75, 0.2, 1e-5)])
def test_a_dead_core_is_solved_on_every_seed(order, edge, tol, seed):
    problem, exact = pellet(order, edge)
    assert error(rfpinn.solve(problem, tol=tol, seed=seed), exact) < tol


def test_features_alone_do_not_vouch_for_a_fit_that_leaves_a_smooth_residual():
    # The solution is sqrt(x), but least squares converges to a function that is 150% away from it.
    problem = rfpinn.Problem(
        domain={"x": [0, 1]},
        fields="u",
        equations="dx(u*u_x) = 0",
        conditions=["u = 0 on x = 0", "u = 1 on x = 1"],
    )
    with pytest.raises(rfpinn.NotConverged) as stop:
        rfpinn.solve(problem, tol=1e-2, model=rfpinn.RandomFeatures(features=84))
    solution = stop.value.solution
    assert solution.result.estimated_error > error(solution, np.sqrt(X)) / 3
