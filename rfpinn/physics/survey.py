"""Where the data have narrow features, which any fixed set of points could step over.

Sums and products make no such feature, so each other operation in the data is searched alone. A smooth function
loses much of its range when its cell is halved. A spike, a front or a pole keeps it in one half, until the cell is
as narrow as the feature. Interval arithmetic gives the ranges, and so nothing can hide between samples.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import jump_tests
from rfpinn.formula.expression import BESSEL, ONE, UNARY, Expr, leaves, walk
from rfpinn.formula.intervals import Bounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.cells import Cells, cells_on_surface
from rfpinn.geometry.quadrature import Nodes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.problem.interfaces import distinct
from rfpinn.problem.level_sets import Distance
from rfpinn.problem.places import Clause
from rfpinn.tables.interpolation import Lookup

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
_SLIVER = 1e-5
"""Of the region. Smaller cells crowd where a front grazes their sides, and giving those up loses nothing."""
_MOST_AXES, _MOST_IN_HIGH_DIMENSION = 16, 64
"""A function of more coordinates is not searched. Above three, the most promising cells alone are followed."""
_SAMPLED_SHARE, _SAMPLES = 1e-3, 256
"""Instead, so many points must show this share of its range."""


@dataclass(frozen=True)
class NarrowData:
    """Cells that crowd around the features of `guide`, which is a part of the operator's formulas."""

    operator: Operator
    guide: Expr
    cells: Cells

    def extremes(self, physics: Physics, cells: Cells) -> tuple[Nodes, Array]:
        """In each of some cells, the probes where the guide is least and greatest; and the cells that have any."""
        probes = cells.probes(physics.region)
        values = _values(physics, self.operator, self.guide, probes)
        kept = np.flatnonzero(~np.isnan(values).all(axis=1))
        chosen = [pick(values[kept], axis=1) for pick in (np.nanargmin, np.nanargmax)] if len(kept) else []
        points = np.vstack([probes[:0, 0], *(probes[kept, each] for each in chosen)])
        return nodes_at(physics, self.operator, points), np.tile(kept, 2)


@dataclass(frozen=True)
class Survey:
    found: list[NarrowData]
    warnings: list[str]
    levels: list[list[float]]
    """By axis, where the data have a lone pole or jump. Boxes do best to end there."""


def nodes_at(physics: Physics, operator: Operator, points: Array) -> Nodes:
    has_normals = bool(leaves(operator.formulas, "normal"))
    return Nodes.scattered(points, physics.region.normals(points) if has_normals else None)


def survey(physics: Physics, ends_at_breaks: bool) -> Survey:
    """With `ends_at_breaks`, the switches at which boxes end anyway are left out."""
    problem, found, warnings = physics.problem, [], []
    extent = physics.region.hi - physics.region.lo
    levels: list[list[float]] = [[] for _ in problem.coordinates]
    places: list[tuple[Operator, tuple[Clause, ...]]] = [(physics.equations, (Clause(),))]
    places += [
        (operator, each.place)
        for operator, each in zip(physics.conditions, problem.conditions, strict=True)
        if each.periodic is None
    ]
    for operator, place in places:
        guides = [each for each in guides_of(operator) if not (ends_at_breaks and _is_break(physics, each))]
        for guide in guides:
            if guide.axes.bit_count() > _MOST_AXES:
                if not all(_is_sampled(physics, guide, clause) for clause in place):
                    warnings.append(_unsearched("in so many dimensions"))
                continue
            for roots in _roots(physics, place, guide):
                cells, points, abandoned = _zoom(physics, operator, guide, roots)
                for axis in np.flatnonzero(points.axes) if points.surface is None else ():
                    levels[axis] += ((points.lo + points.hi)[:, axis] / 2).tolist()
                if len(cells):
                    found.append(NarrowData(operator, guide, cells))
                if (
                    abandoned is not None
                    and ((abandoned.hi - abandoned.lo) / extent)[0, abandoned.axes].max() > _SLIVER
                ):
                    warnings.append(_unsearched(f"near {problem.describe(abandoned.lo[0])}"))
    found += _around_scattered_rows(physics, physics.equations)
    return Survey(
        found, warnings[:1], [distinct(each, physics.region, axis) for axis, each in enumerate(levels)]
    )


def _unsearched(where: str) -> str:
    return f"the data may have narrow features {where} that could not all be found; the estimate can miss their effect"


def guides_of(operator: Operator) -> list[Expr]:
    found = []
    for each in walk(operator.formulas):
        if each.op == "floor":
            each = jump_tests(each)[-1]
        if each.op == "div":
            each = ONE / each.args[1]
        if each.op == "pow":
            power = each.args[1]
            may_be_sharp = power.op != "const" or power.value not in range(_TAME_POWER + 1)
        else:
            may_be_sharp = each.op in (*UNARY, *BESSEL, "div", "atan2", "lt", "le", "min", "max")
        # A fast wave is everywhere, and any points see it.
        if (
            may_be_sharp
            and each.op not in ("sin", "cos", "besselj", "abs")
            and each.axes
            and not each.has_state
        ):
            found.append(each)
    return [each for each in dict.fromkeys(found) if not leaves([each], "normal") and not _has_table(each)]


def _has_table(guide: Expr) -> bool:
    """Its bounds do not shrink with a cell. But boxes end at the rows of a grid, and scattered ones have cells."""
    return any(not isinstance(each.value, Distance) for each in leaves([guide], "given"))


def _around_scattered_rows(physics: Physics, operator: Operator) -> Iterator[NarrowData]:
    region = physics.region
    for table in leaves(operator.formulas, "given"):
        lookup, is_of_coordinates = table.value, all(each.op == "coord" for each in table.args)
        if isinstance(lookup, Lookup) and not lookup.knots and not any(lookup.orders) and is_of_coordinates:
            axes, (least, most) = [each.value for each in table.args], lookup.neighbourhoods()
            lo, hi = np.tile(region.lo, (len(least), 1)), np.tile(region.hi, (len(least), 1))
            lo[:, axes], hi[:, axes] = np.maximum(least, lo[:, axes]), np.minimum(most, hi[:, axes])
            cells = Cells(lo, hi, np.isin(np.arange(region.dim), axes))
            yield NarrowData(operator, table, cells[np.flatnonzero((lo < hi).all(axis=1))])


def _is_break(physics: Physics, guide: Expr) -> bool:
    if guide.op not in ("lt", "le"):
        return False
    if guide.axes.bit_count() > 1:
        return any(guide in walk([each]) for each in leaves(physics.problem.equations, "flux"))
    region, axis = physics.region, guide.axes.bit_length() - 1
    levels = np.array(physics.structure.breaks[axis])[:, None]
    always, ever = Bounds(guide).over(*(levels + side * region.slack for side in (-1, 1)))
    return bool((always != ever).any())


def _is_sampled(physics: Physics, guide: Expr, clause: Clause) -> bool:
    region = physics.region
    low, high = Bounds(guide).over(region.lo[None], region.hi[None])
    values = evaluate(guide, clause.sample(region, _SAMPLES, "uniform", np.random.default_rng(0)).points)
    return bool(np.ptp(values.astype(float)) >= _SAMPLED_SHARE * (high - low)[0] or np.isinf(high - low)[0])


def _roots(physics: Physics, place: tuple[Clause, ...], guide: Expr) -> Iterator[Cells]:
    region, flat = physics.region, []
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


def _values(physics: Physics, operator: Operator, guide: Expr, probes: Array) -> Array:
    """NaN off the operator's place, where its formulas are not evaluated."""
    points = probes.reshape(-1, probes.shape[2])
    values, is_placed = np.full(len(points), np.nan), physics.stays_in_place(operator, points)
    values[is_placed] = evaluate(guide, points[is_placed])
    return values.reshape(probes.shape[:2])


def _zoom(
    physics: Physics, operator: Operator, guide: Expr, cells: Cells
) -> tuple[Cells, Cells, Cells | None]:
    """The narrow cells of the search; those that closed in on lone points; and the first that it had to give up."""
    region, bounds = physics.region, Bounds(guide)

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
            values = _values(physics, operator, guide, cells.probes(region))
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
    return cells[shares.min(axis=1) < _NARROW], points if len(points) < _MOST_SEEN else points[:0], abandoned
