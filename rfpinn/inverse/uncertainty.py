"""Standard errors of fitted parameters, and warnings about those that the observations do not determine.

For constants, let E be the Jacobian of the observations with respect to them, and E⁺ its pseudo-inverse. An
error e in the observations moves the least-squares fit by E⁺ e, so constant i has the variance

    Σ_j (E⁺)_ij² σ_j².

Each field has its own noise. With m observations in all, σ_j² is m / (m - rank E) times the mean squared misfit
of the field that row j observes. For one field this is the textbook covariance σ² (EᵀE)⁻¹.

If the problem has unknown functions, the covariance is that of the posterior from `regularisation` instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.problem.unknown_functions import UnknownFunction

_RANK_TOLERANCE = 1e-5
"""A combination of constants is undetermined if its singular value is below this fraction of the largest."""

_MIN_REFERENCE_SINGULAR_VALUE = 1e-2
"""The Jacobian is scaled so that effects are at most of order one. If even its largest singular value is below
this number, the rank tolerance is relative to this number instead."""

_MAX_RELATIVE_EQUATION_ERROR = 1e-3
"""Errors in the equations can discredit only singular values below this fraction of the largest."""

_MIN_UNDETERMINED_COMPONENT = 1e-2
"""A constant is named in a warning if its component in the undetermined directions is larger than this."""

_SIGNIFICANT_STANDARD_ERRORS = 3.0
"""If the highest degrees of a function add more than this many standard errors to it, the function has more
detail than its series can hold."""

_MAX_RELATIVE_STANDARD_ERROR = 0.1
"""A function gets a warning if its standard error exceeds this fraction of its root mean square."""


@dataclass(frozen=True)
class Uncertainty:
    """An Uncertainty says how well the observations determine the parameters, in the user's units."""

    stderr: list[float | None]
    """Each parameter has a standard error, or None if none can be estimated. Every coefficient of a function
    carries the root mean square, over the domain, of that function's standard error."""
    warnings: list[str]
    """These messages are for the user."""
    truncation_errors: list[float]
    """Each unknown function has an estimate of its truncation error, which is the root mean square of the two
    highest degrees of its series. The estimate is zero if noise accounts for those terms."""
    natural_sizes: Array | float = 1.0
    """A change of each parameter by its natural size could move the fields by about their own sizes."""


def rank_threshold(singular_values: Array) -> float:
    """Return the value at or below which a singular value of the scaled Jacobian counts as zero."""
    return _RANK_TOLERANCE * max(singular_values[0], _MIN_REFERENCE_SINGULAR_VALUE)


def uncertainty_of_constants(
    names: Sequence[str], jacobian: Array, column_scales: Array, misfit: Array, row_labels: Array
) -> Uncertainty:
    """Return the standard errors of constants that were fitted by least squares.

    The `jacobian` has shape (rows, constants), and its columns have been divided by `column_scales`. The
    `misfit` has shape (rows,). A row's label is 0 for an equation, or 1 + the index of the field observed.
    """
    is_observation = row_labels > 0
    observation_count = is_observation.sum()
    # Without observations, extra conditions among the equations are what fixes the constants.
    fitted_rows = jacobian[is_observation] if observation_count else jacobian
    padding = np.zeros((len(names), len(names)))  # It gives every constant a singular value.
    u, singular_values, directions = np.linalg.svd(np.vstack([fitted_rows, padding]), full_matrices=False)

    # Exact responses of the fields would leave nothing in the rows of the equations. So what they do leave
    # shows how small an effect on the observations can still be trusted.
    equation_errors = (
        np.linalg.norm(jacobian[~is_observation] @ directions.T, axis=0) if observation_count else 0
    )
    untrusted = np.minimum(equation_errors, _MAX_RELATIVE_EQUATION_ERROR * singular_values[0])
    is_null = singular_values <= np.maximum(rank_threshold(singular_values), untrusted)
    is_undetermined = np.linalg.norm(directions[is_null], axis=0) > _MIN_UNDETERMINED_COMPONENT
    warnings = _warn_of_undetermined([names[index] for index in np.flatnonzero(is_undetermined).tolist()])

    redundancy = observation_count - (~is_null).sum()
    if redundancy <= 0:
        return Uncertainty(stderr=[None] * len(names), warnings=warnings, truncation_errors=[])
    noise_variances = np.zeros(len(misfit))
    for label in np.unique(row_labels[is_observation]):
        is_of_field = row_labels == label
        noise_variances[is_of_field] = (misfit[is_of_field] ** 2).mean() * observation_count / redundancy
    pseudo_inverse = (directions[~is_null].T / singular_values[~is_null]) @ u[:observation_count, ~is_null].T
    errors = np.sqrt(pseudo_inverse**2 @ noise_variances[is_observation]) / column_scales
    stderr = [None if is_undetermined[index] else float(error) for index, error in enumerate(errors)]
    return Uncertainty(stderr=stderr, warnings=warnings, truncation_errors=[])


def _warn_of_undetermined(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    listed = " and ".join(names)
    finding = f"cannot tell {listed} apart" if len(names) > 1 else f"do not determine {listed}"
    return [f"the data {finding}: other values fit as well, so fix one or measure something else"]


def uncertainty_of_functions(
    functions: Sequence[UnknownFunction], parameters: Array, covariance_root: Array
) -> Uncertainty:
    """Return the standard errors of all parameters, given the root L of their posterior covariance L Lᵀ."""
    stderr = np.linalg.norm(covariance_root, axis=1)
    warnings = []
    truncation_errors = []
    for function in functions:
        coefficients = parameters[function.coefficient_slice]
        root = covariance_root[function.coefficient_slice]

        is_high_degree = function.term_degrees >= function.degree - 1
        high_basis = function.basis_values[:, is_high_degree]
        high_part = _root_mean_square(high_basis @ coefficients[is_high_degree])
        high_part_error = _root_mean_square(high_basis @ root[is_high_degree])
        is_significant = high_part > _SIGNIFICANT_STANDARD_ERRORS * high_part_error
        truncation_errors.append(high_part if is_significant else 0.0)

        error = _root_mean_square(function.basis_values @ root)
        stderr[function.coefficient_slice] = error
        if error > _MAX_RELATIVE_STANDARD_ERROR * np.sqrt(np.mean(function.values(parameters) ** 2)):
            warnings.append(f"the observations fix {function.name} only roughly, to about {error:.2g}")
    return Uncertainty(stderr=stderr.tolist(), warnings=warnings, truncation_errors=truncation_errors)


def _root_mean_square(rows: Array) -> float:
    """Return the root mean square of the norms of the rows, each of which belongs to one point."""
    return float(np.linalg.norm(rows) / np.sqrt(len(rows)))
