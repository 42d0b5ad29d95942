"""One step in time by Radau IIA collocation, which is L-stable and takes algebraic constraints as they come.

The stages decouple along the eigenvectors of the collocation matrix. So a step needs only factorisations in
space, one for each conjugate pair, and these serve for as long as the step's length and the Jacobian stay.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.methods.elements.algebra.elimination import Elimination, eliminate
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.numerics.anderson import Anderson
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.multifrontal import Singular

_MOST_ITERATIONS = 14
_SLOWEST_RATE = 0.8
"""An iteration that gains less than this on average is given up."""
_NOISE, _ROUNDING = 1e-10, 1e-14
"""Corrections that stop shrinking below the first are rounding if the Jacobian is fresh, and below the second anyway."""
_CLEAN_STAGES = 7
"""Decoupling more stages loses digits that a tight tol needs. A second iteration wins them back."""
_SHARED_ERROR = 0.2
"""Of its first correction: what a check may keep of the guess that it got from the solution."""


@dataclass(frozen=True)
class Tableau:
    nodes: Array
    rates: Array
    """From the stages' rise over the start to their derivatives, on a step of length one."""
    shifts: Array
    """Its eigenvalues, without the conjugates."""
    split: Array
    merge: Array
    """To the coordinates along those eigenvectors, and back by the real part."""
    to_modes: Array
    """From the start and the stages to Legendre coefficients."""
    stages_to_modes: Array
    """The same without the start, for a field that has no past."""


def legendre_at(fractions: Array, degree: int) -> Array:
    return legendre.legvander(2 * fractions - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


@cache
def tableau(stages: int) -> Tableau:
    nodes = (legendre.legroots([0] * (stages - 1) + [-1, 1]) + 1) / 2
    nodes[-1] = 1
    to_modes = np.linalg.inv(legendre_at(np.append(0, nodes), stages))
    series = np.sqrt(2 * np.arange(stages + 1) + 1)[:, None] * to_modes[:, 1:]
    rates = 2 * legendre.legval(2 * nodes - 1, legendre.legder(series)).T
    shifts, vectors = np.linalg.eig(rates)
    kept = shifts.imag >= 0
    merge = (vectors * np.where(shifts.imag > 0, 2, 1))[:, kept]
    without_start = np.pad(np.linalg.inv(legendre_at(nodes, stages - 1)), ((0, 1), (1, 0)))
    return Tableau(nodes, rates, shifts[kept], np.linalg.inv(vectors)[kept], merge, to_modes, without_start)


@dataclass(frozen=True)
class Step:
    modes: Array
    """Legendre coefficients in time of the boxes' unknowns."""
    values: Array
    """Of all unknowns, at the start and at the stages."""
    states: Array
    """At the stages: the unknowns, and their derivatives in time up to the equations' order."""
    times: Array
    """Of the stages, as a column. The last is just short of the end."""
    length: float
    iterations: int

    @property
    def past(self) -> Array:
        """For the next step."""
        return self.states[:-1, -1]


class Stepper:
    """Holds the Jacobian and its factors between steps. A past has a row for each derivative below the order."""

    def __init__(self, galerkin: Galerkin, stages: int, clock: Clock, is_check: bool = False) -> None:
        self.is_check = is_check
        self.galerkin, self.space, self.tableau, self.clock = galerkin, galerkin.space, tableau(stages), clock
        self.linear: Linearisation | None = None
        self._matrices: list[dict[int, Array]] = []
        self._factors: list[Elimination] = []
        self._length = 0.0
        self._is_algebraic = np.array(galerkin.form.structure.time_orders)[self.space.labels[1]] == 0

    def forget_jacobian(self) -> None:
        if not self.galerkin.form.is_constant:
            self.release()

    def release(self) -> None:
        """Free the matrices and factors. A further step would compute them again."""
        self.linear, self._matrices, self._factors = None, [], []

    def _prepare(self, state: Array, time: float, length: float) -> None:
        if self.linear is None:
            self.linear = self.galerkin.linearise(state, time)
            self._matrices = self._matrices_of(self.linear)
        if not self._factors or length != self._length:
            self._factors, self._length = [], length
            shifts = [each if each.imag else each.real for each in self.tableau.shifts / length]
            self._factors = [self._factorise(self.linear, self._matrices, shift) for shift in shifts]

    def _matrices_of(self, linear: Linearisation) -> list[dict[int, Array]]:
        return [linear.matrices(batch) for batch in range(len(self.space.batches))]

    def _factorise(self, linear: Linearisation, parts: list[dict[int, Array]], shift: complex) -> Elimination:
        def matrices(batch: int) -> Array:
            total = parts[batch][0].astype(np.result_type(shift))
            for order, part in parts[batch].items():
                if order:
                    total[:, : part.shape[1], : part.shape[1]] += shift**order * part
            return linear.relaxed(batch, total)

        return eliminate(self.galerkin.unknowns, matrices, self.clock)

    def resolvent(self, state: Array, time: float, shift: float) -> Callable[[Array], Array]:
        """The inverse of (shift - A), where A takes a small change of a past near `state` to its rate."""
        linear = self.galerkin.linearise(state, time)
        factors = self._factorise(linear, self._matrices_of(linear), shift)

        def apply(past: Array) -> Array:
            known = np.zeros((len(past) + 1, past.shape[1]))
            for order, row in enumerate(past):
                known[order + 1] = shift * known[order] + row
            value = factors.solve(linear.apply(known[:, None])[0])
            return shift ** np.arange(len(past))[:, None] * value - known[:-1]

        return apply

    def smoothed(self, past: Array, time: float, length: float) -> Array:
        """After one step of the implicit Euler method on the linearised equations, which cannot overshoot."""
        state = np.vstack([past, np.zeros_like(past)])[:, None]
        linear = self.galerkin.linearise(state, time)
        factors = self._factorise(linear, self._matrices_of(linear), 1 / length)
        return past - factors.solve(linear.residual(state, time)[0])

    def _state(self, past: Array, rise: Array, length: float) -> Array:
        state = np.empty((len(past) + 1, *rise.shape))
        state[0] = past[0] + rise
        for order in range(1, len(state)):
            state[order] = (
                self.tableau.rates / length @ (state[order - 1] - past[order - 1] if order > 1 else rise)
            )
        return state

    def _solve(self, loads: Array) -> Array:
        parts = self.tableau.split @ loads
        for part, shift, factors in zip(parts, self.tableau.shifts, self._factors, strict=True):
            part[:] = factors.solve(part if shift.imag else np.ascontiguousarray(part.real))
        return (self.tableau.merge @ parts).real

    def round_trip(self, change: Array) -> Array:
        """Of a change that grows evenly over the last step, through its Jacobian and its factors."""
        assert self.linear is not None
        rest = np.zeros((max(self.galerkin.form.structure.time_orders), len(change)))
        state = self._state(rest, np.outer(self.tableau.nodes, change), self._length)
        return self._solve(self.linear.apply(state))[-1]

    def step(self, past: Array, time: float, length: float, rise: Array, weights: Array) -> Step | None:
        """From a guess of the stages' `rise`, until corrections are below one in the norm of `weights`, by box and field.

        Nothing if the iteration fails even with a fresh Jacobian.
        """
        for is_fresh in (self.linear is None, True):
            try:
                found = self._iterate(past, time, length, rise, weights)
            except (Singular, np.linalg.LinAlgError):
                found = None
            if found is not None:
                return found
            self.forget_jacobian()
            if is_fresh or self.galerkin.form.is_constant:
                break
        return None

    def _iterate(self, past: Array, time: float, length: float, rise: Array, weights: Array) -> Step | None:
        form, nodes = self.galerkin.form, self.tableau.nodes
        # A switch at the end of the step must not be seen in it.
        times = np.minimum(time + length * nodes, time + length - 4 * np.spacing(abs(time) + length))[:, None]
        state, middle = self._state(past, rise, length), len(nodes) // 2
        noise = _NOISE if self.linear is None or form.is_constant else _ROUNDING
        self._prepare(state[:, middle : middle + 1], times[middle, 0], length)
        assert self.linear is not None
        scales = np.zeros(past.shape[1])
        shares = self.space.volumes / self.space.volumes.sum() / len(nodes)
        scales[: self.space.size] = (np.sqrt(shares)[:, None] * weights)[self.space.labels[:2]]
        mixer, sizes = Anderson(scales), list[float]()
        for count in range(1, _MOST_ITERATIONS + 1):
            correction = -self._solve(self.linear.residual(state, times))
            sizes.append(float(np.linalg.norm(correction * scales)))
            if not np.isfinite(sizes[-1]):
                return None
            rise = mixer.next(rise, correction)
            state = self._state(past, rise, length)
            rate = (sizes[-1] / sizes[max(count - 3, 0)]) ** (1 / min(count - 1, 2)) if count > 1 else 0.5
            is_clean = count > 1 or len(nodes) <= _CLEAN_STAGES
            is_exact = is_clean and form.is_constant and not form.fluxes.multipliers
            is_noise = sizes[-1] <= (noise if rate > 0.5 else _ROUNDING) * np.linalg.norm(state[0] * scales)
            allowed = min(1.0, _SHARED_ERROR * sizes[0]) if self.is_check else 1.0
            if is_exact or is_noise or rate < 1 and sizes[-1] * rate / (1 - rate) <= allowed:
                return self._finished(past, state, times, length, count)
            if count > 2 and rate > _SLOWEST_RATE:
                return None
        return None

    def _finished(self, past: Array, state: Array, times: Array, length: float, iterations: int) -> Step:
        values = np.vstack([past[:1], state[0]])
        own = values[:, : self.space.size]
        modes = self.tableau.to_modes @ own
        if self._is_algebraic.any():
            modes[:, self._is_algebraic] = self.tableau.stages_to_modes @ own[:, self._is_algebraic]
        return Step(modes, values, state, times, length, iterations)
