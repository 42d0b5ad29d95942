"""Integrals and averages: by two Gauss rules on boxes that are halved until those agree, or by sampling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.geometry.sampling import unit_points
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.blind_spots import between_points, by_box, with_fronts
from rfpinn.outputs.integrand import CHECKING, COUNTING, Integrand, Reduced, spread
from rfpinn.problem.places import Clause
from rfpinn.problem.reductions import INTEGRAL

_MOST_NODES, _MOST_BOXES, _MOST_HALVINGS = 300_000, 2000, 45
"""Halving ends at these, or at so many more boxes than it began with. Only an integrand that jumps or is infinite gets there."""
_GUIDING_STATIONS, _LENIENCE = 4, 10.0
"""Boxes are halved for so many stations, and serve any other whose error is within the second number times the accuracy."""
_AT_ONCE = 20_000
"""Stations are taken together up to this many points. One instant alone is evaluated faster."""
_DRAWS, _DRAWN, _SIGMAS = 8, 2**13, 3.0
"""Above three dimensions: so many shifted Sobol sets of so many points, and the standard errors that count as the error."""


@dataclass(frozen=True)
class _Sums:
    reduced: Reduced
    sizes: Array
    """By station, the value if nothing cancelled."""
    errors: Array
    """By box and axis: the largest share of that size, at any station."""


class _Rules:
    """On one mesh."""

    def __init__(self, integrand: Integrand, mesh: Mesh) -> None:
        self.integrand, self.mesh = integrand, mesh
        self.coarse, self.fine = (
            integrand.nodes(mesh, each, integrand.reduction.place) for each in (CHECKING, COUNTING)
        )

    def sums(self, stations: Array, count: int | None) -> _Sums:
        integrand, mesh, is_integral = self.integrand, self.mesh, self.integrand.reduction.kind == INTEGRAL
        coarse, rough = integrand.terms(self.coarse, stations, 1)
        fine, weights = integrand.terms(self.fine, stations, count)
        totals = np.ones((len(stations), 1)) if is_integral else weights.sum(axis=1, keepdims=True)
        # The error of an average is that of the integral of its departures.
        means = 0.0 if is_integral else fine[0].sum(axis=1, keepdims=True) / totals
        gaps = by_box(fine[0] - means * weights, self.fine, len(mesh))
        gaps -= by_box(coarse[0] - means * rough, self.coarse, len(mesh))
        of_data, across_data = between_points(integrand, mesh, stations)
        of_rules, across_fronts = with_fronts(integrand, mesh, self.fine, stations, gaps)
        errors, across = of_rules + of_data, across_data | across_fronts
        sizes = np.maximum(np.abs(fine[0]).sum(axis=1), errors.sum(axis=1))[:, None]
        reduced = Reduced(
            fine.sum(axis=2) / totals[:, 0],
            errors.sum(axis=1) / totals[:, 0],
            spread(self.fine, stations).points,
            (fine / totals).reshape(len(fine), -1),
            float(weights.sum(axis=1).max()) if is_integral else 1.0,
        )
        shares = np.nan_to_num(errors / sizes, posinf=0).max(axis=0)
        return _Sums(
            reduced, (sizes / totals)[:, 0], shares[:, None] * (across | ~across.any(axis=1, keepdims=True))
        )


def integrated(integrand: Integrand, stations: Array, accuracy: float) -> Reduced:
    most_nodes = _MOST_NODES / len(stations) ** 0.5
    if integrand.fronts:  # each digit costs several times the work
        accuracy *= _LENIENCE

    def alone(own: Integrand, station: Array) -> Reduced:
        return _adapted(own, station[None], accuracy, most_nodes).sums(station[None], None).reduced

    if integrand.moves or integrand.fronts:
        return Reduced.join([alone(integrand.at(each), each) for each in stations])
    rules = _adapted(integrand, _some(stations), accuracy, most_nodes)
    batches = np.array_split(stations, min(len(stations), len(stations) * len(rules.fine) // _AT_ONCE + 1))
    sums = [rules.sums(each, None) for each in batches]
    found, sizes = Reduced.join([each.reduced for each in sums]), np.hstack([each.sizes for each in sums])
    if len(stations) > 1:  # a kink or a layer may lie elsewhere at each station
        allowed = _LENIENCE * accuracy * np.sqrt(np.mean(np.nan_to_num(sizes, posinf=0) ** 2))
        for index in np.flatnonzero(found.errors > allowed):
            own = alone(integrand, stations[index])
            found.values[:, index], found.errors[index] = own.values[:, 0], own.errors[0]
    return found


def _adapted(integrand: Integrand, stations: Array, accuracy: float, most_nodes: float) -> _Rules:
    rules = _Rules(integrand, integrand.tiler.mesh_for(integrand.reduction))
    most_boxes = len(rules.mesh) + _MOST_BOXES
    for _ in range(_MOST_HALVINGS):
        mesh, errors = rules.mesh, rules.sums(stations, 1).errors
        if errors.max(axis=1).sum() <= accuracy or len(rules.fine) > most_nodes or len(mesh) > most_boxes:
            break
        rules = _Rules(integrand, mesh.halved(errors > errors.max() / 2 ** (mesh.dim + 1)))
    return rules


def _some(stations: Array) -> Array:
    """Spread evenly, and not the first, where a solution may not yet meet its boundary."""
    return stations[
        np.unique(np.linspace(len(stations) > 1, len(stations) - 1, _GUIDING_STATIONS).astype(int))
    ]


def sampled(integrand: Integrand, stations: Array) -> Reduced:
    if integrand.moves:
        return Reduced.join([_sampled(integrand.at(each), each[None]) for each in stations])
    return _sampled(integrand, stations)


def _sampled(integrand: Integrand, stations: Array) -> Reduced:
    rng, is_integral, draws = np.random.default_rng(0), integrand.reduction.kind == INTEGRAL, []
    for _ in range(_DRAWS):
        nodes, sums = Nodes.join([_drawn(integrand, each, rng) for each in integrand.reduction.place]), []
        for station in stations:
            terms, weights = integrand.terms(nodes, station[None], None)
            sums.append(terms.sum(axis=(1, 2)) / (1 if is_integral else weights.sum()))
        draws.append(np.column_stack(sums))
    values, errors = np.mean(draws, axis=0), _SIGMAS * np.std(draws, axis=0, ddof=1)[0] / np.sqrt(_DRAWS)
    measure = float(weights.sum()) if is_integral else 1.0
    return Reduced(values, errors, np.zeros((0, integrand.region.dim)), values[:, :0], measure)


def _drawn(integrand: Integrand, clause: Clause, rng: Rng) -> Nodes:
    """For an average of one clause any even points will do. Otherwise, those of its bounding box measure it."""
    reduction, region, dim = integrand.reduction, integrand.region, integrand.region.shape_dim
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
    return Nodes(points[:, :dim], np.zeros(len(points), dtype=int), weights, region.normals(points)[:, :dim])
