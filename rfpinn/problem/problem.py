"""The immutable description of a problem."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.expression import Expr, bounded, leaves, walk
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.program import evaluate
from rfpinn.formula.source import as_formula, plain
from rfpinn.problem.conditions import read_conditions, read_equations, settled
from rfpinn.problem.document import read_document
from rfpinn.problem.places import Clause
from rfpinn.problem.reader import Reader
from rfpinn.problem.systems import doubtful_names, with_axis

KEYS = (
    "dim",
    "domain",
    "coordinates",
    "shapes",
    "geometry",
    "fields",
    "parameters",
    "unknowns",
    "define",
    "equations",
    "conditions",
    "observations",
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
        unknowns: Mapping[str, float | str] | None = None,
        observations: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        guess: Mapping[str, float | str] | None = None,
        exact: Mapping[str, float | str] | None = None,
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

    def _build(self, spec: dict[str, Any], folder: Path) -> None:
        reader = Reader(folder)
        reader.mapping(spec, KEYS, required=("domain", "fields", "equations"))
        with bounded():
            self.region = reader.region(spec, reader.constants(spec))
            solid = (self.region.lo < self.region.hi).all()
            inside = (
                Clause().sample(self.region, 64, "uniform", np.random.default_rng(0)).points
                if solid
                else np.zeros((0, 0))
            )
            if not len(inside):
                reader.fail(spec.get("geometry"), "the geometry is empty")
            fields, unknowns = reader.state(spec)
            self.scope = scope = reader.scope
            self.coordinates, self.fields = tuple(scope.coordinates), tuple(fields)
            self.unknowns = MappingProxyType(unknowns)
            names = map(reader.new_name, spec.get("parameters") or ())
            self.parameters = MappingProxyType({name: reader.number(name) for name in names})
            equations = [
                (entry, each)
                for entry in reader.listed(spec["equations"])
                for each in read_equations(entry, scope, self.region)
            ]
            self.equation_texts = tuple(entry for entry, _ in equations)
            self.equations = tuple(each for _, each in equations)
            given = read_conditions(reader.listed(spec.get("conditions")), scope, self.region)
            system = spec.get("coordinates")
            self.conditions = settled(
                with_axis(system, given, self.equations, scope, self.region), self.region
            )
            self.exact = self._by_field(reader, spec.get("exact"), "exact")
            self.guess = self._by_field(reader, spec.get("guess"), "guess")
            self.observations = self._observations(reader, spec.get("observations"))
            self._check_counts(reader, spec)
            self._check_finite(reader, inside)
        self.warnings = (*reader.warnings, *doubtful_names(scope, system is not None))
        self._spec = plain({key: value for key, value in spec.items() if value is not None})
        for shape in self._spec.get("shapes", {}).values():
            shape.update(
                {kind: reader.tables[entry] for kind, entry in shape.items() if isinstance(entry, str)}
            )
        if self.observations is not None:
            columns = zip(
                self.coordinates + self.fields, np.hstack(self.observations).T.tolist(), strict=True
            )
            self._spec["observations"] = {
                name: [None if np.isnan(x) else x for x in column] for name, column in columns
            }
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(self, "_frozen", False):
            raise AttributeError("a Problem is immutable; build another from to_dict()")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_spec, (self._spec,)

    def to_dict(self) -> dict[str, Any]:
        """The arguments that build this problem again, with every table written out."""
        return copy.deepcopy(self._spec)

    def _by_field(self, reader: Reader, entry: Any, what: str) -> dict[int, Expr]:
        found = {}
        for key, text in reader.named(entry, what).items():
            name = reader.new_name(key)
            if name not in self.fields:
                reader.fail(key, f"'{key}' under '{what}' is not a field{suggestion(key, self.fields)}")
            formula = without_fluxes(parse_formula(text, self.scope))
            if formula.has_state or leaves([formula], "normal"):
                reader.fail(text, f"'{what}' may depend on the coordinates and parameters only")
            found[self.fields.index(name)] = formula
        return found

    def _observations(self, reader: Reader, entry: Any) -> tuple[Array, Array] | None:
        """The points, and a value or NaN for each field at each."""
        if entry is None:
            return None
        if isinstance(entry, str):
            columns = reader.table(entry, self.coordinates, self.fields)
        else:
            given = reader.mapping(entry, self.coordinates + self.fields, required=self.coordinates)
            try:
                table = np.array(
                    [
                        [np.nan if x is None else float(x) for x in reader.listed(column)]
                        for column in given.values()
                    ]
                )
            except (TypeError, ValueError):
                reader.fail(entry, "the columns of the observations must be lists of numbers of one length")
            columns = dict(zip(given, table, strict=True))
        points = np.column_stack([columns[name] for name in self.coordinates])
        values = np.column_stack([columns.get(name, np.full(len(points), np.nan)) for name in self.fields])
        if np.isnan(values).all() or np.isinf(values).any():
            reader.fail(
                entry,
                f"the observations need finite values in a column named after a field ({', '.join(self.fields)})",
            )
        outside = np.flatnonzero(~self.region.contains(points))
        if len(outside):
            reader.fail(
                entry,
                f"{len(outside)} of {len(points)} observations lie outside the domain, the first at {self.describe(points[outside[0]])}; are the units the same?",
            )
        return points, values

    def _check_counts(self, reader: Reader, spec: Mapping[str, Any]) -> None:
        if len(self.equations) < len(self.fields):
            reader.fail(
                spec["equations"] or spec["fields"],
                f"{len(self.fields)} field(s) need as many equations, but there are {len(self.equations)}",
            )
        used = {symbol.value[0] for symbol in leaves(self.equations, "field")}
        for index, entry in enumerate(reader.listed(spec["fields"])):
            if index not in used:
                reader.fail(entry, f"the field '{entry}' appears in no equation")
        used = {symbol.value for symbol in leaves(self.formulas, "unknown")}
        for index, entry in enumerate(spec.get("unknowns") or ()):
            if index not in used:
                reader.fail(entry, f"the unknown '{entry}' appears in no equation or condition")

    def _check_finite(self, reader: Reader, inside: Array) -> None:
        rng = np.random.default_rng(0)
        jobs = [
            (text, without_fluxes(each), inside)
            for text, each in zip(self.equation_texts, self.equations, strict=True)
        ]
        jobs += [("guess", each, inside) for each in self.guess.values()]
        for each in self.conditions:
            if each.residual is not None:
                jobs += [
                    (each.text, each.residual, clause.sample(self.region, 32, "uniform", rng).points)
                    for clause in each.place
                ]
        for text, formula, points in jobs:
            # Only what the formula uses for certain: a branch of `where` may be NaN where it is not taken.
            for part in walk([formula], lambda item: item.has_state and item.op != "where"):
                if not part.has_state and part.args and not leaves([part], "normal"):
                    bad = np.flatnonzero(~np.isfinite(evaluate(part, points)))
                    if len(bad):
                        reader.fail(
                            text, f"this formula is NaN or infinite at {self.describe(points[bad[0]])}"
                        )

    @cached_property
    def formulas(self) -> list[Expr]:
        """The residuals of all equations and conditions."""
        return [*self.equations, *(each.residual for each in self.conditions if each.residual is not None)]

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
        region, names = self.region, self.coordinates
        ranges = [
            f"{name} in [{lo:g}, {hi:g}]" for name, lo, hi in zip(names, region.lo, region.hi, strict=True)
        ]
        if len(ranges) > 5:
            ranges = [ranges[0], "...", *ranges[region.space_dim - 1 :]]
        lines = [("domain", ", ".join(ranges))]
        lines += [(key, self._spec[key]) for key in ("coordinates", "geometry") if key in self._spec]
        lines += [("fields", ", ".join(self.fields))]
        for label, values in (("parameters", self.parameters), ("unknowns", self.unknowns)):
            lines += (
                [(label, ", ".join(f"{name} = {value:.6g}" for name, value in values.items()))]
                if values
                else []
            )
        lines += [
            ("define", f"{name} = {as_formula(text)}") for name, text in self._spec.get("define", {}).items()
        ]
        lines += [("equation", text) for text in dict.fromkeys(self.equation_texts)]
        lines += [("condition", text) for text in dict.fromkeys(each.text for each in self.conditions)]
        if self.observations is not None:
            lines += [("observed", f"{np.isfinite(self.observations[1]).sum()} values")]
        return "\n".join(f"{label:<11} {' '.join(text.split())}" for label, text in lines)


def from_spec(spec: Mapping[str, Any], folder: Path = Path(), dim: int | None = None) -> Problem:
    """Build from a file's entries, whose texts may know their lines. Paths are relative to `folder`."""
    scalable = spec.get("dim") is not None
    problem = Problem.__new__(Problem)
    problem._build(dict(spec) | ({"dim": dim} if scalable and dim is not None else {}), folder)
    if dim is not None and dim != problem.region.space_dim:
        raise InputError(
            f"dim={dim} does not fit this problem, whose dimension is fixed at {problem.region.space_dim}"
        )
    return problem
