"""This module defines a generated problem, and the random draws that all families share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import rfpinn

Rng = np.random.Generator
Array = Any
Spec = dict[str, Any]
"""A Spec holds the entries of a problem file."""


@dataclass(frozen=True)
class Samples:
    """Samples hold the true values of a problem's one field at the points of a quadrature rule."""

    points: Array
    """The points have shape (points, coordinates)."""
    weights: Array
    """The weights have shape (points,), and need not sum to one."""
    values: Array
    """The values have shape (points,), and may be complex."""


@dataclass(frozen=True)
class Case:
    """A Case is a problem, the tolerance to solve it to, and what is known about its solution."""

    name: str
    spec: Spec
    tol: float
    truth: Callable[[Array], Array] | None = None
    """If the problem has no `exact`, this maps points of shape (points, coordinates) to its one field's values."""
    unknowns: dict[str, float] = field(default_factory=dict)
    """These are the true values of an inverse problem's unknown constants."""
    singularities: tuple[Sequence[float], ...] = ()
    """For each axis of the unit box, this lists coordinates at which random points might miss the error."""
    is_posed: bool = True
    """This is true if the problem has a solution, and that solution is isolated."""
    output: Array | None = None
    """This is the true value of the problem's one output, which is called `number`. It is an array if the output is
    a curve, or has an entry for each mode."""
    eigenvalues: Array = ()
    """These are the true eigenvalues, in order of their distance from the problem's `near`."""
    samples: Samples | None = None
    """These take the place of `exact` and `truth` if the solution is known only at certain points."""

    @cached_property
    def problem(self) -> rfpinn.Problem:
        """This is the compiled problem. Compiling raises `InputError` if rfpinn refuses the spec."""
        return rfpinn.Problem(**self.spec)


def pick(rng: Rng, options: Sequence[Any]) -> Any:
    return options[rng.integers(len(options))]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    """Return a log-uniform random number between 10^low and 10^high, rounded to three digits."""
    return float(f"{10 ** rng.uniform(low, high):.3g}")


def uniform(rng: Rng, low: float, high: float, digits: int = 2) -> float:
    """Return a uniform random number, rounded to this many decimal places."""
    return round(float(rng.uniform(low, high)), digits)


def composite_gauss_rule(edges: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and the weights of a Gauss rule on each interval; both have shape (intervals, count)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    edges = np.asarray(edges, dtype=float)
    half_widths = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half_widths * (nodes + 1), half_widths * weights


def draw_tol(rng: Rng, max_digits: int) -> float:
    """Return a random tolerance, which is at least 10^-max_digits.

    One in four is 1e-2 or looser, because the error must then be estimated from few modes and few refinements.
    """
    if rng.random() < 0.25:
        return float(pick(rng, [1e-1, 3e-2, 1e-2]))
    return 10.0 ** -rng.integers(3, max_digits + 1)


def make_problem(
    domain: str | dict[str, Any], equations: Any, conditions: Any, exact: Any = None, **keys: Any
) -> Spec:
    """Return the spec of a problem from abbreviated arguments.

    A domain such as "xt" gives each letter the range [0, 1]. The fields are the keys of `exact`, or else the one
    field u, whose exact solution may be given as a bare formula.
    """
    exact = {"u": exact} if isinstance(exact, str) else exact
    return Spec(
        domain={name: [0, 1] for name in domain} if isinstance(domain, str) else domain,
        fields=list(exact or "u"),
        equations=equations,
        conditions=conditions,
        exact=exact,
        **keys,
    )
