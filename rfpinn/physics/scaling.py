"""The offset and size of each field, read off the problem before anything is solved.

Every figure here comes from ratios of the problem's own terms, so it changes with the units exactly
as the field does, and the scaled problem does not change at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import partials
from rfpinn.formula.expression import LAPLACIAN, ZERO, node
from rfpinn.formula.program import evaluate
from rfpinn.models.expansion import Constant
from rfpinn.models.model import MAX_MESH_DIMENSION
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.fluxes import read_fluxes
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import CONDITION, EQUATION, OBSERVED, Rows, Slopes, slopes_of
from rfpinn.physics.stand_ins import integral_rows, with_spread_sources
from rfpinn.physics.survey import NarrowData, nodes_at
from rfpinn.problem.state import Component, Role

_GENERIC = 0.37
"""Of the sizes: a state off rest, at which no coefficient is likely to vanish by accident."""

_SCATTERED = Points(512, 256, 256, "sobol")
"""Enough to give a size to a few percent."""
_TYPICAL_POINTS = 512
_SOFT_SHARE = 0.05
"""Of the points. The lowest modes bend the softest material, and would pass for zero on the scale of a stiff one."""
_MOST_ITERATIONS, _SETTLED = 200, 1e-12
"""Of Newton's method at a point, which creeps down an exponential by one unit a step."""
_STEP, _STEP_IN_SLACKS, _FEWEST_MOVED = 1e-6, 100, 16
"""A step that differences the data, as a share of the region and above its rounding; and the points that must take it."""
_HIGHEST_FREQUENCY = 1e3
"""A difference across a jump, or between two roundings of zero, gives more, and says nothing about frequency."""
_ROUNDING = 1e-12
"""Of the terms of a formula: a smaller value or variation is no data."""
_PEAKED, _MOST_POINTS = 1e3, 0.9
"""A source is narrow if its peak is so many times what it is at this share of the points."""


@dataclass(frozen=True)
class Scales:
    offsets: Array
    sizes: Array
    """How far each field is expected to stray from its offset."""
    natural: Array
    """The sizes as first estimated. A solver may replace `sizes` with measured ones, but not these."""
    may_be_flat: Array
    """Whether each field could be constant, with a natural size that can be trusted to measure it by."""
    unknowns: Array
    """The first guess of each unknown."""
    frequencies: Array
    """Along each axis, the highest typical frequency in the data, on coordinates scaled to [-1, 1]."""
    components: Sequence[Component]

    @property
    def counted(self) -> Array:
        """The components that are held to tol. What an integral or a multiplier gets wrong shows in the others."""
        return np.array([each.role in (Role.FIELD, Role.CONSTANT) for each in self.components])

    @property
    def rest(self) -> Constant:
        return Constant(self.offsets, self.unknowns)

    @property
    def generic(self) -> Constant:
        """A state at which no coefficient vanishes by symmetry."""
        return Constant(self.offsets + _GENERIC * self.sizes, self.unknowns)


def _rms(values: Array) -> Array:
    finite = np.where(np.isfinite(values), values, 0)
    return np.sqrt((finite**2).mean(axis=-1))


def slopes_at_rest(rows: Rows, state: Constant, points: Array | None = None) -> Slopes:
    points = rows.nodes.points if points is None else points
    bound = rows.operator.with_slopes.bind(points, rows.nodes.normals)
    slopes = slopes_of(
        rows.operator, bound, state.derivatives(points, rows.operator.keys), state.unknowns, len(points)
    )
    if rows.targets is not None:
        slopes.values[:] -= rows.targets
    return slopes


def estimate_scales(
    physics: Physics, scatter: CollocationSampler, narrow: Sequence[NarrowData] = ()
) -> Scales:
    rows = [each for each in scatter.rows(_SCATTERED, np.random.default_rng(0)) if each.partner is None]
    unknowns = np.array(list(physics.problem.fitted.values()), dtype=float)
    with np.errstate(all="ignore"):
        state = Constant(
            np.array([_offset(physics, rows, index, unknowns) for index in range(physics.fields)]), unknowns
        )
        frequencies = [_frequencies(physics, each, state) for each in rows]
        integrals = integral_rows(physics)
        for index, each in integrals.items():
            state.offsets[index] -= np.nan_to_num(
                slopes_at_rest(each, state).values.mean(), posinf=0, neginf=0
            )
        driving = [with_spread_sources(physics, rows[0]), *rows[1:], *integrals.values()]
        sizes = _sizes(physics, driving, state, [*frequencies, *(0 * frequencies[0] for _ in integrals)])
        flat = _may_be_flat(physics, [_with_narrow_data(physics, each, narrow) for each in rows], state)
    problem = physics.problem
    sizes = np.array(
        [
            max(size, sizes[index if each.partner is None else each.partner])
            for index, (each, size) in enumerate(zip(problem.components, sizes, strict=True))
        ]
    )
    scales = Scales(
        state.offsets,
        sizes,
        sizes,
        flat & (driving[0] is rows[0]),
        unknowns,
        np.max(frequencies, axis=0),
        problem.components,
    )
    if problem.multipliers and (fluxes := read_fluxes(physics.structure)):
        loads, equation_of = (
            typical_sizes(physics, rows[0], scales),
            {row: each for each, (row, _) in fluxes.origins.items()},
        )
        for multiplier, (_, index) in problem.multipliers.items():
            sizes[multiplier] = loads[equation_of[index]]
    return scales


def _offset(physics: Physics, rows: Sequence[Rows], index: int, unknowns: Array) -> float:
    """The mean of the values that the data imply: from Dirichlet data, else Robin data, else a reaction term."""
    if physics.problem.components[index].role is not Role.FIELD:
        return physics.problem.components[index].start
    if index in physics.problem.guess:
        return float(np.nanmean(evaluate(physics.problem.guess[index], rows[0].nodes.points)))
    own = [
        each
        for each in rows
        if (index, ()) in each.operator.keys and {key[0] for key in each.operator.keys} == {index}
    ]
    for group in (
        [each for each in own if each.kind != EQUATION and len(each.operator.keys) == 1],
        [each for each in own if each.kind == CONDITION],
        [each for each in own if each.operator.is_linear],
    ):
        implied = np.concatenate([np.zeros(0), *(implied_values(each, index, unknowns) for each in group)])
        implied = implied[np.isfinite(implied)]
        if len(implied):
            return float(
                implied[0]
                if np.ptp(implied) == 0
                else np.median(implied)
                if group[0].kind == EQUATION
                else implied.mean()
            )
    return 0.0


def implied_values(rows: Rows, index: int, unknowns: Array) -> Array:
    """At each point, the value of a flat field that would satisfy the row, by Newton's method; NaN if none."""
    operator, count = rows.operator, len(rows.nodes)
    bound = operator.with_slopes.bind(rows.nodes.points, rows.nodes.normals)
    fields = {key: np.zeros(count) for key in operator.keys}
    for start in (0.0, 1.0):
        fields[index, ()][:] = start
        for _ in range(_MOST_ITERATIONS):
            slopes = slopes_of(operator, bound, fields, unknowns, count)
            residual = slopes.values[0] - (0 if rows.targets is None else rows.targets[0])
            step = residual / slopes.fields.get((0, index), {}).get((), 0.0)
            fields[index, ()] -= step
            settled = (np.abs(step) <= _SETTLED * np.abs(fields[index, ()])) & np.isfinite(step)
            if (settled | ~np.isfinite(step)).all():
                break
        if settled.any():
            break
    return np.where(settled, fields[index, ()], np.nan)


def _frequencies(physics: Physics, rows: Rows, state: Constant) -> Array:
    """Slope over size of the row's data, along each axis on which its points can move and stay in their place."""
    region = physics.region
    found = np.zeros(region.dim)
    if region.dim > MAX_MESH_DIMENSION or rows.kind == OBSERVED:
        return found
    for axis in range(region.dim):
        step = _STEP * (region.hi - region.lo)[axis] + _STEP_IN_SLACKS * region.slack[axis]
        moved = rows.nodes.points + step * np.eye(region.dim)[axis]
        stays = physics.stays_in_place(rows.operator, moved)
        if stays.sum() >= _FEWEST_MOVED:
            here, there = (
                slopes_at_rest(rows[stays], state, points[stays]).values
                for points in (rows.nodes.points, moved)
            )
            ratios = _rms(there - here) / _rms(here) / step * (region.hi - region.lo)[axis] / 2
            found[axis] = ratios[ratios < _HIGHEST_FREQUENCY].max(initial=0)
    return found


def _with_narrow_data(physics: Physics, rows: Rows, narrow: Sequence[NarrowData]) -> Rows:
    """With more points: in the narrow features, and between every two breaks."""
    region, operator = physics.region, rows.operator
    if rows.kind == OBSERVED:
        return rows
    parts = [each.extremes(physics, each.cells)[0].points for each in narrow if each.operator is operator]
    if any(physics.structure.breaks):
        points = np.resize(rows.nodes.points, (max(len(rows.nodes), _SCATTERED.interior or 0), region.dim))
        for axis, levels in enumerate(physics.structure.breaks):
            edges, moved = np.array([region.lo[axis], *levels, region.hi[axis]]), points.copy()
            moved[:, axis] = np.random.default_rng(axis).choice((edges[1:] + edges[:-1]) / 2, len(points))
            points = np.where(
                (physics.stays_in_place(operator, moved) & bool(levels))[:, None], moved, points
            )
        parts.append(points)
    if not parts:
        return rows
    return replace(rows, nodes=nodes_at(physics, operator, np.vstack([rows.nodes.points, *parts])))


def _may_be_flat(physics: Physics, rows: Sequence[Rows], state: Constant) -> Array:
    """Not a field that varying data drive alone; and none if a source is narrow, which can overstate sizes without limit."""
    flat = np.ones(physics.fields, dtype=bool)
    for each in rows:
        slopes = slopes_at_rest(each, state)
        for row, values in enumerate(np.nan_to_num(slopes.values)):
            driven = [index for formula, index in slopes.fields if formula == row]
            gain = max(
                (
                    np.nanmax(np.abs(slopes.fields[row, index].get((), 0.0) * state.offsets[index]))
                    for index in driven
                ),
                default=0,
            )
            if np.ptp(values) > _ROUNDING * max(gain, np.abs(values).max()):
                flat[driven] &= len(driven) > 1
                flat &= each.kind != EQUATION or np.abs(values).max() < _PEAKED * np.quantile(
                    np.abs(values), _MOST_POINTS
                )
    return flat


def _sizes(physics: Physics, rows: Sequence[Rows], state: Constant, frequencies: Sequence[Array]) -> Array:
    """Each field is as large as it must be to answer its data, or to balance the fields it is coupled with."""
    region, balances = physics.region, []
    for each, frequency in zip(rows, frequencies, strict=True):
        slopes = slopes_at_rest(each, state)
        typical = _typical_frequencies(physics, frequency)
        gains = _rms(slopes.gains(typical[None], physics.fields, region.space_dim))
        drives = _rms(slopes.values)
        balances += [
            (each.kind, drive * (drive > _ROUNDING / 10 * gain @ np.abs(state.offsets)), gain)
            for drive, gain in zip(drives, gains, strict=True)
        ]
    sizes = np.zeros(physics.fields)
    for kind, drive, gain in sorted(balances, key=lambda balance: balance[0] == EQUATION):
        if np.count_nonzero(gain) == 1:
            index = gain.argmax()
            # Frozen at a constant, a nonlinear equation can be far off; it speaks only where conditions do not.
            if kind != EQUATION or physics.equations.is_linear or not sizes[index]:
                sizes[index] = max(sizes[index], drive / gain[index])
    for _ in range(physics.fields):
        known = sizes.copy()
        for _, drive, gain in balances:
            free = (gain > 0) & (known == 0)
            sizes[free] = np.maximum(sizes[free], max(drive, gain @ known) / gain[free])
    for index, component in enumerate(physics.problem.components):
        sizes[index] = abs(component.start) or sizes[index]
    for index, formula in physics.problem.guess.items():
        sizes[index] = max(sizes[index], np.nanstd(evaluate(formula, rows[0].nodes.points)))
    return np.where(sizes > 0, sizes, np.where(state.offsets != 0, np.abs(state.offsets), 1.0))


def axis_taper(physics: Physics, rows: Rows) -> Array:
    """By point, a factor that cancels the 1/r of curved coordinates. Or the points beside the axis would be all that counts."""
    radial = physics.problem.scope.frame.radial
    if radial is None or rows.kind != EQUATION:
        return np.ones(len(rows.nodes))
    return rows.nodes.points[:, radial] / physics.region.hi[radial]


def typical_sizes(physics: Physics, rows: Rows, scales: Scales) -> Array:
    """For each formula, how far it moves when the fields stray by their sizes. Fixed, so that losses can be compared."""
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(_rms(_smooth_gains(physics, rows, scales)) * scales.sizes, axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _softest_sizes(physics: Physics, rows: Rows, scales: Scales) -> Array:
    """The same where the material is softest."""
    moves = np.linalg.norm(_smooth_gains(physics, rows, scales) * scales.sizes[:, None], axis=1)
    softest = np.quantile(np.nan_to_num(moves), _SOFT_SHARE, axis=1)
    return np.where(softest > 0, softest, typical_sizes(physics, rows, scales))


def _smooth_gains(physics: Physics, rows: Rows, scales: Scales) -> Array:
    """By formula, field and point."""
    region, rng, operator = physics.region, np.random.default_rng(0), rows.operator
    rows = rows[:: max(len(rows.nodes) // _TYPICAL_POINTS, 1)]
    nodes = rows.nodes
    frequencies = _typical_frequencies(physics, scales.frequencies)
    fields = {}
    for index, derivative in operator.keys:
        symbol = (
            np.linalg.norm(frequencies[: region.space_dim]) ** 2
            if derivative == LAPLACIAN
            else frequencies[list(derivative)].prod()
        )
        fields[index, derivative] = (0 if derivative else scales.offsets[index]) + scales.sizes[
            index
        ] * symbol * rng.uniform(-1, 1, len(nodes))
    with np.errstate(all="ignore"):
        slopes = slopes_of(
            operator,
            operator.with_slopes.bind(nodes.points, nodes.normals),
            fields,
            scales.unknowns,
            len(nodes),
        )
        return slopes.gains(frequencies[None], physics.fields, region.space_dim) * axis_taper(physics, rows)


def typical_eigenvalue(physics: Physics, rows: Sequence[Rows], scales: Scales) -> float:
    """The change of the eigenvalue that moves a formula as far as a smooth change of the fields does."""
    ratios = []
    for each in (each for each in rows if each.partner is None):
        operator = each.operator
        for row, (formula, size) in enumerate(
            zip(operator.formulas, _softest_sizes(physics, each, scales), strict=True)
        ):
            slope = partials(formula).get(node("unknown", (), 0), ZERO)
            if slope is not ZERO:
                own = replace(each, operator=Operator([operator.names[row]], [slope], operator.space_dim))
                ratios.append(size / typical_sizes(physics, own, scales)[0])
    return float(min(ratios))


def _typical_frequencies(physics: Physics, seen: Array) -> Array:
    """In the user's units: those seen in the data, and at least half a wave across the region."""
    region = physics.region
    return np.maximum(seen, np.pi / 2 / np.sqrt(region.dim)) * 2 / (region.hi - region.lo)
