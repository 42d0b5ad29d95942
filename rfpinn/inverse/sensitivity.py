"""Unknown constants: their steps, their standard errors, and which of them the data cannot tell apart."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.inverse.regularisation import Posterior, posterior
from rfpinn.numerics.communicator import Communicator
from rfpinn.problem.problem import Problem

CONSTANT_SHARE = 0.01
"""A change of an unknown constant counts this much beside one of a field: a weak one is a hundred times less sharp."""
_DEPENDENT = 1e-5
"""Unknowns whose effects are independent by less than this share cannot be told apart."""
_LEAST_EFFECT = 1e-2
"""Effects are at most one. If even the largest is below this, the share above is taken of this instead."""
_MOST_BLUR = 1e-3
"""Of the largest effect: the most that an unmet equation may count against the responses."""
_INVOLVED = 1e-2
"""An unknown with a larger share in an undetermined direction is named."""
_SIGNIFICANT = 3.0
"""In standard errors: last coefficients that are larger show a function with more detail than its series has."""
_IMMATERIAL = 0.03
"""In standard errors: a step of a function's coefficients that is not worth taking."""
_VAGUE = 0.1
"""Of its root mean square: a function with a larger standard error gets a warning."""


def observation_weight(tol: float) -> float:
    """So light that noise, which acts through its square, bends the fields by far less than tol; yet above the ridge."""
    return 1e-2 * math.sqrt(max(tol, 1e-10))


def unknown_sizes(guesses: Array) -> Array:
    return np.where(guesses != 0, np.abs(guesses), 1.0)


def relative_shift(shift: Array, unknowns: Array, sizes: Array) -> Array:
    """An unknown that has come close to zero is measured against a thousandth of its first guess."""
    return np.abs(shift) / np.maximum(np.abs(unknowns), 1e-3 * sizes)


@dataclass(frozen=True)
class Uncertainty:
    stderr: list[float | None]
    """By unknown. Each coefficient of a function has the root mean square standard error of that function."""
    warnings: list[str]
    truncations: list[float]
    """By function: what its last two degrees add to it, if the noise does not account for that."""


class Sensitivity:
    """How the fields respond to each unknown, and what that leaves in the rows.

    The fields are eliminated first (variable projection), so the unknowns are fitted to the observations
    while the equation keeps holding. `observed` is 0 for each row, or 1 + the field that it observes.
    """

    def __init__(
        self,
        problem: Problem,
        effects: Array,
        units: Array,
        responses: Array,
        observed: Array,
        weight: float,
        communicator: Communicator,
    ) -> None:
        """`effects` are those of each unknown on the rows once the fields have responded, and `units` the most they could be."""
        self.problem, self.responses, self._team = problem, responses, communicator
        self._boost, self._observed = np.where(observed > 0, 1 / weight, 1.0), self._whole(observed)
        self._units = np.where(units > 0, units, 1.0)
        self._effects = self._whole(effects * self._boost[:, None] / self._units)

    @staticmethod
    def of_rows(
        problem: Problem,
        columns: Array,
        responses: Array,
        apply: Callable[[Array], Array],
        observed: Array,
        weight: float,
        communicator: Communicator,
    ) -> Sensitivity:
        """For least squares, in which the equations are rows too."""
        effects = columns + np.column_stack([apply(response) for response in responses.T])
        units = np.array([communicator.norm(column) for column in columns.T])
        return Sensitivity(problem, effects, units, responses, observed, weight, communicator)

    def _whole(self, rows: Array) -> Array:
        return np.concatenate(self._team.gather(rows))

    def _posterior(self, residual: Array, unknowns: Array) -> Posterior:
        degrees, effects = np.zeros(len(unknowns)), self._effects * self._units
        for function in self.problem.functions:
            degrees[function.coefficients] = function.degrees
        misfit, readings = self._whole(residual * self._boost), int(np.count_nonzero(self._observed))
        return posterior(
            effects, effects @ unknowns - misfit, degrees, readings, float(np.linalg.norm(misfit))
        )

    def shift(self, residual: Array, unknowns: Array) -> Array:
        if self.problem.functions:
            found = self._posterior(residual, unknowns)
            shift = found.mean - unknowns
            return shift * (np.abs(shift) > _IMMATERIAL * np.linalg.norm(found.root, axis=1)).any()
        left, singular, right = np.linalg.svd(self._effects, full_matrices=False)
        kept = singular > _DEPENDENT * max(singular[0], _LEAST_EFFECT)
        along = left[:, kept].T @ self._whole(residual * self._boost)
        return -(right[kept].T / singular[kept]) @ along / self._units

    def errors(self, residual: Array, unknowns: Array) -> Uncertainty:
        if not self.problem.functions:
            return Uncertainty(*self._of_constants(residual, list(self.problem.fitted)), [])
        root = self._posterior(residual, unknowns).root
        stderr, warnings, truncations = np.linalg.norm(root, axis=1), [], []
        for function in self.problem.functions:
            own, is_last = function.coefficients, function.degrees >= function.degree - 1
            last = function.table[:, is_last]
            tail, blur = (
                np.linalg.norm(last @ each[own][is_last]) / np.sqrt(len(last)) for each in (unknowns, root)
            )
            truncations.append(float(tail) if tail > _SIGNIFICANT * blur else 0.0)
            stderr[own] = spread = np.linalg.norm(function.table @ root[own]) / np.sqrt(len(last))
            if spread > _VAGUE * np.sqrt(np.mean(function.values(unknowns) ** 2)):
                warnings.append(f"the observations fix {function.name} only roughly, to about {spread:.2g}")
        return Uncertainty(stderr.tolist(), warnings, truncations)

    def _of_constants(self, residual: Array, names: list[str]) -> tuple[list[float | None], list[str]]:
        """Standard errors, with each field's noise taken from its own misfit, and warnings."""
        misfit, measured = self._whole(residual * self._boost), self._observed > 0
        effects = self._effects[measured] if measured.any() else self._effects
        effects = np.vstack([effects, np.zeros((len(names), len(names)))])
        left, singular, right = np.linalg.svd(effects, full_matrices=False)
        # Rows that the equation itself fills show how far the responses can be trusted.
        blur = np.linalg.norm(self._effects[~measured] @ right.T, axis=0) if measured.any() else 0
        free = singular <= np.maximum(
            _DEPENDENT * max(singular[0], _LEAST_EFFECT), np.minimum(blur, _MOST_BLUR * singular[0])
        )
        tangled = np.linalg.norm(right[free], axis=0) > _INVOLVED
        warnings = []
        if tangled.any():
            listed = " and ".join(name for name, each in zip(names, tangled, strict=True) if each)
            verdict = f"cannot tell {listed} apart" if tangled.sum() > 1 else f"do not determine {listed}"
            warnings.append(
                f"the data {verdict}: other values fit as well, so fix one or measure something else"
            )
        spare = measured.sum() - (~free).sum()
        if spare <= 0:
            return [None] * len(names), warnings
        noise = np.zeros(len(misfit))
        for own in (self._observed == each for each in np.unique(self._observed[measured])):
            noise[own] = (misfit[own] ** 2).mean() * measured.sum() / spare
        influence = (right[~free].T / singular[~free]) @ left[: measured.sum(), ~free].T
        stderr = np.sqrt(influence**2 @ noise[measured]) / self._units
        return [None if each else float(value) for each, value in zip(tangled, stderr, strict=True)], warnings
