"""This module defines the record in which a method offers a solution to the driver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rfpinn.arrays import Array
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.verify.causes import Verdict
from rfpinn.verify.small_outputs import OutputSize

ROUGH_SOLUTION_ERROR = 0.3
"""A solution with a smaller relative error is roughly right. It then tells the sizes of its fields better than the
problem's data do, and its outputs are worth checking."""


@dataclass(frozen=True)
class Candidate:
    """A Candidate is an approximate solution together with what is known of its error."""

    function: DiscreteFunction
    estimate: float | None = None
    """This is the estimated relative error, which is compared with `tol`. It is None if there is no valid estimate."""
    settings: dict[str, Any] = field(default_factory=dict)
    """These entries describe the discretisation, and become a part of `Result.settings`."""
    worst: str = ""
    """This clause tells the user where the error is largest, as in "the error is largest near x = 0.5"."""
    stderr: Sequence[float | None] = ()
    """Each fitted constant has a standard error in the user's units, or None if none can be estimated.
    In an eigenproblem, these are the estimated absolute errors of the eigenvalues instead."""
    warnings: Sequence[str] = ()
    valid_until: float | None = None
    """The solution ends at this time. It is None if the solution covers the whole time span."""
    output_errors: dict[str, list[float]] = field(default_factory=dict)
    """Each output, by name, has an estimated absolute error at each of the points where it is reported."""
    output_values: dict[str, Array] = field(default_factory=dict)
    """The outputs' values are kept here if they have been computed to full accuracy; shape (points,).
    A checkpoint leaves them out, since they can be computed again."""
    inaccurate_outputs: tuple[OutputSize, ...] = ()
    """These outputs miss `tol` of their own values. If the estimate meets `tol`, they have passed for zero.
    A checkpoint leaves them out."""
    objection: Verdict | None = None
    """This verdict stands against the solution even if its estimate meets `tol`, and no refinement would lift it."""
    enriched: DiscreteFunction | None = None
    """The error was estimated against this more accurate solution. It serves to plot the error, and is not saved."""
