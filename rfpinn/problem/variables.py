"""This module declares what is solved for: the entries `fields`, `eigenvalues`, `unknowns` and `define`.

Each such name becomes a formula of two kinds of symbol. A `field` node stands for a component, which is a
real function. An `unknown` node stands for a fitted constant, which is an eigenvalue, an unknown constant
of an inverse problem, or a coefficient of an unknown function.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.errors import suggestion
from rfpinn.formula import limits
from rfpinn.formula.complex_parts import complex_from_parts
from rfpinn.formula.expression import Expr, field, find_nodes, node
from rfpinn.formula.grammar import parse_formula, parse_value
from rfpinn.formula.source import LocatedText, as_formula
from rfpinn.formula.tokens import normalise_name
from rfpinn.geometry.region import Region
from rfpinn.problem.components import Component, Role
from rfpinn.problem.reader import Reader, as_list
from rfpinn.problem.unknown_functions import DEFAULT_DEGREES, UnknownFunction, max_degree

_SIGNATURE = re.compile(r"(?P<name>[^()\s]+)\s*\((?P<arguments>[^()]*)\)")
"""This matches a name with arguments, such as `A(t)` or `k(x, y)`."""


@dataclass(frozen=True)
class EigenvalueRequest:
    """An EigenvalueRequest asks for the `count` values of the constant `name` that are nearest to `near`."""

    name: str
    count: int
    near: float


@dataclass(frozen=True)
class Traits:
    """Traits are the properties of a problem that decide how its fields and unknowns are declared."""

    is_complex: bool = False
    """If this is true, each field has a real and an imaginary component."""
    has_constrained_constants: bool = False
    """If this is true, integral constraints and not observations determine the unknown constants,
    which then become components."""
    has_complex_eigenvalue: bool = False
    """If this is true, the eigenvalue's real and imaginary parts are two fitted constants."""


class Variables:
    """The Variables of a problem are its fields and unknowns. Constructing them declares them in the scope."""

    def __init__(self, reader: Reader, spec: Mapping[str, Any], region: Region, traits: Traits) -> None:
        self.reader = reader
        self.scope = reader.scope
        self.region = region
        self.traits = traits
        self.spatial_axes = frozenset(range(region.shape_dim))
        self.components: list[Component] = []
        """The components of the fields come first. Compiling the equations may append more."""
        self.fitted_constants: dict[str, float] = {}
        """The name of each `unknown` node maps to its initial guess, in the order of the nodes' indices."""
        self.unknown_constants: dict[str, float] = {}
        """Each constant under `unknowns` maps to its initial guess, be it fitted or a component."""
        self.unknown_functions: list[UnknownFunction] = []

        field_entries = as_list(spec["fields"])
        if not 1 <= len(field_entries) <= limits.MAX_FIELDS:
            reader.fail(field_entries, f"a problem has from 1 to {limits.MAX_FIELDS} fields")
        self.field_names = [self._declare_field(entry) for entry in field_entries]
        self.eigenvalue_request = self._declare_eigenvalue(spec.get("eigenvalues"))
        self._declare_unknowns(spec.get("unknowns"))
        self._declare_definitions(spec.get("define"))

    def add_component(self, component: Component) -> Expr:
        """Append a component, and return the symbol that stands for it in formulas."""
        self.components.append(component)
        return field(len(self.components) - 1)

    def _add_fitted_constant(self, entry: Any, guess: float) -> str:
        """Declare a name for the next `unknown` node, and return the name."""
        name = self.reader.declare(entry, node("unknown", (), len(self.fitted_constants)))
        self.fitted_constants[name] = guess
        return name

    def _read_signature(self, entry: Any) -> tuple[Any, list[int] | None]:
        """Split `A(t)` into an entry for its name and the axes of its arguments. A bare name has None for axes."""
        match = _SIGNATURE.fullmatch(entry) if isinstance(entry, str) else None
        if match is None:
            return entry, None
        coordinates = self.scope.coordinates
        arguments = [normalise_name(argument.strip()) for argument in match["arguments"].split(",")]
        for argument in arguments:
            if argument not in coordinates or arguments.count(argument) > 1:
                advice = "" if argument in coordinates else suggestion(argument, coordinates)
                choices = ", ".join(coordinates[: limits.MAX_NAMES_IN_MESSAGE])
                self.reader.fail(
                    entry, f"the arguments of {match['name']} are different coordinates ({choices}){advice}"
                )
        self.scope.signatures[normalise_name(match["name"])] = arguments
        name_entry = LocatedText(match["name"])
        if isinstance(entry, LocatedText):
            name_entry.set_location(entry.file, entry.line, entry.column, entry.line_text)
        return name_entry, [coordinates.index(argument) for argument in arguments]

    def _declare_field(self, entry: Any) -> str:
        name_entry, argument_axes = self._read_signature(entry)
        name = self.reader.valid_name(name_entry)
        constant_axes: frozenset[int] = frozenset()
        if argument_axes is not None:
            # Every field depends on the varied parameters, whether or not they are among its arguments.
            time_axes = range(self.region.space_dim, self.region.dim)
            constant_axes = self.spatial_axes.union(time_axes).difference(argument_axes)

        if not self.traits.is_complex:
            return self.reader.declare(
                name_entry, self.add_component(Component(name, constant_axes=constant_axes))
            )
        real_index = len(self.components)
        real = self.add_component(
            Component(f"re({name})", constant_axes=constant_axes, complex_partner=real_index + 1)
        )
        imaginary = self.add_component(
            Component(f"im({name})", constant_axes=constant_axes, complex_partner=real_index)
        )
        return self.reader.declare(name_entry, complex_from_parts(real, imaginary))

    def _declare_eigenvalue(self, entry: Any) -> EigenvalueRequest | None:
        """Declare the eigenvalue as fitted constant 0. Its imaginary part, if it has one, is constant 1."""
        if entry is None:
            return None
        options = self.reader.mapping(entry, ("name", "count", "near"), required=("name",))
        count = 1
        if options.get("count") is not None:
            count = self.reader.positive_integer(options["count"], "count", limits.MAX_EIGENVALUES)
        near = self.reader.number(options.get("near") or 0)
        name = self._add_fitted_constant(options["name"], near)
        if self.traits.has_complex_eigenvalue:
            self.scope.declared[name] = complex_from_parts(node("unknown", (), 0), node("unknown", (), 1))
            self.fitted_constants[f"im({name})"] = 0.0
        return EigenvalueRequest(name=name, count=count, near=near)

    def _declare_unknowns(self, section: Any) -> None:
        for key, entry in self.reader.section(section, "unknowns").items():
            name_entry, argument_axes = self._read_signature(key)
            if argument_axes is None:
                self._declare_unknown_constant(name_entry, guess=self.reader.number(entry))
            else:
                self._declare_unknown_function(key, name_entry, argument_axes, entry)
        # A suffix such as _x differentiates an unknown function as it does a field.
        self.scope.fields = [*self.field_names, *(function.name for function in self.unknown_functions)]

    def _declare_unknown_constant(self, name_entry: Any, guess: float) -> None:
        if self.traits.has_constrained_constants:
            name = self.reader.valid_name(name_entry)
            component = Component(name, Role.CONSTANT, constant_axes=self.spatial_axes, initial_guess=guess)
            self.reader.declare(name_entry, self.add_component(component))
        else:
            name = self._add_fitted_constant(name_entry, guess)
        self.unknown_constants[name] = guess

    def _declare_unknown_function(self, key: Any, name_entry: Any, axes: Sequence[int], entry: Any) -> None:
        """Declare `key: guess` or `key: {guess:, degree:}`, where the key is a signature such as `a(x)`."""
        reader = self.reader
        if len(axes) not in DEFAULT_DEGREES:
            reader.fail(key, f"an unknown function has at most {max(DEFAULT_DEGREES)} arguments")
        if not isinstance(entry, dict):
            entry = {"guess": entry}
        options = reader.mapping(entry, ("guess", "degree"), required=("guess",))
        degree = DEFAULT_DEGREES[len(axes)]
        if options.get("degree") is not None:
            degree = reader.positive_integer(options["degree"], "degree", max_degree(len(axes)))

        guess = parse_formula(options["guess"], self.scope)
        uses_other_axes = guess.axes & ~sum(1 << axis for axis in axes)
        if guess.has_state or guess.is_complex or find_nodes([guess], "normal") or uses_other_axes:
            reader.fail(options["guess"], f"the guess for {key} is a real formula of its arguments alone")

        with np.errstate(all="ignore"):
            function = UnknownFunction(
                name=reader.valid_name(name_entry),
                axes=axes,
                guess=guess,
                degree=degree,
                first_index=len(self.fitted_constants),
                region=self.region,
            )
        reader.declare(name_entry, function.formula)
        self.unknown_functions.append(function)
        for index in range(len(function.term_degrees)):
            self.fitted_constants[f"{function.name}[{index}]"] = 0.0
        resolved = reader.resolved_entries.setdefault("unknowns", {})
        resolved[str(key)] = {"guess": options["guess"], "degree": degree}

    def _declare_definitions(self, section: Any) -> None:
        formulas = {key: as_formula(entry) for key, entry in self.reader.section(section, "define").items()}
        for key in self.reader.dependency_order(formulas):
            self.reader.declare(key, parse_value(formulas[key], self.scope))
