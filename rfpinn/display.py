"""Labelled lines, as text and as HTML. Users' text stays text in both."""

from collections.abc import Iterable
from html import escape


def as_text(lines: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<11} {' '.join(text.split())}" for label, text in lines if text)


def as_html(lines: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{escape(label)}</th><td {left}><code>{escape(text)}</code></td></tr>"
        for label, text in lines
        if text
    )
    return f"<table>{''.join(rows)}</table>"
