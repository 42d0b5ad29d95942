"""This module arranges panels of different shapes in rows on one page, under a heading. Lengths are in inches.

Each panel takes a *slot*, which is its plot with margins for the title, the labels and any colour bar. Slots fill
the rows from left to right, and the page is made just large enough to hold them.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from rfpinn.plotting.canvas import blank_figure, plain_text
from rfpinn.plotting.panels import FONT_SIZE, Panel
from rfpinn.problem.problem import Problem
from rfpinn.results.result import Result
from rfpinn.results.summary import describe_unknown
from rfpinn.verify.causes import CONVERGED, FINISHED

_MAX_ROW_WIDTH = 14.0
"""A new row starts where the slots would otherwise be wider than this."""

_MIN_PAGE_WIDTH = 6.0
"""The page is at least this wide, which leaves room for the heading."""

_LEFT_MARGIN = 0.75
"""The margin to the left of a plot holds the ticks and the label of the vertical axis."""

_RIGHT_MARGIN = 0.2
"""The margin to the right of a plot parts it from the next slot."""

_COLOUR_BAR_MARGIN = 0.8
"""A colour bar with its ticks adds this much to the right margin."""

_TOP_MARGIN = 0.42
"""The margin above a plot holds its title."""

_BOTTOM_MARGIN = 0.55
"""The margin below a plot holds the ticks and the label of the horizontal axis."""

_MIN_INNER_HEIGHT = 0.7
"""A slot is at least this tall between its margins, which is the room that a colour bar needs."""

_MIN_INNER_WIDTH = 1.8
"""A slot is at least this wide between its margins, which is the room that a title needs."""

_SQUARE_SIDES = (4.4, 3.3, 2.7, 2.3)
"""A square plot has these sides on a page of one, two, three, and four or more columns."""

_MAX_PLOT_WIDTH = 8.5
"""An oblong plot has the area of a square one, unless it would then be wider than this."""

_MAX_PLOT_HEIGHT = 4.6
"""An oblong plot is also shrunk if it would be taller than this."""

_DEFAULT_ASPECT_RATIO = 1.45
"""A plot that is not true to scale has this width divided by height."""

_LINE_HEIGHT = 0.22
"""The lines of the heading are this far apart."""

_CHARACTER_WIDTH = 0.085
"""The heading is wrapped as though each character were this wide."""

_TEXT_COLOUR = "0.1"
"""The equations and the unknowns are written in this grey level, which is nearly black."""

NOTE_COLOUR = "0.4"
"""Remarks, and the status of a successful solve, are written in this lighter grey."""

_FAILURE_COLOUR = "C3"
"""The status of an unsuccessful solve is written in red."""

Heading = list[tuple[str, str]]
"""A Heading is a list of paragraphs, each a text and its colour. An empty text takes no room."""


@dataclass(frozen=True)
class _Slot:
    """A _Slot is the room that a panel takes on the page: its plot, and the margins around that."""

    panel: Panel
    plot_width: float
    plot_height: float

    @property
    def width(self) -> float:
        colour_bar = _COLOUR_BAR_MARGIN if self.panel.has_colour_bar else 0
        return _LEFT_MARGIN + max(self.plot_width, _MIN_INNER_WIDTH) + _RIGHT_MARGIN + colour_bar

    @property
    def height(self) -> float:
        return _TOP_MARGIN + max(self.plot_height, _MIN_INNER_HEIGHT) + _BOTTOM_MARGIN


def draw_page(groups: Sequence[Sequence[Panel]], heading: Heading, managed: bool) -> Figure:
    """Draw groups of panels on a new figure, which is registered with pyplot if `managed` is set."""
    side = _square_side(groups)
    rows = _break_into_rows([[_slot_for(panel, side) for panel in group] for group in groups])
    page_width = max(_MIN_PAGE_WIDTH, *map(_row_width, rows))
    lines = _wrap(heading, page_width)
    heading_height = _LINE_HEIGHT * (len(lines) + 0.5)
    page_height = heading_height + sum(map(_row_height, rows))

    figure = blank_figure(page_width, page_height, managed)
    for number, (text, colour) in enumerate(lines, start=1):
        baseline = 1 - _LINE_HEIGHT * number / page_height
        figure.text(0.5, baseline, plain_text(text, 400), ha="center", color=colour, fontsize=FONT_SIZE)

    top = heading_height  # This is measured down from the top of the page.
    for row in rows:
        left = (page_width - _row_width(row)) / 2 if len(rows) == 1 else 0.0
        inner_height = _row_height(row) - _TOP_MARGIN - _BOTTOM_MARGIN
        for slot in row:
            # The plot is centred between its margins, and (x, y) is its lower left corner.
            x = left + _LEFT_MARGIN + max(_MIN_INNER_WIDTH - slot.plot_width, 0) / 2
            y = page_height - top - _TOP_MARGIN - (inner_height + slot.plot_height) / 2
            ax = figure.add_axes(
                (
                    x / page_width,
                    y / page_height,
                    slot.plot_width / page_width,
                    slot.plot_height / page_height,
                )
            )
            slot.panel.draw(ax)
            left += slot.width
        top += _row_height(row)
    return figure


def _square_side(groups: Sequence[Sequence[Panel]]) -> float:
    """Return the side of a square plot. The page aims at two columns for up to four panels, and else at three."""
    panel_count = sum(map(len, groups))
    columns = min(panel_count, 2) if panel_count <= 4 else 3
    columns = max(columns, *map(len, groups))
    return _SQUARE_SIDES[min(columns, len(_SQUARE_SIDES)) - 1]


def _slot_for(panel: Panel, square_side: float) -> _Slot:
    ratio = panel.aspect_ratio or _DEFAULT_ASPECT_RATIO
    height = min(square_side / np.sqrt(ratio), _MAX_PLOT_WIDTH / ratio, _MAX_PLOT_HEIGHT)
    return _Slot(panel, plot_width=height * ratio, plot_height=height)


def _row_width(row: Sequence[_Slot]) -> float:
    return sum(slot.width for slot in row)


def _row_height(row: Sequence[_Slot]) -> float:
    return max(slot.height for slot in row)


def _break_into_rows(groups: Sequence[Sequence[_Slot]]) -> list[list[_Slot]]:
    """Fill the rows greedily. A group is split between rows only if it is wider than a whole row."""
    rows: list[list[_Slot]] = [[]]
    for group in groups:
        for index, slot in enumerate(group):
            must_fit = group if index == 0 else [slot]
            if rows[-1] and _row_width([*rows[-1], *must_fit]) > _MAX_ROW_WIDTH:
                rows.append([])
            rows[-1].append(slot)
    return rows


def _wrap(heading: Heading, page_width: float) -> Heading:
    """Break each paragraph into at most two lines, and cut off the rest."""
    characters = int(page_width / _CHARACTER_WIDTH)
    return [
        (line, colour)
        for text, colour in heading
        for line in textwrap.wrap(text, characters, max_lines=2, placeholder=" ...")
    ]


def solution_heading(problem: Problem, result: Result) -> Heading:
    """Return the equations, the recovered unknowns and the status of the solve.

    The status stands on every picture, so that an unconverged solution cannot pass for a converged one.
    """
    equations = "; ".join(dict.fromkeys(problem.equation_texts[: problem.user_equation_count]))
    unknowns = "; ".join(describe_unknown(name, entry) for name, entry in result.unknowns.items())
    is_success = result.status in (CONVERGED, FINISHED)
    return [
        (" ".join(equations.split()), _TEXT_COLOUR),
        (unknowns.replace("+-", "\N{PLUS-MINUS SIGN}"), _TEXT_COLOUR),
        (_status_text(result), NOTE_COLOUR if is_success else _FAILURE_COLOUR),
    ]


def _status_text(result: Result) -> str:
    status = result.status.replace("_", " ")
    if result.cause and result.cause != result.status:
        status += f" ({result.cause.replace('_', ' ')})"
    if result.estimated_error is None:
        return f"{status}: the error was not estimated"
    return f"{status}: estimated error {result.estimated_error:.1e}, tol {result.tol:.0e}"
