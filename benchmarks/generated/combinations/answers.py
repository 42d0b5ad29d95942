"""This module builds the true solution of a `Model` from problems along s, by separation of variables.

A transverse coordinate is separated by a Fourier series. Time is separated by the eigenfunctions along s, each of
whose amplitudes is known in closed form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np

from benchmarks.generated.case import Array, Samples, composite_gauss_rule
from benchmarks.generated.combinations.model import History, Model
from benchmarks.generated.combinations.reference import Line, Pieces

SOURCE_CLEARANCE = 0.1
"""The Fourier series of a point source in two dimensions is used only at this distance in s from it, or more."""

_MAX_WAVENUMBER = 200
"""That series ends at this wavenumber, where its terms have fallen by exp(-20) over the clearance."""

_ROUNDING = 1e-13
"""An eigenvalue of a response matrix is rounding if it is below this fraction of the largest."""

_ZERO_EIGENVALUE = 1e-9
"""A dimensionless eigenvalue below this size belongs to a rigid motion, and is exactly zero."""

_SAMPLE_COUNT = 24
"""The error is measured at this many Gauss points along each further coordinate, or between two events in time."""

_SAMPLE_ANGLES = 2 * np.pi * (np.arange(_SAMPLE_COUNT) + 0.3) / _SAMPLE_COUNT
"""On a disc the error is measured at these angles, which share none of the mesh's symmetries."""


@dataclass(frozen=True)
class Field:
    """A Field is the sum Σ U_n(s) Y_n(y) at one instant, or for one value of the varied parameter."""

    pieces: Pieces
    along: Array
    """The functions U_n have shape (terms, pieces, nodes)."""
    across: Callable[[float], Array]
    """This maps y to the values Y_n(y), with shape (terms,)."""

    def at_height(self, y: float) -> Array:
        """Return the field as a function of s, with shape (pieces, nodes)."""
        return np.tensordot(self.across(y), self.along, axes=1)


def driven_wavenumber(model: Model) -> float:
    """Return the transverse wavenumber of the model's data."""
    return model.transverse.wavenumber(model.transverse.harmonic) if model.transverse else 0.0


def _one_term(line: Line, values: Array) -> Field:
    phase = line.model.transverse.phase if line.model.transverse else 0.0
    return Field(line.pieces, values[None], lambda y: np.cos([line.wavenumber * y - phase]))


def modes(model: Model, wavenumber: float = 0.0) -> tuple[Array, list[Field]]:
    """Return the eigenvalues for one transverse wavenumber and their modes, in order of distance from `near`."""
    shift = 1 - model.near
    line = Line(model, wavenumber, shift)
    reciprocals, vectors = np.linalg.eig(line.response_matrix())
    resolved = np.flatnonzero(np.abs(reciprocals) > _ROUNDING * np.abs(reciprocals).max())
    values = 1 / reciprocals[resolved] - shift
    values[np.abs(values) < _ZERO_EIGENVALUE] = 0
    ranks = np.argsort(np.abs(values - model.near))
    shapes = vectors.T[resolved[ranks]].reshape(-1, *line.pieces.nodes.shape)
    return values[ranks], [_one_term(line, shape) for shape in shapes]


def eigenvalues(model: Model, count: int) -> Array:
    """Return the eigenvalues that are nearest to `near`, which must lie below them all, with their multiplicities."""
    transverse = model.transverse
    if transverse is None:
        return modes(model)[0][:count]
    values = []
    for harmonic in range(count + 1):
        if multiplicity := transverse.multiplicity(harmonic):
            values += multiplicity * list(modes(model, transverse.wavenumber(harmonic))[0][:count])
    return np.array(sorted(values, key=lambda value: abs(value - model.near))[:count])


def _point_source_field(model: Model) -> Field:
    """Return the field of a point source in two dimensions, by expanding δ(y - height) in the transverse modes."""
    transverse = model.transverse
    height = model.source_height
    harmonics = np.arange(int(_MAX_WAVENUMBER / transverse.wavenumber(1)) + 1)
    harmonics = harmonics[[transverse.multiplicity(harmonic) > 0 for harmonic in harmonics]]
    wavenumbers = transverse.wavenumber(harmonics)
    phases = wavenumbers * height if transverse.sides == "periodic" else transverse.phase
    amplitudes = np.where(harmonics, 2, 1) / transverse.width * np.cos(wavenumbers * height - phases)
    along = np.array([Line(model, wavenumber).solution() for wavenumber in wavenumbers])
    return Field(Pieces(model), along, lambda y: amplitudes * np.cos(wavenumbers * y - phases))


def _power_response(time: Array, power: int, inertia: Array, order: int) -> Array:
    """Return a(t) for t > 0, where inertia d^order a/dt^order + a = t^power / power!, and a starts from rest."""
    if order == 1 and power == -1:
        return np.exp(-time / inertia) / inertia
    if order == 1 and power == 0:
        return -np.expm1(-time / inertia)
    if power <= 0:
        root = np.sqrt(inertia)
        return np.sin(time / root) / root if power == -1 else 1 - np.cos(time / root)
    return time**power / factorial(power) - inertia * _power_response(time, power - order, inertia, order)


def _evolution(line: Line, history: History, times: Array) -> list[Field]:
    """Return the fields at some times, by expanding the steady field in the eigenvectors of the response matrix."""
    steady = line.solution()
    response = line.response_matrix()
    inertias, vectors = np.linalg.eig(response)
    if np.isrealobj(response):
        inertias = inertias.real
    rounding = _ROUNDING * np.abs(inertias).max()
    inertias = np.where(np.abs(inertias) > rounding, inertias, rounding)
    amplitudes = np.zeros((len(times), len(inertias)), inertias.dtype)
    for start, power, weight in history.terms:
        later = times > start
        amplitudes[later] += weight * _power_response(
            times[later, None] - start, power, inertias, history.order
        )
    values = (amplitudes * np.linalg.solve(vectors, steady.ravel())) @ vectors.T
    if np.isrealobj(response) and np.isrealobj(steady):
        values = values.real
    return [_one_term(line, row.reshape(steady.shape)) for row in values]


def fields(model: Model, stations: Array) -> list[Field]:
    """Return the field at each of some times, or values of the varied parameter. A plain problem has one field."""
    if model.source_height is not None:
        return [_point_source_field(model)]
    wavenumber = driven_wavenumber(model)
    if model.history:
        return _evolution(Line(model, wavenumber), model.history, stations)
    lines = [Line(model, wavenumber, shift) for shift in (stations if model.varied else [0.0])]
    return [_one_term(line, line.solution()) for line in lines]


def distance_from_source(model: Model, s: Array) -> Array:
    """Return the distance in s from the first point source, or from its nearest periodic image."""
    distance = np.abs(s - model.sources[0][0])
    return distance if model.ends else np.minimum(distance, 1 - distance)


def _rule(edges: Array) -> tuple[Array, Array]:
    nodes, weights = composite_gauss_rule(edges, _SAMPLE_COUNT)
    return nodes.ravel(), weights.ravel()


def samples(model: Model) -> Samples:
    """Return the true field on a product of Gauss rules, in the units of the problem file."""
    units = model.units
    stations, station_weights = np.zeros(1), np.ones(1)
    if model.history:
        stations, station_weights = _rule(np.unique([0, 1, *(term[0] for term in model.history.terms)]))
    elif model.varied:
        stations, station_weights = _rule(model.varied)
    heights, height_weights = np.zeros(1), np.ones(1)
    if model.transverse:
        heights, height_weights = _rule([0, model.transverse.width])
    elif model.layout == "disc":
        heights, height_weights = _SAMPLE_ANGLES, np.ones(_SAMPLE_COUNT)

    pieces = Pieces(model)
    values = np.array([[field.at_height(y).ravel() for y in heights] for field in fields(model, stations)])
    station, y, s = np.meshgrid(stations, heights, pieces.nodes.ravel(), indexing="ij")
    weights = np.einsum("i,j,k->ijk", station_weights, height_weights, pieces.weights.ravel())

    columns = [s * units.length]
    if model.layout == "disc":
        columns = [columns[0] * np.cos(y), columns[0] * np.sin(y)]
        weights = weights * s
    if model.transverse:
        columns.append(y * model.transverse_unit)
    if model.history:
        columns.append(station * units.time)
    if model.varied:
        # Time is the last coordinate, even where it plays the part of s.
        columns.insert(0 if model.layout == "oscillator" else len(columns), station * units.eigenvalue)

    is_kept = np.full(s.shape, True)
    if model.source_height is not None:
        is_kept = distance_from_source(model, s) > SOURCE_CLEARANCE
    return Samples(np.stack(columns, axis=-1)[is_kept], weights[is_kept], units.field * values[is_kept])
