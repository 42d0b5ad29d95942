"""How changes of the parameters are measured, and how much the observations weigh beside the equations."""

from __future__ import annotations

import math

import numpy as np

from rfpinn.arrays import Array
from rfpinn.problem.problem import Problem

_PARAMETER_STEP_WEIGHT = 0.01
"""In the norm of a Newton step, a parameter's relative change has this weight beside a field's. A parameter with
a weak effect is determined about a hundred times less sharply than the fields are."""

_MIN_SIZE_FRACTION = 1e-3
"""A parameter that has come close to zero is measured against this fraction of its typical size."""

_OBSERVATION_WEIGHT_FACTOR = 1e-2
"""Observations weigh this times √tol, so that their noise changes the fields by far less than tol."""

_MIN_TOL_FOR_WEIGHT = 1e-10
"""A smaller tol does not lighten the observations further, so that their weight stays above that of the ridge
regularisation in the least-squares solver."""


def observation_weight(tol: float) -> float:
    """Return the weight of an observation's row in a least-squares fit whose equations have weight one.

    With this weight, the observations fix the parameters without bending the fields away from the equations.
    Their noise acts on the fields through the square of the weight.
    """
    return _OBSERVATION_WEIGHT_FACTOR * math.sqrt(max(tol, _MIN_TOL_FOR_WEIGHT))


def typical_parameter_sizes(guesses: Array) -> Array:
    """Return each parameter's typical size, which is that of its first guess, or 1 if the guess is zero."""
    return np.where(guesses != 0, np.abs(guesses), 1.0)


def lacks_size(problem: Problem) -> Array:
    """Return a mask, of shape (parameters,), of the constants whose first guess is zero, and so tells no size.

    The coefficients of an unknown function start at zero too, but they are relative to the function's guess.
    """
    mask = np.array([guess == 0 for guess in problem.fitted_constants.values()], dtype=bool)
    for function in problem.unknown_functions:
        mask[function.coefficient_slice] = False
    return mask


def parameter_step_norm(problem: Problem, step: Array, parameters: Array, guesses: Array) -> float:
    """Return the parameters' part in the norm of a Newton step. All arrays have shape (parameters,).

    A constant that lacks a size counts only through the change that it makes to the fields.
    """
    changes = relative_parameter_change(step, parameters, typical_parameter_sizes(guesses))
    return _PARAMETER_STEP_WEIGHT * float(changes.max(initial=0, where=~lacks_size(problem)))


def relative_parameter_change(change: Array, parameters: Array, typical_sizes: Array) -> Array:
    """Return the size of each parameter's change relative to its value. All arrays have shape (parameters,)."""
    return np.abs(change) / np.maximum(np.abs(parameters), _MIN_SIZE_FRACTION * typical_sizes)
