"""The check of a steady solution on patches: its correction at higher degrees, and what that says about refining."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators, Layout, energies, pollution
from rfpinn.methods.elements.adaptivity.modal_decay import (
    ModalDecay,
    by_box,
    hidden_layers,
    moments_of,
    read_tails,
)
from rfpinn.methods.elements.adaptivity.saturation import CROSS_POINT_MARGIN, Round, untried_margin
from rfpinn.methods.elements.algebra.systems import ElementSystem, GalerkinJacobian, LeastSquaresJacobian
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.forms.galerkin import Galerkin, Jumps
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.methods.elements.steady.nonlinear_solve import equations_on
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Patches
from rfpinn.numerics.linalg.multifrontal import Singular
from rfpinn.numerics.newton import Root
from rfpinn.verify.estimate import EPSILON, Candidate, ErrorScales, with_unknowns
from rfpinn.verify.narrow_data import Sampling
from rfpinn.verify.output_errors import check_outputs
from rfpinn.verify.residual_floor import residual_floor

GALERKIN, LEAST_SQUARES = "Galerkin on patches", "least squares on patches"
_RESIDUAL_SHARE = 0.1
"""A residual on patches is scaled for their roughest polynomials, and overstates the error by about this."""
_CLASH, _CLASH_REACH = 0.1, 0.1
"""Boundary values that the fields miss by this share of their size jump there. Within the second share of the
region from such a place, a multiplier counts in proportion to its distance."""

_MOST_AMPLIFICATION = 1e4
"""From the error of the fields to that of an unknown function, as far as one round acts on it."""
_Tangent = GalerkinJacobian | LeastSquaresJacobian


@dataclass(frozen=True)
class Checked:
    candidate: Candidate
    field_error: float
    """The estimate without the outputs."""
    error_scales: ErrorScales
    needs: ErrorIndicators
    margin: float
    """By which the correction was enlarged."""
    round: Round
    is_unfelt: bool
    """Whether the error is mostly from data that the points have missed."""
    residual: float
    """Of least squares, relative to the fields."""
    better: DiscreteFunction
    """The best that is known, to start the next round from."""
    enriched: ElementSystem
    tangents: tuple[_Tangent, _Tangent]


def check(
    context: Context,
    discretisation: Discretisation,
    base: ElementSystem,
    root: Root,
    is_separate: bool,
    earlier: tuple[DiscreteFunction, Round] | None,
) -> Checked:
    """`earlier` is the round before, with its corrected solution."""
    assert isinstance(root.tangent, _Tangent)
    scales, mesh, problem = base.scales, base.space.mesh, context.problem
    layout = Layout(mesh, base.space.degrees + EXTRA_DEGREES)
    enriched = equations_on(context, discretisation, layout, scales, is_separate, root.tangent.elimination)
    space, point = enriched.space, enriched.embed(base, root.point)
    tangent = enriched.linearise(point)
    change, contracts = _correction(enriched, tangent, point)
    better, squares = point + change, by_box(space, change**2) * scales.counted
    sizes = ErrorScales.of(moments_of(space, better[None], squares.sum(axis=0), scales), scales).sizes
    ratios, shares = (scales.sizes / sizes) ** 2, space.volumes / space.volumes.sum()

    jumps = (
        list(tangent.linear.jumps(better[None, None, : enriched.size]))
        if isinstance(tangent, GalerkinJacobian)
        else []
    )
    layers = hidden_layers(space, jumps, scales.sizes)
    weights, warnings = _away_from_clashes(context, discretisation, space, jumps, sizes)
    if problem.sources and mesh.dim > 2:
        points = np.array([each.point for each in problem.sources])
        weights, warnings = (
            weights * _nearness(mesh, points),
            [
                *warnings,
                _counted_less(context, discretisation, "a point source lies", points, "the solution"),
            ],
        )
    tails, felt_elsewhere = _sources(enriched, tangent, better, change, weights * ratios, layers)
    margin = tails.margin(felt_elsewhere, base.space.degrees)
    correction = float(np.sqrt((squares * weights * ratios).sum(axis=0).max()))
    # At a corner the solution goes as r^(1/4) at worst, but where materials meet the power can be near zero.
    has_cross_points = context.physics.structure.may_have_cross_points
    energy = float(energies(space, tails).sum()) if has_cross_points else 0.0
    if earlier is None:
        far_share = min(float(np.sqrt(felt_elsewhere.sum())) / (correction or 1), 1)
        observed = CROSS_POINT_MARGIN * far_share if has_cross_points else 1.0
        widest = max(untried_margin(margin), observed)
    else:
        moved = float(np.sqrt((_moved(enriched, earlier[0], better) * weights / sizes**2).sum(axis=0).max()))
        observed = earlier[1].margin_after(moved, correction, energy)
        widest = margin = max(margin, observed)
    errors = widest**2 * (squares * weights).sum(axis=0) + (layers.sum(axis=(1, 2)) * weights).sum(axis=0)
    moments = moments_of(space, better[None], errors, scales)
    error_scales = ErrorScales.of(moments, scales)

    sampling, residual = Sampling(mesh.lo, mesh.hi, space.counts), 0.0
    hidden = discretisation.guard.hidden_errors(enriched.trial(better), sizes, sampling)
    estimate, unseen = error_scales.relative(moments) + float(hidden.sum()), hidden * hidden.sum()
    if isinstance(tangent, LeastSquaresJacobian):
        before, after = (
            tangent.linear.local_misfits(each[: enriched.size], each[enriched.size :]) * shares * ratios.min()
            for each in (point, better)
        )
        residual = float(np.sqrt(after.sum()))
        estimate = max(estimate, _RESIDUAL_SHARE * residual_floor(float(np.sqrt(before.sum())), residual))
        unseen += _RESIDUAL_SHARE**4 * after[:, None]
    needs = ErrorIndicators(tails, felt_elsewhere, unseen)
    if has_cross_points:
        needs = needs.toward_cross_points(mesh, discretisation.first_mesh)
    worst = problem.describe((mesh.lo + mesh.hi)[needs.total.sum(axis=1).argmax()] / 2)
    candidate = Candidate(
        base.trial(root.point),
        estimate,
        patch_settings(GALERKIN if discretisation.form else LEAST_SQUARES, base.space.patches),
        f"the error is largest near {worst}",
        warnings=error_scales.warnings(problem.component_names) + warnings,
        richer=enriched.trial(better),
    )
    if tangent.sensitivity is not None:
        found = tangent.sensitivity.errors(tangent.residual(better), better[enriched.size :])
        candidate = with_unknowns(
            problem, candidate, better[enriched.size :], found, context.tol, not is_separate
        )
        if problem.functions:  # they need the fields as much more accurate as they are less so
            margin *= min((candidate.estimate or 0.0) / max(estimate, EPSILON), _MOST_AMPLIFICATION)
    of_fields = candidate
    if problem.outputs:
        others = [enriched.trial(better), enriched.trial(_truncated(enriched, base, better))]
        outputs = check_outputs(problem, context.tol, candidate, others, widest)
        candidate, needs = outputs.candidate, needs.for_outputs(space, *outputs.by_box(space.patches))
    start = candidate.richer if contracts and candidate.richer else candidate.trial
    is_unfelt, tangents = bool(hidden.sum() > estimate / 2), (root.tangent, tangent)
    return Checked(
        candidate,
        of_fields.estimate or 0.0,
        error_scales,
        needs,
        margin,
        Round(correction, energy, observed),
        is_unfelt,
        residual,
        start,
        enriched,
        tangents,
    )


def patch_settings(method: str, patches: Patches) -> dict[str, Any]:
    degrees = [int(patches.degrees.min()), int(patches.degrees.max())] if patches.degrees.size else [0, 0]
    return {
        "method": method,
        "features": int(patches.counts.max()),
        "patches": len(patches),
        "degrees": degrees,
    }


def _correction(enriched: ElementSystem, tangent: _Tangent, point: Array) -> tuple[Array, bool]:
    """Up to two steps of Newton's method, and whether the second was the shorter."""
    first = tangent.correction(point)
    length = enriched.length(first, point)
    if not np.isfinite(length):
        raise Singular
    if enriched.is_linear and length > np.sqrt(
        np.finfo(float).eps
    ):  # a second step could only remove rounding
        return first, True
    second = tangent.correction(point + first)
    return (first + second, True) if enriched.length(second, point) < length else (first, False)


def _truncated(enriched: ElementSystem, base: ElementSystem, point: Array) -> Array:
    """Without the modes that the poorer space lacks."""
    (boxes, fields, within), counts = (
        enriched.space.labels,
        np.zeros((len(base.space.mesh), len(base.space.lowered))),
    )
    np.add.at(counts, base.space.labels[:2], 1)
    return np.append(
        point[: enriched.space.size] * (within < counts[boxes, fields]), point[enriched.space.size :]
    )


def _moved(enriched: ElementSystem, before: DiscreteFunction, now: Array) -> Array:
    """By box and field, shares of the mean square difference."""
    site, unknowns, count = (
        enriched.method.interior.site,
        enriched.method.unknowns,
        len(enriched.space.lowered),
    )
    keys = [(index, ()) for index in range(count)]
    ours = unknowns.evaluate(site, unknowns.gather(now[None, None, : enriched.size]), keys)
    theirs, nodes = before.derivatives(site.nodes.points, keys), site.nodes
    shares = nodes.weights / nodes.weights.sum()
    return np.column_stack(
        [np.bincount(nodes.owners, shares * (ours[key][0] - theirs[key]) ** 2) for key in keys]
    )


def _sources(
    enriched: ElementSystem, tangent: _Tangent, better: Array, change: Array, weights: Array, layers: Array
) -> tuple[ModalDecay, Array]:
    """Each box's own error, and its share in the error elsewhere."""
    space = enriched.space
    tails = felt = read_tails(space, better[None], weights, layers)
    unexplained = float((by_box(space, change**2) * weights).sum() - tails.errors.sum())
    through_pins = np.zeros_like(tails.errors)
    if isinstance(tangent, GalerkinJacobian):
        if weights.shape[1] > 1:  # a small field suffers from the errors of the large ones that drive it
            driving = (weights[:, :, None] * tangent.linear.couplings() ** 2).max(axis=1)
            felt = read_tails(space, better[None], driving, layers)
        through_pins, at_pins = _through_pins(tangent.linear.galerkin, better, change, weights, layers)
        tails = tails.where(through_pins > tails.errors, at_pins)
    polluted = pollution(energies(space, felt), unexplained - through_pins.sum())
    return tails.where(polluted > tails.errors + through_pins, felt), polluted + through_pins


def _through_pins(
    galerkin: Galerkin, better: Array, change: Array, weights: Array, layers: Array
) -> tuple[Array, ModalDecay]:
    """A pin passes its field's error at one point on to all others, as a shift of the mean."""
    space, pinned = galerkin.space, np.zeros_like(weights)
    if not galerkin.pins:
        return np.zeros(space.degrees.shape), ModalDecay.blank(space.degrees.shape)
    for pin in galerkin.pins:
        fields = [index for index, _ in pin.operator.keys if index < weights.shape[1]]
        pinned[pin.site.nodes.owners[:, None], fields] = weights.max(axis=0)[fields]
    means = (change[: space.size] * (space.labels[2] == 0)) @ space.mean_square_weights
    tails = read_tails(space, better[None], pinned, layers)
    return means**2 @ pinned.max(axis=0) * tails.errors / (tails.errors.sum() or 1), tails


def _away_from_clashes(
    context: Context, discretisation: Discretisation, space: Space, jumps: list[Jumps], sizes: Array
) -> tuple[Array, list[str]]:
    """Weights by box and field. Where a wall's velocity jumps, pressure grows as 1/r, and has no L2 norm to be held in."""
    mesh, multipliers = space.mesh, np.flatnonzero(np.equal(space.lowered, 1))
    weights = np.ones((len(mesh), len(sizes))) * context.scales.counted
    missed = [
        each.nodes.points[(_CLASH * sizes < np.abs(each.values).T).any(axis=1)]
        for each in jumps
        if each.on_boundary
    ]
    if not len(multipliers) or not sum(map(len, missed)):
        return weights, []
    points = np.vstack(missed)
    weights[:, multipliers] = _nearness(mesh, points)
    names = " and ".join(context.problem.component_names[index] for index in multipliers)
    return weights, [_counted_less(context, discretisation, "the boundary values jump", points, names)]


def _reach(region: Region) -> float:
    return _CLASH_REACH * float((region.hi - region.lo)[: region.shape_dim].min())


def _nearness(mesh: Mesh, points: Array) -> Array:
    """A column of weights on squared errors, for a field that grows as 1/r toward the points."""
    farthest = np.maximum(np.abs(mesh.lo[:, None] - points), np.abs(mesh.hi[:, None] - points))
    return (
        np.minimum(np.linalg.norm(farthest, axis=2).min(axis=1, keepdims=True) / _reach(mesh.region), 1) ** 2
    )


def _counted_less(
    context: Context, discretisation: Discretisation, cause: str, points: Array, names: str
) -> str:
    return (
        f"{cause} near {context.problem.describe(points[0])}, where {names} is infinite; within "
        f"{_reach(context.problem.region):.2g} of such a place, its error counts in proportion to the distance"
    )
