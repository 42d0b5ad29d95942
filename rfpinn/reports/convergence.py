"""Rates of convergence, wherever runs differ in nothing but their features or their points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.reports.runs import Group

BOUND_SLOPE = -1.0
"""The paper bounds the L2 error by N^(-1/2), and so the mean squared error by 1/N."""
_SIZE_KEYS = {"features": ("model.features",), "points": ("data.interior", "data.boundary", "data.initial")}


@dataclass(frozen=True)
class Series:
    axis: str
    pde: str
    name: str
    sizes: list[int]
    errors: list[float]
    """The mean over seeds of the test MSE, as in the paper."""

    @property
    def slope(self) -> float:
        return float(np.polyfit(np.log(self.sizes), np.log(self.errors), 1)[0])


def _size(group: Group, axis: str) -> int | None:
    size = (
        group.setting("features") if axis == "features" else (group.setting("points") or {}).get("interior")
    )
    return size if isinstance(size, int) else None


def find_series(groups: Sequence[Group]) -> list[Series]:
    found: dict[Any, dict[int, list[float]]] = {}
    for axis, keys in _SIZE_KEYS.items():
        for group in groups:
            study, size, errors = group.setting("study"), _size(group, axis), group.values("test_mse")
            if (
                size
                and errors
                and min(errors) > 0
                and (study == axis or study is None and set(keys) & set(group.overrides))
            ):
                others = tuple(
                    (key, value)
                    for key, value in group.overrides.items()
                    if key not in keys and (key != "row" or study is None)
                )
                kind = tuple(group.setting(name) for name in ("pde", "dim", "model", "solver"))
                found.setdefault((axis, *kind, others), {}).setdefault(size, []).extend(errors)
    series = []
    for (axis, pde, dim, model, solver, others), by_size in found.items():
        if len(by_size) > 1:
            shared = [
                pair
                for pair in others
                if pair[0] in ("pde", "dim", "model", "solver") or all(pair in key[-1] for key in found)
            ]
            name = " ".join(
                [
                    f"{model} {solver} d={dim}",
                    *(f"{key}={value}" for key, value in others if (key, value) not in shared),
                ]
            )
            series.append(
                Series(
                    axis,
                    str(pde),
                    name,
                    sorted(by_size),
                    [float(np.mean(by_size[size])) for size in sorted(by_size)],
                )
            )
    return series
