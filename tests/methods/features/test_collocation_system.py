import numpy as np
import pytest

import rfpinn
from rfpinn.methods.features.direction import Direction
from rfpinn.methods.features.fitting import Learned, make_fit
from rfpinn.models.model import Spectrum
from tests.methods.shared import assert_is_derivative, coupled_problem, selected

RNG = np.random.default_rng


def test_features_have_the_jacobian_of_their_residual_and_solve_with_it(make):
    context = selected(coupled_problem(make, unknowns={"k": 2}), "features").context
    basis = rfpinn.RandomFeatures(sigma=8.0).draw(context.problem.region, 20, Spectrum(np.ones(2)), RNG(0))
    fit = make_fit(
        context, Learned(context.scales), basis, context.sampler.rows(rfpinn.Points(80, 40, 1), RNG(0))
    )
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
