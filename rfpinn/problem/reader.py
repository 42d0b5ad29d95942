"""Reading the declarations of a problem: its names, constants and coordinates."""

from __future__ import annotations

import graphlib
from collections.abc import Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula import limits
from rfpinn.formula.complex_parts import parts
from rfpinn.formula.expression import ZERO, Expr, const, coord
from rfpinn.formula.grammar import KEYWORDS, parse_formula
from rfpinn.formula.leibniz import operand_at
from rfpinn.formula.scope import NO_INFINITY, Scope
from rfpinn.formula.source import fault
from rfpinn.formula.tensors import Value
from rfpinn.formula.tokens import NAME, Tokens, normal_name
from rfpinn.problem.places import MOVING_BOUNDARY
from rfpinn.tables.outlines import read_outline
from rfpinn.tables.table import TableFile

TIME = "t"


class Reader:
    """Fills a scope from a problem's entries, checking each as it is read."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.scope = folder, Scope()
        self.names: list[str] = []
        self.ranges: list[tuple[float, float]] = []
        self.warnings: list[str] = []
        self.written: dict[str, dict[str, Any]] = {}
        """By key and name, entries with their files and defaults written out, which a saved problem keeps."""
        self.varied: dict[str, Any] = {}

    def fail(self, entry: Any, message: str) -> NoReturn:
        raise fault(entry, message, length=len(entry) if isinstance(entry, str) else 1)

    def number(self, entry: Any) -> float:
        value = parse_formula(entry, self.scope)
        if value.is_complex:
            value = self._real(entry, value)
        if value.op != "const":
            varied = "varied parameter, " if self.varied else ""
            self.fail(
                entry, f"expected a constant, but this depends on a {varied}coordinate, field or unknown"
            )
        return float(value.value)

    def _real(self, entry: Any, value: Expr) -> Expr:
        real, imaginary = parts(value)
        if imaginary is not ZERO:
            self.fail(entry, "expected a real number, but this is complex")
        return real

    def numbers(self, entry: Any, count: int) -> list[float]:
        if count == 1 and not isinstance(entry, list):
            entry = [entry]
        if not isinstance(entry, list) or len(entry) != count:
            self.fail(entry, f"expected a list of {count} numbers")
        return [self.number(item) for item in entry]

    def interval(self, entry: Any) -> tuple[float, float]:
        lo, hi = self.numbers(entry, 2)
        if lo >= hi:
            self.fail(entry, f"the range [{lo:g}, {hi:g}] is {'reversed' if lo > hi else 'empty'}")
        if hi - lo < 1e-11 * max(abs(lo), abs(hi)) or not 1e-30 < hi - lo < 1e30:
            self.fail(
                entry,
                f"the range [{lo!r}, {hi!r}] cannot be resolved in double precision; shift or rescale it",
            )
        return lo, hi

    def mapping(self, entry: Any, keys: Sequence[str], required: Sequence[str] = ()) -> Mapping[str, Any]:
        listed = ", ".join(keys[:20])
        if not isinstance(entry, dict):
            self.fail(entry, f"expected a mapping with the keys {listed}")
        for key in entry:
            if key not in keys:
                self.fail(key, f"unknown key '{key}' (known: {listed}){suggestion(str(key), keys)}")
        for key in required:
            if entry.get(key) is None:
                self.fail(entry, f"the key '{key}' is missing")
        return entry

    def named(self, entry: Any, what: str) -> dict[str, Any]:
        """A section that maps names of the user's choice to values."""
        if not isinstance(entry, dict | None):
            self.fail(entry, f"'{what}' must map names to values, as in {{a: 1}}")
        for key, value in (entry or {}).items():
            if value is None:
                self.fail(
                    key,
                    f"'{key}' has no value; write 'name: value', with a space after the colon and a point for decimals",
                )
        return entry or {}

    @staticmethod
    def listed(entry: Any) -> list[Any]:
        return [] if entry is None else entry if isinstance(entry, list) else [entry]

    def new_name(self, entry: Any) -> str:
        if not isinstance(entry, str) or not NAME.fullmatch(entry) or entry in KEYWORDS or len(entry) > 100:
            self.fail(
                entry,
                f"'{str(entry)[:40]}' cannot be a name: use letters, digits and _, and none of {', '.join(KEYWORDS)}",
            )
        return normal_name(entry)

    def declare(self, entry: Any, value: Value) -> str:
        name = self.new_name(entry)
        if name in self.scope.declared or name in self.scope.tables:
            self.fail(entry, f"the name '{name}' is declared twice")
        self.scope.declared[name] = value
        return name

    def in_order(self, entries: Mapping[str, Any]) -> list[str]:
        """The keys, each after those that its formula names."""
        keys = {self.new_name(key): key for key in entries}
        if len(keys) < len(entries):
            self.fail(entries, "two names here differ only in how their letters are encoded")
        needs = {
            key: [keys[name] for name in self._names_in(value, keys) if name in keys]
            for key, value in entries.items()
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            self.fail(cycle[0], f"circular definition: {' -> '.join(cycle[:12])}")

    def _names_in(self, entry: Any, coming: Container[str]) -> Iterator[str | None]:
        tokens = Tokens(entry)
        for token, following in zip(tokens.items, tokens.items[1:], strict=False):
            if token.text in coming or token.text in self.scope.declared:
                yield token.text if following.text != "(" else None
            else:
                yield operand_at(tokens.source, token.start) or token.text.removeprefix("Δ")

    def _range(self, entry: Any) -> tuple[float, float]:
        for end in entry if isinstance(entry, list) else ():
            if isinstance(end, str) and TIME not in self.scope.declared and TIME in self._names_in(end, ()):
                self.fail(end, f"a range cannot change in time; {MOVING_BOUNDARY}")
            if isinstance(end, float) and np.isinf(end) or str(end).lstrip("+-").casefold() == ".inf":
                self.fail(entry, f"this range has no end{NO_INFINITY}")
        return self.interval(entry)

    def constants(self, spec: Mapping[str, Any]) -> int | None:
        """Declare `dim` and the parameters, of which those under `vary` are coordinates; return `dim`."""
        dim = None
        if spec.get("dim") is not None:
            value = self.number(spec["dim"])
            if value != int(value) or not 1 <= value <= limits.DIMENSION:
                self.fail(
                    spec["dim"], f"dim must be a whole number from 1 to {limits.DIMENSION}, not {value:g}"
                )
            dim = int(value)
            self.declare("dim", const(dim))
        self.varied = self.named(spec.get("vary"), "vary")
        first = dim or sum(key != TIME for key in self.named(spec["domain"], "domain"))
        for axis, key in enumerate(self.varied, first):
            if key == TIME:
                self.fail(key, "t is time; give the parameter another name")
            self.declare(key, coord(axis))
        given = self.named(spec.get("parameters"), "parameters")
        parameters = {key: entry for key, entry in given.items() if key not in self.varied}
        for key in self.in_order(parameters):
            try:
                self.declare(key, parse_formula(parameters[key], self.scope))
            except InputError as error:
                head, _, place = str(error).partition("\n")
                if "unknown name" not in head or "did you mean" in head:
                    raise
                raise InputError(
                    f"{head}; a parameter is constant, and formulas of coordinates go under 'define'\n{place}"
                ) from None
        return dim

    def coordinates(self, spec: Mapping[str, Any], dim: int | None) -> tuple[float, float] | None:
        """Declare them, and return the span of time."""
        domain = self.named(spec["domain"], "domain")
        ranges = {key: self._range(value) for key, value in domain.items()}
        space = [key for key in ranges if key != TIME]
        if not ranges or len(ranges) > limits.DIMENSION:
            self.fail(domain, f"the domain needs from 1 to {limits.DIMENSION} coordinates")
        if dim is not None:
            if len(space) != 1:
                self.fail(spec["dim"], "with dim, the domain has one spatial range, as in {x: [0, 1]}")
            self.declare(space[0], [coord(axis) for axis in range(dim)])
            ranges |= {f"{space[0]}{axis + 1}": ranges[space[0]] for axis in range(dim)}
            space = [f"{space[0]}{axis + 1}" for axis in range(dim)]
        self.names = [self.declare(key, coord(axis)) for axis, key in enumerate(space)]
        self.ranges = [ranges[key] for key in space]
        names = [*self.names, *map(normal_name, self.varied)]
        names += [self.declare(key, coord(len(names))) for key in ranges if key == TIME]
        self.scope.coordinates = names
        own = [name for name in names if name in self.names or name == TIME]
        self.scope.arguments = own if dim is not None else [normal_name(key) for key in domain]
        return ranges.get(TIME)

    @staticmethod
    def names_file(entry: Any) -> bool:
        return isinstance(entry, str) or isinstance(entry, dict) and isinstance(entry.get("file"), str)

    def table_file(self, entry: Any, names: Sequence[str]) -> TableFile:
        """A path, or `{file:, columns:, sheet:}`, where `columns` gives the headings of some of the names."""
        given = self.mapping(
            entry if isinstance(entry, dict) else {"file": entry}, ("file", "columns", "sheet")
        )
        headings = self.mapping(given.get("columns") or {}, names)
        for name, heading in headings.items():
            if not isinstance(heading, str):
                self.fail(
                    name,
                    f"give the heading of the column for '{name}'; put one with brackets or commas in quotes",
                )
        sheet = given.get("sheet")
        return TableFile(self.folder / given["file"], headings, None if sheet is None else str(sheet))

    def rows(self, entry: Any, columns: Sequence[str]) -> Array:
        """An outline's points, written out or in a table file."""
        if not self.names_file(entry):
            return np.array([self.numbers(row, len(columns)) for row in self.listed(entry)]).reshape(
                -1, len(columns)
            )
        file = self.table_file(entry, columns)
        table = read_outline(file, columns)
        self.warnings += table.notes(file.path.name)
        return np.column_stack([table.columns[name] for name in columns])
