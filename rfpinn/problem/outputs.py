"""The entries of `outputs`."""

from __future__ import annotations

from itertools import product
from typing import Any

from rfpinn.formula import limits
from rfpinn.formula.calculus import without_fluxes
from rfpinn.formula.expression import ZERO, Expr, leaves
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import as_formula
from rfpinn.formula.tensors import elementwise, entries, shape_of
from rfpinn.problem.state import State


def read_outputs(state: State, given: Any) -> dict[str, Expr]:
    """A vector or a matrix gives one for each component. An output's name serves in later formulas, if it is free."""
    reader, scope, found = state.reader, state.scope, {}
    for key, entry in reader.named(given, "outputs").items():
        name, parser = reader.new_name(key), Parser(as_formula(entry), scope)
        start, value = parser.tokens.peek(), parser.sum()
        if parser.tokens.peek().text in ("on", "at"):
            raise parser.tokens.error(
                parser.tokens.peek(), "the place stands inside the brackets, as in value(u at x = 1)"
            )
        parser.tokens.finish()
        with parser.tokens.blaming(start):
            parts = entries(elementwise("add", value, ZERO))
        if not all(state.is_uniform(each) and not leaves([each], "delta") for each in parts):
            reader.fail(
                as_formula(entry),
                "this changes from place to place; make it one number with integral, average, maximum, minimum or value",
            )
        directions = scope.frame.directions
        labels = [
            directions[:size] if size <= len(directions) else range(1, size + 1) for size in shape_of(value)
        ]
        for label, part in zip(product(*labels), parts, strict=True):
            found[f"{name}[{', '.join(map(str, label))}]" if len(parts) > 1 else name] = without_fluxes(part)
        if len(found) > limits.OUTPUTS:
            reader.fail(key, f"a problem is limited to {limits.OUTPUTS} outputs")
        if not scope.knows(name):
            scope.declared[name] = value
    return found
