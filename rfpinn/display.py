"""This module formats a summary, given as (label, text) pairs, for a terminal or for a notebook.

Both formats leave out a pair whose text is empty. The text may come from a user, so it is never allowed
to act as layout or as markup.
"""

from collections.abc import Iterable
from html import escape

_LABEL_WIDTH = 11
"""Labels are padded to this many characters, so that the texts start in one column."""

_LEFT_ALIGNED = 'style="text-align: left"'
"""This HTML attribute overrides the alignment that a notebook gives to table cells."""


def as_text(lines: Iterable[tuple[str, str]]) -> str:
    """Return one line for each pair. Any white space in a text, line breaks included, becomes one space."""
    rows = []
    for label, text in lines:
        if text:
            single_line = " ".join(text.split())
            rows.append(f"{label:<{_LABEL_WIDTH}} {single_line}")
    return "\n".join(rows)


def as_html(lines: Iterable[tuple[str, str]]) -> str:
    """Return an HTML table with one row for each pair. Labels and texts are escaped."""
    rows = []
    for label, text in lines:
        if text:
            heading = f"<th {_LEFT_ALIGNED}>{escape(label)}</th>"
            cell = f"<td {_LEFT_ALIGNED}><code>{escape(text)}</code></td>"
            rows.append(f"<tr>{heading}{cell}</tr>")
    return f"<table>{''.join(rows)}</table>"
