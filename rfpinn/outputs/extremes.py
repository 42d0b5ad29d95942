"""The maximum or minimum of a formula on a place. A minimum is found as the maximum of the negated formula.

The formula is sampled at the Gauss points of the integration mesh, whose cells are halved where it oscillates too
fast for them, and within any narrow data. A sample that is no lower than its neighbours marks a peak. The peak can
rise above that sample by about as much as the formula drops to those neighbours. Every peak that could thus be the
highest is climbed, by `peak_search.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import (
    MIDDLE_EXTRA_POINTS,
    Integrand,
    repeat_at_stations,
    representative_stations,
)
from rfpinn.outputs.level_set import LevelSet
from rfpinn.outputs.peak_search import PeakSearch, Starts
from rfpinn.outputs.reduction_result import ReductionResult
from rfpinn.outputs.sample_neighbours import SampleNeighbours
from rfpinn.problem.breakpoints import switching_functions
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import MINIMUM, dimension_in_space

_RISE_PER_DROP = 2.0
"""A peak is taken to rise above its sample by at most this many times the drops along all axes. A parabola rises by
1/8 of them, a kink by 1/2, and the cusp of a square root by 1.4."""

_SURE_STARTS = 3
"""The best few peaks are climbed whatever their drops, since a sharp function of the solution can rise further."""

_MAX_SAMPLES = 400_000
"""No cell is halved once there are more samples than this, over the square root of the number of stations."""

_MAX_HALVINGS = 16
"""The cells are halved at most this many times."""


@dataclass(frozen=True)
class _Samples:
    """_Samples are points on one clause of the place, from which the searches start."""

    clause: Clause
    nodes: Nodes
    """The spatial points are each owned by a cell of the mesh, or by a box around narrow data."""
    radii: Array
    """A peak may lie this far from its sample; shape (nodes, spatial axes)."""
    neighbours: SampleNeighbours | None = None
    """The points in narrow data have no neighbours. The best of each box is taken for a peak that could win."""
    is_rough: Array | None = None
    """This mask, of shape (nodes,), marks the oscillations that halving has failed to resolve."""

    def peak_bounds(self, values: Array) -> Array:
        """Return how high the peak at each sample could be, or -inf where there is none; shape (nodes,)."""
        if self.neighbours is None:
            descending = np.argsort(-values, kind="stable")
            best_of_box = descending[np.unique(self.nodes.owners[descending], return_index=True)[1]]
            bounds = np.full(len(values), -np.inf)
            bounds[best_of_box] = np.inf
        else:
            drops = self.neighbours.drops(values)
            rises = _RISE_PER_DROP * drops.max(axis=0).sum(axis=0)
            bounds = np.where((drops >= 0).all(axis=(0, 1)), values + rises, -np.inf)
        return np.where(values > -np.inf, bounds, -np.inf)


def find_extreme(integrand: Integrand, stations: Array, accuracy: float) -> ReductionResult:
    """Return the extreme value at each station, or NaN if the formula is defined nowhere on the place.

    A peak is passed over only if it can win by less than the relative `accuracy`, and that gain is the result's error.
    The result's points are where the first function has its extreme.

    The other functions serve to estimate the error of the first, and two extremes can agree by accident. So each of
    their values differs from the first by at least as much as its formula does around the highest sample.
    """
    sign = -1.0 if integrand.reduction.kind == MINIMUM else 1.0
    reduction = replace(integrand.reduction, integrand=integrand.reduction.integrand * sign)
    objective = replace(integrand, reduction=reduction)
    if objective.moves_between_stations:
        result = ReductionResult.concatenate(
            [_find_maximum(objective.frozen_at(station), station[None], accuracy) for station in stations]
        )
    else:
        result = _find_maximum(objective, stations, accuracy)
    return replace(result, values=sign * result.values, contributions=sign * result.contributions)


def _find_maximum(integrand: Integrand, stations: Array, accuracy: float) -> ReductionResult:
    """Search with the first function. Evaluate the others only at the samples and where the searches end."""
    maxima = np.full((integrand.function_count, len(stations)), -np.inf)
    bounds = np.full(len(stations), -np.inf)
    locations = np.zeros((len(stations), integrand.region.dim))
    rounding_errors = integrand.rounding_errors(stations)
    highest_samples = np.full(len(stations), -np.inf)
    nearby_changes = np.zeros_like(maxima)

    for samples in _sample_sets(integrand, stations, accuracy):
        parts = []
        tolerances = np.zeros(len(stations))
        for index, station in enumerate(stations):
            nodes = repeat_at_stations(samples.nodes, station[None])
            values = _heights(integrand, nodes, None)
            maxima[1:, index] = np.maximum(maxima[1:, index], values[1:].max(axis=1))
            if values[0].max() > highest_samples[index]:
                highest_samples[index] = values[0].max()
                nearby_changes[:, index] = _changes_near_peak(values, samples.nodes.owners)
            tolerances[index] = _tolerance(values[0], accuracy, rounding_errors[index])
            peak_bounds = samples.peak_bounds(values[0])
            if samples.is_rough is not None:
                bounds[index] = max(bounds[index], peak_bounds[samples.is_rough].max(initial=-np.inf))
            chosen = _chosen_peaks(values[0], peak_bounds, maxima[0, index], tolerances[index])
            at_station = replace(nodes[chosen], owners=np.full(len(chosen), index))
            parts.append(Starts(at_station, values[0, chosen], samples.radii[chosen]))

        starts = Starts(
            nodes=Nodes.join([part.nodes for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            radii=np.vstack([part.radii for part in parts]),
        )
        if not len(starts.nodes):
            continue
        for peaks, peak_bounds in _climbs(integrand, samples.clause, starts, maxima[0], tolerances):
            np.maximum.at(bounds, peaks.owners, peak_bounds)
            values = _heights(integrand, peaks, None)
            np.maximum.at(maxima.T, peaks.owners, values.T)
            is_highest = values[0] == maxima[0, peaks.owners]
            locations[peaks.owners[is_highest]] = peaks.points[is_highest]

    maxima = np.where(maxima == -np.inf, np.nan, maxima)
    maxima = np.where(np.abs(nearby_changes) > np.abs(maxima - maxima[0]), maxima[0] + nearby_changes, maxima)
    errors = np.nan_to_num(np.maximum(bounds - maxima[0], 0))
    return ReductionResult(values=maxima, errors=errors, points=locations, contributions=maxima)


def _changes_near_peak(values: Array, owners: Array) -> Array:
    """Return each function's largest difference from the first around the highest sample; shape (functions,).

    The `values` have shape (functions, nodes). The samples that count lie in the same cell, and in the upper half
    of the formula's range there.
    """
    in_cell = values[:, (owners == owners[values[0].argmax()]) & np.isfinite(values).all(axis=0)]
    if not in_cell.size:
        return np.zeros(len(values))
    near_peak = in_cell[:, in_cell[0] >= (in_cell[0].min() + in_cell[0].max()) / 2]
    changes = near_peak - near_peak[0]
    return changes[np.arange(len(values)), np.abs(changes).argmax(axis=1)]


def _climbs(
    integrand: Integrand, clause: Clause, starts: Starts, floors: Array, tolerances: Array
) -> Iterator[tuple[Nodes, Array]]:
    """Yield the ends of searches and their bounds. A search that ends beside a kink or a jump then goes on along it."""

    def objective(points: Array, normals: Array | None) -> Array:
        return _heights(integrand, Nodes.scattered(points, normals), 1)[0]

    search = PeakSearch(integrand.region, clause, objective)
    ends, bounds = search.climb(starts, floors, tolerances)
    yield ends.nodes, bounds
    if dimension_in_space(clause, integrand.region) < 2:
        return
    for level_set in _level_sets(integrand, clause, search.axes):
        points = ends.nodes.points
        is_near = (np.abs(level_set.newton_steps(points)) <= ends.radii[:, search.axes]).all(axis=1)
        is_beside = is_near & (level_set.function(points) >= 0)
        if is_beside.any():
            confined_ends, bounds = replace(search, level_set=level_set).climb(
                ends[is_beside], floors, tolerances
            )
            yield confined_ends.nodes, bounds


def _level_sets(integrand: Integrand, clause: Clause, axes: list[int]) -> Iterator[LevelSet]:
    """Yield both sides of each surface on which the formula may have a kink or a jump, or the place may end."""
    materials = integrand.meshes.problem.materials
    switches = switching_functions([integrand.reduction.integrand, *clause.inequalities])
    for switch in dict.fromkeys([*switches, *(materials.switches if materials else [])]):
        is_plane_of_mesh = not switch.has_state and sum(switch.axes >> axis & 1 for axis in axes) < 2
        if is_plane_of_mesh or find_nodes([switch], "normal"):
            continue
        for signed in (switch, -switch):
            yield LevelSet(integrand.region, partial(_values_of, integrand, signed), axes)


def _values_of(integrand: Integrand, formula: Expr, points: Array) -> Array:
    return integrand.evaluate(formula, points, None, 1)[0]


def _heights(integrand: Integrand, nodes: Nodes, function_count: int | None) -> Array:
    """Return the formula at the nodes, with -inf where it is undefined; shape (functions, nodes)."""
    values = integrand.evaluate(integrand.reduction.integrand, nodes.points, nodes.normals, function_count)
    return np.where(np.isnan(values), -np.inf, values)


def _tolerance(values: Array, accuracy: float, rounding_error: float) -> float:
    """Return the gain that is not worth a search, given the sampled values at one station."""
    return accuracy * abs(float(np.nan_to_num(values.max(), posinf=0, neginf=0))) + rounding_error


def _chosen_peaks(values: Array, bounds: Array, floor: float, tolerance: float) -> Array:
    """Return the indices of the samples whose peaks could beat both the other samples and the known value `floor`."""
    peaks = np.flatnonzero(bounds > -np.inf)
    peaks = peaks[np.argsort(-values[peaks], kind="stable")]
    could_win = bounds[peaks] > max(values.max(), floor) + tolerance
    could_win[:_SURE_STARTS] = True
    return peaks[could_win]


def _sample_sets(integrand: Integrand, stations: Array, accuracy: float) -> Iterator[_Samples]:
    for clause in integrand.reduction.place:
        if samples := _mesh_samples(integrand, clause, stations, accuracy):
            yield samples
        for boxes in integrand.narrow_features:
            probes = integrand.probe_nodes(boxes, [clause])
            if len(probes):
                widths = (boxes.hi - boxes.lo)[probes.owners, : integrand.region.shape_dim]
                yield _Samples(clause, probes, radii=widths / 2)


def _mesh_samples(integrand: Integrand, clause: Clause, stations: Array, accuracy: float) -> _Samples | None:
    """Return Gauss points that resolve the formula wherever it could be highest, or None if the clause has none."""
    mesh = integrand.meshes.mesh_for(integrand.reduction)
    for halvings_left in reversed(range(_MAX_HALVINGS + 1)):
        samples = _gauss_samples(integrand, clause, mesh)
        if samples is None:
            return None
        is_rough = _rough_nodes(integrand, samples, stations, accuracy)
        if not is_rough.any():
            return samples
        if not halvings_left or len(samples.nodes) > _MAX_SAMPLES / len(stations) ** 0.5:
            break
        is_marked = np.zeros(mesh.lo.shape, dtype=bool)
        np.logical_or.at(is_marked, samples.nodes.owners, is_rough.T)
        mesh = mesh.halved(is_marked)
    assert samples is not None
    return replace(samples, is_rough=np.asarray(is_rough.any(axis=0)))


def _gauss_samples(integrand: Integrand, clause: Clause, mesh: Mesh) -> _Samples | None:
    nodes = integrand.gauss_nodes(mesh, MIDDLE_EXTRA_POINTS, [clause])
    if not len(nodes):
        return None
    neighbours = SampleNeighbours.find(mesh, nodes, integrand.degrees(mesh) + MIDDLE_EXTRA_POINTS)
    spacings = neighbours.spacings(nodes.points)
    # On a surface, a point may have no neighbour along an axis that the surface bends into.
    radii = np.where(spacings > 0, spacings, integrand.coarse_spacings(mesh)[nodes.owners])
    return _Samples(clause, nodes, radii, neighbours)


def _rough_nodes(integrand: Integrand, samples: _Samples, stations: Array, accuracy: float) -> Array:
    """Mark the nodes that miss an oscillation, in the cells that could hold the maximum; shape (axes, nodes)."""
    assert samples.neighbours is not None
    owners = samples.nodes.owners
    is_curve = dimension_in_space(samples.clause, integrand.region) == 1
    is_rough = np.zeros(samples.neighbours.is_in_line.shape, dtype=bool)
    chosen_stations = representative_stations(stations)
    for station, rounding_error in zip(
        chosen_stations, integrand.rounding_errors(chosen_stations), strict=True
    ):
        values = _heights(integrand, repeat_at_stations(samples.nodes, station[None]), 1)[0]
        tolerance = _tolerance(values, accuracy, rounding_error)
        could_win = np.isin(owners, owners[samples.peak_bounds(values) > values.max() + tolerance])
        is_rough |= samples.neighbours.is_rough(values, tolerance, is_curve) & could_win
    return is_rough
