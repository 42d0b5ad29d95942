"""Tables of runs, for the console and as Markdown, CSV and LaTeX. Users' names stay text in each."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

from rfpinn.files import csv_text
from rfpinn.reports.convergence import BOUND_SLOPE, Series
from rfpinn.reports.runs import Group, labels
from rfpinn.reports.trends import level_of, numbers_of, swept_parameters

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"}


@dataclass(frozen=True)
class Table:
    columns: list[str]
    values: list[list[Any]]
    in_full: Container[str] = ()
    """The columns whose numbers are results, and keep their digits."""

    def _cells(self) -> list[list[str]]:
        def shown(column: str, value: Any) -> str:
            if isinstance(value, float) and column in self.in_full:
                return f"{value:.8g}"
            if isinstance(value, float):
                return f"{value:.2f}" if column == "seconds" or "slope" in column else f"{value:.2e}"
            return "-" if value is None else " ".join(str(value).split())

        return [self.columns, *(list(map(shown, self.columns, row)) for row in self.values)]

    def console(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)

    def markdown(self) -> str:
        cells = [
            [re.sub(r"([\\`*|<>\[\]$&~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", cell) for cell in row]
            for row in self._cells()
        ]
        cells.insert(1, ["---"] * len(self.columns))
        return "".join(f"| {' | '.join(row)} |\n" for row in cells)

    def csv(self) -> str:
        text = io.StringIO()
        rows = [
            [csv_text(value) if isinstance(value, str) else value for value in row]
            for row in [self.columns, *self.values]
        ]
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def latex(self) -> str:
        head, *body = (
            " & ".join("".join(_LATEX.get(char, char) for char in cell) for cell in row) + r" \\"
            for row in self._cells()
        )
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{'l' * len(self.columns)}}}",
                r"\hline",
                head,
                r"\hline",
                *body,
                r"\hline",
                r"\end{tabular}",
                "",
            ]
        )


def _without_empty(rows: Sequence[dict[str, Any]]) -> Table:
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return Table(columns, [[row[name] for name in columns] for row in rows])


def comparison(groups: Sequence[Group]) -> Table:
    """A row for each group, with medians over its seeds and the range of the error."""
    rows = []
    spread_of = "test_mse" if any(group.values("test_mse") for group in groups) else "estimated_error"
    for name, group in zip(labels(groups), groups, strict=True):
        counts, errors = Counter(run.status for run in group.runs), group.values(spread_of)
        row = {
            "run": name,
            **{key: group.setting(key) for key in ("pde", "dim", "model", "solver", "features", "steps")},
        }
        row["status"] = ", ".join(f"{count} {status}" for status, count in counts.items())
        for key, title in (("test_mse", "test MSE"), ("estimated_error", "estimate")):
            row[title] = group.median(key)
            if key == spread_of:
                row |= {
                    "lowest": min(errors) if len(errors) > 1 else None,
                    "highest": max(errors) if len(errors) > 1 else None,
                }
        rows.append(
            row
            | {
                "paper MSE": group.setting("paper_mse"),
                "relative L2": group.median("rel_l2"),
                "seconds": group.median("solve_seconds"),
            }
        )
    return _without_empty(rows)


def outputs(groups: Sequence[Group]) -> Table | None:
    """A row for each group: the parameters that were swept, and its outputs, eigenvalues and unknowns with their errors."""
    numbers, parameters = list(map(numbers_of, groups)), swept_parameters(groups)
    names = list(dict.fromkeys(name for each in numbers for name in each))
    if not names:
        return None
    columns = ["run", *parameters, *(column for name in names for column in (name, f"{name} +-"))]
    rows = [
        [
            label,
            *(level_of(group, each) for each in parameters),
            *(cell for name in names for cell in own.get(name, (None, None))),
        ]
        for label, group, own in zip(labels(groups), groups, numbers, strict=True)
    ]
    return Table(columns, rows, {*parameters, *names})


def rates(series: Sequence[Series]) -> Table:
    return _without_empty(
        [
            {
                "pde": each.pde,
                "against": each.axis,
                "series": each.name,
                "from": each.sizes[0],
                "to": each.sizes[-1],
                "first MSE": each.errors[0],
                "last MSE": each.errors[-1],
                "MSE slope": each.slope,
                "L2 slope": each.slope / 2,
                "bound's L2 slope": BOUND_SLOPE / 2 if each.axis == "features" else None,
            }
            for each in series
        ]
    )


def failures(groups: Sequence[Group]) -> list[str]:
    failed = [run for group in groups for run in group.runs if run.status == "failed"]
    return [
        f"failed: {run.folder}: {str(run.job.get('failure') or 'it did not finish').splitlines()[0]}"
        for run in failed
    ]
