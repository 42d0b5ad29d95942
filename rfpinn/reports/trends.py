"""This module follows outputs, eigenvalues and fitted unknown constants along a parameter that a sweep changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.reports.runs import PARAMETER_PREFIX, Override, RunGroup, is_swept, line_labels, override_keys
from rfpinn.results.result import headline_numbers

ValueAndError = tuple[float, float | None]
"""A ValueAndError is a number with its absolute error, which is None if it was not estimated."""


@dataclass(frozen=True)
class Trend:
    """A Trend holds two or more groups that differ only in one of the problem's parameters."""

    parameter: str
    name: str
    """The name tells this trend from the others along the same parameter."""
    parameter_values: list[float]
    """The values are sorted, and there is one for each group."""
    groups: list[RunGroup]


def reported_numbers(group: RunGroup) -> dict[str, ValueAndError]:
    """Return each output, eigenvalue and fitted unknown constant of a group, by name.

    The value is the median over the successful runs, and the error is the largest that any of them estimates.
    """
    samples_by_name: dict[str, list[ValueAndError]] = {}
    for run in group.runs:
        if run.status in ("converged", "finished"):
            for key, sample in headline_numbers(run.result).items():
                name = key.partition("/")[2]  # A key reads like `outputs/flux`.
                samples_by_name.setdefault(name, []).append(sample)

    numbers = {}
    for name, samples in samples_by_name.items():
        median = float(np.median([value for value, _ in samples]))
        errors = [error for _, error in samples if error is not None]
        numbers[name] = (median, max(errors, default=None))
    return numbers


def swept_parameters(groups: Sequence[RunGroup]) -> list[str]:
    """Return the names of the problem's parameters in which the groups differ."""
    return [
        key.removeprefix(PARAMETER_PREFIX)
        for key in override_keys(groups)
        if key.startswith(PARAMETER_PREFIX) and is_swept(groups, key)
    ]


def parameter_value(group: RunGroup, parameter: str) -> float | None:
    """Return the real number that a parameter had in the solve, or None if the group records none."""
    value = (group.setting("parameters") or {}).get(parameter)
    return float(value) if isinstance(value, int | float) else None


def find_trends(groups: Sequence[RunGroup]) -> list[Trend]:
    return [trend for parameter in swept_parameters(groups) for trend in _trends_along(groups, parameter)]


def _trends_along(groups: Sequence[RunGroup], parameter: str) -> list[Trend]:
    """Return the trends along one parameter, among the groups that report any number.

    Unlike `runs.lines_along`, this goes by the value that the solve used and not by the text of the override. So it
    also places a group that gave the parameter as a formula, or left it at its default.
    """
    lines: dict[tuple[Override, ...], list[tuple[float, RunGroup]]] = {}
    for group in groups:
        value = parameter_value(group, parameter)
        if value is not None and reported_numbers(group):
            lines.setdefault(group.overrides_except(PARAMETER_PREFIX + parameter), []).append((value, group))

    names = line_labels([[group for _, group in line] for line in lines.values()])
    trends = []
    for name, line in zip(names, lines.values(), strict=True):
        if len(line) > 1:
            values, members = zip(*sorted(line, key=lambda pair: pair[0]), strict=True)
            trends.append(Trend(parameter, name, parameter_values=list(values), groups=list(members)))
    return trends
