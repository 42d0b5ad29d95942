"""This module finds the entries under `define` that the equations and conditions need, without parsing a formula."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from typing import Any

from rfpinn.formula.leibniz import numerator_name_at
from rfpinn.formula.source import as_formula
from rfpinn.formula.tokens import TokenStream, normalise_name
from rfpinn.problem.reader import as_list


def used_definitions(spec: Mapping[str, Any]) -> dict[str, Any]:
    """Return the definitions that an equation or a condition names, directly or through other definitions."""
    definitions = spec.get("define") or {}
    key_of_name = {normalise_name(str(key)): key for key in definitions}
    used: dict[str, Any] = {}
    unread = [*as_list(spec["equations"]), *as_list(spec.get("conditions"))]
    while unread:
        for name in _names_in(unread.pop(), key_of_name):
            key = key_of_name[name]
            if key not in used:
                used[key] = definitions[key]
                unread.append(definitions[key])
    return used


def _names_in(entry: Any, names: Container[str]) -> Iterator[str]:
    """Yield those of the names that a formula holds. Each of `q`, `q(0)`, `dq/dx` and `Δq` holds q."""
    tokens = TokenStream(as_formula(entry))
    for token in tokens.items:
        name = token.text
        if name not in names:
            name = numerator_name_at(tokens.source, token.start) or name.removeprefix("Δ")
        if name in names:
            yield name
