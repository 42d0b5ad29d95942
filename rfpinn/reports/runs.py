"""Finished runs, read from their folders and grouped over seeds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rfpinn.errors import InputError
from rfpinn.files import read_json
from rfpinn.reports.layout import HOUSEKEEPING, JOB, RESULT

_INCIDENTAL = ("seed", "experiment", *HOUSEKEEPING)


@dataclass(frozen=True)
class Run:
    folder: Path
    job: dict[str, Any]
    result: dict[str, Any]

    @property
    def status(self) -> str:
        return str(self.result.get("status", "failed"))

    @property
    def overrides(self) -> dict[str, str]:
        """Those that can change the result."""
        pairs = (str(each).lstrip("+").partition("=") for each in self.job.get("overrides", ()))
        return {key: value for key, _, value in pairs if key.partition(".")[0] not in _INCIDENTAL}

    def setting(self, name: str) -> Any:
        return self.result.get("settings", {}).get(name, self.job.get(name))


@dataclass(frozen=True)
class Group:
    """Runs that differ in their seed alone."""

    runs: list[Run]

    @property
    def overrides(self) -> dict[str, str]:
        return self.runs[0].overrides

    def setting(self, name: str) -> Any:
        """The first value given, or the median if the solver chose a number for each seed."""
        values = [value for run in self.runs if (value := run.setting(name)) is not None]
        return (
            sorted(values)[len(values) // 2]
            if values and isinstance(values[0], int | float)
            else next(iter(values), None)
        )

    def values(self, name: str) -> list[float]:
        """A figure of each run that ended by itself."""
        found = [run.result.get(name) for run in self.runs if run.status != "interrupted"]
        return [float(value) for value in found if isinstance(value, int | float)]

    def median(self, name: str) -> float | None:
        return float(np.median(values)) if (values := self.values(name)) else None


def gather(sweeps: Sequence[Path]) -> list[Group]:
    groups: dict[Any, Group] = {}
    seen = set()
    for sweep in sweeps:
        folders = (
            {path.parent for name in (JOB, RESULT) for path in sweep.rglob(name)} if sweep.is_dir() else set()
        )
        if not folders:
            raise InputError(f"there are no runs in {sweep}")
        for folder in sorted(
            folders, key=lambda path: [(len(part) * part.isdigit(), part) for part in path.parts]
        ):
            if folder.resolve() not in seen:
                seen.add(folder.resolve())
                run = Run(folder, read_json(folder / JOB), read_json(folder / RESULT))
                experiment = [
                    each for each in run.job.get("overrides", ()) if str(each).startswith("experiment=")
                ]
                key = (*experiment, *sorted(run.overrides.items())) if run.job else folder
                groups.setdefault(key, Group([])).runs.append(run)
    return list(groups.values())


def labels(groups: Sequence[Group], without: str = "") -> list[str]:
    """For each group, its row and the overrides that tell it from the others."""
    keys = dict.fromkeys(key for group in groups for key in group.overrides if key != without)
    varying = [key for key in keys if len({group.overrides.get(key) for group in groups}) > 1 or key == "row"]
    parts = [
        [
            ("" if key == "row" else f"{key.replace('pde.parameters.', '')}=") + group.overrides[key]
            for key in varying
            if key in group.overrides
        ]
        for group in groups
    ]
    return [" ".join(each) or "default" for each in parts]


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def along(groups: Sequence[Group], key: str) -> list[tuple[str, list[Group]]]:
    """Named lines of groups that differ in that override alone, in the order of its number. A group without one stands alone."""
    lines: dict[Any, list[Group]] = {}
    for index, group in enumerate(groups):
        others = frozenset(each for each in group.overrides.items() if each[0] != key)
        lines.setdefault(others if _is_number(group.overrides.get(key, "")) else index, []).append(group)
    found = [
        sorted(each, key=lambda group: float(group.overrides[key])) if len(each) > 1 else each
        for each in lines.values()
    ]
    return list(zip(labels([each[0] for each in found], without=key), found, strict=True))


def most_swept(groups: Sequence[Group]) -> str:
    """The override that joins the groups into the fewest lines; or none, if it joins no two."""
    keys = dict.fromkeys(key for group in groups for key in group.overrides)
    return min(["", *keys], key=lambda key: len(along(groups, key)))
