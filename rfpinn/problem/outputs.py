"""This module reads the section `outputs`: formulas that give one number for all of space, such as `maximum(T)`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

from rfpinn.formula import limits
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.expression import ZERO, Expr, find_nodes
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import as_formula
from rfpinn.formula.tensors import Value, elementwise, entries, shape_of
from rfpinn.problem.components import is_uniform
from rfpinn.problem.equation_system import EquationSystem
from rfpinn.problem.inner_limits import InnerLimits
from rfpinn.problem.integrated_deltas import with_integrated_deltas
from rfpinn.problem.solution_jumps import SolutionJumps
from rfpinn.problem.variables import Variables


def read_outputs(variables: Variables, system: EquationSystem, section: Any) -> dict[str, Expr]:
    """Return the scalar outputs by name. A vector or a matrix gives one for each entry, such as `force[x]`.

    Each output's name is declared for later formulas, unless it already has a meaning.
    """
    reader = variables.reader
    scope = variables.scope
    solution_jumps = SolutionJumps(system.equations, system.point_sources, reader.smoothness)
    inner_limits = InnerLimits(system.equations, system.conditions, reader.smoothness)
    outputs = {}
    for key, entry in reader.section(section, "outputs").items():
        name = reader.valid_name(key)
        value, scalars = _parse_output(as_formula(entry), variables)
        labels = (
            _entry_labels(name, shape_of(value), scope.coordinate_system.directions)
            if len(scalars) > 1
            else [name]
        )
        for label, scalar in zip(labels, scalars, strict=True):
            outputs[label] = expand_fluxes(scalar)
            with reader.deferring_errors(as_formula(entry)):
                outputs[label] = with_integrated_deltas(
                    solution_jumps.with_deltas(outputs[label]), reader.smoothness
                )
                outputs[label] = inner_limits.in_output(outputs[label])
        if len(outputs) > limits.MAX_OUTPUTS:
            reader.fail(key, f"a problem is limited to {limits.MAX_OUTPUTS} outputs")
        if not scope.knows(name):
            scope.declared[name] = value
    return outputs


def _parse_output(text: Any, variables: Variables) -> tuple[Value, list[Expr]]:
    """Return the output's scalar, vector or matrix, and the entries of that in row-major order."""
    parser = Parser(text, variables.scope)
    tokens = parser.tokens
    start = tokens.peek()
    value = parser.sum()
    if tokens.peek().text in ("on", "at"):
        raise tokens.error(tokens.peek(), "the place stands inside the brackets, as in value(u at x = 1)")
    tokens.expect_end()
    with tokens.errors_at(start):
        scalars = entries(elementwise("add", value, ZERO))  # The addition refuses a comparison.
    for scalar in scalars:
        if not is_uniform(scalar, variables.components, variables.region) or find_nodes([scalar], "delta"):
            variables.reader.fail(
                text,
                "this changes from place to place; make it one number with integral, average, maximum, minimum or value",
            )
    return value, scalars


def _entry_labels(name: str, shape: Sequence[int], directions: Sequence[str]) -> list[str]:
    """Label a tensor's entries by direction, as in `S[x, y]`, or by number from 1 if there are too few directions."""
    subscripts = [directions[:size] if size <= len(directions) else range(1, size + 1) for size in shape]
    return [f"{name}[{', '.join(map(str, subscript))}]" for subscript in product(*subscripts)]
