"""The search for narrow features in a formula, which any fixed set of points could step over.

Sums and products make no such feature, so each other operation in the data is searched alone. A smooth function
loses much of its range when its cell is halved. A spike, a front or a pole keeps it in one half, until the cell is
as narrow as the feature. Interval arithmetic gives the ranges, and so nothing can hide between samples.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import COMPARISONS, jump_tests
from rfpinn.formula.expression import BESSEL, ONE, UNARY, Expr, leaves, walk
from rfpinn.formula.intervals import Bounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.cells import Cells, cells_on_surface
from rfpinn.geometry.region import Region
from rfpinn.problem.level_sets import Distance
from rfpinn.problem.places import Clause, is_on_place

_KEPT_RANGE = 0.85
"""Halving leaves a parabola 0.75 of its range, and a slope 0.5. A cell that keeps more holds something sharper."""
_NEGLIGIBLE = 1e-14
"""Of the largest range: the tail of a feature ends here."""
_NARROW = 1 / 16
"""Of the region. The coarsest boxes have points in any wider cell."""
_TAME_POWER = 8
"""Whole powers up to this are products."""
_MOST_UNSEEN, _MOST_SEEN = 2048, 16
"""Cells that are halved further at once: those whose feature lies between their probes, and those that show it.
Along a front there is no end to the second kind, and a few stand for all."""
_MOST_IN_HIGH_DIMENSION = 64
"""Above three coordinates, the most promising cells alone are followed."""


class Search(NamedTuple):
    cells: Cells
    """The narrow ones."""
    points: Cells
    """Those that closed in on lone points."""
    abandoned: Cells | None
    """The first that had to be given up."""


def may_be_sharp(formula: Expr) -> bool:
    """Whether its last operation can make a narrow feature. A fast wave is everywhere, and any points see it."""
    if formula.op == "pow":
        power = formula.args[1]
        return power.op != "const" or power.value not in range(_TAME_POWER + 1)
    is_tame = formula.op in ("sin", "cos", "besselj", "abs")
    return formula.op in (*UNARY, *BESSEL, "div", "atan2", "lt", "le", "min", "max") and not is_tame


def guides_of(formulas: Sequence[Expr]) -> list[Expr]:
    """The parts of their data that are searched."""
    found = []
    for each in walk(formulas):
        if each.op == "floor":
            each = jump_tests(each)[-1]
        if each.op == "div":
            each = ONE / each.args[1]
        if may_be_sharp(each) and each.axes and not each.has_state:
            found.append(each)
    return [each for each in dict.fromkeys(found) if not leaves([each], "normal") and not _has_table(each)]


def _has_table(guide: Expr) -> bool:
    """Its bounds do not shrink with a cell. But boxes end at the rows of a grid, and scattered ones have cells."""
    return any(not isinstance(each.value, Distance) for each in leaves([guide], "given"))


def search(region: Region, place: Sequence[Clause], guide: Expr) -> list[Search]:
    return [_zoom(region, place, guide, roots) for roots in _roots(region, place, guide)]


def narrow_in_space(region: Region, place: Sequence[Clause], formula: Expr) -> list[Cells]:
    """For a quadrature over the place. Its boxes end where the formula switches, so that needs no search."""
    guides = [each for each in guides_of([formula]) if each.op not in COMPARISONS]
    spatial = [each for each in guides if each.axes % 2**region.shape_dim]
    return [found.cells for each in spatial for found in search(region, place, each) if len(found.cells)]


def guide_values(region: Region, place: Sequence[Clause], guide: Expr, probes: Array) -> Array:
    """NaN off the place, where its formulas are not evaluated."""
    points = probes.reshape(-1, probes.shape[2])
    values, is_placed = np.full(len(points), np.nan), is_on_place(region, place, points)
    values[is_placed] = evaluate(guide, points[is_placed])
    return values.reshape(probes.shape[:2])


def _roots(region: Region, place: Sequence[Clause], guide: Expr) -> Iterator[Cells]:
    flat = []
    axes = np.array([bool(guide.axes >> axis & 1) for axis in range(region.dim)])
    for clause in place:
        parts = [Cells(region.lo[None], region.hi[None], axes)]
        if clause.surfaces and not clause.flat_space(region):
            names = [name for name in clause.surfaces if name in region.used] or region.used
            parts = [cells_on_surface(region, region.shapes[name], axes) for name in names]
        for part in parts:
            lo, hi = part.lo.copy(), part.hi.copy()
            lo[:, list(clause.fixed)] = hi[:, list(clause.fixed)] = list(clause.fixed.values())
            if part.surface is None:
                flat.append(replace(part, lo=lo, hi=hi))
            else:
                yield replace(part, lo=lo, hi=hi)
    if flat:
        yield Cells.join(flat)


def _zoom(region: Region, place: Sequence[Clause], guide: Expr, cells: Cells) -> Search:
    bounds = Bounds(guide)

    def ranges_of(some: Cells) -> Array:
        inset = np.minimum(np.spacing(region.hi - region.lo + np.abs(some.lo)), (some.hi - some.lo) / 2)
        low, high = bounds.over(some.lo + inset, some.hi - inset)  # a jump on a side is in neither cell
        return np.subtract(high, low, out=np.zeros(len(some)), where=high > low)

    finished, abandoned, ranges, largest = [cells[:0]], None, ranges_of(cells), 0.0
    points = cells[:0]
    while len(cells):
        if not cells.can_halve(region).any():
            points = cells[ranges >= _KEPT_RANGE * ranges.max()]
        halves, parents = cells, np.arange(len(cells))
        for count, axis in enumerate(np.flatnonzero(cells.axes).tolist()):
            if count >= 3 and len(halves) > _MOST_IN_HIGH_DIMENSION:
                best = np.argsort(-ranges_of(halves), kind="stable")[:_MOST_IN_HIGH_DIMENSION]
                halves, parents = halves[best], parents[best]
            halves, origins = halves.halved(axis)
            parents = parents[origins]
        kept, own = (
            ranges_of(cells.middles()),
            ranges_of(halves),
        )  # a front in the middle is shared by the halves
        np.maximum.at(kept, parents, own)
        largest = own[np.isfinite(own)].max(initial=largest)
        is_sharp = (kept >= _KEPT_RANGE * ranges) & (ranges > _NEGLIGIBLE * largest) & cells.can_halve(region)
        finished.append(cells[~is_sharp])
        cells, ranges = halves[is_sharp[parents]], own[is_sharp[parents]]
        if len(cells) > _MOST_SEEN:
            values = guide_values(region, place, guide, cells.probes(region))
            shown = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
            is_unseen = (shown < ranges / 2) & (ranges > _NEGLIGIBLE * largest)
            followed = np.zeros(len(cells), dtype=bool)
            for kind, most in (
                (is_unseen, _MOST_UNSEEN if abandoned is None else _MOST_SEEN),
                (~is_unseen, _MOST_SEEN),
            ):
                order = np.lexsort((-np.nan_to_num(shown), -ranges * kind, ~kind))[: kind.sum()]
                followed[order[:most]] = True
            if (is_unseen & ~followed).any():
                abandoned = abandoned or cells[is_unseen & ~followed][:1]
                followed[np.flatnonzero(followed & is_unseen)[_MOST_SEEN:]] = False
            finished.append(cells[~followed])
            cells, ranges = cells[followed], ranges[followed]
    cells = Cells.join(finished)
    shares = np.where(cells.axes & (cells.hi > cells.lo), (cells.hi - cells.lo) / (region.hi - region.lo), 1)
    lone = points if len(points) < _MOST_SEEN else points[:0]
    return Search(cells[shares.min(axis=1) < _NARROW], lone, abandoned)
