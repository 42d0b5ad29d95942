"""All the equations and conditions of a problem, as real formulas at points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rfpinn.formula.expression import Expr, field
from rfpinn.problem.conditions import Condition, named_places, read_conditions, read_equations, settled
from rfpinn.problem.nonlocal_terms import Integrals
from rfpinn.problem.places import resolve_rest
from rfpinn.problem.sources import PointSource
from rfpinn.problem.state import Role, State
from rfpinn.problem.systems import with_axis


class Laws:
    def __init__(self, state: State, spec: Mapping[str, Any]) -> None:
        reader, region, integrals = state.reader, state.region, Integrals(state)
        self.texts: list[str] = []
        self.written: list[Expr] = []
        """The equations, and the conditions that need no place."""
        self.sources: list[PointSource] = []
        for entry in reader.listed(spec["equations"]):
            equations, sources = read_equations(entry, state, integrals.localised, len(self.written))
            self._add(entry, equations)
            self.sources += sources
        given: list[Condition] = []
        for each in read_conditions(reader.listed(spec.get("conditions")), state, integrals.localised):
            if each.place:
                given.append(each)
            elif each.residual is not None:
                self._add(each.text, [each.residual])
        self.multipliers = integrals.multipliers(self.written, given)
        given = with_axis(spec.get("coordinates"), given, self.written, state)
        self.named = named_places(given, region)
        """What `rest` leaves out."""
        self.conditions = settled(given, region)
        self.integrals = {
            index: replace(each, place=resolve_rest(each.place, self.named))
            for index, each in integrals.by_component.items()
        }
        self.equations = list(self.written)
        """Those, and then the ones that keep a field of fewer coordinates flat along the others."""
        for index, component in enumerate(state.components):
            for axis in sorted(component.flat) if component.role is Role.FIELD else ():
                self.texts.append(f"{component.name}_{state.scope.coordinates[axis]} = 0")
                self.equations.append(field(index, (axis,)))

    def _add(self, text: str, equations: list[Expr]) -> None:
        self.texts += [text] * len(equations)
        self.written += equations

    @property
    def beside_equations(self) -> list[Expr]:
        return [
            *(each.residual for each in self.conditions if each.residual is not None),
            *(each.integrand for each in self.integrals.values()),
            *(each.strength for each in self.sources),
        ]
