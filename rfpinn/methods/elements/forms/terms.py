"""A term pairs an operator with points. Tested with some functions, it gives rows of the discrete equations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Key
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.physics.operator import Operator

Form: TypeAlias = dict[Key, Any]
"""A linear combination of derivatives of blocks, with a number or a value at each point as coefficients."""

_INWARD = 2e-15
"""Relative to a coordinate: a few roundings off a face, each side sees its own branch of a coefficient that jumps."""


def add_to(form: dict[Any, Any], key: Any, coefficient: Any) -> None:
    form[key] = form[key] + coefficient if key in form else coefficient


def just_inside(site: QuadratureBasis) -> Array:
    region, dim, nodes = site.space.mesh.region, site.space.mesh.dim, site.nodes
    assert nodes.normals is not None
    steps = _INWARD * np.maximum(np.abs(region.lo), np.abs(region.hi))[:dim]
    if site.space.mesh.cutter.materials is not None:  # a curved surface is found less sharply than a flat one
        steps = np.full(dim, region.probe)
    return nodes.points - steps * nodes.normals


@dataclass(frozen=True)
class Term:
    site: QuadratureBasis
    operator: Operator
    bound: Mapping[Any, Any]
    """What the points alone fix of the operator's formulas."""

    @staticmethod
    def at(site: QuadratureBasis, operator: Operator, points: Array | None = None) -> Term:
        points = site.nodes.points if points is None else points
        return Term(site, operator, operator.with_slopes.bind(points, site.nodes.normals))

    def values(self, fields: Mapping[Key, Array], time: Any = None, unknowns: Any = ()) -> list[Any]:
        return self.operator.values.run(self.bound, fields, unknowns, time=time)

    def slopes(self, fields: Mapping[Key, Array], time: Any = None, unknowns: Any = ()) -> list[Form]:
        """Each formula's linearisation. The slope for an unknown constant stands under (-1, (its index,))."""
        operator = self.operator
        outputs = operator.with_slopes.run(self.bound, fields, unknowns, time=time)[len(operator.formulas) :]
        forms: list[Form] = [{} for _ in operator.formulas]
        for (row, symbol), slope in zip(operator.symbols, outputs, strict=True):
            forms[row][symbol.value if symbol.op == "field" else (-1, (symbol.value,))] = slope
        return forms


def of_fields(form: Form) -> Form:
    """Without the slopes for unknown constants."""
    return {key: coefficient for key, coefficient in form.items() if key[0] >= 0}


def applied(form: Form, fields: Mapping[Key, Array]) -> Any:
    return sum(coefficient * fields[key] for key, coefficient in form.items())


def tested(
    site: QuadratureBasis, tests: Sequence[Form], rows: Iterable[Any], stages: int
) -> tuple[QuadratureBasis, Form]:
    """The loads with which rows of values weigh on each derivative of the test functions."""
    loads: Form = {}
    for test, row in zip(tests, rows, strict=True):
        for key, coefficient in test.items():
            add_to(loads, key, coefficient * row)
    weights = np.broadcast_to(site.nodes.weights, (stages, len(site)))
    return site, {key: load * weights for key, load in loads.items()}
