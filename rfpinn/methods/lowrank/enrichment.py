"""The two ways in which a structured function grows: by the polynomials that the residual asks for, or by one more product.

The numbers here steer only the cost: whatever they choose is checked.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.lowrank.collocation_system import FactorisedJacobian, Sampled
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.settings import Limits
from rfpinn.models.structured.sums import Part, Structured
from rfpinn.models.structured.terms import BASE, MOST_AXES, TermSum, as_terms
from rfpinn.numerics.linalg.column_selection import add_columns, drop_columns
from rfpinn.numerics.quadrature import Nodes
from rfpinn.numerics.threads import threads_for
from rfpinn.physics.holdout import residual_of
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import Rows

_REACH, _REACH_IN_TIME = 4, 3
"""Degrees above those in use that are offered. An even or an odd function needs every second one."""
_SCREENED_ENTRIES = 4e8
"""Candidates times rows, in one round: a few seconds."""
_GROWTH, _ROOM_PER_AXIS, _LEAST_ROOM = 0.7, 4, 160
"""A round adds at most this share of the parameters; or so many for each axis, and so many more."""
_AMBITION = 1e-3
"""Of the residual: what one round aims for."""
_BY_CHANCE = 10.0
"""Over the number of rows: the best of many useless columns removes about this share of the residual's square."""
_LINE_POINTS, _LINE_DEGREE, _LINE_DETAIL, _LINE_RIDGE = 48, 12, 0.02, 1e-4
"""A new factor follows the residual along a line of so many points, down to this share of its size."""
_FIRST_DEGREE = 2


def room_for(trial: Structured) -> int:
    """The most parameters that one round adds."""
    return max(int(_GROWTH * trial.size), _ROOM_PER_AXIS * len(trial.basis.lo) + _LEAST_ROOM)


def with_polynomials(
    system: Sampled, trial: Structured, limits: Limits, is_deep: bool, rng: Rng
) -> Structured:
    """With the coefficients that lower the residual most, as zeros, and without those that do nothing for it.

    `is_deep` also looks for terms on three coordinates that nothing smaller hints at.
    """
    tangent, most = system.linearise(trial), room_for(trial)
    offers = _best_terms(tangent, trial, limits, is_deep, most, rng)
    parts: list[Part] = []
    held = []
    for (_, part), terms in zip(trial.parts, offers, strict=True):
        if isinstance(part, TermSum):
            parts.append(part.widened(terms))
            held.append(np.arange(len(parts[-1].parameters)) < len(part.parameters))
        elif isinstance(part, RadialSum):
            parts.append(
                part.widened(_REACH, _REACH_IN_TIME if trial.basis.space_dim < len(trial.basis.lo) else 0)
            )
            held.append(np.arange(len(parts[-1].parameters)) < len(part.parameters))
        else:
            reach = min(_REACH, limits.degree + 1 - part.is_free.shape[2])
            in_time = min(_REACH_IN_TIME, limits.degree + 1 - part.is_free.shape[3])
            wider = part.widened(reach, in_time if len(part.is_free) < len(trial.basis.lo) else 0)
            parts.append(wider)
            held.append(
                np.pad(
                    part.is_free, [(0, each) for each in np.subtract(wider.is_free.shape, part.is_free.shape)]
                )[wider.is_free]
            )
    wide, is_held = trial.with_parts(parts), np.concatenate(held)
    normal = tangent.normal(wide)
    if not np.isfinite(normal.gram.sum() + normal.square):
        return trial
    with threads_for(wide.size):
        chosen, square = add_columns(normal, is_held, most, _AMBITION**2 * normal.square)
        # The linearisation tells what a product does without a coefficient only if that is small.
        least = _BY_CHANCE / system.count * max(square, _AMBITION**2 * normal.square)
        may_go = (wide.parameters * normal.lengths) ** 2 <= _BY_CHANCE * least
        for (_, part), own in zip(wide.parts, wide.split(may_go), strict=True):
            own |= not isinstance(part, ProductSum)
            if isinstance(part, TermSum) and part.bubble is None:
                own[0] = False  # the constant
        return wide.keeping(drop_columns(normal, chosen, wide.parameters, may_go, least))


def _best_terms(
    tangent: FactorisedJacobian, trial: Structured, limits: Limits, is_deep: bool, count: int, rng: Rng
) -> list[Array]:
    """By part."""
    sums = {
        index: (field, part) for index, (field, part) in enumerate(trial.parts) if isinstance(part, TermSum)
    }
    if not limits.axes:
        return [np.zeros((0, MOST_AXES), dtype=int)] * len(trial.parts)
    budget, dim = int(_SCREENED_ENTRIES / tangent.system.count / len(sums)), len(trial.basis.lo)
    found, gains = [np.zeros((0, MOST_AXES), dtype=int)] * len(trial.parts), [np.zeros(0)] * len(trial.parts)
    for index, (field, part) in sums.items():
        kin = [each for owner, each in sums.values() if owner == field]
        parents = np.vstack([each.terms for each in kin])[
            np.argsort(-np.abs(np.concatenate([each.parameters for each in kin])))
        ]
        terms = _allowed(_beyond(part.terms, _neighbours(parents, dim, budget, is_deep, rng)), limits)[
            :budget
        ]
        found[index] = terms = terms[np.argsort((terms > 0).sum(axis=1), kind="stable")]
        gains[index] = np.nan_to_num(tangent.gains(field, TermSum(terms, np.zeros(len(terms)), part.bubble)))
    least = np.sort(np.concatenate([np.zeros(count), *gains]))[-count]
    for index, (_, part) in sums.items():
        best = found[index][np.argsort(-gains[index])[: np.count_nonzero(gains[index] > least)]]
        # A higher degree mostly repeats the lower ones, so that alone it would seem to gain little.
        higher = _allowed(
            _beyond(part.terms, [_raised(part.terms[np.argsort(-np.abs(part.parameters))])]), limits
        )
        share = 2 * count * len(part.terms) // trial.size
        found[index] = _beyond(
            part.terms, [best, _beyond(best, [_lowered(best)])[: len(best) // 2], higher[:share]]
        )
    return found


def _allowed(terms: Array, limits: Limits) -> Array:
    return terms[((terms > 0).sum(axis=1) <= limits.axes) & ((terms % BASE).sum(axis=1) <= limits.degree)]


def _raised(terms: Array) -> Array:
    """Each with one and with two degrees more along each of its axes."""
    which, slot, step = np.nonzero((terms > 0)[:, :, None] & np.ones(2, dtype=bool))
    return as_terms(terms[which] + (step + 1)[:, None] * (np.arange(MOST_AXES) == slot[:, None]))


def _beyond(known: Array, more: Iterable[Array]) -> Array:
    """The distinct terms that are not known, in the order in which they come."""
    terms = np.vstack([known, *more])
    if not len(terms):
        return terms
    firsts = np.unique(terms.view(f"V{terms.strides[0]}").ravel(), return_index=True)[1]
    return terms[np.sort(firsts)[len(known) :]]


def _lowered(terms: Array) -> Array:
    """Each with every lower degree along one of its axes. A derivative of a term holds all those, and they must cancel."""
    which, slot, step = np.nonzero((terms % BASE)[:, :, None] > np.arange(1, BASE))
    return as_terms(terms[which] - (step + 1)[:, None] * (np.arange(MOST_AXES) == slot[:, None]))


def _neighbours(parents: Array, dim: int, budget: int, is_deep: bool, rng: Rng) -> Iterator[Array]:
    """The likeliest first: one coordinate alone, higher degrees of a parent, a parent times one more coordinate."""
    axes = BASE * np.arange(dim)
    yield as_terms((axes[:, None] + np.arange(_REACH + 1)).reshape(-1, 1))
    for slot, step in product(range(MOST_AXES), (1, 2, -1, -2, *range(3, 2 * _REACH + 1 if is_deep else 0))):
        own = parents[parents[:, slot] % BASE > max(-step - 1, 0)]
        yield as_terms(own + step * (np.arange(MOST_AXES) == slot))
    yield _times_one_more(as_terms(axes[:, None] + 1)[rng.permutation(dim)[: budget // dim]], axes + 1)
    if is_deep and dim > 2:
        pairs = rng.permutation(list(combinations(axes + 1, 2)))[: 3 * budget // dim]
        yield _times_one_more(as_terms(pairs), axes + 1)
    yield _times_one_more(parents[: budget // dim], np.concatenate([axes + 1, axes + 2]))


def _times_one_more(parents: Array, codes: Array) -> Array:
    is_new = ((parents[:, None] // BASE != codes[:, None] // BASE) | (parents[:, None] == 0)).all(axis=2)
    which, code = np.nonzero(is_new & (parents[:, -1:] == 0))
    return as_terms(np.column_stack([parents[which, :-1], codes[code]]))


def holds_time(physics: Physics) -> bool:
    """Whether the factors of products should depend on time: if it enters through first derivatives alone."""
    time, operators = physics.region.space_dim, [physics.equations, *physics.conditions]
    return {key[1] for each in operators for key in each.keys if time in key[1]} == {(time,)} and time > 0


def with_product(
    physics: Physics, system: Sampled, trial: Structured, limits: Limits
) -> Iterator[Structured]:
    """Starts for one more product, each shaped as one of the largest residuals is along the lines through its peak.

    From a random start, a product of many factors would barely overlap with any residual.
    """
    bases = [trial]
    if not trial.rank and trial.offsets.any():  # a product less a constant has the shape of no product
        bases.append(replace(trial, offsets=0 * trial.offsets))
    for base in bases:
        pairs = [
            (rows, np.nan_to_num(residual_of(rows, base) / gains[:, None], posinf=0, neginf=0))
            for rows, gains in zip(system.rows, system.gains, strict=True)
            if rows.partner is None
        ]
        pairs.sort(key=lambda pair: -float((pair[1] ** 2 @ pair[0].nodes.weights).sum()))
        for rows, residual in pairs[:2]:
            formula, point = np.unravel_index(np.abs(residual).argmax(), residual.shape)
            if residual.any():
                new = _along_lines(
                    physics, rows, base, int(formula), int(point), system.rows[0].nodes.points, limits
                )
                start = base
                for field in {symbol.value[0] for row, symbol in rows.operator.symbols if row == formula}:
                    start = start.with_products(field, new)
                yield start


def _along_lines(
    physics: Physics, rows: Rows, trial: Structured, formula: int, point: int, inside: Array, limits: Limits
) -> ProductSum:
    """Its first factor is zero, so that the fit starts from the function as it is."""
    dim, has_time = len(trial.basis.lo), holds_time(physics)
    count, degree = dim - has_time, min(_LINE_DEGREE, limits.degree)
    levels = np.linspace(inside.min(axis=0), inside.max(axis=0), _LINE_POINTS)
    points = np.where(np.eye(dim, dtype=bool)[:count, None], levels, rows.nodes.points[point]).reshape(
        -1, dim
    )
    is_placed, values = physics.stays_in_place(rows.operator, points), np.full(len(points), np.nan)
    normals = None if rows.nodes.normals is None else np.tile(rows.nodes.normals[point], (is_placed.sum(), 1))
    values[is_placed] = residual_of(replace(rows, nodes=Nodes.scattered(points[is_placed], normals)), trial)[
        formula
    ]
    coefficients = np.zeros((count, 1, degree + 1, _FIRST_DEGREE + 1 if has_time else 1))
    is_free, polynomials = np.zeros(coefficients.shape, dtype=bool), trial.basis.table(levels).of(0, degree)
    for axis, line in enumerate(values.reshape(count, -1)):
        known, series = np.isfinite(line), np.eye(degree + 1)[0]
        if known.sum() > _LINE_POINTS / 8 and line[known].any():
            table = polynomials[axis][:, known]
            series = np.linalg.solve(
                table @ table.T + _LINE_RIDGE * np.diag(np.arange(degree + 1.0) ** 4), table @ line[known]
            )
            series /= np.linalg.norm(series) or 1
        last = max(np.flatnonzero(np.abs(series) > _LINE_DETAIL).max(initial=0), _FIRST_DEGREE)
        coefficients[axis, 0, : last + 1, 0], is_free[axis, 0, : last + 1] = (
            series[: last + 1] * bool(axis),
            True,
        )
    used = np.s_[:, :, : is_free.any(axis=(0, 1, 3)).sum()]
    return ProductSum(coefficients[used], is_free[used])
