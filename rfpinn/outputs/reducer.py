"""Formulas with integrals, extremes and point values in them, for several trial functions on the same points.

A station is a row of the coordinates that a reduction leaves: the varied parameters, and time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.discrete.mesh import Mesh
from rfpinn.discrete.place_nodes import place_nodes
from rfpinn.formula.expression import Expr, field, leaves, substitute
from rfpinn.formula.program import Program
from rfpinn.geometry.quadrature import Nodes
from rfpinn.geometry.sampling import unit_points
from rfpinn.models.expansion import Trial
from rfpinn.outputs.extremes import climb
from rfpinn.outputs.tiling import Tiler, halved
from rfpinn.problem.level_sets import MOST_TILED
from rfpinn.problem.places import Clause, resolve_rest
from rfpinn.problem.problem import Problem
from rfpinn.problem.reductions import EXTREMES, INTEGRAL, MINIMUM, VALUE, Reduction

_SURPLUS = (1, 3)
"""Gauss points beyond the degree: of the rule that checks, and of the one that counts."""
_MOST_NODES, _MOST_BOXES, _MOST_HALVINGS = 300_000, 500, 30
"""Halving ends at these, or at so many more boxes than it began with. Only an integrand that jumps or is infinite gets there."""
_GUIDING_STATIONS = 4
"""Boxes are halved for so many, and then serve all."""
_AT_ONCE = 20_000
"""Stations are taken together up to this many points. One instant alone is evaluated faster."""
_STARTS = 3
"""For the search of an extreme: the best point of each of so many boxes."""
_DRAWS, _DRAWN, _SIGMAS = 8, 2**13, 3.0
"""Above three dimensions: so many shifted Sobol sets of so many points, and the standard errors that count as the error."""
_TYPICAL_POINTS = 128


@dataclass(frozen=True)
class Reduced:
    values: Array
    """By trial function and station."""
    errors: Array
    """Of the quadrature, by station."""
    points: Array
    shares: Array
    """By trial function, what each of the points adds to the value at its station. Only a few stations have any."""
    measure: float = 1.0
    """What an integrand of one would give."""


class Reducer:
    """Quadrature follows the first trial function, to `accuracy`."""

    def __init__(self, problem: Problem, trials: Sequence[Trial], accuracy: float) -> None:
        self.problem, self.region, self.trials, self.accuracy = problem, problem.region, trials, accuracy
        self._tiler = Tiler(problem, trials[0])
        self._programs: dict[Expr, tuple[Program, list[Expr]]] = {}
        self._known: dict[tuple[Reduction, bytes], Reduced] = {}

    def values(
        self,
        formula: Expr,
        points: Array,
        normals: Array | None = None,
        count: int | None = None,
        shifts: dict[Expr, Array] | None = None,
    ) -> Array:
        """By point, for the first `count` trial functions. `shifts` are added to some reductions."""
        first = len(self.problem.components)
        if formula not in self._programs:
            own = leaves([formula], "reduction")
            local = substitute(formula, {each: field(index) for index, each in enumerate(own, first)})
            self._programs[formula] = Program([local]), own
        program, reductions = self._programs[formula]
        reduced = [self._at(each.value, points) + (shifts or {}).get(each, 0.0) for each in reductions]
        bound, results = program.bind(points, normals), np.empty((len(self.trials[:count]), len(points)))
        for row, trial in enumerate(self.trials[:count]):
            keys = [key for key in program.keys if key[0] < first]
            fields = trial.derivatives(points, keys) if keys else {}
            fields |= {(index, ()): each[row] for index, each in enumerate(reduced, first)}
            results[row] = program.run(bound, fields, trial.unknowns)[0]
        return results

    def _at(self, reduction: Reduction, points: Array) -> Array:
        stations, which = self.stations_of(reduction, points)
        return self.reduced(reduction, stations).values[:, which]

    def stations_of(self, reduction: Reduction, points: Array) -> tuple[Array, Array]:
        """The distinct ones, and that of each point."""
        stations = points[:, self.region.shape_dim :].copy()
        for axis, level in reduction.fixed:
            stations[:, axis - self.region.shape_dim] = level
        if not stations.size:
            return np.zeros((1, stations.shape[1])) + self.region.lo[self.region.shape_dim :], np.zeros(
                len(points), dtype=int
            )
        distinct, which = np.unique(stations, axis=0, return_inverse=True)
        return distinct, which.ravel()

    def reduced(self, reduction: Reduction, stations: Array) -> Reduced:
        key = reduction, stations.tobytes()
        if key not in self._known:
            reduction = replace(reduction, place=resolve_rest(reduction.place, self.problem.named_places))
            if reduction.kind == VALUE:
                self._known[key] = self._value(reduction, stations)
            elif reduction.kind in EXTREMES:
                self._known[key] = self._extreme(reduction, stations)
            elif self.region.shape_dim > MOST_TILED:
                self._known[key] = self._sampled(reduction, stations)
            else:
                self._known[key] = self._integrated(reduction, stations)
        return self._known[key]

    def magnitudes(self, reduction: Reduction, stations: Array) -> Array:
        """By station: what it would be if its integrand were everywhere as large as it typically is in the region."""
        rng, dim = np.random.default_rng(0), self.region.shape_dim
        inside = Clause().sample(self.region, _TYPICAL_POINTS, "sobol", rng).points[:, :dim]
        nodes = _spread(
            Nodes.scattered(inside, rng.choice([-1, 1], inside.shape) / np.sqrt(max(dim, 1))), stations
        )
        values = self.values(reduction.integrand, nodes.points, nodes.normals, 1).reshape(len(stations), -1)
        typical = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean(axis=1)
        return typical * self.reduced(reduction, stations).measure

    def _value(self, reduction: Reduction, stations: Array) -> Reduced:
        point = reduction.place[0].sample(self.region, 1, "uniform", np.random.default_rng(0)).points[:1]
        normal = self.region.normals(point)[:, : self.region.shape_dim]
        nodes = _spread(Nodes.scattered(point[:, : self.region.shape_dim], normal), stations)
        values = self.values(reduction.integrand, nodes.points, nodes.normals)
        return Reduced(values, np.zeros(len(stations)), nodes.points, values)

    def _terms(
        self, reduction: Reduction, nodes: Nodes, stations: Array, count: int | None
    ) -> tuple[Array, Array]:
        """By trial function, station and node: the weighted integrand. And the weights."""
        spread = _spread(nodes, stations)
        weights = spread.weights * self.values(reduction.weight, spread.points, spread.normals, 1)[0]
        if _moves(reduction):
            weights *= np.any([each.matches(self.region, spread.points) for each in reduction.place], axis=0)
        values = self.values(reduction.integrand, spread.points, spread.normals, count)
        terms = np.multiply(values, weights, out=np.zeros_like(values), where=weights != 0)
        return terms.reshape(len(terms), len(stations), -1), weights.reshape(len(stations), -1)

    def _nodes(self, reduction: Reduction, mesh: Mesh, surplus: int, place: Sequence[Clause] = ()) -> Nodes:
        dim = self.region.shape_dim
        still = [
            replace(each, tests=tuple(test for test in each.tests if not test.axes >> dim))
            for each in place or reduction.place
        ]
        return place_nodes(
            mesh, still, self._tiler.degrees(mesh) + surplus, (self.region.lo + self.region.hi)[dim:] / 2
        )

    def _integrated(self, reduction: Reduction, stations: Array) -> Reduced:
        mesh, guides = self._tiler.mesh_for(reduction), _some(stations)
        most_boxes = len(mesh) + _MOST_BOXES
        for _ in range(_MOST_HALVINGS):
            rules = [self._nodes(reduction, mesh, each) for each in _SURPLUS]
            (coarse, rough), (fine, weights) = (self._terms(reduction, each, guides, 1) for each in rules)
            if (
                reduction.kind != INTEGRAL
            ):  # the error of an average is that of the integral of its departures
                means = fine[0].sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
                sizes, coarse, fine = (
                    np.abs(fine[0]).sum(axis=1),
                    coarse - means * rough,
                    fine - means * weights,
                )
            else:
                sizes = np.abs(fine[0]).sum(axis=1)
            gaps = np.abs(_by_box(fine[0], rules[1], len(mesh)) - _by_box(coarse[0], rules[0], len(mesh)))
            errors = np.nan_to_num(gaps / sizes[:, None], posinf=0).max(axis=0)
            is_spent = len(rules[1]) * len(stations) ** 0.5 > _MOST_NODES or len(mesh) > most_boxes
            if errors.sum() <= self.accuracy or is_spent:
                break
            mesh = halved(mesh, np.flatnonzero(errors > errors.max() / 2 ** (mesh.dim + 1)))
        values, sizes = np.zeros((len(self.trials), len(stations))), np.zeros(len(stations))
        for part in np.array_split(np.arange(len(stations)), _parts(len(stations), len(rules[1]))):
            terms, weights = self._terms(reduction, rules[1], stations[part], None)
            if reduction.kind != INTEGRAL:
                terms /= weights.sum(axis=1, keepdims=True)
            values[:, part], sizes[part] = terms.sum(axis=2), np.abs(terms[0]).sum(axis=1)
        points = _spread(rules[1], stations[part]).points
        measure = float(weights.sum(axis=1).max()) if reduction.kind == INTEGRAL else 1.0
        return Reduced(values, errors.sum() * sizes, points, terms.reshape(len(terms), -1), measure)

    def _sampled(self, reduction: Reduction, stations: Array) -> Reduced:
        rng, draws = np.random.default_rng(0), np.zeros((_DRAWS, len(self.trials), len(stations)))
        for draw in draws:
            nodes = Nodes.join([self._drawn(reduction, each, rng) for each in reduction.place])
            for index, station in enumerate(stations):
                terms, weights = self._terms(reduction, nodes, station[None], None)
                draw[:, index] = terms.sum(axis=(1, 2)) / (1 if reduction.kind == INTEGRAL else weights.sum())
        errors = _SIGMAS * draws[:, 0].std(axis=0, ddof=1) / np.sqrt(_DRAWS)
        return Reduced(
            draws.mean(axis=0),
            errors,
            np.zeros((0, self.region.dim)),
            np.zeros((len(self.trials), 0)),
            float(weights.sum()) if reduction.kind == INTEGRAL else 1.0,
        )

    def _drawn(self, reduction: Reduction, clause: Clause, rng: np.random.Generator) -> Nodes:
        """For an average of one clause any even points will do. Otherwise, those of its bounding box measure it."""
        region, dim = self.region, self.region.shape_dim
        if clause.surfaces or reduction.kind != INTEGRAL and len(reduction.place) == 1:
            nodes = clause.sample(region, _DRAWN, "sobol", rng)
            return Nodes.scattered(
                nodes.points[:, :dim], None if nodes.normals is None else nodes.normals[:, :dim]
            )
        extent = region.hi - region.lo
        points = region.lo + unit_points(_DRAWN, region.dim, "sobol", rng) * extent
        points[:, list(clause.fixed)] = list(clause.fixed.values())
        points = points[region.contains(points) & clause.matches(region, points)]
        weights = np.full(len(points), np.delete(extent[:dim], list(clause.fixed)).prod() / _DRAWN)
        return Nodes(
            points[:, :dim], np.zeros(len(points), dtype=int), weights, region.normals(points)[:, :dim]
        )

    def _extreme(self, reduction: Reduction, stations: Array) -> Reduced:
        """The other trial functions are tried at the first one's peak, and at all the Gauss points."""
        sign, mesh = -1.0 if reduction.kind == MINIMUM else 1.0, self._tiler.mesh_for(reduction)
        formula, rows = reduction.integrand * sign, np.arange(len(stations))
        best, peaks = (
            np.full((len(self.trials), len(stations)), -np.inf),
            np.zeros((len(stations), self.region.dim)),
        )
        for clause in reduction.place:
            nodes, starts = self._nodes(reduction, mesh, _SURPLUS[0], [clause]), []
            for index, station in enumerate(stations):
                spread = _spread(nodes, station[None])
                values = self.values(formula, spread.points, spread.normals)
                values = np.where(
                    clause.matches(self.region, spread.points) & ~np.isnan(values), values, -np.inf
                )
                best[1:, index] = np.maximum(best[1:, index], values[1:].max(axis=1))
                order = np.argsort(-values[0], kind="stable")
                leaders = order[np.sort(np.unique(nodes.owners[order], return_index=True)[1])]
                starts.append(spread[np.resize(leaders, _STARTS)])
            owners = np.concatenate([each.owners for each in starts])
            joined = Nodes.join([replace(each, owners=0 * each.owners) for each in starts])
            reaches = 2 * (mesh.widths / (self._tiler.degrees(mesh) + 1))[owners]
            found = climb(
                lambda points, normals: self.values(formula, points, normals, 1)[0],
                self.region,
                clause,
                joined,
                reaches,
            )
            values = self.values(formula, found.points, found.normals)
            values = np.where(clause.matches(self.region, found.points) & ~np.isnan(values), values, -np.inf)
            highest = rows * _STARTS + values[0].reshape(-1, _STARTS).argmax(axis=1)
            peaks = np.where((values[0, highest] > best[0])[:, None], found.points[highest], peaks)
            best = np.maximum(best, values.reshape(len(best), -1, _STARTS).max(axis=2))
        best = sign * np.where(best == -np.inf, np.nan, best)
        return Reduced(best, np.zeros(len(stations)), peaks, best)


def _moves(reduction: Reduction) -> bool:
    return any(
        test.axes & (reduction.axes | sum(1 << axis for axis, _ in reduction.fixed))
        for each in reduction.place
        for test in each.tests
    )


def _spread(nodes: Nodes, stations: Array) -> Nodes:
    """The same nodes at each station in turn."""
    repeated = nodes[np.tile(np.arange(len(nodes)), len(stations))]
    points = np.column_stack([repeated.points, np.repeat(stations, len(nodes), axis=0)])
    normals = None if repeated.normals is None else np.pad(repeated.normals, ((0, 0), (0, stations.shape[1])))
    return replace(repeated, points=points, normals=normals)


def _some(stations: Array) -> Array:
    """Spread evenly, and not the first, where a solution may not yet meet its boundary."""
    return stations[
        np.unique(np.linspace(len(stations) > 1, len(stations) - 1, _GUIDING_STATIONS).astype(int))
    ]


def _parts(stations: int, nodes: int) -> int:
    return min(stations, -(-stations * nodes // _AT_ONCE) or 1)


def _by_box(terms: Array, nodes: Nodes, boxes: int) -> Array:
    return np.array([np.bincount(nodes.owners, each, boxes) for each in terms])
