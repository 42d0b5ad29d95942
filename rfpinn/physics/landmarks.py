"""Points that lead into narrow features of the data, which any fixed set of points could step over.

Only exponentials and switches can hide: exp(-r^2/1e-8) is zero to rounding almost everywhere. But
the argument, -r^2/1e-8, is tame, and Newton's method walks straight to where it vanishes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, leaves, walk
from rfpinn.formula.program import evaluate
from rfpinn.geometry.quadrature import Nodes
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import OBSERVED, Rows
from rfpinn.problem.interfaces import switches

_SHARP = 40
_WALKERS = 12
_OVERSHOOT = 1.3
"""Steps past a simple root, so that the trail falls on both sides of a switch."""


def find_landmarks(physics: Physics, samples: Sequence[Rows]) -> list[Rows]:
    """Rows whose weights hold the length that each point stands for, as a share of the region."""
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
        guides = dict.fromkeys(sharp + [each for each in switches(formulas) if _is_data(each)])
        trails = [_trail(physics, rows, guide) for guide in list(guides)[:64] if guide.axes.bit_count() <= 16]
        if sum(map(len, trails)):
            found.append(replace(rows, nodes=Nodes.join(trails)))
    return found


def _is_data(formula: Expr) -> bool:
    return bool(formula.axes) and not formula.has_state and not leaves([formula], "normal")


def _trail(physics: Physics, rows: Rows, guide: Expr) -> Nodes:
    region = physics.region
    extent = region.hi - region.lo
    nodes = rows.nodes[np.argsort(np.abs(evaluate(guide, rows.nodes.points)))[: 8 * _WALKERS : 8]]
    slopes = {axis: smooth_derivative(guide, axis) for axis in range(region.dim) if guide.axes >> axis & 1}
    parts = [nodes[:0]]
    for _ in range(24):
        gradient: Array = np.zeros_like(nodes.points)
        for axis, slope in slopes.items():
            shifted = nodes.points + 1e-6 * extent * (np.arange(region.dim) == axis)
            gradient[:, axis] = (
                evaluate(slope, nodes.points) * extent[axis] * physics.stays_in_place(rows.operator, shifted)
            )
        step = (
            _OVERSHOOT
            * evaluate(guide, nodes.points)[:, None]
            * gradient
            / (gradient**2).sum(axis=1, keepdims=True)
        )
        nodes = replace(nodes, points=nodes.points - step * extent, weights=np.linalg.norm(step, axis=1))
        nodes = nodes[nodes.weights > 1e-9]
        nodes = nodes[physics.stays_in_place(rows.operator, nodes.points)]
        parts.append(nodes)
    return Nodes.join(parts)
