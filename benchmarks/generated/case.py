"""A generated problem, and what is known about it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import rfpinn

Rng = np.random.Generator
Array = Any


@dataclass(frozen=True)
class Case:
    name: str
    problem: rfpinn.Problem
    tol: float
    truth: Callable[[Array], Array] | None = None
    """Of its one field at rows of points, if the problem gives no `exact`."""
    unknowns: dict[str, float] = field(default_factory=dict)
    singular: tuple[Sequence[float], ...] = ()
    """By axis of a unit box, where the error may be too concentrated for random points to measure."""
    is_posed: bool = True
    """Whether it has a solution, and no others beside it."""
    output: float | None = None
    """The true value of its one output."""
    eigenvalues: Array = ()


def pick(rng: Rng, options: Sequence[Any]) -> Any:
    return options[rng.integers(len(options))]


def decades(rng: Rng, low: float, high: float) -> float:
    """A number between two powers of ten, to three digits."""
    return float(f"{10 ** rng.uniform(low, high):.3g}")


def tolerance(rng: Rng, most_digits: int) -> float:
    """One in four is loose, since few modes and few rounds then have to give the estimate."""
    if rng.random() < 0.25:
        return float(pick(rng, [1e-1, 3e-2, 1e-2]))
    return 10.0 ** -rng.integers(3, most_digits + 1)


def written(
    domain: str | dict[str, Any], equations: Any, conditions: Any, exact: Any = None, **keys: Any
) -> rfpinn.Problem:
    """A domain of letters has the range [0, 1] for each, and one formula as `exact` is that of a field u."""
    exact = {"u": exact} if isinstance(exact, str) else exact
    return rfpinn.Problem(
        domain={name: [0, 1] for name in domain} if isinstance(domain, str) else domain,
        fields=list(exact or "u"),
        equations=equations,
        conditions=conditions,
        exact=exact,
        **keys,
    )
