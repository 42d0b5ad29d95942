"""This module builds the tables of a report, and its list of failed runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from rfpinn.reports.convergence import THEORETICAL_MSE_SLOPE, ConvergenceSeries
from rfpinn.reports.runs import RunGroup, group_labels
from rfpinn.reports.table_formats import Table
from rfpinn.reports.trends import parameter_value, reported_numbers, swept_parameters
from rfpinn.results.methods import SIZE_NAMES, tally_methods

_SETTING_COLUMNS = ("pde", "dim", "model", "solver", "method", *SIZE_NAMES, "steps")
"""The comparison has a column for each of these settings."""

_ERROR_COLUMNS = {"test_mse": "test MSE", "estimated_error": "estimate"}
"""This maps the errors in result.json to their headings in the comparison."""


def comparison_table(groups: Sequence[RunGroup]) -> Table:
    """Return a row for each group, with its settings and the medians over its seeds.

    One error also gets its range over the seeds: the test MSE if any run has one, and else the estimated error.
    """
    has_true_error = any(group.values("test_mse") for group in groups)
    ranged_key = "test_mse" if has_true_error else "estimated_error"
    rows = [
        _comparison_row(label, group, ranged_key)
        for label, group in zip(group_labels(groups), groups, strict=True)
    ]
    return _table_without_empty_columns(rows)


def _comparison_row(label: str, group: RunGroup, ranged_key: str) -> dict[str, Any]:
    row: dict[str, Any] = {"run": label}
    for name in _SETTING_COLUMNS:
        row[name] = _method_cell(group) if name == "method" else group.setting(name)
    status_counts = Counter(run.status for run in group.runs)
    row["status"] = ", ".join(f"{count} {status}" for status, count in status_counts.items())
    for key, heading in _ERROR_COLUMNS.items():
        row[heading] = group.median(key)
        if key == ranged_key:
            errors = group.values(key)
            row["lowest"] = min(errors) if len(errors) > 1 else None
            row["highest"] = max(errors) if len(errors) > 1 else None
    row["paper MSE"] = group.setting("paper_mse")
    row["relative L2"] = group.median("rel_l2")
    row["seconds"] = group.median("solve_seconds")
    return row


def _method_cell(group: RunGroup) -> str | None:
    return tally_methods(run.settings for run in group.runs) or None


def outputs_table(groups: Sequence[RunGroup]) -> Table | None:
    """Return a row for each group, with the swept parameters, each reported number and its error, and the method.

    Return None if no group reports an output, an eigenvalue or an unknown constant.
    """
    numbers_by_group = [reported_numbers(group) for group in groups]
    names = list(dict.fromkeys(name for numbers in numbers_by_group for name in numbers))
    if not names:
        return None
    parameters = swept_parameters(groups)
    columns = ["run", *parameters]
    for name in names:
        columns += [name, f"{name} +-"]
    columns.append("method")

    rows = []
    for label, group, numbers in zip(group_labels(groups), groups, numbers_by_group, strict=True):
        row: list[Any] = [label, *(parameter_value(group, parameter) for parameter in parameters)]
        for name in names:
            row += numbers.get(name, (None, None))
        rows.append([*row, _method_cell(group)])
    return Table(columns, rows, precise_columns={*parameters, *names})


def rates_table(all_series: Sequence[ConvergenceSeries]) -> Table:
    """Return a row for each series, with its measured rate of convergence. There must be at least one series."""
    rows = [
        {
            "pde": series.pde,
            "against": series.varied,
            "series": series.name,
            "method": series.method or None,
            "from": series.sizes[0],
            "to": series.sizes[-1],
            "first MSE": series.errors[0],
            "last MSE": series.errors[-1],
            "MSE slope": series.slope,
            "L2 slope": series.slope / 2,
            "bound's L2 slope": THEORETICAL_MSE_SLOPE / 2 if series.varied == "features" else None,
        }
        for series in all_series
    ]
    return _table_without_empty_columns(rows)


def failure_lines(groups: Sequence[RunGroup]) -> list[str]:
    """Return a line for each failed run, with its folder and the first line of the reason."""
    lines = []
    for group in groups:
        for run in group.runs:
            if run.status == "failed":
                reason = str(run.job.get("failure") or "it did not finish")
                lines.append(f"failed: {run.folder}: {reason.splitlines()[0]}")
    return lines


def _table_without_empty_columns(rows: Sequence[dict[str, Any]]) -> Table:
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return Table(columns, [[row[name] for name in columns] for row in rows])
