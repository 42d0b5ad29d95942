"""This module takes one member out of a family, which is a problem with `vary`."""

from __future__ import annotations

import re
from collections.abc import Iterable

from rfpinn.formula.tokens import normalise_name
from rfpinn.problem.problem import Problem, from_spec
from rfpinn.problem.reader import as_list
from rfpinn.problem.used_definitions import used_definitions

_ARGUMENTS = re.compile(r"\(([^()]*)\)")


def varied_axes(problem: Problem) -> range:
    """Return the axes of the varied parameters, which lie between those of space and that of time."""
    return range(problem.region.shape_dim, problem.region.space_dim)


def family_member(family: Problem, values: Iterable[float]) -> Problem:
    """Return the equations and conditions of a family, with its varied parameters fixed at these values.

    Outputs and all else that may take a derivative along a parameter are left out.
    """
    spec = family.to_dict()
    varied = dict(zip(spec.pop("vary"), map(float, values), strict=True))
    spec["parameters"] = spec.get("parameters", {}) | varied
    names = {normalise_name(name) for name in varied}
    spec["fields"] = [_without_arguments(entry, names) for entry in as_list(spec["fields"])]
    spec["define"] = used_definitions(spec)
    for key in ("outputs", "guess", "exact"):
        spec.pop(key, None)
    return from_spec(spec)


def _without_arguments(signature: str, names: set[str]) -> str:
    """Remove these names from the arguments of a field, so that `u(x, m)` becomes `u(x)`."""

    def shortened(match: re.Match[str]) -> str:
        kept = [argument for argument in match[1].split(",") if normalise_name(argument.strip()) not in names]
        return f"({','.join(kept)})"

    return _ARGUMENTS.sub(shortened, signature)
