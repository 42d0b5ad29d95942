"""This module describes the one linear problem that all combinations of features are instances of.

In dimensionless form, with a field u and the coefficients k, a, b, c and m, it is

    a A(b u) + c u = f + Σ Q δ,    with    A w = -div(k grad w)    or    A w = lap(k lap w).

Time adds m u_t or m u_tt on the left, and an eigenproblem has E m u alone on the right. The coefficients depend on
one coordinate s, whose range has length one. A second coordinate, if there is one, can be separated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.generated.case import Array


def number_text(value: complex) -> str:
    """Return a real or complex number as a factor in a formula."""
    if isinstance(value, complex):
        return f"({value.real:.15g} + {value.imag:.15g}*i)"
    return f"{value:.15g}"


@dataclass(frozen=True)
class Profile:
    """A Profile is a function of s, given twice: as a formula for rfpinn, and as code for the reference."""

    text: str
    """The formula can be a factor of a product as it stands."""
    values: Callable[[Array], Array]
    breakpoints: tuple[float, ...] = ()
    """The function is analytic between these values of s."""

    def __mul__(self, other: Profile) -> Profile:
        text = "*".join(factor.text for factor in (self, other) if factor.text != "1") or "1"
        return Profile(text, lambda s: self.values(s) * other.values(s), self.breakpoints + other.breakpoints)

    def __add__(self, other: Profile) -> Profile:
        text = f"({self.text} + {other.text})"
        return Profile(text, lambda s: self.values(s) + other.values(s), self.breakpoints + other.breakpoints)

    def reciprocal(self) -> Profile:
        return Profile(f"1/({self.text})", lambda s: 1 / self.values(s), self.breakpoints)


def constant(value: complex) -> Profile:
    return Profile(number_text(value), lambda s: np.full(np.shape(s), value))


ZERO = constant(0.0)
ONE = constant(1.0)


@dataclass(frozen=True)
class End:
    """An End holds the conditions at one end of the range of s.

    | kind | conditions |
    |---|---|
    | value | u = datum |
    | flux | k dn(b u) + transfer u = datum |
    | clamped, hinged | u = datum, and dn(u) = 0 or lap(u) = 0 |
    | free | The bending moment and the shear force vanish. |
    | axis | The solution is regular. |
    | initial | u = datum, and u_s = 0 |
    | open | There are none. |
    """

    kind: str
    datum: float = 0.0
    transfer: complex = 0.0

    @property
    def is_fixed(self) -> bool:
        """Return whether the end prescribes the value of u."""
        return self.kind in ("value", "clamped", "hinged", "initial")


@dataclass(frozen=True)
class Transverse:
    """A Transverse is the second coordinate. Along it the data vary as cos(κ y - phase), for y in [0, width]."""

    name: str
    width: float
    sides: str
    """The two sides are "fixed", "insulated" or "periodic"."""
    harmonic: int
    phase: float

    def wavenumber(self, harmonic: int) -> float:
        return (2 if self.sides == "periodic" else 1) * np.pi * harmonic / self.width

    def multiplicity(self, harmonic: int) -> int:
        """Return how many independent functions with this harmonic meet the conditions on the sides."""
        if harmonic == 0:
            return int(self.sides != "fixed")
        return 2 if self.sides == "periodic" else 1


@dataclass(frozen=True)
class History:
    """A History is the factor g(t) on all data of a problem that starts from rest, for t in [0, 1].

    It is a sum of terms w (t - t0)^n / n! that begin at t0. A term with n = -1 is the impulse w δ(t - t0).
    """

    text: str
    terms: list[tuple[float, int, float]]
    """Each term is given as (t0, n, w)."""
    order: int = 1
    """This is the order of the equation's derivative in time."""


@dataclass(frozen=True)
class Units:
    """Units hold the factors that turn the dimensionless quantities into those of the problem file."""

    length: float = 1.0
    time: float = 1.0
    field: float = 1.0
    stiffness: float = 1.0
    eigenvalue: float = 1.0


POISSON_RATIO = 0.3
"""The conditions on a plate's free edge use this ratio."""


@dataclass
class Model:
    """A Model holds the choices that make up one problem. Each feature changes some of them."""

    layout: str = "line"
    """The coordinate s is x on a "line", t in an "oscillator", and r in "cylindrical" or "spherical" coordinates.
    On a "disc" it is the distance from the origin of the Cartesian coordinates x and y."""
    start: float = 0.0
    order: int = 2
    ends: tuple[End, ...] = ()
    """A problem that is periodic in s has no ends."""
    supports: list[float] = field(default_factory=list)
    """The field is held at zero at these inner points."""
    transverse: Transverse | None = None
    history: History | None = None
    units: Units = Units()

    stiffness: Profile = ONE
    """This is k. The next five are a, b, c, m and f."""
    outer: Profile = ONE
    inner: Profile = ONE
    reaction: Profile = ZERO
    mass: Profile = ONE
    load: Profile = ZERO
    sources: list[tuple[float, float]] = field(default_factory=list)
    """Each point source has a position s and a strength Q."""
    source_height: float | None = None
    """In two dimensions, the one point source has this transverse coordinate, and there are no other data."""
    kinks: list[tuple[float, float]] = field(default_factory=list)
    """The text of the load implies these further sources, because it differentiates a linear table twice."""

    varied: tuple[float, float] | None = None
    """A parameter p runs over this range, and c + p m takes the place of c."""
    eigenvalue_count: int = 0
    near: float = 0.0

    tables: dict[str, Any] = field(default_factory=dict)
    shapes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """These words name the variants that were drawn."""

    @property
    def end(self) -> float:
        return self.start + 1

    @property
    def metric_power(self) -> int:
        """Return d, where s^d ds is the element of volume."""
        return {"cylindrical": 1, "disc": 1, "spherical": 2}.get(self.layout, 0)

    @property
    def coordinate(self) -> str:
        """Return the name of the coordinate along which s runs."""
        return {"oscillator": "t", "cylindrical": "r", "spherical": "r"}.get(self.layout, "x")

    @property
    def s_text(self) -> str:
        """Return the formula of s."""
        distance = "sqrt(x^2 + y^2)" if self.layout == "disc" else self.coordinate
        return distance if self.units.length == 1 else f"({distance}/{self.length_text(1)})"

    @property
    def transverse_unit(self) -> float:
        return 1.0 if self.transverse is None or self.transverse.name == "theta" else self.units.length

    def length_text(self, length: float) -> str:
        """Return a dimensionless length or position as the problem file gives it."""
        return number_text(length * self.units.length)
