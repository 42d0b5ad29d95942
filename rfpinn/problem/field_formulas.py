"""This module reads the sections `guess` and `exact`, which give fields as formulas of the coordinates."""

from __future__ import annotations

from typing import Any

from rfpinn.errors import suggestion
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.complex_parts import real_and_imaginary
from rfpinn.formula.expression import ZERO, Expr, find_nodes
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.tensors import as_scalar
from rfpinn.problem.components import components_in
from rfpinn.problem.variables import Variables


def read_field_formulas(variables: Variables, section: Any, title: str) -> dict[int, Expr]:
    """Return real formulas by component index. A complex field gives two, and one that is not listed gives none."""
    reader = variables.reader
    field_names = variables.field_names
    formulas: dict[int, Expr] = {}
    for key, text in reader.section(section, title).items():
        name = reader.valid_name(key)
        if name not in field_names:
            reader.fail(key, f"'{key}' under '{title}' is not a field{suggestion(key, field_names)}")
        formula = expand_fluxes(parse_formula(text, variables.scope))
        if formula.has_state or find_nodes([formula], "normal"):
            reader.fail(text, f"'{title}' may depend on the coordinates and parameters only")

        indices = components_in([as_scalar(variables.scope.declared[name])])
        real, imaginary = real_and_imaginary(formula)
        formulas[indices[0]] = real
        if len(indices) == 2:
            formulas[indices[1]] = imaginary
        elif imaginary is not ZERO:
            reader.fail(text, f"this is complex, but no equation or condition makes {name} so")
    return formulas
