"""Each function here adds one feature to a `Model`, in one of the forms that the feature takes in practice."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.generated.case import Array, Rng, log_uniform, pick, uniform
from benchmarks.generated.combinations import answers
from benchmarks.generated.combinations.layouts import draw_wave
from benchmarks.generated.combinations.model import (
    ZERO,
    End,
    History,
    Model,
    Profile,
    constant,
    number_text,
)
from benchmarks.generated.combinations.reference import Pieces

_EVENT_DELAY = 0.0037
"""This delay keeps an impulse off the instants at which outputs are reported, since a jump has no one value."""


def _inner_points(rng: Rng, start: float, count: int) -> list[float]:
    """Draw ascending points of the unit range that begins at `start`, which keep clear of its ends and each other."""
    tenths = np.sort(rng.choice(np.arange(1, 9), count, replace=False))
    return [
        round(start + tenth / 10 + pick(rng, [0, uniform(rng, 0, 0.05, 3)]), 3) for tenth in tenths.tolist()
    ]


def _layers(rng: Rng, model: Model, interfaces: list[float], decades: float) -> Profile:
    """Draw a piecewise constant function, whose values lie within this many decades of one."""
    values = [log_uniform(rng, -decades, decades) for _ in range(len(interfaces) + 1)]
    if not model.ends:
        values[-1] = values[0]
    text = number_text(values[-1])
    for index, position in reversed(list(enumerate(interfaces))):
        test = f"{model.coordinate} < {model.length_text(position)}"
        if model.layout == "disc":
            model.shapes[f"core{index}"] = {"ball": {"center": [0, 0], "radius": model.length_text(position)}}
            test = f"inside(core{index})"
        text = f"where({test}, {values[index]}, {text})"
    return Profile(text, lambda s: np.array(values)[np.searchsorted(interfaces, s)], tuple(interfaces))


def add_materials(rng: Rng, features: Set[str], model: Model) -> None:
    """Add layers. In a partition, and in Itô's form lap(b u), the field itself jumps and b u is continuous."""
    count = 1 if model.layout == "disc" else int(rng.integers(1 if model.ends else 2, 4))
    interfaces = _inner_points(rng, model.start, count)
    if count == 2 and rng.random() < 0.4:
        interfaces[1] = round(interfaces[0] + log_uniform(rng, -3.5, -2), 6)
        model.notes.append("thin layer")
    forms = ["layers"]
    if model.order == 2 and model.layout != "oscillator":
        forms += ["layers", "partition", "Ito"]
        # A source on an interface would have no meaning if the factor before the divergence jumped there.
        forms += ["outer factor"] * features.isdisjoint({"sources", "tables"})
    form = pick(rng, forms)
    model.notes.append(form)
    factor = _layers(
        rng, model, interfaces, 1.0 if form == "layers" and model.layout != "oscillator" else 0.5
    )
    if form == "layers":
        model.stiffness *= factor
        model.mass *= _layers(rng, model, interfaces, 0.3)
    elif form == "partition":
        model.stiffness *= _layers(rng, model, interfaces, 0.5) * factor
        model.inner = factor.reciprocal()
    elif form == "Ito":
        model.inner = factor
    else:
        model.stiffness *= factor
        model.outer = factor.reciprocal()


def _draw_rows(rng: Rng, start: float, has_flat_ends: bool) -> tuple[Array, Array]:
    """Draw the arguments and the positive values of a table over a unit range."""
    knots = np.array([start, *_inner_points(rng, start, int(rng.integers(3, 6))), start + 1])
    values = rng.uniform(0.7, 3, len(knots)).round(2)
    if has_flat_ends:
        values[[1, -2, -1]] = values[0]
    return knots, values


def _declare_table(model: Model, knots: Array, values: Array, interpolation: str) -> None:
    """Declare the table g. Its knots are rounded as positions in formulas are, so that the two can coincide."""
    rows = [[float(number_text(knot)), float(value)] for knot, value in zip(knots, values, strict=True)]
    model.tables["g"] = {"rows": rows, "interpolation": interpolation}


def _slope_changes(knots: Array, values: Array) -> list[tuple[float, float]]:
    """Return each knot but the last, with the rise there in the slope of a linear table that starts flat."""
    changes = np.diff(np.diff(values) / np.diff(knots), prepend=0)
    return [(knot, change) for knot, change in zip(knots.tolist(), changes.tolist(), strict=False) if change]


def _add_table_in_time(rng: Rng, model: Model) -> None:
    """Let the data follow a linear table in time, or its first or second derivative."""
    knots, values = _draw_rows(rng, 0.0, has_flat_ends=True)
    knots[1:-1] += _EVENT_DELAY
    values = (values - values[0]).round(2)
    _declare_table(model, knots * model.units.time, values, "linear")
    # Only a distributed load is differentiated, because a sudden change of any other datum is singular.
    derivative = 0 if model.sources else int(rng.integers(3))
    text = "g(t)"
    if derivative:
        text = f"{number_text(model.units.time**derivative)}*diff(g(t), t, {derivative})"
        model.ends = tuple(replace(end, datum=0.0) for end in model.ends)
    model.history = History(
        text, [(knot, 1 - derivative, rise) for knot, rise in _slope_changes(knots, values)]
    )
    model.notes.append(f"derivative {derivative} of a table in time")


def add_table(rng: Rng, features: Set[str], model: Model) -> None:
    """Add a table as a coefficient, as a load, or under two derivatives, where each of its kinks is a delta."""
    if "in time" in model.notes and "impulse" not in model.notes and rng.random() < 0.6:
        _add_table_in_time(rng, model)
        return
    uses = ["stiffness", "stiffness", "reaction" if model.reaction is not ZERO else "stiffness"]
    if model.order == 2 and model.layout != "oscillator":
        uses.append("inner factor")
    if model.load is not ZERO:
        uses.append("load")
        uses += ["curvature"] * 2 * (model.layout == "oscillator" or "vary" not in features)
    use = pick(rng, uses)
    # A kink on a seam or on a wall would leave it open which derivative the conditions there mean.
    has_flat_ends = use == "curvature" or not model.ends
    interpolation = "linear" if has_flat_ends else pick(rng, ["linear", "linear", "cubic", "step"])
    knots, values = _draw_rows(rng, model.start, has_flat_ends)
    if interpolation == "cubic":
        values = (2 + np.sin(rng.uniform(2, 5) * knots)).round(2)
    if interpolation == "step":
        values[-1] = values[-2]
    _declare_table(model, knots * model.units.length, values, interpolation)
    model.notes.append(f"{interpolation} table as {use}")
    function = {
        "linear": lambda s: np.interp(s, knots, values),
        "cubic": CubicSpline(knots, values),
        "step": lambda s: values[np.searchsorted(knots[1:-1], s)],
    }[interpolation]
    name = model.coordinate
    table = Profile(f"g({name})", function, tuple(knots.tolist()))
    if use == "curvature":
        text = f"{number_text(model.units.length**2)}*diff(g({name}), {name}, 2)"
        model.load += Profile(text, ZERO.values)
        model.kinks = _slope_changes(knots, values)
    else:
        attribute = use.removesuffix(" factor")
        setattr(model, attribute, getattr(model, attribute) * table)


def add_sources(rng: Rng, features: Set[str], model: Model) -> None:
    """Add a point source inside, or on an interface, a seam or a wall. In time it may be an impulse instead."""
    if model.history and model.history.order == 1 and rng.random() < 0.3:
        instant = uniform(rng, 0.1, 0.7) + _EVENT_DELAY
        text = f"{number_text(model.units.time)}*delta(t - {number_text(instant * model.units.time)})"
        model.history = History(text, [(instant, -1, 1.0)])
        model.ends = tuple(replace(end, datum=0.0) for end in model.ends)
        model.notes.append("impulse")
        return
    places = [("inside", uniform(rng, model.start + 0.1, model.end - 0.1, 3))]
    if interfaces := model.stiffness.breakpoints + model.inner.breakpoints:
        places += 2 * [("on an interface", pick(rng, interfaces))]
    for index, position in enumerate((model.start, model.end)):
        if not model.ends:
            places.append(("on the seam", position))
        elif model.ends[index].kind in ("flux", "free"):
            places.append(("on a wall", position))
    note, position = pick(rng, places)
    model.sources = [(position, pick(rng, [-1, 1]) * round(3.0**model.order * uniform(rng, 0.3, 2), 3))]
    model.notes.append(f"source {note}")
    if transverse := model.transverse:
        model.source_height = uniform(rng, 0.2, transverse.width - 0.2)
        if transverse.sides != "fixed" and rng.random() < 0.5:
            model.source_height = pick(rng, [0.0, transverse.width])
            model.notes.append("and on a side")
        model.ends = tuple(replace(end, datum=0.0) for end in model.ends)
    if transverse or rng.random() < 0.5:
        model.load = ZERO


def _add_matched_layer(rng: Rng, model: Model) -> None:
    """Let a wave run into a perfectly matched layer, in which d/ds becomes d/ds divided by a complex stretch."""
    edge = uniform(rng, 0.6, 0.8)
    strength = uniform(rng, 10, 20)
    depth = f"where({model.s_text} > {edge}, {strength}*({model.s_text} - {edge})^2, 0)"
    stretch = Profile(f"1 + i*{depth}", lambda s: 1 + 1j * strength * np.maximum(s - edge, 0) ** 2, (edge,))
    model.stiffness *= stretch.reciprocal()
    model.outer *= stretch.reciprocal()
    model.reaction = constant(-(uniform(rng, 5, 15, 1) ** 2))
    model.ends = (End("value", 1.0), End("value"))


def add_losses(rng: Rng, features: Set[str], model: Model) -> None:
    """Make the problem complex, by one kind of loss. A loss keeps it solvable at every real frequency."""
    is_steady = not (model.history or "eigenvalues" in features)
    forms = ["lossy stiffness", "complex reaction" if is_steady else "lossy mass"]
    if "vary" in features:
        forms.append("lossy mass")
    if is_steady and model.order == 2 and model.ends and model.source_height is None:
        forms += ["impedance"] * (model.ends[1].kind == "flux")
        forms += (
            ["matched layer"] * 2 * (model.layout == "line" and not model.transverse and not model.sources)
        )
    form = pick(rng, forms)
    model.notes.append(form)
    loss = log_uniform(rng, -1.5 if "vary" in features else -5, -0.3)
    if form == "lossy stiffness":
        model.stiffness *= constant(complex(1, loss))
    elif form == "lossy mass":
        model.mass *= constant(complex(1, loss))
    elif form == "complex reaction":
        size = 3.0**model.order
        model.reaction = constant(
            complex(round(size * uniform(rng, -5, 1)), round(size * uniform(rng, 0.3, 3)))
        )
    elif form == "impedance":
        frequency = uniform(rng, 2, 8, 1)
        model.reaction = constant(-(frequency**2))
        model.ends = (model.ends[0], replace(model.ends[1], transfer=complex(0, -frequency)))
    else:
        _add_matched_layer(rng, model)


def add_eigenvalues(rng: Rng, features: Set[str], model: Model) -> None:
    """Ask for the lowest eigenvalues. A sphere may get the Coulomb potential of a hydrogen atom."""
    model.eigenvalue_count = int(rng.integers(1, 4 if model.transverse else 6))
    if model.layout == "spherical" and model.start == 0 and features.isdisjoint({"tables", "materials"}):
        charge = uniform(rng, 10, 60, 1)
        model.reaction = Profile(f"-{charge}/{model.s_text}", lambda s: -charge / s)
        model.near = -round(0.3 * charge**2)
        model.notes.append("Coulomb")


def _excite_weakly(rng: Rng, model: Model, mode: Array) -> None:
    """Replace the data by a load that is nearly orthogonal to a mode, which has shape (pieces, nodes)."""
    pieces = Pieces(model)
    s = pieces.nodes
    adjoint = pieces.weights * s**model.metric_power * mode * model.inner.values(s) / model.outer.values(s)
    wave = draw_wave(rng, model) if model.load is ZERO else model.load
    ramp = Profile(f"exp({model.s_text}^2/4)", lambda s: np.exp(s**2 / 4))
    angle = np.arctan2(np.sum(adjoint * wave.values(s)), np.sum(adjoint * ramp.values(s)))
    angle += log_uniform(rng, -5, -2)
    model.load = constant(float(np.cos(angle))) * wave + constant(float(-np.sin(angle))) * ramp
    model.ends = tuple(replace(end, datum=0.0) for end in model.ends)


def add_variation(rng: Rng, features: Set[str], model: Model) -> bool:
    """Vary a multiple of the mass, and return whether the problem has a solution for the whole range."""
    size = 3.0**model.order
    model.varied = (0.0, round(size * uniform(rng, 0.5, 5), 2))
    is_lossy = "lossy mass" in model.notes
    if model.layout == "oscillator" or ("complex" in features and not is_lossy) or rng.random() < 0.3:
        return True
    values, shapes = answers.modes(model, answers.driven_wavenumber(model))
    if not is_lossy and rng.random() < 0.4:
        lowest = answers.eigenvalues(model, 1)[0].real
        model.varied = (-float(f"{uniform(rng, 0.7, 0.97) * lowest:.4g}"), model.varied[1])
        model.notes.append("short of a resonance")
        return True
    index = int(rng.integers(2))
    factors = (uniform(rng, 1.05, 1.3), uniform(rng, 0.7, 0.95))
    model.varied = tuple(-float(f"{factor * values[index].real:.4g}") for factor in factors)
    if is_lossy:
        model.notes.append("across a damped resonance")
    else:
        _excite_weakly(rng, model, shapes[index].along[0].real)
        model.notes.append("across a weak resonance")
    return is_lossy
