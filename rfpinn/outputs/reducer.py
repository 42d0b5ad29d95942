"""Formulas with integrals, extremes and point values in them, for several trial functions on the same points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, field, leaves, substitute
from rfpinn.formula.program import Program
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.extremes import extreme
from rfpinn.outputs.integrals import integrated, sampled
from rfpinn.outputs.integrand import Integrand, Reduced, spread
from rfpinn.outputs.tiling import Tiler
from rfpinn.problem.level_sets import MOST_TILED
from rfpinn.problem.places import Clause, resolve_rest
from rfpinn.problem.problem import Problem
from rfpinn.problem.reductions import EXTREMES, VALUE, Reduction

_TYPICAL_POINTS = 128


class Reducer:
    """Quadrature follows the first trial function, to `accuracy`. Past the time `until`, there are no values."""

    def __init__(
        self,
        problem: Problem,
        trials: Sequence[DiscreteFunction],
        accuracy: float,
        until: float | None = None,
    ) -> None:
        self.until = until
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
        values = self.reduced(reduction, stations).values
        if self.until is not None:
            values = np.where(stations[:, -1] > self.until, np.nan, values)
        return values[:, which]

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
            integrand = Integrand(reduction, self._tiler, self.values, len(self.trials))
            if reduction.kind == VALUE:
                self._known[key] = self._value(reduction, stations)
            elif reduction.kind in EXTREMES:
                self._known[key] = extreme(integrand, stations)
            elif self.region.shape_dim > MOST_TILED:
                self._known[key] = sampled(integrand, stations)
            else:
                self._known[key] = integrated(integrand, stations, self.accuracy)
        return self._known[key]

    def magnitudes(self, reduction: Reduction, stations: Array) -> Array:
        """By station: what it would be if its integrand were everywhere as large as it typically is in the region."""
        rng, dim = np.random.default_rng(0), self.region.shape_dim
        inside = Clause().sample(self.region, _TYPICAL_POINTS, "sobol", rng).points[:, :dim]
        nodes = spread(
            Nodes.scattered(inside, rng.choice([-1, 1], inside.shape) / np.sqrt(max(dim, 1))), stations
        )
        values = self.values(reduction.integrand, nodes.points, nodes.normals, 1).reshape(len(stations), -1)
        typical = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean(axis=1)
        return typical * self.reduced(reduction, stations).measure

    def _value(self, reduction: Reduction, stations: Array) -> Reduced:
        point = reduction.place[0].sample(self.region, 1, "uniform", np.random.default_rng(0)).points[:1]
        normal = self.region.normals(point)[:, : self.region.shape_dim]
        nodes = spread(Nodes.scattered(point[:, : self.region.shape_dim], normal), stations)
        values = self.values(reduction.integrand, nodes.points, nodes.normals)
        return Reduced(values, np.zeros(len(stations)), nodes.points, values)
