"""This module draws the plain problem that the other features then change.

It settles the features that decide the problem's shape: units, curved coordinates, fourth order and periodicity. It
also decides whether there is a second coordinate or time, as far as the remaining features allow.
"""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from benchmarks.generated.case import Rng, log_uniform, pick, uniform
from benchmarks.generated.combinations.model import (
    ZERO,
    End,
    History,
    Model,
    Profile,
    Transverse,
    Units,
    constant,
    number_text,
)

_OSCILLATOR_FEATURES = {"tables", "materials", "sources", "complex", "outputs", "vary", "units"}
"""An ordinary differential equation in time can have these features."""

_DISC_FEATURES = {"materials", "complex", "outputs", "vary", "units"}
"""A disc with round interfaces, in Cartesian coordinates, can have these features."""


def draw_plain_model(rng: Rng, features: Set[str]) -> Model:
    model = Model(layout=_draw_layout(rng, features), order=4 if "fourth order" in features else 2)
    if "units" in features:
        model.units = _draw_units(rng)
    if "curved" in features and (model.order == 4 or rng.random() < 0.4):
        model.start = uniform(rng, 0.2, 1.5)
    _draw_transverse(rng, features, model)
    is_periodic_along = "periodic" in features and not (
        model.transverse and model.transverse.sides == "periodic"
    )
    if not is_periodic_along:
        _draw_ends(rng, features, model)
    if _may_evolve(features, model) and rng.random() < (0.1 if model.transverse else 0.3):
        _draw_history(rng, features, model)
    _draw_coefficients(rng, features, model)
    return model


def _draw_layout(rng: Rng, features: Set[str]) -> str:
    if "curved" in features:
        return (
            "cylindrical"
            if "periodic" in features
            else pick(rng, ["cylindrical", "cylindrical", "spherical"])
        )
    # The language lets a family of solutions have a delta in time, but none in space.
    if {"sources", "vary"} <= features or (features <= _OSCILLATOR_FEATURES and rng.random() < 0.2):
        return "oscillator"
    if "materials" in features and features <= _DISC_FEATURES and rng.random() < 0.4:
        return "disc"
    return "line"


def is_expressible(features: Set[str]) -> bool:
    """Return whether the language allows a problem with all these features."""
    if "eigenvalues" in features:
        return not features & {"sources", "vary"}
    return features <= _OSCILLATOR_FEATURES or not {"sources", "vary"} <= features


def _draw_units(rng: Rng) -> Units:
    """Draw the SI units of anything from an atom to a planet."""
    return Units(
        length=log_uniform(rng, -10, 6),
        time=log_uniform(rng, -12, 9),
        field=log_uniform(rng, -12, 9),
        stiffness=log_uniform(rng, -38, 12),
        eigenvalue=log_uniform(rng, -20, 20),
    )


def _draw_transverse(rng: Rng, features: Set[str], model: Model) -> None:
    is_required = {"curved", "periodic"} <= features
    if model.layout not in ("line", "cylindrical") or not (is_required or rng.random() < 0.25):
        return
    sides = pick(rng, ["fixed", "insulated"]) if model.order == 2 else "fixed"
    if is_required or ("periodic" in features and rng.random() < 0.5):
        sides = "periodic"
    name = "y" if model.layout == "line" else "z"
    width = uniform(rng, 0.6, 1.2)
    if is_required and model.start > 0 and "sources" not in features and rng.random() < 0.7:
        name = "theta"
        width = 2 * np.pi
    phase = {"fixed": np.pi / 2, "insulated": 0.0, "periodic": uniform(rng, 0, 6)}[sides]
    harmonic = 1 if sides == "periodic" else int(rng.integers(1, 4))
    model.transverse = Transverse(name, width, sides, harmonic, phase)
    model.notes.append(f"{sides} in {name}")


def _draw_ends(rng: Rng, features: Set[str], model: Model) -> None:
    if model.layout == "oscillator":
        model.ends = (End("initial", uniform(rng, 0.1, 1)), End("open"))
        return
    kinds = ["value", "value", "flux"]
    if model.order == 4:
        kinds = ["clamped", "hinged"]
        # The conditions of a free edge belong to lap(k lap(u)) only in a beam, or in a plate with a constant k.
        if model.layout == "line" and not (model.transverse and features & {"tables", "materials"}):
            kinds += ["free", "free"]
    ends = []
    for _ in range(2):
        kind = pick(rng, kinds)
        has_datum = kind != "free" and "eigenvalues" not in features and rng.random() < 0.5
        transfer = log_uniform(rng, -1, 1) if kind == "flux" and rng.random() < 0.4 else 0.0
        ends.append(End(kind, uniform(rng, -1, 1) if has_datum else 0.0, transfer))
    if model.metric_power and model.start == 0:
        ends[0] = End("axis")
    model.ends = tuple(ends)
    if model.order == 4 and model.layout == "line" and not model.transverse and rng.random() < 0.3:
        model.supports = [uniform(rng, 0.2, 0.8)]
        model.notes.append("inner support")


def _may_evolve(features: Set[str], model: Model) -> bool:
    """Return whether the reference can follow the problem in time."""
    is_plane_source = model.transverse is not None and "sources" in features
    return not (
        features & {"eigenvalues", "vary"} or is_plane_source or model.layout in ("oscillator", "disc")
    )


def _draw_history(rng: Rng, features: Set[str], model: Model) -> None:
    """Draw data that rise smoothly from rest, for diffusion or for waves."""
    time = "t" if model.units.time == 1 else f"(t/{number_text(model.units.time)})"
    # A complex coefficient would make some of the waves grow without bound.
    if "complex" not in features and not model.transverse and rng.random() < 0.25:
        model.history = History(f"{time}^4", [(0.0, 4, 24.0)], order=2)
        model.notes.append("waves")
    else:
        model.history = History(f"{time}^2", [(0.0, 2, 2.0)])
        model.notes.append("in time")


def _draw_coefficients(rng: Rng, features: Set[str], model: Model) -> None:
    """Draw a mass, a reaction and a load of such sizes that each term of the equation matters."""
    size = 3.0**model.order
    if model.history:
        model.mass = constant(round(size * uniform(rng, 0.1, 1), 3))
    is_held = any(end.kind in ("value", "clamped") for end in model.ends)
    may_float = "eigenvalues" in features and "outputs" not in features
    if model.layout == "oscillator":
        model.reaction = constant(-(uniform(rng, 3, 15, 1) ** 2))
    elif not (is_held or may_float) or rng.random() < 0.4:
        model.reaction = constant(round(size * uniform(rng, 0.1, 3), 3))
    model.load = ZERO if "eigenvalues" in features else constant(size) * draw_wave(rng, model)


def draw_wave(rng: Rng, model: Model) -> Profile:
    """Draw an offset cosine of s, which is smooth on the axis too."""
    offset = uniform(rng, -1, 1)
    rate = uniform(rng, 2, 8)
    return Profile(f"({offset} + cos({rate}*{model.s_text}))", lambda s: offset + np.cos(rate * s))
