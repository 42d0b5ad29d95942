"""Where a problem's equations and conditions have narrow features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import COMPARISONS
from rfpinn.formula.expression import Expr, leaves, walk
from rfpinn.formula.intervals import Bounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.cells import Cells
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.zoom import guide_values, guides_of, search
from rfpinn.problem.interfaces import distinct
from rfpinn.problem.places import Clause
from rfpinn.tables.interpolation import Lookup

_SLIVER = 1e-5
"""Of the region. Smaller cells crowd where a front grazes their sides, and giving those up loses nothing."""
_MOST_INSTANTS = 300
"""More come from a feature that moves, and that every step therefore sees."""
_MOST_AXES = 16
"""A function of more coordinates is not searched."""
_SAMPLED_SHARE, _SAMPLES = 1e-3, 256
"""Instead, so many points must show this share of its range."""


@dataclass(frozen=True)
class NarrowData:
    """Cells that crowd around the features of `guide`, which is a part of the operator's formulas."""

    operator: Operator
    guide: Expr
    cells: Cells
    weight: float = 1.0
    """On the load that its cells show."""

    def extremes(self, physics: Physics, cells: Cells) -> tuple[Nodes, Array]:
        """In each of some cells, the probes where the guide is least and greatest; and the cells that have any."""
        probes = cells.probes(physics.region)
        values = guide_values(physics.region, physics.place_of(self.operator), self.guide, probes)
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
    instants: list[float]
    """Around pulses in the strengths of deltas and under integrals. Those show in no residual at a point, so steps end there."""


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
        guides = [
            each for each in guides_of(operator.formulas) if not (ends_at_breaks and _is_break(physics, each))
        ]
        for guide in guides:
            if guide.axes.bit_count() > _MOST_AXES:
                if not all(_is_sampled(physics, guide, clause) for clause in place):
                    warnings.append(_unsearched("in so many dimensions"))
                continue
            for cells, points, abandoned in search(physics.region, place, guide):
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
        found,
        warnings[:1],
        [distinct(each, physics.region, axis) for axis, each in enumerate(levels)],
        _around_pulses(physics),
    )


def _around_pulses(physics: Physics) -> list[float]:
    problem, region, instants = physics.problem, physics.region, list[float]()
    parts: list[tuple[Expr, tuple[Clause, ...]]] = [
        (each.strength, (Clause(fixed=dict(enumerate(each.point))),)) for each in problem.sources
    ]
    parts += [(each.integrand, each.place) for each in problem.integrals.values()]
    for formula, place in parts if region.span else ():
        for guide in guides_of([formula]):
            if guide.axes >> region.space_dim and guide.op not in COMPARISONS:
                for found in search(region, place, guide):
                    ends = np.union1d(found.cells.lo[:, -1], found.cells.hi[:, -1])
                    instants += ends.tolist() if len(ends) <= _MOST_INSTANTS else []
    return distinct(instants, region, region.dim - 1)


def _unsearched(where: str) -> str:
    return f"the data may have narrow features {where} that could not all be found; the estimate can miss their effect"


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
