"""The user's initial guess, as a function that a solver can start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Key, pure_derivatives, reduce
from rfpinn.formula.program import evaluate
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.physics.operator import Physics


@dataclass(frozen=True)
class Guessed:
    """The user's guess for some fields, and another trial function for the rest."""

    physics: Physics
    other: DiscreteFunction

    @property
    def unknowns(self) -> Array:
        return self.other.unknowns

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        guesses, found = self.physics.problem.guess, self.other.derivatives(points, keys)
        for index, derivative in keys:
            if index in guesses:
                parts = []
                for axes in pure_derivatives(derivative, self.physics.region.space_dim):
                    parts.append(guesses[index])
                    for axis in axes:
                        parts[-1] = smooth_derivative(parts[-1], axis)
                found[index, derivative] = np.array(evaluate(reduce("add", parts), points))
        return found
