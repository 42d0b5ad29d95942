"""This module uses pseudo-arclength continuation (Keller's method) where Newton's method alone fails.

To solve F(x) = 0 from a start x0, the method follows the solutions of the Newton homotopy

    H(x, s) = F(x) - (1 - s) F(x0) = 0

from (x0, 0) to s = 1. If x0 is a state of rest, F(x0) holds all the forcing, and the load factor s switches
that forcing on gradually. The path is parametrised by its arclength and not by s, so it can turn round a fold,
where s has a local maximum, and go on to a distant solution.

Each step predicts along the tangent (dx/ds, 1), where dx/ds = -J⁻¹ F(x0) and J is the Jacobian of F. It then
corrects by Newton's method within the hyperplane normal to the prediction. In this module an extended vector
has shape (unknowns + 1,), and holds x followed by s.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.newton import FactorisedJacobian, NewtonResult, NewtonStatus, System, newton

_MIN_LOAD_SCALE = 0.1
"""A change of s is measured relative to |s|, or to this if it is larger. So the first step aims at this s."""

_MAX_STEP_LENGTH = 2.0
"""A step is at most this long, relative to the present sizes of x and s. Longer ones risk leaving the branch."""

_MIN_STEP_LENGTH = 1e-3
"""The path is abandoned once failures have cut the relative step length below this."""

_STEP_GROWTH = 2
"""The step length is multiplied by this after a step that succeeds."""

_STEP_REDUCTION = 4
"""The step length is divided by this after a step that fails."""

_CORRECTOR_ACCURACY = 1e-3
"""Points along the path need only this accuracy, because each merely starts the next step."""

_CORRECTOR_JACOBIANS = 5
"""A corrector that needs more Jacobians than this has failed, and a shorter step is tried."""

_FINAL_JACOBIANS = 2 * _CORRECTOR_JACOBIANS
"""The solve at s = 1 may use more Jacobians, since it has to reach the caller's accuracy."""

_MAX_STEPS = 150
"""At most this many steps are attempted, which bounds the work on a path that never reaches s = 1."""

_FOLD_FRACTION = 0.5
"""A path on which s has fallen below this fraction of its largest value has passed a fold."""

_MIN_LOAD_FACTOR = -1e9
"""A path on which s falls below this is abandoned."""


@dataclass(frozen=True)
class ContinuationResult:
    """A ContinuationResult says how far continuation got."""

    newton_result: NewtonResult
    """If this has converged, its point solves F(x) = 0. Otherwise its point is that of the largest s."""
    load_factor: float = 1.0
    """The load factor s reached this largest value."""
    has_passed_fold: bool = False
    """This flag is true if the path passed a fold, and s was still falling when the path was abandoned."""


def solve_by_continuation(
    system: System, start: Array, weights: Array, accuracy: float
) -> ContinuationResult:
    """Follow the homotopy from `start`, and solve `system` to `accuracy` if the path reaches s = 1.

    The `weights` have shape (unknowns,) and define the arclength. They are such that `weights @ x**2` is the
    mean square of the solution that x represents, in units in which a typical solution has size one.
    """
    follower = _PathFollower(system, start, weights)
    for _ in range(_MAX_STEPS):
        metric = follower.metric()
        step = follower.predictor_step(metric)
        if follower.point[-1] + step[-1] >= 1:
            result = follower.try_full_load(step, accuracy)
            if result.status is NewtonStatus.CONVERGED:
                return ContinuationResult(result)
        else:
            follower.try_step(step, metric)
        if follower.step_length < _MIN_STEP_LENGTH or follower.point[-1] < _MIN_LOAD_FACTOR:
            break
    return follower.partial_result()


class _PathFollower:
    """A _PathFollower holds the state of the predictor-corrector iteration. Its vectors are extended ones."""

    def __init__(self, system: System, start: Array, weights: Array) -> None:
        self.system = system
        self.start = start
        self.weights = weights
        self.point = np.append(start, 0.0)
        self.highest_point = self.point
        """This is the point with the largest s so far."""
        self.direction = np.append(0 * start, 1.0)
        """This tangent points forward along the path. Before the first step it changes s alone."""
        self.step_length = 1.0

    def metric(self) -> Array:
        """Return the diagonal m of the arclength norm |v|² = m · v², which is relative to the present point."""
        mean_square = self.weights @ self.point[:-1] ** 2
        load_scale = max(abs(self.point[-1]), _MIN_LOAD_SCALE)
        return np.append(self.weights / max(mean_square, 1), load_scale**-2)

    def predictor_step(self, metric: Array) -> Array:
        return self.step_length * self.direction / np.sqrt(metric @ self.direction**2)

    def try_full_load(self, step: Array, accuracy: float) -> NewtonResult:
        """Solve F(x) = 0 from where `step` crosses s = 1. After a failure, aim only halfway there."""
        fraction = (1 - self.point[-1]) / step[-1]
        prediction = self.point + fraction * step
        result = newton(self.system, prediction[:-1], accuracy, _FINAL_JACOBIANS)
        if result.status is not NewtonStatus.CONVERGED:
            self.step_length *= min(abs(fraction), 1) / 2
        return result

    def try_step(self, step: Array, metric: Array) -> None:
        """Correct the predictor `step` and move to the result, or else shorten the next step."""
        corrector = _CorrectorSystem(self.system, self.start, normal=metric * step)
        result = newton(corrector, self.point + step, _CORRECTOR_ACCURACY, _CORRECTOR_JACOBIANS)
        # A root that is further from the prediction than the step is long may lie on another branch.
        # The first step is exempt, because it does not predict x.
        is_first_step = self.point[-1] == 0
        is_near = is_first_step or metric @ (result.point - self.point - step) ** 2 < self.step_length**2
        if not (result.status is NewtonStatus.CONVERGED and is_near and result.point[-1] < 1):
            self.step_length /= _STEP_REDUCTION
            return

        assert isinstance(result.jacobian, _BorderedJacobian)
        self.direction = np.append(result.jacobian.load_derivative, 1)
        self.direction *= np.sign(corrector.normal @ self.direction)  # Past a fold, forward means smaller s.
        self.point = result.point
        self.step_length = min(_STEP_GROWTH * self.step_length, _MAX_STEP_LENGTH)
        if self.point[-1] > self.highest_point[-1]:
            self.highest_point = self.point

    def partial_result(self) -> ContinuationResult:
        """Return the result for a path that did not reach s = 1."""
        largest_load = self.highest_point[-1]
        has_fallen = self.point[-1] < _FOLD_FRACTION * largest_load
        return ContinuationResult(
            newton_result=NewtonResult(NewtonStatus.NOT_CONVERGED, self.highest_point[:-1], None, 1.0),
            load_factor=float(largest_load),
            has_passed_fold=bool(has_fallen and self.direction[-1] < 0),
        )


@dataclass(frozen=True)
class _CorrectorSystem:
    """This `System` is H(x, s) = 0 in extended vectors, with every correction orthogonal to `normal`."""

    system: System
    start: Array
    normal: Array
    is_linear = False

    def linearise(self, point: Array) -> FactorisedJacobian:
        jacobian = self.system.linearise(point[:-1])
        return _BorderedJacobian(jacobian, jacobian.correction(self.start), self.normal)

    def step_norm(self, step: Array, point: Array) -> float:
        load_change = abs(step[-1]) / max(abs(point[-1]), _MIN_LOAD_SCALE)
        return max(self.system.step_norm(step[:-1], point[:-1]), load_change)


@dataclass(frozen=True)
class _BorderedJacobian:
    """This `FactorisedJacobian` solves the corrector's bordered system with the factors of J alone."""

    jacobian: FactorisedJacobian
    load_derivative: Array
    """The derivative dx/ds = -J⁻¹ F(x0) has shape (unknowns,)."""
    normal: Array
    is_reusable = True

    def correction(self, point: Array) -> Array:
        """Return the correction at fixed s, less the multiple of the tangent that makes it orthogonal."""
        change_of_x = self.jacobian.correction(point[:-1]) - (1 - point[-1]) * self.load_derivative
        at_fixed_load = np.append(change_of_x, 0)
        tangent = np.append(self.load_derivative, 1)
        return at_fixed_load - (self.normal @ at_fixed_load) / (self.normal @ tangent) * tangent
