"""Evaluation of formulas that contain reductions, for several discrete functions on the same points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import partials
from rfpinn.formula.complex_parts import real_components
from rfpinn.formula.expression import ZERO, Expr, field, find_nodes, substitute
from rfpinn.formula.program import Program
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.adaptive_quadrature import integrate_adaptively
from rfpinn.outputs.extremes import find_extreme
from rfpinn.outputs.integrand import Integrand, repeat_at_stations
from rfpinn.outputs.integration_mesh import IntegrationMeshes
from rfpinn.outputs.magnitudes import Magnitudes
from rfpinn.outputs.quasi_monte_carlo import integrate_by_sampling
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.level_sets import MAX_CUT_CELL_DIMENSION
from rfpinn.problem.places import resolve_rest
from rfpinn.problem.problem import Problem
from rfpinn.problem.reductions import EXTREMES, VALUE, Reduction


class ReductionEvaluator:
    """A ReductionEvaluator computes formulas of some discrete functions, and caches every reduction that it meets.

    Reductions may be nested, since their integrands are evaluated by this same object.

    Args:
        problem: The problem gives the region, the fields and the named places.
        functions: All of these are evaluated at the quadrature points that are chosen for the first.
        accuracy: Adaptive quadrature aims at this relative error.
        valid_until: If the functions end early, at this time, then reductions at later times are NaN.
        scales: These give a typical size to a field that is constant.
    """

    def __init__(
        self,
        problem: Problem,
        functions: Sequence[DiscreteFunction],
        accuracy: float,
        valid_until: float | None = None,
        scales: Scales | None = None,
    ) -> None:
        self.problem = problem
        self.region = problem.region
        self.functions = functions
        self.accuracy = accuracy
        self.valid_until = valid_until
        self.scales = scales
        self._meshes = IntegrationMeshes(problem, functions[0])
        self._compiled: dict[Expr, tuple[Program, list[Expr]]] = {}
        self._results: dict[tuple[Reduction, bytes], ReductionResult] = {}

    def values(
        self,
        formula: Expr,
        points: Array,
        normals: Array | None = None,
        function_count: int | None = None,
        perturbations: dict[Expr, Array] | None = None,
    ) -> Array:
        """Return the values of a real formula, in the user's units; shape (functions, points).

        The `points` and `normals` have shape (points, coordinates). Only the first `function_count` functions
        are evaluated, or all for None. `perturbations` maps reductions in the formula to amounts, of shape
        (points,), that are added to their values.
        """
        program, reduction_leaves = self._compile(formula)
        perturbations = perturbations or {}
        reduction_values = [
            self._reduction_at_points(leaf.value, points) + perturbations.get(leaf, 0.0)
            for leaf in reduction_leaves
        ]
        field_count = len(self.problem.components)
        field_keys = [key for key in program.keys if key[0] < field_count]
        bound = program.bind(points, normals)
        functions = self.functions[:function_count]
        results = np.empty((len(functions), len(points)))
        for row, function in enumerate(functions):
            fields = function.derivatives(points, field_keys) if field_keys else {}
            for index, values in enumerate(reduction_values, field_count):
                fields[index, ()] = values[row]
            results[row] = program.run(bound, fields, function.unknowns)[0]
        return results

    def sensitivities(
        self, formula: Expr, leaf: Expr, points: Array, perturbations: dict[Expr, Array]
    ) -> Array:
        """Return |∂g/∂R| of a real or complex formula g and its reduction `leaf`, for the first function.

        The result has shape (points,), and is zero where the derivative is undefined.
        """
        stand_in = field(len(self.problem.components))
        sizes = np.zeros(len(points))
        for part in real_components(formula):
            derivative = partials(substitute(part, {leaf: stand_in})).get(stand_in, ZERO)
            values = self.values(substitute(derivative, {stand_in: leaf}), points, None, 1, perturbations)
            sizes = np.hypot(sizes, np.nan_to_num(values[0], posinf=0, neginf=0))
        return sizes

    def _compile(self, formula: Expr) -> tuple[Program, list[Expr]]:
        """Return a program for the formula, and its reductions, which the program takes as extra fields."""
        if formula not in self._compiled:
            reduction_leaves = find_nodes([formula], "reduction")
            field_count = len(self.problem.components)
            as_fields = {leaf: field(index) for index, leaf in enumerate(reduction_leaves, field_count)}
            self._compiled[formula] = (Program([substitute(formula, as_fields)]), reduction_leaves)
        return self._compiled[formula]

    def _reduction_at_points(self, reduction: Reduction, points: Array) -> Array:
        """Return the reduction's value at the station of each point; shape (functions, points)."""
        stations, station_of_point = self.distinct_stations(reduction, points)
        values = self.reduce(reduction, stations).values
        if self.valid_until is not None:
            values = np.where(stations[:, -1] > self.valid_until, np.nan, values)
        return values[:, station_of_point]

    def distinct_stations(self, reduction: Reduction, points: Array) -> tuple[Array, Array]:
        """Return the stations at which the points need the reduction, and the index of each point's station.

        The stations have shape (stations, coordinates that are not spatial), and there is always at least one.
        A coordinate that the reduction fixes, as in `integral(u at t = 1)`, has that value in all of them.
        """
        dim = self.region.shape_dim
        stations = points[:, dim:].copy()
        for axis, value in reduction.fixed:
            stations[:, axis - dim] = value
        if not stations.size:
            return np.zeros((1, stations.shape[1])) + self.region.lo[dim:], np.zeros(len(points), dtype=int)
        distinct, station_of_point = np.unique(stations, axis=0, return_inverse=True)
        return distinct, station_of_point.ravel()

    def reduce(self, reduction: Reduction, stations: Array) -> ReductionResult:
        """Return the reduction of every function at the stations."""
        key = (reduction, stations.tobytes())
        if key not in self._results:
            self._results[key] = self._compute(reduction, stations)
        return self._results[key]

    def _compute(self, reduction: Reduction, stations: Array) -> ReductionResult:
        reduction = replace(reduction, place=resolve_rest(reduction.place, self.problem.claimed_boundary))
        if reduction.kind == VALUE:
            return self._point_value(reduction, stations)
        integrand = Integrand(
            reduction=reduction,
            meshes=self._meshes,
            evaluate=self.values,
            function_count=len(self.functions),
            typical_sizes=self.magnitudes.typical_sizes,
        )
        if reduction.kind in EXTREMES:
            return find_extreme(integrand, stations, self.accuracy)
        if self.region.shape_dim > MAX_CUT_CELL_DIMENSION:
            return integrate_by_sampling(integrand, stations)
        return integrate_adaptively(integrand, stations, self.accuracy)

    def _point_value(self, reduction: Reduction, stations: Array) -> ReductionResult:
        dim = self.region.shape_dim
        # The place is a single point in space, so any sample of it is that point.
        point = reduction.place[0].sample(self.region, 1, "uniform", np.random.default_rng(0)).points[:1]
        normal = self.region.normals(point)
        nodes = repeat_at_stations(Nodes.scattered(point[:, :dim], normal[:, :dim]), stations)
        values = self.values(reduction.integrand, nodes.points, nodes.normals)
        return ReductionResult(
            values=values, errors=np.zeros(len(stations)), points=nodes.points, contributions=values
        )

    def typical_magnitudes(self, reduction: Reduction, stations: Array) -> Array:
        """Return what the reduction would be if its integrand had its typical size everywhere; shape (stations,)."""
        typical_sizes = self.magnitudes.typical_sizes(reduction.integrand, stations)
        return typical_sizes * self.reduce(reduction, stations).measure

    @cached_property
    def magnitudes(self) -> Magnitudes:
        """Return the typical sizes of formulas of the first function."""

        def evaluate(formula: Expr, points: Array, normals: Array | None) -> Array:
            return self.values(formula, points, normals, 1)[0]

        return Magnitudes(self.region, self.functions[0], evaluate, self.scales)
