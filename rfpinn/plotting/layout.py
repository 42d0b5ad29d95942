"""Panels of different shapes on one page. All lengths are in inches."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from rfpinn.plotting.canvas import blank_figure, label
from rfpinn.plotting.panels import FONT_SIZE, Panel
from rfpinn.problem.problem import Problem
from rfpinn.results.result import Result
from rfpinn.results.summary import unknown_in_words
from rfpinn.verify.causes import CONVERGED, FINISHED

_PAGE_WIDTH, _NARROWEST_PAGE = 14.0, 6.0
_LEFT, _RIGHT, _BAR, _ABOVE, _BELOW = 0.75, 0.2, 0.8, 0.42, 0.55
_LOWEST, _NARROWEST = 0.7, 1.8
"""The room that a colour bar and a title need."""
_SIDES, _LONGEST, _TALLEST = (4.4, 3.3, 2.7, 2.3), 8.5, 4.6
"""Of a square panel, by how many share the page; and bounds on an oblong one."""
_CURVE_RATIO, _LINE_HEIGHT, _LETTER_WIDTH = 1.45, 0.22, 0.085


def _size(panel: Panel, side: float) -> tuple[float, float]:
    ratio = panel.ratio or _CURVE_RATIO
    height = min(side / np.sqrt(ratio), _LONGEST / ratio, _TALLEST)
    return height * ratio, height


def _cell(panel: Panel, side: float) -> tuple[float, float]:
    width, height = _size(panel, side)
    return _LEFT + max(width, _NARROWEST) + _RIGHT + (_BAR if panel.has_bar else 0), _ABOVE + max(
        height, _LOWEST
    ) + _BELOW


def _rows(groups: Sequence[Sequence[Panel]], side: float) -> list[list[Panel]]:
    """A group is parted only if it is wider than the page."""
    rows: list[list[Panel]] = [[]]

    def fits(panels: Sequence[Panel]) -> bool:
        return not rows[-1] or sum(_cell(each, side)[0] for each in [*rows[-1], *panels]) <= _PAGE_WIDTH

    for group in groups:
        for index, panel in enumerate(group):
            if not fits([panel] if index else group):
                rows.append([])
            rows[-1].append(panel)
    return rows


def page(groups: Sequence[Sequence[Panel]], heading: Sequence[tuple[str, str]], managed: bool) -> Figure:
    """`heading` is lines of text with their colours."""
    count, widest = sum(map(len, groups)), max(map(len, groups))
    side = _SIDES[min(max(widest, min(count, 2 if count <= 4 else 3)), len(_SIDES)) - 1]
    rows = _rows(groups, side)
    cells = [[_cell(each, side) for each in row] for row in rows]
    width = max(_NARROWEST_PAGE, *(sum(each for each, _ in row) for row in cells))
    lines = [
        (line, colour)
        for text, colour in heading
        for line in textwrap.wrap(text, int(width / _LETTER_WIDTH), max_lines=2, placeholder=" ...")
    ]
    top = _LINE_HEIGHT * (len(lines) + 0.5)
    height = top + sum(max(each for _, each in row) for row in cells)
    figure = blank_figure(width, height, managed)
    for index, (text, colour) in enumerate(lines):
        figure.text(
            0.5,
            1 - _LINE_HEIGHT * (index + 1) / height,
            label(text, 400),
            ha="center",
            color=colour,
            fontsize=FONT_SIZE,
        )
    for row, sizes in zip(rows, cells, strict=True):
        left, tallest = (
            0.0 if len(rows) > 1 else (width - sum(each for each, _ in sizes)) / 2,
            max(each for _, each in sizes),
        )
        for panel, (room, _) in zip(row, sizes, strict=True):
            across, up = _size(panel, side)
            x, y = (
                left + _LEFT + max(_NARROWEST - across, 0) / 2,
                height - top - _ABOVE - (tallest - _ABOVE - _BELOW + up) / 2,
            )
            panel.draw(figure.add_axes((x / width, y / height, across / width, up / height)))
            left += room
        top += tallest
    return figure


def heading_of(problem: Problem, result: Result) -> list[tuple[str, str]]:
    """The verdict stands on every picture, so that none can pass for more than it is."""
    verdict, is_sound = result.status.replace("_", " "), result.status in (CONVERGED, FINISHED)
    verdict += (
        f" ({result.cause.replace('_', ' ')})" if result.cause and result.cause != result.status else ""
    )
    if result.estimated_error is None:
        verdict += ": the error was not estimated"
    else:
        verdict += f": estimated error {result.estimated_error:.1e}, tol {result.tol:.0e}"
    unknowns = "; ".join(unknown_in_words(*each) for each in result.unknowns.items()).replace("+-", "\u00b1")
    equations = ";  ".join(dict.fromkeys(problem.equation_texts[: problem.written_count]))
    return [(" ".join(equations.split()), "0.1"), (unknowns, "0.1"), (verdict, "0.4" if is_sound else "C3")]
