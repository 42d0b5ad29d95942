"""Gauss-Newton on one set of global functions, from any trial function, on that set or not."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.inverse.sensitivity import CONSTANT_SHARE, relative_shift, unknown_sizes
from rfpinn.methods.features.collocation_system import Collocated
from rfpinn.methods.features.direction import Direction, Fit
from rfpinn.models.expansion import DiscreteFunction, Expansion, field_values
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.threads import threads_for

_CHORD_RATE = 0.35
"""An old factorisation serves for as long as each step is this much shorter than the last."""
_COLD_RIDGE = 1e-3
"""Far from the solution the ridge is this share of the residual, and so damps the step too."""
_WARM_GAIN = 0.1
"""A full step that leaves this share of the residual shows that the damping can go."""
_NEARLY_LINEAR = 0.02
"""A step of this length, in the fields' sizes, leaves the Jacobian as it was."""
_UNSETTLED = 0.01
"""An iteration that ends with a longer step refused has not found a solution."""
_STAGNANT = 0.98
"""A fresh step that leaves this share of the residual has reached the minimum."""
_NEGLIGIBLE = 0.003
"""Of the accuracy wanted: a shorter step changes nothing that matters."""
_BELOW_RESIDUAL, _LARGEST_NEGLIGIBLE, _ROUNDING = 0.1, 1e-4, 2e-14
"""Nor does one below this share of the residual, up to this length; nor one that is rounding."""
_ROUNDING_RISE, _NOISY_RISE, _FOREIGN_RISE = 1.05, 10.0, 1.5
"""How far the merit may rise: in a negligible step; when the fields stop fitting noise; over what a first
step from another basis predicted."""
_BACKTRACK, _SHORTEST, _SHORTEST_TESTED = 3.0, 0.01, 0.2
"""The line search: its ratio, its shortest share of a step, and the shortest that Deuflhard's test may accept."""
_PROJECTION_RIDGE = 1e-7
"""Keeps the coefficients of a mere starting point moderate."""
_ROWS_PER_THREAD = 20_000
"""A Jacobian this much taller gains from threads as a wider one does."""


@dataclass(frozen=True)
class Iterate:
    trial: DiscreteFunction
    is_cold: bool = False
    residual: Array = None  # type: ignore[assignment]
    first_residual: Array = None  # type: ignore[assignment]
    """That of the start."""
    direction: Direction = None  # type: ignore[assignment]
    is_current: bool = False
    """Whether `direction` can serve the next step."""
    change: float = np.inf
    refused: float = 0.0
    """The length of the last step, if it could not be made in full."""
    steps: int = 0
    factorisations: int = 0
    done: bool = False
    struggled: bool = False

    @property
    def solution(self) -> Expansion:
        assert isinstance(self.trial, Expansion)
        return self.trial

    @property
    def fit(self) -> Fit:
        return self.direction.fit

    def level(self) -> float:
        return self.fit.system.level(self.residual)


@dataclass(frozen=True)
class _Point:
    scaled: Array
    trial: Expansion
    residual: Array
    merit: float


def _visit(direction: Direction, scaled: Array, unknowns: Array) -> _Point:
    trial = direction.fit.system.expansion(scaled, unknowns)
    residual = direction.linear.residual_of(trial)
    return _Point(scaled, trial, residual, direction.fit.merit(residual))


def iterate(fit: Fit, now: Iterate, most_steps: int = 60, most_factorisations: int = 20) -> Iterate:
    while not now.done:
        if now.steps >= most_steps or not now.is_current and now.factorisations >= most_factorisations:
            return replace(now, struggled=True)
        if not now.is_current:
            now = replace(now, direction=None)  # type: ignore[arg-type]  # frees the old factors first
        now = advance(fit, now)
    return now


def advance(fit: Fit, now: Iterate) -> Iterate:
    """One step."""
    system = fit.system
    with threads_for(int(np.prod(system.shape)) * (1 + system.size // _ROWS_PER_THREAD)):
        fresh = not now.is_current
        if fresh:
            direction = Direction(fit, now.trial)
            now = replace(
                now,
                direction=direction,
                residual=direction.linear.residual,
                factorisations=now.factorisations + 1,
            )
        now = replace(
            now, steps=now.steps + 1, first_residual=now.first_residual if now.steps else now.residual
        )
        return _step(fit, now, fresh)


def _step(fit: Fit, now: Iterate, fresh: bool) -> Iterate:
    system, direction, unknowns = fit.system, now.direction, now.trial.unknowns
    is_native = isinstance(now.trial, Expansion) and now.trial.basis is system.basis
    scaled = system.scaled(now.solution) if is_native else np.zeros(np.prod(system.shape))
    before, ridge = fit.merit(now.residual), 0.0
    if now.is_cold and not fit.is_linear:
        ridge = _COLD_RIDGE * before / (float(np.linalg.norm(scaled)) + 1)
    known = now.residual if is_native else now.residual - direction.linear.reach
    change, shift = direction.correction(known, scaled, unknowns, ridge)
    full = _visit(direction, scaled + change, unknowns + shift)
    if fit.is_linear:
        if not np.isfinite(full.merit):
            raise Breakdown
        return replace(now, trial=full.trial, residual=full.residual, done=True)
    if is_native:
        return _search(now, _Point(scaled, now.solution, now.residual, before), full, ridge, fresh)
    predicted = fit.merit(known + direction.linear.apply(change) + direction.linear.unknown_columns() @ shift)
    allowed = max(before * (_NOISY_RISE if fit.observation_weight < 1 else 1), _FOREIGN_RISE * predicted)
    if full.merit <= allowed:
        return _accepted(now, before, full, 1.0, np.inf, ridge, fresh)
    here = _visit(direction, _projection(fit, now.trial), unknowns)
    return _search(replace(now, trial=here.trial, residual=here.residual), here, full, ridge, fresh)


def _length(now: Iterate, change: Array, shift: Array) -> float:
    guesses = unknown_sizes(np.array(list(now.fit.physics.problem.fitted.values())))
    constants = CONSTANT_SHARE * relative_shift(shift, now.trial.unknowns, guesses).max(initial=0)
    return max(now.fit.system.spread(change), constants)


def _search(now: Iterate, here: _Point, full: _Point, ridge: float, fresh: bool) -> Iterate:
    """Backtrack until the residual falls, or until the next correction would be clearly shorter.

    The second test (Deuflhard's) does not depend on the rows' weights. Heavy rows can make a good step look bad to the first.
    """
    fit, direction = now.fit, now.direction
    change, shift = full.scaled - here.scaled, full.trial.unknowns - here.trial.unknowns
    length = _length(now, change, shift)
    least = max(
        _NEGLIGIBLE * fit.accuracy, min(_BELOW_RESIDUAL * now.level(), _LARGEST_NEGLIGIBLE), _ROUNDING
    )
    is_small = length <= least and not ridge
    rise = _ROUNDING_RISE if is_small else 1.0
    allowed, share, there = here.merit * (_NOISY_RISE if fit.observation_weight < 1 else rise), 1.0, full
    while there.merit > allowed and fresh and not is_small and share > _SHORTEST:
        if (
            direction.factor.is_reusable
            and np.isfinite(there.merit)
            and share > _SHORTEST_TESTED
            and not ridge
        ):
            following = _length(
                now, *direction.correction(there.residual, there.scaled, there.trial.unknowns, ridge)
            )
            if following < (1 - share / 2) * length:
                refused = length if share < 1 else 0.0
                return replace(
                    now,
                    trial=there.trial,
                    residual=there.residual,
                    change=length,
                    is_current=False,
                    refused=refused,
                )
        share /= _BACKTRACK
        there = _visit(direction, here.scaled + share * change, here.trial.unknowns + share * shift)
    if there.merit <= allowed:
        now = replace(
            _accepted(now, here.merit, there, share, length, ridge, fresh),
            refused=length if share < 1 else 0.0,
        )
    else:  # a stale or damped direction gets another try; a fresh one was the last hope
        done = fresh and not ridge
        struggled = now.struggled or done and length > _UNSETTLED
        now = replace(now, is_current=False, is_cold=False, done=done, struggled=struggled, refused=length)
    return replace(now, done=now.done or is_small)


def _accepted(
    now: Iterate, before: float, there: _Point, share: float, length: float, ridge: float, fresh: bool
) -> Iterate:
    if fresh:
        contracts = there.merit < before / 2 or length < _NEARLY_LINEAR or bool(np.isinf(length))
    else:
        contracts = length < _CHORD_RATE * now.change
    # Noise leaves a residual, and with it old sensitivities would settle on slightly wrong unknowns.
    is_noisy = now.fit.observation_weight < 1
    is_stagnant = fresh and there.merit > _STAGNANT * before and bool(np.isfinite(length)) and not is_noisy
    done = is_stagnant and not ridge
    return replace(
        now,
        trial=there.trial,
        residual=there.residual,
        change=length,
        is_current=share == 1 and contracts and now.direction.factor.is_reusable and not is_noisy,
        is_cold=now.is_cold and not is_stagnant and not (share == 1 and there.merit < _WARM_GAIN * before),
        done=done,
        struggled=now.struggled or done and share < 1 and length > _UNSETTLED,
    )


def _projection(fit: Fit, trial: DiscreteFunction) -> Array:
    """The scaled coefficients that fit a trial function at the interior points."""
    system = fit.system
    values = field_values(trial, system.rows[0].nodes.points, fit.physics.fields)
    rows = replace(system.rows[0], operator=fit.physics.identity, targets=values)
    return fit_once(
        replace(
            fit, system=Collocated(system.basis, [rows], system.scales, communicator=system.communicator)
        ),
        _PROJECTION_RIDGE,
    )


def fit_once(fit: Fit, ridge: float) -> Array:
    """One linear solve about the state of rest, with the unknowns left as they are."""
    columns = int(np.prod(fit.system.shape))
    with threads_for(columns):
        direction = Direction(fit, fit.system.scales.rest)
        rhs = (direction.linear.reach - direction.linear.residual)[:, None]
        return direction.factor.solve(rhs, np.zeros((columns, 1)), ridge)[:, 0]
