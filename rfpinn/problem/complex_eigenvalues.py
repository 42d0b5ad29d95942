"""This module prepares an eigenproblem whose outputs or definitions take the eigenvalue apart.

The solver needs the equations with a real eigenvalue λ, in which im(λ) is the constant zero. A formula such as
re(λ) / im(λ) has no meaning then. So such formulas are left out of what the solver gets, and are compiled only with
a complex eigenvalue and complex fields.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rfpinn.formula.complex_parts import PART_FUNCTIONS
from rfpinn.formula.source import as_formula
from rfpinn.formula.tokens import NAME_PATTERN
from rfpinn.problem.used_definitions import used_definitions


def reports_parts(spec: Mapping[str, Any]) -> bool:
    """Return whether the spec has outputs or definitions that name the eigenvalue, and `re`, `im` or the like."""
    request = spec.get("eigenvalues")
    if not isinstance(request, dict):
        return False
    sections = [spec.get("outputs"), spec.get("define")]
    texts = [text for section in sections if isinstance(section, dict) for text in section.values()]
    words = {word for text in texts for word in NAME_PATTERN.findall(str(as_formula(text)))}
    return str(request.get("name")) in words and not words.isdisjoint(PART_FUNCTIONS)


def without_reports(spec: Mapping[str, Any]) -> dict[str, Any]:
    """Return the spec without its outputs, and with only those definitions that the equations and conditions need."""
    return {**spec, "define": used_definitions(spec), "outputs": None}
