"""Newton's method and continuation, on small systems whose roots are known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest
from scipy.optimize import brentq

from rfpinn.numerics.continuation import solve_by_continuation
from rfpinn.numerics.newton import NewtonStatus, newton


@dataclass
class DenseSystem:
    """This implements `System` for F and its Jacobian, and records the points at which it is linearised."""

    residual: Any
    jacobian: Any
    is_linear: bool = False
    is_reusable: bool = True
    iterates: list = field(default_factory=list)

    def linearise(self, point):
        self.iterates.append(point)
        return DenseJacobian(
            self.residual, np.linalg.inv(np.atleast_2d(self.jacobian(point))), self.is_reusable
        )

    def step_norm(self, step, point):
        return float(np.linalg.norm(step) / max(np.linalg.norm(point), 1))


@dataclass
class DenseJacobian:
    residual: Any
    inverse: Any
    is_reusable: bool

    def correction(self, point):
        with np.errstate(all="ignore"):
            return -self.inverse @ self.residual(point)


def square_root_of_two(**options):
    return DenseSystem(lambda x: x**2 - 2, lambda x: 2 * x, **options)


def test_fresh_jacobians_converge_quadratically():
    system = square_root_of_two(is_reusable=False)
    result = newton(system, np.array([2.0]), 1e-14, 10)
    assert result.status is NewtonStatus.CONVERGED
    assert result.point == pytest.approx([2**0.5], abs=1e-15)
    # Heron's iteration satisfies e_(k+1) = e_k² / (2 x_k) exactly.
    iterates = np.ravel(system.iterates[:5])
    errors = iterates - 2**0.5
    assert errors[1:] == pytest.approx(errors[:-1] ** 2 / (2 * iterates[:-1]), rel=1e-3)


def test_chord_steps_reach_the_accuracy_with_fewer_jacobians():
    fresh = square_root_of_two(is_reusable=False)
    reused = square_root_of_two()
    for system in (fresh, reused):
        assert newton(system, np.array([1.5]), 1e-12, 10).point == pytest.approx([2**0.5], abs=2e-12)
    assert len(reused.iterates) == 1 < len(fresh.iterates)


@pytest.mark.parametrize("start", [1.5, 5.0, -10.0])
def test_damping_converges_where_full_steps_diverge(start):
    """Undamped, Newton's method for arctan diverges from any start beyond 1.392."""
    result = newton(DenseSystem(np.arctan, lambda x: 1 / (1 + x**2)), np.array([start]), 1e-12, 12)
    assert result.status is NewtonStatus.CONVERGED
    assert result.point == pytest.approx([0], abs=1e-11)


def test_damping_backs_away_from_where_the_equations_are_undefined():
    """The full step from 10 lands at -13."""
    result = newton(DenseSystem(np.log, lambda x: 1 / x), np.array([10.0]), 1e-12, 12)
    assert result.status is NewtonStatus.CONVERGED
    assert result.point == pytest.approx([1], abs=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_the_iterates_do_not_depend_on_how_the_equations_are_scaled_or_mixed(seed):
    def iterates(mixing):
        system = DenseSystem(lambda x: mixing @ np.arctan(x - 1), lambda x: mixing / (1 + (x - 1) ** 2))
        assert newton(system, np.array([5.0, -2.0]), 1e-10, 20).point == pytest.approx([1, 1])
        return np.array(system.iterates)

    mixing = np.random.default_rng(seed).standard_normal((2, 2)) * [[1e6], [1e-6]]
    assert iterates(mixing) == pytest.approx(iterates(np.eye(2)), rel=1e-6)


def test_full_steps_down_an_exponential_have_a_budget_of_their_own():
    system = DenseSystem(np.expm1, np.exp)
    assert newton(system, np.array([40.0]), 1e-10, 12).status is NewtonStatus.NOT_CONVERGED
    assert len(system.iterates) == 12
    assert newton(system, np.array([40.0]), 1e-10, 12, 50).point == pytest.approx([0], abs=1e-9)


def test_a_linear_system_is_refined_with_one_inexact_factorisation():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])
    system = DenseSystem(lambda x: matrix @ x - [4, 7], lambda _: matrix + 1e-3, is_linear=True)
    assert newton(system, np.zeros(2), 1e-12, 10).point == pytest.approx([1, 2], abs=1e-12)
    assert len(system.iterates) == 1


def test_a_start_with_a_singular_jacobian_or_no_residual_is_undefined():
    assert newton(square_root_of_two(), np.zeros(1), 1e-10, 10).status is NewtonStatus.UNDEFINED
    assert (
        newton(DenseSystem(np.log, lambda x: 1 / x), -np.ones(1), 1e-10, 10).status is NewtonStatus.UNDEFINED
    )


def test_equations_without_a_root_do_not_converge():
    system = DenseSystem(lambda x: x**2 + 1, lambda x: 2 * x)
    assert newton(system, np.array([0.7]), 1e-10, 50).status is NewtonStatus.NOT_CONVERGED


def test_continuation_rounds_two_folds_to_a_root_that_newton_misses():
    """From 0 the path is x³ - 6x² + 9x = 10 s. It turns back at x = 1, and forward again at x = 3."""

    def cubic(x):
        return x**3 - 6 * x**2 + 9 * x - 10

    system = DenseSystem(cubic, lambda x: 3 * x**2 - 12 * x + 9)
    assert newton(system, np.array([0.5]), 1e-12, 12).status is NewtonStatus.NOT_CONVERGED
    path = solve_by_continuation(system, np.zeros(1), np.ones(1), 1e-12)
    assert path.newton_result.status is NewtonStatus.CONVERGED
    assert path.newton_result.point == pytest.approx([brentq(cubic, 3, 6)], abs=1e-10)
    assert path.load_factor == 1


def test_continuation_reports_the_fold_beyond_which_there_is_no_root():
    """From 0 the path is 2x - x² = 4 s, whose largest s is 1/4, at x = 1."""
    system = DenseSystem(lambda x: 2 * x - x**2 - 4, lambda x: 2 - 2 * x)
    path = solve_by_continuation(system, np.zeros(1), np.ones(1), 1e-12)
    assert path.newton_result.status is NewtonStatus.NOT_CONVERGED and path.has_passed_fold
    assert 0.2 < path.load_factor < 0.2505
    (x,) = path.newton_result.point
    assert 2 * x - x**2 == pytest.approx(4 * path.load_factor, abs=5e-3)
