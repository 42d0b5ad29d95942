"""The Levenberg-Marquardt method, on small problems whose minima are known or come from SciPy."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest
from scipy.optimize import least_squares

from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.levenberg_marquardt import COLD_START_DAMPING, MIN_DAMPING, levenberg_marquardt
from rfpinn.numerics.linalg.column_selection import NormalEquations


@dataclass
class DenseProblem:
    """This implements `LeastSquaresProblem` for r and its Jacobian, and records where it is linearised."""

    residual: Any
    jacobian: Any
    iterates: list = field(default_factory=list)

    def residual_norm(self, iterate):
        with np.errstate(invalid="ignore"):
            return np.linalg.norm(self.residual(iterate))

    def normal_equations(self, iterate):
        self.iterates.append(iterate)
        residual, jacobian = self.residual(iterate), self.jacobian(iterate)
        return NormalEquations.from_unscaled(
            jacobian.T @ jacobian, jacobian.T @ residual, residual @ residual
        )

    def apply_step(self, iterate, step):
        return iterate + step


def rosenbrock():
    return DenseProblem(
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
        lambda x: np.array([[-20 * x[0], 10], [-1, 0]]),
    )


def linear(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.standard_normal((30, 5)), rng.standard_normal(30)
    return DenseProblem(lambda x: matrix @ x - target, lambda x: matrix), matrix, target


ROSENBROCK_START = np.array([-1.2, 1.0])


def test_rosenbrocks_valley_is_descended_without_a_rise():
    problem = rosenbrock()
    result = levenberg_marquardt(problem, ROSENBROCK_START, COLD_START_DAMPING, 100, goal=1e-12)
    assert result.iterate == pytest.approx([1, 1], abs=1e-10)
    assert result.residual_norm == problem.residual_norm(result.iterate)
    assert np.all(np.diff([problem.residual_norm(x) for x in problem.iterates]) <= 0)


@pytest.mark.parametrize("damping", [1e-3, 1.0, 100.0])
def test_a_step_solves_the_damped_normal_equations(damping):
    problem, matrix, target = linear(0)
    gram = matrix.T @ matrix
    expected = np.linalg.solve(gram + damping * np.diag(np.diag(gram)), matrix.T @ target)
    assert levenberg_marquardt(problem, np.zeros(5), damping, 1).iterate == pytest.approx(expected)


@pytest.mark.parametrize(("is_nearly_linear", "linearisations"), [(True, 1), (False, 2)])
def test_a_linear_problem_takes_one_step_and_at_most_one_to_confirm_it(is_nearly_linear, linearisations):
    problem, matrix, target = linear(1)
    result = levenberg_marquardt(problem, np.ones(5), MIN_DAMPING, 50, is_nearly_linear=is_nearly_linear)
    assert result.iterate == pytest.approx(np.linalg.lstsq(matrix, target)[0])
    assert len(problem.iterates) == linearisations


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_decay_is_fitted_as_by_scipy(seed):
    t = np.linspace(0, 3, 40)
    data = 2 * np.exp(-1.5 * t) + 0.02 * np.random.default_rng(seed).standard_normal(40)
    problem = DenseProblem(
        lambda x: x[0] * np.exp(-x[1] * t) - data,
        lambda x: np.column_stack([np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t)]),
    )
    start = np.array([0.5, 0.1])
    result = levenberg_marquardt(problem, start, COLD_START_DAMPING, 100)
    assert result.iterate == pytest.approx(least_squares(problem.residual, start).x, rel=1e-4)


def test_the_iterates_do_not_depend_on_the_units_of_the_parameters():
    units = np.array([1e6, 1e-5])
    plain = rosenbrock()
    scaled = DenseProblem(lambda y: plain.residual(y / units), lambda y: plain.jacobian(y / units) / units)
    levenberg_marquardt(plain, ROSENBROCK_START, COLD_START_DAMPING, 8)
    levenberg_marquardt(scaled, ROSENBROCK_START * units, COLD_START_DAMPING, 8)
    assert len(plain.iterates) == 8
    assert np.array(scaled.iterates) / units == pytest.approx(np.array(plain.iterates))


def test_a_rank_deficient_jacobian_is_no_obstacle():
    problem = DenseProblem(lambda x: np.array([x[0] * x[1] - 6]), lambda x: np.array([[x[1], x[0]]]))
    result = levenberg_marquardt(problem, np.array([1.0, 2.0]), MIN_DAMPING, 50, goal=1e-12)
    assert result.iterate.prod() == pytest.approx(6, abs=1e-11)


def test_a_step_to_where_the_residual_is_undefined_is_damped():
    problem = DenseProblem(np.log, lambda x: np.diag(1 / x))  # The full step from 10 ends at -13.
    result = levenberg_marquardt(problem, np.array([10.0]), MIN_DAMPING, 50, goal=1e-10)
    assert result.iterate == pytest.approx([1])


def test_the_iteration_ends_at_the_first_step_that_meets_the_goal():
    problem = rosenbrock()
    result = levenberg_marquardt(problem, ROSENBROCK_START, COLD_START_DAMPING, 100, goal=0.5)
    assert result.residual_norm <= 0.5 < problem.residual_norm(problem.iterates[-1])


def test_the_iteration_ends_when_it_stagnates():
    # A Jacobian that is a hundred times too large makes each step gain about 1%.
    problem = DenseProblem(lambda x: x, lambda x: 100 * np.eye(1))
    result = levenberg_marquardt(problem, np.ones(1), COLD_START_DAMPING, 1000)
    assert result.residual_norm == pytest.approx(0.99**4, rel=1e-3)


def test_the_start_is_returned_if_every_step_goes_uphill():
    problem = DenseProblem(lambda x: x, lambda x: -np.eye(1))
    result = levenberg_marquardt(problem, np.array([3.0]), COLD_START_DAMPING, 10)
    assert (result.iterate.tolist(), result.residual_norm) == ([3], 3)


def test_an_undefined_jacobian_is_a_breakdown_only_at_the_start():
    problem = DenseProblem(lambda x: x, lambda x: np.eye(1) * (1 if x[0] > 0.9 else np.nan))
    assert levenberg_marquardt(problem, np.ones(1), 1.0, 10).iterate == pytest.approx([0.5])
    with pytest.raises(Breakdown):
        levenberg_marquardt(problem, np.array([0.5]), 1.0, 10)


@pytest.mark.parametrize(("damping", "max_steps"), [(0.0, 5), (1.0, 0)])
def test_settings_that_allow_no_step_are_refused(damping, max_steps):
    with pytest.raises(ValueError, match="must be positive"):
        levenberg_marquardt(rosenbrock(), ROSENBROCK_START, damping, max_steps)
