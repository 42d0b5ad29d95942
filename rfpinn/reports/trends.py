"""Outputs, eigenvalues and recovered unknowns, against the parameter that a sweep changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.reports.runs import Group, labels
from rfpinn.results.result import headline_numbers

_PARAMETER = "pde.parameters."


@dataclass(frozen=True)
class Trend:
    """Groups that differ in one parameter alone, in its order."""

    parameter: str
    name: str
    levels: list[float]
    groups: list[Group]


def numbers_of(group: Group) -> dict[str, tuple[float, float | None]]:
    """By name: the median over the seeds that ended well, and their largest error."""
    found: dict[str, list[tuple[Any, Any]]] = {}
    for run in (each for each in group.runs if each.status in ("converged", "finished")):
        for name, pair in headline_numbers(run.result).items():
            found.setdefault(name.partition("/")[2], []).append(pair)
    return {
        name: (
            float(np.median([value for value, _ in pairs])),
            max((error for _, error in pairs if error is not None), default=None),
        )
        for name, pairs in found.items()
    }


def swept_parameters(groups: Sequence[Group]) -> list[str]:
    keys = dict.fromkeys(key for group in groups for key in group.overrides if key.startswith(_PARAMETER))
    return [
        key.removeprefix(_PARAMETER)
        for key in keys
        if len({group.overrides.get(key) for group in groups}) > 1
    ]


def level_of(group: Group, parameter: str) -> float | None:
    level = (group.setting("parameters") or {}).get(parameter)
    return float(level) if isinstance(level, int | float) else None


def find_trends(groups: Sequence[Group]) -> list[Trend]:
    trends = []
    for parameter in swept_parameters(groups):
        lines: dict[Any, list[tuple[float, Group]]] = {}
        for group in groups:
            others = tuple(each for each in group.overrides.items() if each[0] != _PARAMETER + parameter)
            if (level := level_of(group, parameter)) is not None and numbers_of(group):
                lines.setdefault(others, []).append((level, group))
        names = labels([each[0][1] for each in lines.values()])
        for name, line in zip(names, lines.values(), strict=True):
            line.sort(key=lambda each: each[0])
            if len(line) > 1:
                trends.append(
                    Trend(parameter, name, [level for level, _ in line], [group for _, group in line])
                )
    return trends
