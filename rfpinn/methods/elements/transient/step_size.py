"""How long the next step in time should be. These numbers steer only the cost, since every step is judged."""

from __future__ import annotations

import math

import numpy as np

from rfpinn.methods.elements.transient.stepper_pair import StepperPair

FIRST_STEP = 0.05
"""Of the span."""
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING, BLIND_SHRINKING = 0.85, 16.0, 1e-2, 0.25
"""The usual factors on a step's length (Hairer and Wanner, Solving ODEs II, section IV.8), with wider bounds."""
_ROUGH_ORDER = 0.75
"""At which the excess of a step over a jump falls with its length."""
_SLOW_ITERATIONS = 7
"""More than these ask for a new Jacobian, and forbid a longer step."""
_UNKNOWNS_PER_STEP = 32
"""A factorisation is charged one iteration for every so many unknowns of a box: a little under its measured cost."""
_RELAXATION = 1.04
"""A limit that growth has set is raised by this with every step, until it is met again or forgotten."""
_SLACK = 1e-11
"""Lengths that differ by this share differ by rounding."""


def even_steps(left: float, wanted: float) -> tuple[float, int]:
    """The length and number of equal steps that fill what is left. An unchanged length keeps its factors."""
    count = max(math.ceil(left / wanted * (1 - _SLACK)), 1)
    return (wanted if abs(left / count - wanted) < _SLACK * wanted else left / count), count


def length_factor(allowed: float, error: float, stages: int, is_jolt: bool) -> float:
    order = _ROUGH_ORDER if is_jolt else stages + 1
    factor = _SAFETY * (allowed / max(error, np.finfo(float).tiny)) ** (1 / order)
    return float(np.clip(factor, _MOST_SHRINKING, _MOST_GROWTH))


class Pacing:
    """A new length costs new factorisations. So it waits until the old one has wasted as much as they cost."""

    def __init__(self) -> None:
        self.wasted = 0.0
        """The steps that a longer length would have saved, since the last factorisation."""
        self._longest = np.inf

    def following(self, rate: float, stages: int) -> float:
        """A length that resolves growth at this rate. Later ones keep near it."""
        self._longest = _SAFETY**2 * stages / rate
        return self._longest

    def after(
        self, pair: StepperPair, time: float, length: float, factor: float, iterations: int, is_free: bool
    ) -> float:
        """For the step that follows a kept one. It `is_free` to change if new factors are needed anyway."""
        if iterations > _SLOW_ITERATIONS:
            pair.forget_jacobians()
            factor, is_free = min(factor, 1.0), True
        self._longest *= _RELAXATION
        factor = min(factor, max(self._longest / length, 1))
        cost = pair.enriched.galerkin.unknowns.size / len(pair.layout.mesh) / _UNKNOWNS_PER_STEP / iterations
        left, saved_share = (pair.until - time) / length, max(1 - 1 / factor, 0)
        self.wasted += saved_share
        if is_free or not left or min(self.wasted, left * saved_share) > cost:
            self.wasted = 0.0
            return length * factor
        return length
