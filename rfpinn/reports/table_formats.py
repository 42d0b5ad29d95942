"""This module renders a table for the console, and as Markdown, CSV and LaTeX.

Cells may hold names that users chose, so each format escapes whatever it would otherwise interpret.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

from rfpinn.files import escape_csv_formula

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    **{character: f"\\{character}" for character in "&%$#_{}"},
}
"""This maps each character that LaTeX treats specially to the code that prints it."""

_MARKDOWN_SPECIAL = re.compile(r"[\\`*|<>\[\]$&~]|(?<![^\W_])_|_(?![^\W_])")
"""This matches each character that Markdown would interpret. An underscore between letters or digits is safe."""


@dataclass(frozen=True)
class Table:
    """A Table holds headings and rows of numbers, text and None. Only its CSV form keeps every digit."""

    columns: list[str]
    rows: list[list[Any]]
    """Each inner list is a row, with one value for each column."""
    precise_columns: Container[str] = ()
    """The numbers in these columns are results, and are shown with eight significant digits."""

    def console(self) -> str:
        header, *body = self._text_rows()
        widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
        rule = ["-" * width for width in widths]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, rule, *body)]
        return "\n".join(lines)

    def markdown(self) -> str:
        header, *body = ([_escape_markdown(cell) for cell in row] for row in self._text_rows())
        rule = ["---"] * len(self.columns)
        return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in (self.columns, *self.rows):
            writer.writerow(escape_csv_formula(value) if isinstance(value, str) else value for value in row)
        return text.getvalue()

    def latex(self) -> str:
        header, *body = map(_latex_row, self._text_rows())
        begin = r"\begin{tabular}{" + "l" * len(self.columns) + "}"
        lines = [begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def _text_rows(self) -> list[list[str]]:
        """Return the headings and then each row, as text that is not yet escaped."""
        body = [list(map(self._cell_text, self.columns, row)) for row in self.rows]
        return [self.columns, *body]

    def _cell_text(self, column: str, value: Any) -> str:
        if value is None:
            return "-"
        if not isinstance(value, float):
            return " ".join(str(value).split())
        if column in self.precise_columns:
            return f"{value:.8g}"
        if column == "seconds" or "slope" in column:
            return f"{value:.2f}"
        return f"{value:.2e}"


def _escape_markdown(cell: str) -> str:
    return _MARKDOWN_SPECIAL.sub(lambda match: "\\" + match[0], cell)


def _latex_row(cells: Sequence[str]) -> str:
    escapes = str.maketrans(_LATEX_ESCAPES)
    return " & ".join(cell.translate(escapes) for cell in cells) + r" \\"
