"""This module compiles one line under `equations` to residuals, each of which is a left side minus a right side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.formula.grammar import Parser
from rfpinn.formula.source import error_at
from rfpinn.geometry.region import Region
from rfpinn.problem.continuity import expand_continuous_fluxes, require_stationary_jumps
from rfpinn.problem.interfaces import require_divergence_form
from rfpinn.problem.sources import PointSource, split_off_sources
from rfpinn.problem.variables import Variables


def read_equation(
    entry: Any, variables: Variables, localise: Callable[[Expr], Expr], first_index: int
) -> tuple[list[Expr], list[PointSource]]:
    """Return the real, scalar residuals of one line, and the point sources that were split off them.

    A vector equation, a complex one, or a chain such as `a = b = c` gives several residuals. They will have
    the indices from `first_index` on among the problem's equations. `localise` replaces integrals by components.
    """
    region = variables.region
    parser = Parser(entry, variables.scope)
    tokens = parser.tokens
    start = tokens.peek()
    parsed = [residual for equality in parser.equalities() for residual in equality.residuals]
    if tokens.peek().text in ("on", "at"):
        raise tokens.error(tokens.peek(), "an equation holds everywhere; move this line under 'conditions'")
    tokens.expect_end()

    residuals = []
    sources = []
    with tokens.errors_at(start):
        for index, residual in enumerate(parsed, start=first_index):
            regular_part, point_sources = split_off_sources(localise(residual), index)
            residuals.append(regular_part)
            sources += point_sources

    require_valid_field_terms(entry, residuals, "equation", region)
    if find_nodes(residuals, "normal"):
        raise error_at(entry, "the normal n and dn exist only on the boundary, so not in an equation")
    with tokens.errors_at(start):
        residuals = [expand_continuous_fluxes(residual, region) for residual in residuals]
        for residual in residuals:
            require_stationary_jumps(residual, region)
        for residual in residuals:
            require_divergence_form(residual)
    return residuals, sources


def require_valid_field_terms(entry: Any, residuals: Sequence[Expr], noun: str, region: Region) -> None:
    """Refuse a residual without a field, and a derivative along a varied parameter.

    The noun is "equation" or "condition", for the message.
    """
    if not all(residual.has_field for residual in residuals):
        part = "a part of " if len(residuals) > 1 else ""
        raise error_at(entry, f"no field is left in {part}this {noun}")
    symbols = find_nodes(map(expand_fluxes, residuals), "field")
    if any(is_varied_parameter(axis, region) for symbol in symbols for axis in symbol.value[1]):
        raise error_at(
            entry, f"no {noun} takes a derivative along a parameter; make it a coordinate under 'domain'"
        )


def is_varied_parameter(axis: int, region: Region) -> bool:
    return region.shape_dim <= axis < region.space_dim
