"""This module draws an output of a `Model`, and computes its true value.

Some outputs change the model's data, so that the output is tiny or the field has nearly equal peaks.
"""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.generated.case import Array, Rng, log_uniform, pick, uniform
from benchmarks.generated.combinations import answers
from benchmarks.generated.combinations.answers import Field
from benchmarks.generated.combinations.model import ZERO, End, Model, Profile, constant, number_text

_CURVE_POINTS = 101
"""An output that is a curve is reported at this many equally spaced points."""


@dataclass(frozen=True)
class Output:
    """An Output is a formula, and the function that takes its value in the file's units from a dimensionless field."""

    formula: str
    value: Callable[[Field], complex]

    def truth(self, model: Model) -> Array:
        """Return the true values along time or the varied parameter, or the one value of a plain problem."""
        stations = np.linspace(*(model.varied or (0, 1)), _CURVE_POINTS)
        return np.array([self.value(field) for field in answers.fields(model, stations)])


def _at_point(rng: Rng, model: Model, position: float, derivative: int) -> Output:
    """Return the output that is u or its derivative along s, at one point."""
    units = model.units
    place = f"{model.coordinate} = {model.length_text(position)}" + " and y = 0" * (model.layout == "disc")
    height = 0.0
    if model.transverse:
        height = uniform(rng, 0.05, model.transverse.width - 0.05, 3)
        place += f" and {model.transverse.name} = {number_text(height * model.transverse_unit)}"
    unit = units.field / units.length**derivative
    return Output(
        f"value({f'u_{model.coordinate}' if derivative else 'u'} at {place})",
        lambda field: unit * field.pieces.evaluate(field.at_height(height), position, derivative),
    )


def _point_value(rng: Rng, model: Model) -> Output:
    """Draw a value or a slope at a point that lies on no breakpoint, and clear of a point source in the plane."""
    positions = model.start + 0.0004321 + rng.permutation(np.arange(1, 100)) / 100
    if model.source_height is not None:
        positions = positions[answers.distance_from_source(model, positions) > 2 * answers.SOURCE_CLEARANCE]
    return _at_point(rng, model, round(float(positions[0]), 7), int(rng.integers(2)))


def _volume_integral(model: Model, field: Field, integrand: Array) -> complex:
    """Return ∫ integrand s^d ds, for an integrand of shape (pieces, nodes)."""
    return np.sum(field.pieces.weights * field.pieces.nodes**model.metric_power * integrand)


def _mean_square(rng: Rng, model: Model) -> Output:
    unit = model.units.field**2 * (0.5 if model.transverse else 1)

    def value(field: Field) -> complex:
        squares = np.abs(field.along[0]) ** 2
        return unit * _volume_integral(model, field, squares) / _volume_integral(model, field, 1)

    return Output("average(abs(u)^2)", value)


def _extreme(rng: Rng, model: Model) -> Output:
    """Draw a maximum or a minimum of u, after a change of the data that gives it several nearly equal peaks."""
    if model.layout != "disc":
        rate = np.pi * pick(rng, [4, 6, 8])
        tilt = log_uniform(rng, -4, -1.5) * pick(rng, [-1, 1])
        start = model.start
        text = f"sin({rate!r}*({model.s_text} - {start}))*(1 + {tilt}*{model.s_text})"
        peaks = Profile(text, lambda s: np.sin(rate * (s - start)) * (1 + tilt * s))
        model.load = constant(round(rate**model.order)) * peaks
        held = End("value" if model.order == 2 else "hinged")
        model.ends = tuple(end if end.kind == "axis" else held for end in model.ends)
    if model.transverse:
        model.transverse = replace(model.transverse, harmonic=max(model.transverse.harmonic, 2))
    name, sign = pick(rng, [("maximum", 1), ("minimum", -1)])
    shape = answers.fields(model, np.ones(1))[0].along[0]
    if not model.transverse and (sign * shape.real).max() <= 0:
        # This extreme is the zero at a held end, which has no relative error, so the other one is asked for.
        name, sign = ("minimum", -1) if sign > 0 else ("maximum", 1)
    # The transverse factor takes every value from -1 to 1.
    factors = (1, -1) if model.transverse else (sign,)

    def value(field: Field) -> complex:
        peak = max(field.pieces.maximum(factor * field.along[0].real) for factor in factors)
        return sign * model.units.field * peak

    return Output(f"{name}({'re(u)' if np.iscomplexobj(shape) else 'u'})", value)


def _leak(rng: Rng, model: Model) -> Output:
    """Turn the problem into a shield that is driven at one end, and draw the little that reaches the other."""
    decay = uniform(rng, 6, 18, 1)
    is_second_order = model.order == 2
    absorption = constant(round(decay**2 if is_second_order else 4 * decay**4))
    model.reaction = absorption if model.reaction is ZERO else model.reaction + absorption
    model.load = ZERO
    is_axis = model.ends[0].kind == "axis"
    far_end = model.ends[0] if is_axis else End("value" if is_second_order else "hinged")
    model.ends = (far_end, End("value" if is_second_order else "clamped", 1.0))
    leak = _at_point(rng, model, model.start, 0 if is_axis else 1)
    if rng.random() < 0.7:
        return leak
    return Output(f"20*log10(abs({leak.formula}))", lambda field: 20 * np.log10(abs(leak.value(field))))


def draw_output(rng: Rng, model: Model) -> Output:
    """Draw an output of a problem that is no eigenproblem."""
    kinds = [("point value", _point_value)]
    if model.layout != "oscillator" and model.source_height is None:
        kinds.append(("mean square", _mean_square))
        # Peaks and leaks replace the load and the ends, so they would remove a feature that lies in those.
        if not (model.load.breakpoints or model.kinks or "impedance" in model.notes):
            kinds += 2 * [("peaks", _extreme)]
            kinds += 2 * [("leak", _leak)] if model.ends and not model.history else []
    note, draw = pick(rng, kinds)
    model.notes.append(note)
    return draw(rng, model)


def _has_simple_eigenvalues(model: Model) -> bool:
    """Return whether each wanted eigenvalue differs from the next. A free beam's two rigid motions share one."""
    values = answers.eigenvalues(model, model.eigenvalue_count + 1)
    return not np.isclose(values[1:], values[:-1], rtol=1e-6, atol=1e-6).any()


def draw_mode_output(rng: Rng, features: Set[str], model: Model) -> tuple[str, Array]:
    """Draw an output of an eigenproblem, and return its formula and its true value for each mode."""
    count = model.eigenvalue_count
    # Modes that share an eigenvalue can be mixed at will, so only simple ones have a definite shape.
    if model.ends and not model.transverse and rng.random() < 0.4 and _has_simple_eigenvalues(model):
        moments = []
        for mode in answers.modes(model)[1][:count]:
            squares = np.abs(mode.along[0]) ** 2
            moment = _volume_integral(model, mode, mode.pieces.nodes**2 * squares)
            moments.append(moment / _volume_integral(model, mode, squares))
        return f"integral({model.s_text}^2*abs(u)^2)/integral(abs(u)^2)", np.array(moments)
    values = model.units.eigenvalue * answers.eigenvalues(model, count)
    choices = [("sqrt(abs(E))/(2*pi)", np.sqrt(np.abs(values)) / (2 * np.pi))]
    # A constant mode feels no loss in the stiffness, so its eigenvalue is real.
    if "complex" in features and np.all(np.abs(values.imag) > 1e-7 * np.abs(values)):
        choices = [("im(E)/re(E)", values.imag / values.real), ("-re(E)/im(E)", -values.real / values.imag)]
    return pick(rng, choices)
