"""Points that lead into narrow features of the data, which any fixed set of points could step over.

Only exponentials and switches can hide: exp(-r^2/1e-8) is zero to rounding almost everywhere. But
the argument, -r^2/1e-8, is tame, and Newton's method walks straight to where it vanishes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, leaves, walk
from rfpinn.formula.program import evaluate
from rfpinn.geometry.quadrature import Nodes
from rfpinn.models.expansion import Trial
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import OBSERVED, Rows, slopes_of
from rfpinn.problem.interfaces import aligned_axis, switches

_SHARP = 40
"""An exponent that varies by more than this takes its exponential below rounding somewhere."""
_WALKERS, _SPACING, _STEPS = 12, 8, 24
"""So many of the points nearest to a feature, every eighth so that they differ, take so many steps toward it."""
_MOST_GUIDES, _MOST_AXES = 64, 16
"""Bounds on the cost."""
_NUDGE, _ARRIVED = 1e-6, 1e-9
"""Shares of the region: a step that tests whether a point may move along an axis, and one that ends a walk."""
_MEAN_SHARE = 0.2
"""No point is scaled by less than this share of the typical gain."""
_OVERSHOOT = 1.3
"""Steps past a simple root, so that the trail falls on both sides of a switch."""


@dataclass(frozen=True)
class Trail:
    rows: Rows
    steps: Array
    """The one that led to each point. It is as long as the neighbourhood that the point stands for."""

    def during(self, start: float, end: float) -> Trail:
        times = self.rows.nodes.points[:, -1]
        inside = (start <= times) & (times < end)
        return Trail(self.rows[inside], self.steps[inside])


def find_trails(physics: Physics, samples: Sequence[Rows], aligned: bool) -> list[Trail]:
    """Patches end at the switches that lie along a coordinate, and need no trails to those `aligned` ones."""
    found = []
    for rows in samples:
        if rows.kind == OBSERVED or rows.partner is not None:
            continue
        formulas = rows.operator.formulas
        arguments = [
            each.args[0]
            for each in walk(formulas)
            if each.op in ("exp", "tanh", "erf", "cosh") and _is_data(each)
        ]
        sharp = [each for each in arguments if np.ptp(evaluate(each, rows.nodes.points)) > _SHARP]
        guides = dict.fromkeys(
            sharp
            + [
                each
                for each in switches(formulas)
                if _is_data(each) and (aligned or aligned_axis(each) is None)
            ]
        )
        walks = [
            walked
            for guide in list(guides)[:_MOST_GUIDES]
            if guide.axes.bit_count() <= _MOST_AXES
            for walked in _walk(physics, rows, guide)
        ]
        if walks:
            nodes, steps = zip(*walks, strict=True)
            found.append(Trail(replace(rows, nodes=Nodes.join(nodes)), np.vstack(steps)))
    return found


def _is_data(formula: Expr) -> bool:
    return bool(formula.axes) and not formula.has_state and not leaves([formula], "normal")


def _walk(physics: Physics, rows: Rows, guide: Expr) -> Iterator[tuple[Nodes, Array]]:
    region = physics.region
    extent = region.hi - region.lo
    nodes = rows.nodes[
        np.argsort(np.abs(evaluate(guide, rows.nodes.points)))[: _SPACING * _WALKERS : _SPACING]
    ]
    slopes = {axis: smooth_derivative(guide, axis) for axis in range(region.dim) if guide.axes >> axis & 1}
    for _ in range(_STEPS):
        gradient: Array = np.zeros_like(nodes.points)
        for axis, slope in slopes.items():
            shifted = nodes.points + _NUDGE * extent * (np.arange(region.dim) == axis)
            gradient[:, axis] = (
                evaluate(slope, nodes.points) * extent[axis] * physics.stays_in_place(rows.operator, shifted)
            )
        step = (
            _OVERSHOOT
            * evaluate(guide, nodes.points)[:, None]
            * gradient
            / (gradient**2).sum(axis=1, keepdims=True)
        )
        moved = np.linalg.norm(step, axis=1) > _ARRIVED
        nodes, step = replace(nodes, points=nodes.points - step * extent)[moved], step[moved]
        stays = physics.stays_in_place(rows.operator, nodes.points)
        nodes = nodes[stays]
        if not len(nodes):
            return
        yield nodes, step[stays] * extent


def hidden_errors(
    physics: Physics,
    trails: Sequence[Trail],
    trial: Trial,
    sizes: Array,
    frequencies: Callable[[Array], Array],
) -> tuple[Array, Array, Array]:
    """Points of data too narrow for a basis, what each could do to the fields, and the axis across the feature.

    `frequencies` gives, by point and axis, those that the basis can follow there.
    """
    region = physics.region
    places, errors, axes = [np.zeros((0, region.dim))], [np.zeros(0)], [np.zeros(0, dtype=int)]
    for trail in trails:
        rows, followed = trail.rows, frequencies(trail.rows.nodes.points)
        shares = (np.abs(trail.steps) * followed).sum(axis=1)
        nodes, operator = rows.nodes[shares < 1], rows.operator
        if len(nodes):
            bound = operator.with_slopes.bind(nodes.points, nodes.normals)
            fields = trial.derivatives(nodes.points, operator.keys)
            slopes = slopes_of(operator, bound, fields, trial.unknowns, len(nodes))
            gains = slopes.gains(followed[shares < 1], len(sizes), region.space_dim) * sizes[:, None]
            squares = np.nan_to_num((gains**2).sum(axis=1), posinf=0)
            moved = np.abs(slopes.values) / np.sqrt(
                squares + _MEAN_SHARE**2 * squares.mean(axis=1, keepdims=True)
            )
            places.append(nodes.points)
            axes.append((np.abs(trail.steps) * followed)[shares < 1].argmax(axis=1))
            errors.append(np.nan_to_num(moved, posinf=0).max(axis=0) * shares[shares < 1])
    return np.vstack(places), np.concatenate(errors), np.concatenate(axes)
