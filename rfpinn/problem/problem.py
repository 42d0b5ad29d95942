"""The immutable description of a problem."""

from __future__ import annotations

import copy
import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.display import as_html, as_text
from rfpinn.errors import InputError, suggestion
from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.complex_parts import parts
from rfpinn.formula.expression import ZERO, Expr, bounded, leaves
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.source import as_formula, plain
from rfpinn.formula.tensors import scalar
from rfpinn.problem.declarations import declare
from rfpinn.problem.document import read_document
from rfpinn.problem.laws import Laws
from rfpinn.problem.materials import Materials, materials_of
from rfpinn.problem.observations import column_name, read_observations
from rfpinn.problem.outputs import read_outputs
from rfpinn.problem.reader import Reader
from rfpinn.problem.soundness import require_counts, require_finite, require_linear_eigenproblem
from rfpinn.problem.state import Role, Traits
from rfpinn.problem.systems import doubtful_names

KEYS = (
    "dim",
    "domain",
    "coordinates",
    "shapes",
    "geometry",
    "fields",
    "parameters",
    "vary",
    "tables",
    "unknowns",
    "eigenvalues",
    "define",
    "equations",
    "conditions",
    "observations",
    "outputs",
    "guess",
    "exact",
)


class Problem:
    """Equations, conditions and a geometry. The arguments are the keys of a problem file.

    The public attributes are `coordinates`, `fields`, `parameters`, `unknowns` and `warnings`.
    """

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[float | str]],
        fields: Sequence[str] | str,
        equations: Sequence[str] | str,
        conditions: Sequence[str] | str = (),
        dim: int | None = None,
        coordinates: str | None = None,
        shapes: Mapping[str, Mapping[str, Any]] | None = None,
        geometry: str | None = None,
        parameters: Mapping[str, float | str] | None = None,
        define: Mapping[str, float | str] | None = None,
        unknowns: Mapping[str, Any] | None = None,
        observations: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        guess: Mapping[str, float | str] | None = None,
        exact: Mapping[str, float | str] | None = None,
        vary: Mapping[str, Sequence[float | str]] | None = None,
        tables: Mapping[str, Any] | None = None,
        eigenvalues: Mapping[str, float | str] | None = None,
        outputs: Mapping[str, str] | None = None,
    ) -> None:
        given = locals()
        self._build(
            plain({key: dict(given[key]) if isinstance(given[key], Mapping) else given[key] for key in KEYS}),
            Path(),
        )

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        parameters: Mapping[str, float | str] | None = None,
        dim: int | None = None,
    ) -> Problem:
        """Read a problem file, with other values for some of its parameters or for its `dim`."""
        spec = read_document(Path(path))
        for name, value in (parameters or {}).items():
            known = spec.get("parameters")
            if not isinstance(known, dict) or name not in known:
                raise InputError(
                    f"{path} has no parameter '{name}'{suggestion(name, known if isinstance(known, dict) else ())}"
                )
            known[name] = plain(value)
        return from_spec(spec, Path(path).parent, dim)

    def _build(self, spec: dict[str, Any], folder: Path, traits: Traits | None = None) -> None:
        Reader(folder).mapping(spec, KEYS, required=("domain", "fields", "equations"))
        with bounded():
            state = declare(spec, folder, traits)
            reader, laws = state.reader, Laws(state, spec)
            self.region, self.scope = state.region, state.scope
            self.coordinates, self.fields = tuple(self.scope.coordinates), tuple(state.fields)
            self.unknowns = MappingProxyType(state.constants)
            self.parameters = MappingProxyType(
                self._constants(map(reader.new_name, spec.get("parameters") or ()))
            )

            self.components = tuple(state.components)
            """What a solver takes for fields: the parts of the user's, and those that integrals add."""
            self.component_names = tuple(each.name for each in self.components)
            self.fitted = MappingProxyType(state.fitted)
            """What a solver takes for unknown constants, with first guesses."""
            self.functions, self.eigenvalues = tuple(state.functions), state.eigenvalues
            self.equations, self.equation_texts = tuple(laws.equations), tuple(laws.texts)
            self.written_count, self.conditions, self.named_places = (
                len(laws.written),
                laws.conditions,
                laws.named,
            )
            self.sources, self.integrals, self.multipliers = laws.sources, laws.integrals, laws.multipliers
            self.exact = self._by_component(reader, spec.get("exact"), "exact")
            self.guess = self._by_component(reader, spec.get("guess"), "guess")
            self.observations = self._observations(reader, spec.get("observations"))
            require_counts(state, laws, spec)
            require_finite(state, laws, self.guess, self.describe)
            if self.eigenvalues is not None and traits is None:
                require_linear_eigenproblem(state, laws, spec)
            self.outputs = read_outputs(state, spec.get("outputs"))
        self.warnings = (*reader.warnings, *doubtful_names(self.scope, spec.get("coordinates") is not None))
        self._spec = plain({key: value for key, value in spec.items() if value is not None})
        for key, entries in reader.written.items():
            self._spec[key] = self._spec[key] | plain(entries) if key != "observations" else entries
        self._frozen = True

    def _constants(self, names: Iterable[str]) -> dict[str, Any]:
        """Those that are numbers, and not formulas of a varied parameter."""
        found = {}
        for name in names:
            real, imaginary = parts(self.formula_of(name))
            if real.op == imaginary.op == "const":
                found[name] = real.value if imaginary is ZERO else complex(real.value, imaginary.value)
        return found

    def formula_of(self, name: str) -> Expr:
        return scalar(self.scope.declared[name])

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(self, "_frozen", False):
            raise AttributeError("a Problem is immutable; build another from to_dict()")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_spec, (self._spec,)

    def to_dict(self) -> dict[str, Any]:
        """The arguments that build this problem again, with every table written out."""
        return copy.deepcopy(self._spec)

    def _by_component(self, reader: Reader, entry: Any, what: str) -> dict[int, Expr]:
        found: dict[int, Expr] = {}
        for key, text in reader.named(entry, what).items():
            name = reader.new_name(key)
            if name not in self.fields:
                reader.fail(key, f"'{key}' under '{what}' is not a field{suggestion(key, self.fields)}")
            formula = without_fluxes(parse_formula(text, self.scope))
            if formula.has_state or leaves([formula], "normal"):
                reader.fail(text, f"'{what}' may depend on the coordinates and parameters only")
            own = leaves([self.formula_of(name)], "field")
            if len(own) == 1 and parts(formula)[1] is not ZERO:
                reader.fail(text, f"this is complex, but no equation or condition makes {name} so")
            found |= {symbol.value[0]: part for symbol, part in zip(own, parts(formula), strict=False)}
        return found

    def _observations(self, reader: Reader, entry: Any) -> tuple[Array, Array] | None:
        """The points, and a value or NaN for each component at each."""
        if entry is None:
            return None
        names = [column_name(each.name) for each in self.components if each.role is Role.FIELD]
        points, values = read_observations(reader, entry, names, self.region, self.describe)
        columns = zip([*self.coordinates, *names], np.hstack([points, values]).T.tolist(), strict=True)
        reader.written["observations"] = {
            name: [None if np.isnan(x) else x for x in each] for name, each in columns
        }
        return points, np.pad(
            values, ((0, 0), (0, len(self.components) - len(names))), constant_values=np.nan
        )

    @cached_property
    def formulas(self) -> list[Expr]:
        """The residuals of all equations and conditions."""
        return [*self.equations, *(each.residual for each in self.conditions if each.residual is not None)]

    @cached_property
    def materials(self) -> Materials | None:
        order = max(len(each.value[1]) for each in leaves(map(without_fluxes, self.equations), "field"))
        return materials_of(self.equations, self.region, order)

    @cached_property
    def for_complex_modes(self) -> Problem:
        """The same text, in which the fields and the eigenvalue have two parts each."""
        problem = Problem.__new__(Problem)
        problem._build(self._spec, Path(), Traits(is_complex=True, has_complex_eigenvalue=True))
        return problem

    @cached_property
    def shown(self) -> tuple[str, ...]:
        """What is evaluated by default: the fields, and the unknown functions."""
        return *self.fields, *(each.name for each in self.functions)

    def describe(self, point: Array) -> str:
        """A point in words, such as 'x = 0.5, t = 1'."""
        scale = (self.region.hi - self.region.lo) / 1e6
        shown = [
            f"{name} = {round(value / unit) * unit if np.isfinite(value) else value:.6g}"
            for name, value, unit in zip(self.coordinates[:6], point, scale, strict=False)
        ]
        return ", ".join(shown) + (", ..." if len(point) > 6 else "")

    def __str__(self) -> str:
        """The problem as it was understood."""
        return as_text(self._lines())

    def __repr__(self) -> str:
        equations = "; ".join(dict.fromkeys(self.equation_texts[: self.written_count]))
        return (
            f"<Problem for {', '.join(self.fields)}: {textwrap.shorten(equations, 70, placeholder=' ...')}>"
        )

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return as_html(self._lines())

    def _lines(self) -> list[tuple[str, str]]:
        region, names = self.region, self.coordinates
        ranges = [
            f"{name} in [{lo:g}, {hi:g}]" for name, lo, hi in zip(names, region.lo, region.hi, strict=True)
        ]
        if len(ranges) > 5:
            ranges = [ranges[0], "...", *ranges[region.space_dim - 1 :]]
        lines = [("domain", ", ".join(ranges))]
        lines += [(key, self._spec[key]) for key in ("coordinates", "geometry") if key in self._spec]
        lines += [("vary", ", ".join(self._spec["vary"]))] if self._spec.get("vary") else []
        complexity = "" if self.components[0].partner is None else " (complex)"
        lines += [("fields", ", ".join(Reader.listed(self._spec["fields"])) + complexity)]
        for label, values in (("parameters", self.parameters), ("unknowns", self.unknowns)):
            lines += (
                [(label, ", ".join(f"{name} = {value:.6g}" for name, value in values.items()))]
                if values
                else []
            )
        lines += [
            ("define", f"{name} = {as_formula(text)}") for name, text in self._spec.get("define", {}).items()
        ]
        lines += [("unknown", f"{each.name}, a function of degree {each.degree}") for each in self.functions]
        lines += [
            ("table", f"{name}, {len(each['rows'])} rows, {each['interpolation']}")
            for name, each in self._spec.get("tables", {}).items()
        ]
        if wanted := self.eigenvalues:
            lines += [("eigenvalues", f"the {wanted.count} of {wanted.name} nearest to {wanted.near:g}")]
        lines += [("equation", text) for text in dict.fromkeys(self.equation_texts[: self.written_count])]
        lines += [("condition", text) for text in dict.fromkeys(each.text for each in self.conditions)]
        lines += [
            ("output", f"{name} = {as_formula(text)}") for name, text in self._spec.get("outputs", {}).items()
        ]
        if self.observations is not None:
            lines += [("observed", f"{np.isfinite(self.observations[1]).sum()} values")]
        return lines


def from_spec(spec: Mapping[str, Any], folder: Path = Path(), dim: int | None = None) -> Problem:
    """Build from a file's entries, whose texts may know their lines. Paths are relative to `folder`."""
    scalable = spec.get("dim") is not None
    problem = Problem.__new__(Problem)
    problem._build(dict(spec) | ({"dim": dim} if scalable and dim is not None else {}), folder)
    if dim is not None and dim != problem.region.shape_dim:
        raise InputError(
            f"dim={dim} does not fit this problem, whose dimension is fixed at {problem.region.shape_dim}"
        )
    return problem
