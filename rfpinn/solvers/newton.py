"""Gauss-Newton on one space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion, Trial, field_values
from rfpinn.physics.rows import OBSERVED
from rfpinn.physics.system import Linearisation, System
from rfpinn.solvers.dense import DenseFactor
from rfpinn.solvers.resources import threads_for
from rfpinn.solvers.sparse import SparseFactor
from rfpinn.solvers.unknowns import Sensitivity
from rfpinn.solvers.work import Work

_CHORD_RATE = 0.35
"""An old factorisation serves for as long as each step is this much shorter than the last."""


class Breakdown(Exception):
    """The equations cannot be evaluated at the trial function."""


class Newton:
    """Starts from any trial function, on this space or not.

    The ridge is on the coefficients rather than on the step, which is the paper's min-norm objective.
    Far from the solution it follows the residual, and so damps the step too.
    """

    def __init__(
        self, work: Work, system: System, start: Trial, linear: bool, cautious: bool = False
    ) -> None:
        self.work, self.system, self.trial = work, system, start
        self.is_linear, self.cautious = linear, cautious
        self.team = work.team_for(system.space)
        self.done = self.struggled = False
        self.steps = self.factorisations = 0
        self.change = np.inf
        self.refused = 0.0
        """The size of the last correction, if it could not be made in full."""
        self.sensitivity: Sensitivity | None = None
        self._stale, self._ridge = True, 0.0
        self._volumes = np.sqrt(
            system.per_row(lambda block: system.volumes[block.nodes.owners] * (block.kind != OBSERVED))
        )
        self._boost: Array | float = 1.0
        if work.separate:
            # So light that noise cannot bend the fields away from the equation, yet above the ridge.
            faint = system.emphasis[OBSERVED] = 1e-2 * np.sqrt(max(work.tol, 1e-10))
            self._boost = system.per_row(lambda block: 1 / faint if block.kind == OBSERVED else 1.0)

    @property
    def solution(self) -> Expansion:
        assert isinstance(self.trial, Expansion)
        return self.trial

    def level(self, residual: Array | None = None) -> float:
        """The size of a weighted residual, with each box counted by its volume."""
        return self.team.norm(
            self._volumes * self.system.balanced(self.residual if residual is None else residual, undo=True)
        )

    def run(self, max_steps: int = 60, max_factorisations: int = 20) -> Newton:
        while not self.done:
            if self.steps >= max_steps or self._stale and self.factorisations >= max_factorisations:
                self.struggled = True
                break
            self.step()
        return self

    def _refactorise(self) -> None:
        self.work.clock.check()
        self.factor: DenseFactor | SparseFactor
        self.__dict__.pop("factor", None)  # free the old one first
        self.linear: Linearisation = self.system.linearise(self.trial)
        self.residual = self.linear.residual
        if not np.isfinite(self.team.norm(self.residual) + self.team.norm(self.linear.reach)):
            raise Breakdown
        try:
            one_box = len(self.system.space.lo) == 1
            self.factor = (
                DenseFactor(self.linear, self.team, self.work.clock)
                if one_box
                else SparseFactor(self.linear, self.work.clock)
            )
        except np.linalg.LinAlgError:
            raise Breakdown from None
        self.factorisations += 1
        self.sensitivity = None

    def correction(self, residual: Array, scaled: Array) -> tuple[Array, Array]:
        """The change of the coefficients and unknowns that cancels a residual, to first order."""
        unknowns = self.linear.unknown_columns() if self.sensitivity is None else np.zeros((len(residual), 0))
        centre = np.zeros((len(scaled), 1 + unknowns.shape[1]))
        centre[:, 0] = -scaled
        solved = self.factor.solve(
            -np.column_stack([residual, unknowns]), centre, max(self._ridge, self.work.least_ridge)
        )
        if unknowns.shape[1]:
            self.sensitivity = Sensitivity(self.linear, unknowns, solved[:, 1:], self._boost, self.team)
        if self.sensitivity is None:
            return solved[:, 0], np.zeros(0)
        shift = self.sensitivity.shift(residual + self.linear.apply(solved[:, 0]))
        return solved[:, 0] + self.sensitivity.responses @ shift, shift

    def _try(self, scaled: Array, unknowns: Array) -> tuple[Expansion, Array, float]:
        trial = self.system.expansion(scaled, unknowns)
        residual = self.linear.weigh(self.system.residual(trial))
        merit = self.team.norm(residual * self._boost)
        return trial, residual, merit if np.isfinite(merit) else np.inf

    def step(self) -> None:
        boxes, fields, width = self.system.shape
        with threads_for(boxes, fields * width * (1 + self.system.size // 20_000 * (boxes == 1))):
            self._step()

    def _step(self) -> None:
        fresh = self._stale
        if fresh:
            self._refactorise()
        self.steps += 1
        native = isinstance(self.trial, Expansion) and self.trial.space is self.system.space
        scaled = self.system.scaled(self.solution) if native else np.zeros(np.prod(self.system.shape))
        before, unknowns = self.team.norm(self.residual * self._boost), self.trial.unknowns
        if self.steps == 1:
            self.first_residual = self.residual
        self._ridge = (
            1e-3 * before / (float(np.linalg.norm(scaled)) + 1)
            if self.cautious and not self.is_linear
            else 0.0
        )
        known = self.residual if native else self.residual - self.linear.reach
        direction, shift = self.correction(known, scaled)
        trial, residual, after = self._try(scaled + direction, unknowns + shift)
        if self.is_linear:
            if not np.isfinite(after):
                raise Breakdown
            self.trial, self.residual, self.done = trial, residual, True
            return
        if not native:
            predicted = self.team.norm(
                (known + self.linear.apply(direction) + self.linear.unknown_columns() @ shift) * self._boost
            )
            if after <= max(before, 1.5 * predicted) or self.work.separate and after < 10 * before:
                self._accept(trial, residual, before, after, 1.0, np.inf, fresh)
                return
            scaled = project(self.work, self.system, self.trial)
            self.trial, self.residual, before = self._try(scaled, unknowns)
            direction = direction - scaled
        self._search(scaled, direction, shift, (trial, residual, after), before, fresh)

    def _length(self, direction: Array, shift: Array) -> float:
        relative = np.abs(shift) / np.maximum(np.abs(self.trial.unknowns), 1e-3 * self.work.unknown_sizes)
        return max(self.system.spread(direction), relative.max(initial=0) / 100)

    def _search(
        self,
        scaled: Array,
        direction: Array,
        shift: Array,
        full: tuple[Expansion, Array, float],
        before: float,
        fresh: bool,
    ) -> None:
        """Backtrack until the residual falls, or until the next correction would be clearly shorter.

        The second test (Deuflhard's) does not depend on the rows' weights. Heavy rows can make a
        good step look bad to the first.
        """
        (trial, residual, after), change = full, self._length(direction, shift)
        # A step this short changes the solution by less than its own error does.
        small = (
            change <= max(0.003 * self.work.accuracy, 0.1 * min(self.level(), 1e-3), 2e-14)
            and not self._ridge
        )
        allowed, length = before * (10 if self.work.separate else 1.05 if small else 1), 1.0
        self.refused = change
        while after > allowed and fresh and not small and length > 0.01:
            testable = (
                self.factor.is_reusable
                and np.isfinite(after)
                and length > 0.2
                and (self.system.shape[0] > 1 or not self._ridge)
            )
            if (
                testable
                and self._length(*self.correction(residual, scaled + length * direction))
                < (1 - length / 2) * change
            ):
                self.trial, self.residual, self.change, self._stale = trial, residual, change, True
                self.refused *= length < 1
                return
            length /= 3
            trial, residual, after = self._try(
                scaled + length * direction, self.trial.unknowns + length * shift
            )
        if after <= allowed:
            self._accept(trial, residual, before, after, length, change, fresh)
            self.refused *= length < 1
        else:
            self._stale, self.cautious, self.done = True, False, fresh and not self._ridge
            self.struggled |= self.done and change > 0.01
        self.done |= small

    def _accept(
        self,
        trial: Expansion,
        residual: Array,
        before: float,
        after: float,
        length: float,
        change: float,
        fresh: bool,
    ) -> None:
        self.trial, self.residual = trial, residual
        contracting = (
            change < _CHORD_RATE * self.change
            if not fresh
            else after < 0.5 * before or change < 0.02 or np.isinf(change)
        )
        # Noise leaves a residual, and with it old sensitivities would settle on slightly wrong unknowns.
        self._stale = not (length == 1 and contracting and self.factor.is_reusable) or self.work.separate
        if fresh and after > 0.98 * before and np.isfinite(change) and not self.work.separate:
            self.done = not self._ridge
            self.struggled |= self.done and length < 1 and change > 0.01
            self.cautious = False
        self.cautious &= not (length == 1 and after < 0.1 * before)
        self.change = change


def project(work: Work, system: System, trial: Trial) -> Array:
    """The scaled coefficients that fit a trial function at the system's interior points."""
    rows = system.rows[0]
    values = field_values(trial, rows.nodes.points, system.fields)
    fit = work.system(system.space, [replace(rows, operator=work.physics.identity, targets=values)])
    return fit_once(work, fit, work.scales.rest, ridge=1e-7)


def fit_once(work: Work, system: System, state: Trial, ridge: float) -> Array:
    """One linear solve about a constant state, with the unknowns left as they are."""
    newton = Newton(work, system, state, linear=True)
    system.emphasis.pop(OBSERVED, None)
    with threads_for(system.shape[0], system.fields * system.space.width):
        newton._refactorise()
        rhs = (newton.linear.reach - newton.residual)[:, None]
        return newton.factor.solve(rhs, np.zeros((np.prod(system.shape), 1)), ridge)[:, 0]
