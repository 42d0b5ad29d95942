"""Everything that the equations and conditions may name, declared in the order in which each needs the others."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from rfpinn.formula.expression import Expr, leaves
from rfpinn.formula.frames import Frame
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import as_formula
from rfpinn.formula.tensors import entries
from rfpinn.formula.tokens import NAME
from rfpinn.problem.lookups import read_tables
from rfpinn.problem.reader import Reader
from rfpinn.problem.reductions import KINDS, read_reduction
from rfpinn.problem.solids import read_inside, read_region
from rfpinn.problem.sources import read_delta
from rfpinn.problem.state import State, Traits
from rfpinn.problem.systems import read_system


def declare(spec: Mapping[str, Any], folder: Path, traits: Traits | None = None) -> State:
    """Unless the `traits` are given, only the formulas tell them. So this may take two tries."""
    state = _declared(spec, folder, traits or Traits())
    if traits is not None:
        return state
    lines = [*Reader.listed(spec["equations"]), *Reader.listed(spec.get("conditions"))]
    texts = [*lines, *(each for key in ("parameters", "define") for each in (spec.get(key) or {}).values())]
    words = {name for text in texts for name in NAME.findall(str(as_formula(text)))} - set(
        state.scope.declared
    )
    is_complex = "i" in words and "i" not in state.scope.tables
    if is_complex and "i" in state.region.shapes:  # it may only name a place
        is_complex = any(each.is_complex for line in lines for each in _sides(Parser(line, state.scope)))
    is_constrained = bool(state.constants and words & set(KINDS)) and spec.get("observations") is None
    if is_constrained:
        is_constrained = bool(
            leaves((each for line in lines for each in _sides(Parser(line, state.scope))), "reduction")
        )
    return (
        _declared(spec, folder, Traits(is_complex, is_constrained)) if is_complex or is_constrained else state
    )


def _sides(parser: Parser) -> list[Expr]:
    if (parser.tokens.peek().text, parser.tokens.peek(1).text) == ("periodic", "in"):
        return []
    found = entries(parser.side(may_name_places=True)[0])
    while parser.tokens.take("="):
        found += entries(parser.side(may_name_places=True)[0])
    return found


def _declared(spec: Mapping[str, Any], folder: Path, traits: Traits) -> State:
    reader = Reader(folder)
    read_tables(reader, spec.get("tables"))
    span = reader.coordinates(spec, reader.constants(spec))
    reader.scope.frame = Frame(reader.names, read_system(spec.get("coordinates"), reader.names))
    region = read_region(reader, spec, span)
    reader.scope.words = {kind: partial(read_reduction, kind, region) for kind in KINDS}
    reader.scope.words |= {"delta": partial(read_delta, region), "inside": partial(read_inside, region)}
    return State(reader, spec, region, traits)
