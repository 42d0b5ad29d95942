"""Points that crowd where a function's square lies, with weights that make up for it.

In many dimensions nearly all of that square can lie in a share of the volume that even points never hit. It is found
by the cross-entropy method (Rubinstein and Kroese): fit a density to the points that show most of it, draw again, repeat.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import betaln, logsumexp

from rfpinn.arrays import Array, Rng
from rfpinn.formula.calculus import COMPARISONS
from rfpinn.formula.expression import Expr, leaves, walk
from rfpinn.formula.program import evaluate
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.collocation import Points
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, Rows
from rfpinn.physics.zoom import guides_of

SEARCH_POINTS = Points(2000, 2000, 2000, "uniform")
_SEEN = 0.03
"""Points show a function well once its square weighs so evenly on them that they count as this share of their number."""
_FOLLOWED, _TEMPERINGS = 0.25, 0.8 ** np.arange(40)
"""A density is fitted to weights that count as this share, which the largest such power of them gives."""
_MOST_ROUNDS = 25
_LEAST_EXPONENT = 0.6
"""Of a beta density. Smaller ones put points on top of the boundary."""
_MARGIN = 1e-12
_MOST_PIECES, _FEWEST_AXES = 16, 3
"""Of each formula, so many pieces are searched. In fewer coordinates, even points or the survey find what is there."""


@dataclass(frozen=True)
class ProposalDensity:
    """A beta density along each axis of the region's bounding box."""

    left: Array
    right: Array

    @staticmethod
    def fitted(unit: Array, weights: Array) -> ProposalDensity:
        """By moments. `weights` are by point and axis, and an axis with none stays even."""
        total = weights.sum(axis=0)
        shares = weights / np.where(total > 0, total, 1)
        mean = (shares * unit).sum(axis=0)
        strength = mean * (1 - mean) / np.maximum((shares * (unit - mean) ** 2).sum(axis=0), _MARGIN) - 1
        return ProposalDensity(
            *(
                np.where(total > 0, np.maximum(strength * each, _LEAST_EXPONENT), 1.0)
                for each in (mean, 1 - mean)
            )
        )

    @staticmethod
    def toward_corners(dim: int) -> ProposalDensity:
        return ProposalDensity(*np.full((2, dim), _LEAST_EXPONENT))

    def log_density(self, unit: Array) -> Array:
        """By point and axis."""
        unit = np.clip(unit, _MARGIN, 1 - _MARGIN)
        return (
            (self.left - 1) * np.log(unit)
            + (self.right - 1) * np.log1p(-unit)
            - betaln(self.left, self.right)
        )


def _movable(physics: Physics, rows: Rows) -> Array:
    """By point, the axes along which it can be drawn anew. On a curved surface, or a part of a flat one, there are none."""
    region, nodes = physics.region, rows.nodes
    if rows.kind == EQUATION:
        return np.ones(nodes.points.shape, dtype=bool)
    place, movable = (
        physics.place_of(rows.operator),
        np.ones(nodes.points.shape, dtype=bool),
    )
    is_inside = not any(each.surfaces or each.flat_space(region) for each in place)
    if any(each.tests for each in place) or not (region.is_box or is_inside):
        return ~movable
    for axis, level in (pair for each in place for pair in each.fixed.items()):
        movable[:, axis] &= nodes.points[:, axis] != level
    return movable if nodes.normals is None else movable & (nodes.normals == 0)


def tilted(
    physics: Physics, rows: Rows, tilts: Sequence[ProposalDensity], rng: Rng, keeps_even: bool = True
) -> Rows:
    """From evenly spread rows. Each tilt redraws an equal share of them, and one more share stays unless told otherwise."""
    region, nodes = physics.region, rows.nodes
    if not tilts or not (movable := _movable(physics, rows)).any():
        return rows
    unit, kinds = (nodes.points - region.lo) / (region.hi - region.lo), len(tilts) + keeps_even
    points, owners = nodes.points.copy(), rng.integers(kinds, size=len(nodes))
    for index, tilt in enumerate(tilts):
        own = movable & (owners == index)[:, None]
        axes = np.nonzero(own)[1]
        unit[own] = rng.beta(tilt.left[axes], tilt.right[axes])
        points[own] = region.lo[axes] + unit[own] * (region.hi - region.lo)[axes]
    logs = [(each.log_density(unit) * movable).sum(axis=1) + region.log_share for each in tilts]
    if keeps_even:
        logs.append(np.zeros(len(nodes)))
    weights = nodes.weights * kinds * np.exp(-logsumexp(logs, axis=0))
    partner = rows.partner and Nodes.scattered(np.where(movable, points, rows.partner.points))
    return replace(rows, nodes=replace(nodes, points=points, weights=weights), partner=partner)[
        region.contains(points)
    ]


def effective_share(weights: Array) -> float:
    """Kish's effective number of points, over their number."""
    scaled = weights / (weights.max(initial=0) or 1)
    return float(scaled.sum() ** 2 / (scaled @ scaled) / len(scaled)) if scaled.any() else 1.0


def find_tilt(
    physics: Physics, rows: Rows, squares: Callable[[Rows], Array], known: Sequence[ProposalDensity], rng: Rng
) -> ProposalDensity | None:
    """Toward a function's square, from evenly spread rows. Nothing if the `known` tilts show it well already."""
    region, tilt, drawn = physics.region, None, tilted(physics, rows, known, rng)
    for _ in range(_MOST_ROUNDS):
        weights, movable = (
            np.nan_to_num(squares(drawn) * drawn.nodes.weights, posinf=0),
            _movable(physics, drawn),
        )
        is_seen = effective_share(weights) > _SEEN
        if is_seen and tilt is None or not movable.any():
            break
        weights /= weights.max() or 1
        power = next(
            (each for each in _TEMPERINGS if effective_share(weights**each) > _FOLLOWED), _TEMPERINGS[-1]
        )
        tilt = ProposalDensity.fitted(
            (drawn.nodes.points - region.lo) / (region.hi - region.lo), weights[:, None] ** power * movable
        )
        if is_seen:
            break
        drawn = tilted(physics, rows, [tilt], rng, keeps_even=False)
    return tilt


def toward_data(physics: Physics, rows: Sequence[Rows], rng: Rng) -> list[ProposalDensity]:
    """Toward each peak or product in the formulas. On its own it rises toward its top from everywhere, while in a sum it drowns."""
    tilts: list[ProposalDensity] = []
    for each in (each for each in rows if each.partner is None):
        products = [part for part in walk(each.operator.formulas) if part.op == "mul" and not part.has_state]
        inner = {arg for part in products for arg in part.args}
        pieces = [*guides_of(each.operator.formulas), *(part for part in products if part not in inner)]
        pieces = [
            part for part in pieces if part.axes.bit_count() >= _FEWEST_AXES and part.op not in COMPARISONS
        ]
        for piece in [part for part in pieces[: 4 * _MOST_PIECES] if not leaves([part], "normal")][
            :_MOST_PIECES
        ]:
            if (tilt := find_tilt(physics, each, partial(_square, piece), tilts, rng)) is not None:
                tilts.append(tilt)
    return tilts


def _square(formula: Expr, rows: Rows) -> Array:
    return np.square(evaluate(formula, rows.nodes.points))
