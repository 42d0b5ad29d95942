"""This module declares the parameters and coordinates: the entries `dim`, `vary`, `parameters` and `domain`.

The axes are numbered with the spatial coordinates first, then the varied parameters, and time last.
Parameters are declared before coordinates, because the ranges of the coordinates may use them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.expression import Expr, const, coord
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.scope import INFINITY_ADVICE
from rfpinn.formula.tokens import normalise_name
from rfpinn.problem.place_grammar import MOVING_BOUNDARY_ADVICE
from rfpinn.problem.reader import Reader

_TIME = "t"
"""The coordinate of this name is time, and all others are space."""


def declare_dim(reader: Reader, entry: Any) -> int | None:
    """Declare `dim` as a constant and return it, if the problem has one."""
    if entry is None:
        return None
    dim = reader.positive_integer(entry, "dim", limits.MAX_DIMENSION)
    reader.declare("dim", const(dim))
    return dim


def declare_parameters(reader: Reader, spec: Mapping[str, Any], dim: int | None) -> None:
    """Declare the parameters. One that stands under `vary` becomes a coordinate, and its value is ignored."""
    reader.varied_parameters = reader.section(spec.get("vary"), "vary")
    spatial_count = dim or sum(key != _TIME for key in reader.section(spec["domain"], "domain"))
    for axis, key in enumerate(reader.varied_parameters, start=spatial_count):
        if key == _TIME:
            reader.fail(key, "t is time; give the parameter another name")
        reader.declare(key, coord(axis))

    parameters = reader.section(spec.get("parameters"), "parameters")
    formulas = {key: entry for key, entry in parameters.items() if key not in reader.varied_parameters}
    for key in reader.dependency_order(formulas):
        reader.declare(key, _parse_parameter(reader, formulas[key]))


def _parse_parameter(reader: Reader, entry: Any) -> Expr:
    """Parse a parameter's formula. An unknown name that resembles no other is probably a coordinate."""
    try:
        return parse_formula(entry, reader.scope)
    except InputError as error:
        message, _, excerpt = str(error).partition("\n")
        if "unknown name" not in message or "did you mean" in message:
            raise
        advice = "a parameter is constant, and formulas of coordinates go under 'define'"
        raise InputError(f"{message}; {advice}\n{excerpt}") from None


def declare_coordinates(
    reader: Reader, spec: Mapping[str, Any], dim: int | None
) -> tuple[float, float] | None:
    """Declare the coordinates under `domain`, and return the time span if there is one."""
    domain = reader.section(spec["domain"], "domain")
    ranges = {key: _read_range(reader, entry) for key, entry in domain.items()}
    if not 1 <= len(ranges) <= limits.MAX_DIMENSION:
        reader.fail(domain, f"the domain needs from 1 to {limits.MAX_DIMENSION} coordinates")

    spatial_ranges = {key: ends for key, ends in ranges.items() if key != _TIME}
    if dim is not None:
        if len(spatial_ranges) != 1:
            reader.fail(spec["dim"], "with dim, the domain has one spatial range, as in {x: [0, 1]}")
        # The one name x stands for the vector of the coordinates x1, x2, ...
        vector, ends = spatial_ranges.popitem()
        reader.declare(vector, [coord(axis) for axis in range(dim)])
        spatial_ranges = {f"{vector}{axis + 1}": ends for axis in range(dim)}
    reader.names = [reader.declare(key, coord(axis)) for axis, key in enumerate(spatial_ranges)]
    reader.ranges = list(spatial_ranges.values())

    names = [*reader.names, *map(normalise_name, reader.varied_parameters)]
    for key in domain:
        if key == _TIME:  # The file's own key is declared, because it knows its line.
            names.append(reader.declare(key, coord(len(names))))
    reader.scope.coordinates = names
    if dim is None:
        reader.scope.argument_order = [normalise_name(key) for key in domain]
    else:
        reader.scope.argument_order = [name for name in names if name in reader.names or name == _TIME]
    return ranges.get(_TIME)


def _read_range(reader: Reader, entry: Any) -> tuple[float, float]:
    """Return a coordinate's range, and give advice if an end moves or is infinite."""
    for end in entry if isinstance(entry, list) else ():
        if isinstance(end, str) and _TIME not in reader.scope.declared and _TIME in reader.names_used(end):
            reader.fail(end, f"a range cannot change in time; {MOVING_BOUNDARY_ADVICE}")
        is_python_infinity = isinstance(end, float) and np.isinf(end)
        is_yaml_infinity = str(end).lstrip("+-").casefold() == ".inf"
        if is_python_infinity or is_yaml_infinity:
            reader.fail(entry, f"this range has no end{INFINITY_ADVICE}")
    return reader.interval(entry)
