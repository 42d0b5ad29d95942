"""What is solved for. The user's fields and unknowns become real components, and constants to fit."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from rfpinn.errors import suggestion
from rfpinn.formula import limits
from rfpinn.formula.complex_parts import joined
from rfpinn.formula.expression import Expr, field, leaves, node
from rfpinn.formula.grammar import parse_formula, parse_value
from rfpinn.formula.source import Text, as_formula
from rfpinn.formula.tokens import normal_name
from rfpinn.geometry.region import Region
from rfpinn.problem.reader import Reader
from rfpinn.problem.unknown_functions import DEGREES, MOST_COEFFICIENTS, UnknownFunction

_SIGNATURE = re.compile(r"([^()\s]+)\s*\(([^()]*)\)")


class Role(Enum):
    FIELD = auto()
    CONSTANT = auto()
    """An unknown that an integral constraint fixes."""
    INTEGRAL = auto()
    MULTIPLIER = auto()
    """A source that lets a constraint hold. It comes out as zero, unless the constraint contradicts the rest."""


@dataclass(frozen=True)
class Component:
    """A real function that a solver finds. It does not change along its `flat` axes."""

    name: str
    role: Role = Role.FIELD
    flat: frozenset[int] = frozenset()
    partner: int | None = None
    """The other part of a complex field."""
    start: float = 0.0

    def varies(self, axis: int) -> bool:
        return self.role is not Role.CONSTANT and axis not in self.flat


def is_uniform(formula: Expr, components: Sequence[Component], region: Region) -> bool:
    """Whether nothing in it changes from place to place."""
    space = set(range(region.shape_dim))
    is_flat = all(space <= components[each.value[0]].flat for each in leaves([formula], "field"))
    return is_flat and not formula.axes % 2**region.shape_dim and not leaves([formula], "normal")


@dataclass(frozen=True)
class Eigenvalues:
    name: str
    count: int
    near: float


@dataclass(frozen=True)
class Traits:
    is_complex: bool = False
    is_constrained: bool = False
    """By integrals, and not by observations. Unknown constants are then components too."""
    has_complex_eigenvalue: bool = False


class State:
    """Declares the fields, the unknowns and what is defined from them."""

    def __init__(self, reader: Reader, spec: Mapping[str, Any], region: Region, traits: Traits) -> None:
        self.reader, self.region, self.scope = reader, region, reader.scope
        self.space = frozenset(range(region.shape_dim))
        self.components: list[Component] = []
        self.fitted: dict[str, float] = {}
        self.constants: dict[str, float] = {}
        self.functions: list[UnknownFunction] = []
        entries = reader.listed(spec["fields"])
        if not 1 <= len(entries) <= limits.FIELDS:
            reader.fail(entries, f"a problem has from 1 to {limits.FIELDS} fields")
        self.fields = [self._field(entry, traits.is_complex) for entry in entries]
        self.eigenvalues = self._eigenvalues(spec.get("eigenvalues"))
        if self.eigenvalues is not None and traits.has_complex_eigenvalue:
            self.scope.declared[self.eigenvalues.name] = joined(
                node("unknown", (), 0), node("unknown", (), 1)
            )
            self.fitted[f"im({self.eigenvalues.name})"] = 0.0
        for key, guess in reader.named(spec.get("unknowns"), "unknowns").items():
            self._unknown(key, guess, traits.is_constrained)
        self.scope.fields = [*self.fields, *(each.name for each in self.functions)]
        formulas = {key: as_formula(each) for key, each in reader.named(spec.get("define"), "define").items()}
        for key in reader.in_order(formulas):
            reader.declare(key, parse_value(formulas[key], self.scope))

    def add(self, component: Component) -> Expr:
        self.components.append(component)
        return field(len(self.components) - 1)

    def is_uniform(self, formula: Expr) -> bool:
        return is_uniform(formula, self.components, self.region)

    def _signature(self, entry: Any) -> tuple[Any, list[int] | None]:
        """The name in `A(t)`, and the axes of its arguments."""
        match = _SIGNATURE.fullmatch(entry) if isinstance(entry, str) else None
        if match is None:
            return entry, None
        names, known = [normal_name(each.strip()) for each in match[2].split(",")], self.scope.coordinates
        for name in names:
            if name not in known or names.count(name) > 1:
                self.reader.fail(
                    entry,
                    f"the arguments of {match[1]} are different coordinates ({', '.join(known[:8])})"
                    + ("" if name in known else suggestion(name, known)),
                )
        self.scope.signatures[normal_name(match[1])] = names
        name = Text(match[1])
        if isinstance(entry, Text):
            name.placed(entry.file, entry.line, entry.column, entry.written)
        return name, [known.index(each) for each in names]

    def _field(self, entry: Any, is_complex: bool) -> str:
        (name, axes), region = self._signature(entry), self.region
        every = {*self.space, *range(region.space_dim, region.dim)}  # every field depends on what is varied
        flat, plain, first = (
            frozenset(every - set(axes or every)),
            self.reader.new_name(name),
            len(self.components),
        )
        if not is_complex:
            return self.reader.declare(name, self.add(Component(plain, flat=flat)))
        real = self.add(Component(f"re({plain})", flat=flat, partner=first + 1))
        imaginary = self.add(Component(f"im({plain})", flat=flat, partner=first))
        return self.reader.declare(name, joined(real, imaginary))

    def _fit(self, name: Any, guess: float) -> str:
        plain = self.reader.declare(name, node("unknown", (), len(self.fitted)))
        self.fitted[plain] = guess
        return plain

    def _eigenvalues(self, entry: Any) -> Eigenvalues | None:
        if entry is None:
            return None
        given = self.reader.mapping(entry, ("name", "count", "near"), required=("name",))
        count, near = (
            self._whole(given, "count", 1, limits.EIGENVALUES),
            self.reader.number(given.get("near") or 0),
        )
        return Eigenvalues(self._fit(given["name"], near), count, near)

    def _whole(self, given: Mapping[str, Any], key: str, default: int, most: int) -> int:
        value = default if given.get(key) is None else self.reader.number(given[key])
        if value != int(value) or not 1 <= value <= most:
            self.reader.fail(given[key], f"{key} must be a whole number from 1 to {most}, not {value:g}")
        return int(value)

    def _unknown(self, key: Any, entry: Any, is_constrained: bool) -> None:
        name, axes = self._signature(key)
        if axes is not None:
            self._function(key, name, axes, entry)
            return
        guess = self.reader.number(entry)
        if is_constrained:
            component = Component(self.reader.new_name(name), Role.CONSTANT, self.space, start=guess)
            self.constants[self.reader.declare(name, self.add(component))] = guess
        else:
            self.constants[self._fit(name, guess)] = guess

    def _function(self, key: Any, name: Any, axes: Sequence[int], entry: Any) -> None:
        reader = self.reader
        if len(axes) not in DEGREES:
            reader.fail(key, f"an unknown function has at most {max(DEGREES)} arguments")
        given = reader.mapping(
            entry if isinstance(entry, dict) else {"guess": entry}, ("guess", "degree"), ["guess"]
        )
        most = max(each for each in range(100) if math.comb(each + len(axes), each) <= MOST_COEFFICIENTS)
        degree, guess = (
            self._whole(given, "degree", DEGREES[len(axes)], most),
            parse_formula(given["guess"], self.scope),
        )
        is_plain = not guess.has_state and not guess.is_complex and not leaves([guess], "normal")
        if not is_plain or guess.axes & ~sum(1 << axis for axis in axes):
            reader.fail(given["guess"], f"the guess for {key} is a real formula of its arguments alone")
        with np.errstate(all="ignore"):
            function = UnknownFunction(
                reader.new_name(name), axes, guess, degree, len(self.fitted), self.region
            )
        reader.declare(name, function.formula)
        self.functions.append(function)
        self.fitted |= {f"{function.name}[{index}]": 0.0 for index in range(len(function.degrees))}
        reader.written.setdefault("unknowns", {})[str(key)] = {"guess": given["guess"], "degree": degree}
