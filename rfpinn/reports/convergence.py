"""This module measures rates of convergence among runs that differ only in their number of features or of points.

The rate is the slope p of the least-squares line  log MSE = p log N + c,  where N is that number and MSE is the mean
squared error at the test points. The L2 error then falls like N^(p/2).

A series holds runs of one method only. Polynomials have no features, so they enter no fit against features.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.reports.runs import ROW_KEY, Override, RunGroup

THEORETICAL_MSE_SLOPE = -1.0
"""Liao's paper bounds the L2 error with N random features by a multiple of N^(-1/2), and so the MSE by 1/N."""

_SIZE_OVERRIDES = {
    "features": ("model.features",),
    "points": ("data.interior", "data.boundary", "data.initial"),
}
"""A convergence study varies either the features or the collocation points, through these overrides."""

_CASE_SETTINGS = ("pde", "dim", "model", "solver")
"""The runs of one series agree in these settings."""


@dataclass(frozen=True)
class ConvergenceSeries:
    """A ConvergenceSeries holds the errors of one method on one problem, at two or more sizes."""

    varied: str
    """The size is the number of `features` or of interior `points`, as this says."""
    pde: str
    name: str
    method: str
    sizes: list[int]
    """The sizes increase."""
    errors: list[float]
    """Each error is the mean over seeds of the test MSE, as in Liao's paper."""

    @property
    def slope(self) -> float:
        return float(np.polyfit(np.log(self.sizes), np.log(self.errors), 1)[0])


@dataclass(frozen=True)
class _Case:
    """A _Case is everything that the runs of one series have in common."""

    varied: str
    pde: Any
    dim: Any
    model: Any
    solver: Any
    method: str
    overrides: tuple[Override, ...]


def find_series(groups: Sequence[RunGroup]) -> list[ConvergenceSeries]:
    """Return every series that the groups contain."""
    errors_by_case: dict[_Case, dict[int, list[float]]] = {}
    parts = [part for group in groups for part in group.by_method().items()]
    for varied in _SIZE_OVERRIDES:
        for method, group in parts:
            size = _size(group, varied)
            errors = group.values("test_mse")
            if size and errors and min(errors) > 0 and _is_in_study(group, varied):
                errors_by_size = errors_by_case.setdefault(_case_of(group, varied, method), {})
                errors_by_size.setdefault(size, []).extend(errors)

    series = []
    for case, errors_by_size in errors_by_case.items():
        sizes = sorted(errors_by_size)
        if len(sizes) > 1:
            series.append(
                ConvergenceSeries(
                    varied=case.varied,
                    pde=str(case.pde),
                    name=_series_name(case, errors_by_case.keys()),
                    method=case.method,
                    sizes=sizes,
                    errors=[float(np.mean(errors_by_size[size])) for size in sizes],
                )
            )
    return series


def _size(group: RunGroup, varied: str) -> int | None:
    if varied == "features":
        size = group.setting("features")
    else:
        size = (group.setting("points") or {}).get("interior")
    return size if isinstance(size, int) else None


def _is_in_study(group: RunGroup, varied: str) -> bool:
    """Return whether the group's experiment declares this study or, if it declares none, the size was overridden."""
    declared = group.setting("study")
    if declared is not None:
        return declared == varied
    return any(key in group.overrides for key in _SIZE_OVERRIDES[varied])


def _case_of(group: RunGroup, varied: str, method: str) -> _Case:
    size_keys = _SIZE_OVERRIDES[varied]
    if group.setting("study") is not None:
        size_keys = (*size_keys, ROW_KEY)  # In a declared study, each size is a row of the experiment.
    settings = {name: group.setting(name) for name in _CASE_SETTINGS}
    return _Case(varied=varied, method=method, overrides=group.overrides_except(*size_keys), **settings)


def _series_name(case: _Case, all_cases: Collection[_Case]) -> str:
    """Name a series by its model, solver and dimension, and by those other overrides that not all cases share."""
    parts = [f"{case.model} {case.solver} d={case.dim}"]
    for key, value in case.overrides:
        is_shared = all((key, value) in other.overrides for other in all_cases)
        if key not in _CASE_SETTINGS and not is_shared:
            parts.append(f"{key}={value}")
    return " ".join(parts)
