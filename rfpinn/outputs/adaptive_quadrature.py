"""Integrals and averages by adaptive Gauss quadrature, in up to three spatial coordinates.

Each cell of a mesh has a coarse, a middle and a fine Gauss rule. The fine rule gives the value. The cell's error is
the larger of its differences from the other two, plus the estimates from `quadrature_errors` and `kinks` for what all
three may miss. The cells with the largest errors are halved until

    Σ_cells error <= accuracy ∫ |f|.

The error is thus relative to ∫ |f|, and an integral that cancels to zero needs no more work than any other.
No error is sought below the rounding of f, which matters on a place where f is zero but for that rounding.

Two rules would not do. Near a peak, the error of a Gauss rule oscillates with its number of points as it decays, so
two rules can be wrong by nearly the same amount. That is rare for three, but the result is still not a bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.front_rule import follow_fronts
from rfpinn.outputs.integrand import (
    COARSE_EXTRA_POINTS,
    FINE_EXTRA_POINTS,
    MIDDLE_EXTRA_POINTS,
    Integrand,
    repeat_at_stations,
    representative_stations,
)
from rfpinn.outputs.kinks import hidden_kink_errors
from rfpinn.outputs.quadrature_errors import gauss_rule_errors, narrow_data_errors, sum_by_cell
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.problem.reductions import INTEGRAL

_MAX_NODES = 300_000
"""Refinement stops once the fine rule has more points than this, over the square root of the number of stations.
Only an integrand that jumps or is infinite reaches this limit, or either of the next two."""

_MAX_ADDED_CELLS = 2000
"""Refinement stops once it has added more cells than this to the initial mesh."""

_MAX_REFINEMENTS = 45
"""Refinement stops after this many rounds of halving."""

_SHARED_MESH_SLACK = 10.0
"""The shared mesh serves every station whose error is within this multiple of the accuracy."""

_FRONT_ACCURACY_SLACK = 10.0
"""With a front, the accuracy is loosened by this factor, because each digit costs several times the work."""

_SUM_ROUNDING = 1e-13
"""The middle rule is ignored in a cell where it differs from the fine one by at most this fraction of ∫ |f| over the
whole place. Such a difference is lost in the rounding of the sum."""

_POINTS_PER_BATCH = 20_000
"""Stations are evaluated together only up to about this many points, since the points of a single instant are
evaluated faster than a mixture."""


@dataclass(frozen=True)
class _Estimate:
    """An _Estimate is the result of the three rules at some stations, with the indicators for refining it."""

    result: ReductionResult
    scales: Array
    """The error is relative to these scales, the values that would result if nothing cancelled; shape (stations,)."""
    indicators: Array
    """A cell's indicator is its largest relative error at any station. It stands at each axis along which the
    cell would be halved, with zero at the others; shape (cells, spatial axes)."""


class _GaussRules:
    """_GaussRules holds the coarse, the middle and the fine Gauss points for one integrand on one mesh."""

    def __init__(self, integrand: Integrand, mesh: Mesh, accuracy: float, stations: Array) -> None:
        """An integrand with fronts has a single station, and its points follow the first function's fronts there."""
        self.integrand = integrand
        self.mesh = mesh
        self.accuracy = accuracy
        self.station = stations[0]
        self.coarse, _ = self._nodes(COARSE_EXTRA_POINTS)
        self.middle, _ = self._nodes(MIDDLE_EXTRA_POINTS)
        self.fine, self.is_followed = self._nodes(FINE_EXTRA_POINTS)

    def _nodes(self, extra_points: int, function: int = 0) -> tuple[Nodes, dict[Expr, Array]]:
        integrand = self.integrand
        nodes = integrand.gauss_nodes(self.mesh, extra_points, integrand.reduction.place)
        if not integrand.follows_fronts:
            return nodes, {}
        count = int(integrand.degrees(self.mesh).max()) + extra_points
        return follow_fronts(integrand, self.mesh, nodes, count, self.station, function)

    def _value_with_own_fronts(self, function: int) -> float:
        """Return the reduction of another function, whose fronts the first function's points would not see move."""
        nodes, _ = self._nodes(FINE_EXTRA_POINTS, function)
        terms, weights = self.integrand.quadrature_terms(nodes, self.station[None], function + 1)
        return terms[function].sum() / (1 if self.integrand.reduction.kind == INTEGRAL else weights.sum())

    def estimate(self, stations: Array, function_count: int | None = None) -> _Estimate:
        """Integrate the first `function_count` functions, or all, and estimate the error of the first."""
        integrand = self.integrand
        fine_terms, fine_weights = integrand.quadrature_terms(self.fine, stations, function_count)
        if integrand.reduction.kind == INTEGRAL:
            measure = float(fine_weights.sum(axis=1).max())
            divisors = np.ones((len(stations), 1))
            means = np.zeros((len(stations), 1))
        else:  # The error of an average is that of the integral of f - mean, divided by the measure of the place.
            measure = 1.0
            divisors = fine_weights.sum(axis=1, keepdims=True)
            means = fine_terms[0].sum(axis=1, keepdims=True) / divisors

        fine_sums = sum_by_cell(fine_terms[0] - means * fine_weights, self.fine, len(self.mesh))
        coarse_differences = fine_sums - self._cell_sums(self.coarse, stations, means)
        middle_differences = fine_sums - self._cell_sums(self.middle, stations, means)
        absolute_integrals = np.abs(fine_terms[0]).sum(axis=1)
        rounding = _SUM_ROUNDING * absolute_integrals[:, None]
        middle_differences[np.abs(middle_differences) <= rounding] = 0

        of_narrow_data = narrow_data_errors(integrand, self.mesh, stations)
        of_rules = gauss_rule_errors(
            integrand,
            self.mesh,
            self.fine,
            stations,
            coarse_differences,
            middle_differences,
            self.is_followed,
        )
        errors = of_rules.errors + of_narrow_data.errors
        errors += hidden_kink_errors(integrand, self.mesh, self.fine, stations)
        axes_to_halve = of_rules.axes_to_halve | of_narrow_data.axes_to_halve
        axes_to_halve |= ~axes_to_halve.any(axis=1, keepdims=True)

        values = fine_terms.sum(axis=2) / divisors[:, 0]
        if integrand.follows_fronts:
            values[1:, 0] = [self._value_with_own_fronts(function) for function in range(1, len(values))]
        result = ReductionResult(
            values=values,
            errors=errors.sum(axis=1) / divisors[:, 0],
            points=repeat_at_stations(self.fine, stations).points,
            contributions=(fine_terms / divisors).reshape(len(fine_terms), -1),
            measure=measure,
        )
        # Until the points have found a narrow feature, its error bound is the only sign of its size.
        scales = np.maximum(absolute_integrals, errors.sum(axis=1))[:, None]
        noise = integrand.rounding_errors(stations) * fine_weights.sum(axis=1)
        scales = np.maximum(scales, noise[:, None] / self.accuracy)
        relative_errors = np.nan_to_num(errors / scales, posinf=0).max(axis=0)
        return _Estimate(result, (scales / divisors)[:, 0], relative_errors[:, None] * axes_to_halve)

    def _cell_sums(self, nodes: Nodes, stations: Array, means: Array) -> Array:
        """Return one rule's integral of f - mean over each cell, for the first function; shape (stations, cells)."""
        terms, weights = self.integrand.quadrature_terms(nodes, stations, 1)
        return sum_by_cell(terms[0] - means * weights, nodes, len(self.mesh))


def integrate_adaptively(integrand: Integrand, stations: Array, accuracy: float) -> ReductionResult:
    """Return the integral or average at each station, with its estimated error.

    The error exceeds the relative `accuracy` if refinement reaches one of its limits first.
    """
    max_nodes = _MAX_NODES / len(stations) ** 0.5
    if integrand.fronts:
        accuracy *= _FRONT_ACCURACY_SLACK
    if integrand.moves_between_stations or integrand.fronts:
        return ReductionResult.concatenate(
            [
                _integrate_at(integrand.frozen_at(station), station, accuracy, max_nodes)
                for station in stations
            ]
        )
    return _integrate_on_shared_mesh(integrand, stations, accuracy, max_nodes)


def _integrate_at(integrand: Integrand, station: Array, accuracy: float, max_nodes: float) -> ReductionResult:
    """Integrate at one station, on a mesh that is refined for it alone."""
    rules = _refine(integrand, station[None], accuracy, max_nodes)
    return rules.estimate(station[None]).result


def _integrate_on_shared_mesh(
    integrand: Integrand, stations: Array, accuracy: float, max_nodes: float
) -> ReductionResult:
    """Integrate at all stations on one mesh, and then again at any station that this mesh does not suit."""
    rules = _refine(integrand, representative_stations(stations), accuracy, max_nodes)
    batch_count = min(len(stations), len(stations) * len(rules.fine) // _POINTS_PER_BATCH + 1)
    estimates = [rules.estimate(batch) for batch in np.array_split(stations, batch_count)]
    result = ReductionResult.concatenate([estimate.result for estimate in estimates])
    if len(stations) == 1:
        return result

    # A kink or a layer of the solution may lie elsewhere at each station.
    scales = np.nan_to_num(np.hstack([estimate.scales for estimate in estimates]), posinf=0)
    allowed_error = _SHARED_MESH_SLACK * accuracy * np.sqrt(np.mean(scales**2))
    for index in np.flatnonzero(result.errors > allowed_error):
        repeated = _integrate_at(integrand, stations[index], accuracy, max_nodes)
        result.values[:, index] = repeated.values[:, 0]
        result.errors[index] = repeated.errors[0]
    return result


def _refine(integrand: Integrand, stations: Array, accuracy: float, max_nodes: float) -> _GaussRules:
    """Halve cells until the first function's integral meets `accuracy` at the stations, or a limit is reached."""
    rules = _GaussRules(integrand, integrand.meshes.mesh_for(integrand.reduction), accuracy, stations)
    max_cells = len(rules.mesh) + _MAX_ADDED_CELLS
    for _ in range(_MAX_REFINEMENTS):
        mesh = rules.mesh
        indicators = rules.estimate(stations, function_count=1).indicators
        is_accurate = indicators.max(axis=1).sum() <= accuracy
        if is_accurate or len(rules.fine) > max_nodes or len(mesh) > max_cells:
            break
        # This is the maximum marking strategy, with the fraction 2^-(dim + 1).
        is_marked = indicators > indicators.max() / 2 ** (mesh.dim + 1)
        rules = _GaussRules(integrand, mesh.halved(is_marked), accuracy, stations)
    return rules
