from math import comb, perm

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rfpinn.numerics.implicit_system import linearly_implicit_euler, resolvent
from rfpinn.numerics.radau import RadauStepper, legendre_basis, radau_tableau


class DenseJacobians:
    def __init__(self, system, matrices):
        self.system = system
        self.matrices = matrices

    def residual(self, stage_states, times):
        return self.system.function(times, *stage_states)

    def apply(self, changes):
        return sum(change @ matrix.T for change, matrix in zip(changes, self.matrices, strict=True))

    def factorise(self, shift):
        self.system.factorisations += 1
        shifted = sum(shift**k * matrix for k, matrix in enumerate(self.matrices))
        return lambda rhs: np.linalg.solve(shifted, rhs)


class DenseSystem:
    """This ImplicitSystem is given by F(t, y, y', ...), and by a function of y that returns its Jacobians."""

    has_exact_factors = True

    def __init__(self, function, jacobians, order=1, is_algebraic=(False,), is_constant=False):
        self.function = function
        self.jacobians = jacobians
        self.order = order
        self.is_algebraic = np.array(is_algebraic)
        self.has_constant_jacobians = is_constant
        self.factorisations = 0
        self.linearisations = 0

    def linearise(self, stage_state, time):
        self.linearisations += 1
        return DenseJacobians(self, [np.atleast_2d(matrix) for matrix in self.jacobians(stage_state[0, 0])])


def linear_system(*matrices):
    def function(t, *derivatives):
        return sum(y @ np.atleast_2d(matrix).T for y, matrix in zip(derivatives, matrices, strict=True))

    is_algebraic = [False] * len(np.atleast_2d(matrices[0]))
    return DenseSystem(function, lambda y: matrices, len(matrices) - 1, is_algebraic, is_constant=True)


def pendulum():
    return DenseSystem(lambda t, y, y_t, y_tt: y_tt + np.sin(y) - np.cos(t), lambda y: [np.cos(y), 0, 1], 2)


def power_law(power, factor):
    return DenseSystem(
        lambda t, y, y_t: y_t - factor * y**power, lambda y: [-factor * power * y ** (power - 1), 1]
    )


def take_step(stepper, state, time, length, accuracy=1e-14):
    state = np.array(state, dtype=float)
    size = state.shape[1]
    return stepper.step(state, time, length, np.zeros((stepper.stages, size)), np.full(size, 1 / accuracy))


def last_of_equal_steps(stepper, state, span, count):
    for index in range(count):
        stepper.forget_jacobians()
        step = take_step(stepper, state, index * span / count, span / count)
        state = step.end_state
    return step


def test_the_tableau_of_two_stages_is_that_of_the_textbook():
    tableau = radau_tableau(2)
    assert tableau.nodes == pytest.approx([1 / 3, 1])
    assert np.linalg.inv(tableau.differentiation) == pytest.approx(np.array([[5, -1], [9, 3]]) / 12)


@pytest.mark.parametrize("stages", [2, 5, 9])
def test_a_radau_step_is_l_stable_and_of_order_twice_its_stages_less_one(stages):
    differentiation = radau_tableau(stages).differentiation

    def growth(z):
        return 1 + np.linalg.solve(differentiation - z * np.eye(stages), np.full(stages, z))[-1]

    assert abs(growth(-1e9)) < 1e-6 and all(abs(growth(1j * each)) <= 1 + 1e-10 for each in (0.5, 3, 20, 500))
    above, below = (
        [comb(degree, k) / perm(2 * stages - 1, k) for k in range(degree + 1)]
        for degree in (stages - 1, stages)
    )
    for z in (-0.3, 2j, -stages + 1j):  # Pade's approximant to exp(z) of that order
        assert growth(z) == pytest.approx(np.polyval(above[::-1], z) / np.polyval(below[::-1], -z), abs=1e-11)


@pytest.mark.parametrize("stages", [2, 3, 4])
def test_a_forced_pendulum_converges_with_order_twice_the_stages_less_one(stages):
    def first_order(t, y):
        return [y[1], np.cos(t) - np.sin(y[0])]

    exact = solve_ivp(first_order, (0, 2), [1, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    steps = [last_of_equal_steps(RadauStepper(pendulum(), stages), [[1], [0]], 2, count) for count in (6, 12)]
    coarse, fine = (np.linalg.norm(step.end_state[:, 0] - exact) for step in steps)
    assert np.log2(coarse / fine) == pytest.approx(2 * stages - 1, abs=0.25)


def test_an_algebraic_unknown_ignores_its_inconsistent_start():
    # The system is y' = z with z = 3 t², and z starts at 7 where it should be 0.
    def function(t, y, y_t):
        return np.column_stack([y_t[:, 0] - y[:, 1], y[:, 1] - 3 * t[:, 0] ** 2])

    system = DenseSystem(
        function, lambda y: [[[0, -1], [0, 1]], [[1, 0], [0, 0]]], is_algebraic=[False, True]
    )
    step = take_step(RadauStepper(system, 3), [[0, 7]], 0.0, 1.0)
    times = np.linspace(0, 1, 5)
    expected = np.column_stack([times**3, 3 * times**2])
    assert legendre_basis(times, 3) @ step.modes == pytest.approx(expected, abs=1e-12)


def test_a_step_does_not_see_data_that_switch_at_its_end():
    system = DenseSystem(lambda t, y, y_t: y_t - np.where(t >= 1, 100, 1), lambda y: [0, 1])
    assert take_step(RadauStepper(system, 3), [[0]], 0.5, 0.5).end_state[0, 0] == pytest.approx(0.5)


def test_each_conjugate_pair_is_factorised_once_for_each_length():
    system = linear_system(1.0, 1.0)
    stepper = RadauStepper(system, 5)
    assert last_of_equal_steps(stepper, [[1]], 1, 4).iterations == 1
    assert (system.linearisations, system.factorisations) == (1, 3)
    take_step(stepper, [[1]], 0.0, 0.1)
    assert (system.linearisations, system.factorisations) == (1, 6)


def test_stale_jacobians_are_renewed_when_the_iteration_fails():
    system = power_law(3, -1)
    stepper = RadauStepper(system, 3)
    take_step(stepper, [[1]], 0.0, 0.01)
    stepper.jacobians.matrices[0] = np.array([[np.nan]])  # No iteration can succeed with this Jacobian.
    step = take_step(stepper, [[1]], 0.0, 0.1)
    assert system.linearisations == 2
    assert step.end_state[0, 0] == pytest.approx(1.2**-0.5, rel=1e-6)


def test_a_step_across_a_blow_up_fails():
    assert take_step(RadauStepper(power_law(2, 1), 3), [[1]], 0.0, 3.0) is None


def test_a_relative_tolerance_improves_a_guess_that_the_weights_would_accept():
    def error(relative_tolerance):
        stepper = RadauStepper(power_law(2, -1), 5, relative_tolerance)
        return abs(take_step(stepper, [[1]], 0.0, 0.5, accuracy=10).end_state[0, 0] - 1 / 1.5)

    assert error(1e-6) < 1e-5 < 1e-3 < error(None)


def test_a_round_trip_through_exact_factors_returns_the_change():
    rng = np.random.default_rng(0)
    stepper = RadauStepper(linear_system(*rng.standard_normal((3, 4, 4))), 3)
    take_step(stepper, np.ones((2, 4)), 0.0, 0.1)
    change = rng.standard_normal(4)
    assert stepper.round_trip(change) == pytest.approx(change)


def test_the_resolvent_is_that_of_the_companion_matrix():
    rng = np.random.default_rng(1)
    stiffness, damping, mass = rng.standard_normal((3, 4, 4))
    lower_rows = -np.linalg.solve(mass, np.hstack([stiffness, damping]))
    companion = np.vstack([np.eye(4, 8, k=4), lower_rows])
    state = rng.standard_normal((2, 4))
    jacobians = linear_system(stiffness, damping, mass).linearise(np.zeros((3, 1, 4)), 0.0)
    expected = np.linalg.solve(2.5 * np.eye(8) - companion, state.ravel())
    assert resolvent(jacobians, 2.5)(state).ravel() == pytest.approx(expected)


def test_a_linearly_implicit_euler_step_follows_its_formula():
    # For y' = -y² the step is y - h y² / (1 + 2 h y).
    state = linearly_implicit_euler(power_law(2, -1), np.array([[3.0]]), 0.0, 0.5)
    assert state[0, 0] == pytest.approx(3 - 4.5 / 4)
