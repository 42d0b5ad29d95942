"""This module takes one member out of a family, which is a problem with `vary`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from rfpinn.formula.tokens import normalise_name
from rfpinn.problem.problem import Problem, from_spec
from rfpinn.problem.reader import as_list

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
    spec["define"] = _used_definitions(spec)
    for key in ("outputs", "guess", "exact"):
        spec.pop(key, None)
    return from_spec(spec)


def _without_arguments(signature: str, names: set[str]) -> str:
    """Remove these names from the arguments of a field, so that `u(x, m)` becomes `u(x)`."""

    def shortened(match: re.Match[str]) -> str:
        kept = [argument for argument in match[1].split(",") if normalise_name(argument.strip()) not in names]
        return f"({','.join(kept)})"

    return _ARGUMENTS.sub(shortened, signature)


def _used_definitions(spec: dict[str, Any]) -> dict[str, Any]:
    """Return the entries under `define` whose names occur in an equation or a condition, or in another such entry."""
    unused = dict(spec.get("define", {}))
    used: dict[str, Any] = {}
    texts = [*as_list(spec["equations"]), *as_list(spec.get("conditions"))]
    while texts:
        text = normalise_name(str(texts.pop()))
        for name in [name for name in unused if _occurs_in(name, text)]:
            used[name] = unused.pop(name)
            texts.append(used[name])
    return used


def _occurs_in(name: str, text: str) -> bool:
    """Return whether a name stands in a text as a word, or as a part of one such as `dq/dx` or `Δq`."""
    return re.search(rf"(?<![A-Za-z])(d\d*)?{re.escape(normalise_name(name))}(?![A-Za-z])", text) is not None
