"""This module reads finished runs from their folders, groups them over seeds, and names the groups.

An *override* is a `key=value` argument with which a run was started, such as `model.features=100`.
An *experiment* is a config that lists the runs of a table, and a *row* is one named set of overrides in it.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rfpinn.errors import InputError
from rfpinn.files import read_json
from rfpinn.reports.layout import HOUSEKEEPING_KEYS, JOB_FILE, RESULT_FILE
from rfpinn.results.methods import SIZE_NAMES, method_name, method_sizes

PARAMETER_PREFIX = "pde.parameters."
"""The key of an override that sets one of the problem's parameters begins with this."""

ROW_KEY = "row"
"""This override names a row of an experiment. Its value always appears in the label of a group."""

NAME_KEY = "name"
"""This key holds the name that the user gave a run. That name begins the label of a group."""

_IGNORED_KEYS = ("seed", "experiment", *HOUSEKEEPING_KEYS)
"""Overrides of these keys, and of the keys below them, are left out of `Run.overrides`."""

Override = tuple[str, str]
"""An Override is a key and the text of its value."""


@dataclass(frozen=True)
class Run:
    """A Run holds the contents of one folder's job.json and result.json. Either is empty if it cannot be read."""

    folder: Path
    job: dict[str, Any]
    result: dict[str, Any]

    @property
    def status(self) -> str:
        return str(self.result.get("status", "failed"))

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.result.get("settings", {}))

    @property
    def overrides(self) -> dict[str, str]:
        """Return the overrides that set this run apart, which are all but those of `_IGNORED_KEYS`."""
        arguments = self._arguments().items()
        return {key: value for key, value in arguments if key.partition(".")[0] not in _IGNORED_KEYS}

    @property
    def name(self) -> str:
        """Return the name that the user gave the run, or an empty string if it has the default one."""
        name = str(self.job.get(NAME_KEY) or "")
        # A default name runs from the problem to the seed, as in "poisson rf gauss_newton seed=0".
        is_default = name.startswith(f"{self.job.get('pde')} ") and name.endswith(
            f" seed={self.job.get('seed')}"
        )
        return "" if is_default else name

    @property
    def name_pattern(self) -> str:
        """Return the name before interpolation, so that all seeds of `name=run_${seed}` have the same."""
        argument = self._arguments().get(NAME_KEY, "")
        return argument if "${" in argument else self.name

    def _arguments(self) -> dict[str, str]:
        parts = [str(argument).lstrip("+").partition("=") for argument in self.job.get("overrides", ())]
        return {key: value for key, _, value in parts}

    def setting(self, name: str) -> Any:
        """Return a setting as the result records it, or else as the job does, or else None.

        A size is None unless the run's method is measured in it, so a solve by polynomials has no `features`.
        """
        if name in SIZE_NAMES:
            return method_sizes(self.settings)[name]
        return self.settings.get(name, self.job.get(name))


@dataclass(frozen=True)
class RunGroup:
    """A RunGroup holds runs that differ in their seed alone."""

    runs: list[Run]
    is_set_apart_by_name: bool = False
    """If this is true, the name counts as an override, so no line or fit joins this group to one of another name."""

    @property
    def overrides(self) -> dict[str, str]:
        first = self.runs[0]
        return first.overrides | ({NAME_KEY: first.name_pattern} if self.is_set_apart_by_name else {})

    @property
    def name(self) -> str:
        """Return the names that the user gave the runs, each once."""
        return ", ".join(dict.fromkeys(run.name for run in self.runs if run.name))

    def by_method(self) -> dict[str, RunGroup]:
        """Split the runs by the method that they ended with. Runs that record none are under an empty string."""
        parts: dict[str, RunGroup] = {}
        for run in self.runs:
            parts.setdefault(method_name(run.settings), replace(self, runs=[])).runs.append(run)
        return parts

    def overrides_except(self, *keys: str) -> tuple[Override, ...]:
        """Return the other overrides, in the order in which they were given."""
        return tuple((key, value) for key, value in self.overrides.items() if key not in keys)

    def setting(self, name: str) -> Any:
        """Return a setting from the first run that has it, or None.

        A number may be the solver's own choice for each seed, so its upper median over the runs is returned.
        """
        values = [value for run in self.runs if (value := run.setting(name)) is not None]
        if not values:
            return None
        if isinstance(values[0], int | float):
            return sorted(values)[len(values) // 2]
        return values[0]

    def values(self, key: str) -> list[float]:
        """Return one number of result.json from each run that has it and was not interrupted."""
        values = [run.result.get(key) for run in self.runs if run.status != "interrupted"]
        return [float(value) for value in values if isinstance(value, int | float)]

    def median(self, key: str) -> float | None:
        values = self.values(key)
        return float(np.median(values)) if values else None


def read_run_groups(sweeps: Sequence[Path]) -> list[RunGroup]:
    """Read every run at any depth below the given folders, each only once, and group the runs over seeds."""
    groups: dict[Hashable, RunGroup] = {}
    visited = set()
    for sweep in sweeps:
        for folder in _run_folders(sweep):
            if folder.resolve() in visited:
                continue
            visited.add(folder.resolve())
            run = Run(folder, job=read_json(folder / JOB_FILE), result=read_json(folder / RESULT_FILE))
            groups.setdefault(_group_key(run), RunGroup([])).runs.append(run)
    return _set_apart_by_name(list(groups.values()))


def _set_apart_by_name(groups: Sequence[RunGroup]) -> list[RunGroup]:
    """Mark the groups of each name that is all that tells some two groups apart.

    Two like sweeps named `before` and `after` then get a line each, while runs of two sizes named `small` and
    `large` still share one.
    """
    names_by_overrides: dict[Hashable, set[str]] = {}
    for group in groups:
        names = names_by_overrides.setdefault(frozenset(group.overrides.items()), set())
        names.add(group.runs[0].name_pattern)
    telling_names = {
        name for names in names_by_overrides.values() if len(names) > 1 for name in names if name
    }
    return [
        replace(group, is_set_apart_by_name=group.runs[0].name_pattern in telling_names) for group in groups
    ]


def _run_folders(sweep: Path) -> list[Path]:
    folders: set[Path] = set()
    if sweep.is_dir():
        folders = {path.parent for name in (JOB_FILE, RESULT_FILE) for path in sweep.rglob(name)}
    if not folders:
        raise InputError(f"there are no runs in {sweep}")
    return sorted(folders, key=_natural_order)


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """Return a sort key that puts the folder `2` before the folder `10`."""
    return [(len(part) if part.isdigit() else 0, part) for part in path.parts]


def _group_key(run: Run) -> Hashable:
    """Return what the runs of one group have in common. A run without a job.json is a group of its own."""
    if not run.job:
        return run.folder
    arguments = run.job.get("overrides", ())
    experiments = [argument for argument in arguments if str(argument).startswith("experiment=")]
    return (run.name_pattern, *experiments, *sorted(run.overrides.items()))


def override_keys(groups: Sequence[RunGroup]) -> list[str]:
    """Return the keys that any group overrides, in the order of their first appearance."""
    return list(dict.fromkeys(key for group in groups for key in group.overrides))


def is_swept(groups: Sequence[RunGroup], key: str) -> bool:
    """Return whether the groups differ in an override. Leaving it out counts as a value."""
    return len({group.overrides.get(key) for group in groups}) > 1


def group_labels(groups: Sequence[RunGroup], without: str = "") -> list[str]:
    """Label each group with its name, its row, and the overrides that tell it from the others except `without`."""
    keys = [
        key
        for key in override_keys(groups)
        if key not in (without, NAME_KEY) and (key == ROW_KEY or is_swept(groups, key))
    ]
    labels = []
    for group in groups:
        parts = [_override_text(key, group.overrides[key]) for key in keys if key in group.overrides]
        labels.append(" ".join([group.name, *parts]).strip() or "default")
    return labels


def line_labels(lines: Sequence[Sequence[RunGroup]], without: str = "") -> list[str]:
    """Label each line of groups as its first group, but with the names of all of them."""
    return group_labels([replace(line[0], runs=_runs_of(line)) for line in lines], without)


def methods_of(groups: Sequence[RunGroup]) -> list[str]:
    """Return the methods that the groups' runs ended with, each once."""
    return list(dict.fromkeys(name for run in _runs_of(groups) if (name := method_name(run.settings))))


def _runs_of(groups: Sequence[RunGroup]) -> list[Run]:
    return [run for group in groups for run in group.runs]


def _override_text(key: str, value: str) -> str:
    return value if key == ROW_KEY else f"{key.replace(PARAMETER_PREFIX, '')}={value}"


def lines_along(groups: Sequence[RunGroup], key: str) -> list[tuple[str, list[RunGroup]]]:
    """Join groups that differ only in one numeric override into lines, and return each line with its label.

    A line is sorted by that number. A group in which the override is missing or is no number is a line by itself.
    """
    lines_by_identity: dict[Hashable, list[RunGroup]] = {}
    for index, group in enumerate(groups):
        has_number = _is_finite_number(group.overrides.get(key, ""))
        identity = frozenset(group.overrides_except(key)) if has_number else index
        lines_by_identity.setdefault(identity, []).append(group)
    lines = list(lines_by_identity.values())
    for line in lines:
        if len(line) > 1:
            line.sort(key=lambda group: float(group.overrides[key]))
    labels = line_labels(lines, without=key)
    return list(zip(labels, lines, strict=True))


def main_swept_key(groups: Sequence[RunGroup]) -> str:
    """Return the key that joins the groups into the fewest lines, or an empty string if no key joins any two."""
    keys = [key for key in override_keys(groups) if key != NAME_KEY]
    return min(["", *keys], key=lambda key: len(lines_along(groups, key)))


def _is_finite_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
