"""The modes on one set of patches, normalised, and checked against those of two degrees more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators, energies, pollution
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay, hidden_layers, read_tails
from rfpinn.methods.elements.adaptivity.saturation import untried_margin
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.eigen.pencil import Pairs, Pencil
from rfpinn.methods.elements.steady.estimator import GALERKIN, patch_settings
from rfpinn.models.expansion import field_values
from rfpinn.models.piecewise import Eigenmodes, Piecewise
from rfpinn.verify.estimate import EPSILON, Candidate
from rfpinn.verify.narrow_data import Sampling
from rfpinn.verify.output_errors import check_outputs

_CLUSTER_ERRORS = 10.0
"""Eigenvalues within so many of their errors are one to the patches, and any mixture of their modes is a mode."""
_ROUNDING = 1e-13
"""Of an eigenvalue. Modes that are a gap apart mix by this over the gap."""
_ZERO = 1e-8
"""Of a typical eigenvalue. One that is smaller, and within its error of zero, is measured by the typical one."""
_SAME = 0.1
"""Of tol. Modes whose eigenvalues are nearer are made orthogonal, and an imaginary part that is smaller is dropped."""


@dataclass(frozen=True)
class CheckedModes:
    candidate: Candidate
    needs: ErrorIndicators
    margin: float


def check_modes(
    context: Context,
    discretisation: Discretisation,
    base: Pencil,
    enriched: Pencil,
    ours: Pairs,
    theirs: Pairs,
    unit: float,
) -> CheckedModes:
    count, near, space = base.wanted.count, base.wanted.near, enriched.space
    ours = _normalised(context, discretisation, base, ours, unit)
    values, embedded = ours.values, enriched.embed(base, ours.vectors)
    distances = np.abs(values[:, None] - theirs.values)
    # The second term sees an eigenvalue that the poorer patches have skipped.
    errors = np.maximum(
        distances.min(axis=1), np.abs(np.abs(values - near) - np.abs(theirs.values[:count] - near))
    )
    errors += _ROUNDING * np.abs(values - base.shift)
    is_zero = np.abs(values) < np.minimum(_ZERO * unit, _CLUSTER_ERRORS * (errors + _ROUNDING * unit))
    sizes = np.where(is_zero, unit, np.abs(values))
    clusters = (
        distances <= (_CLUSTER_ERRORS * errors + max(context.tol, _ROUNDING / context.tol) * sizes)[:, None]
    )
    better = np.array(
        [
            np.linalg.lstsq(theirs.vectors[own].T, vector)[0] @ theirs.vectors[own]
            for own, vector in zip(clusters, embedded, strict=True)
        ]
    )
    norms = np.linalg.norm(embedded, axis=1)
    corrections = np.linalg.norm(better - embedded, axis=1) / norms
    tails, hidden = _tails(context, discretisation, enriched, Pairs(values, better / norms[:, None]))
    correction = float(max(corrections.max(), (errors / sizes).max()))
    polluted = pollution(energies(space, tails), correction**2 - tails.errors.sum())
    margin = untried_margin(tails.margin(polluted, base.space.degrees))
    estimate = float(np.hypot(margin * correction, np.sqrt(tails.layers.sum())) + hidden.sum())
    needs = ErrorIndicators(tails, polluted, hidden * hidden.sum())
    worst = context.problem.describe((space.mesh.lo + space.mesh.hi)[needs.total.sum(axis=1).argmax()] / 2)
    candidate = Candidate(
        _modes(base, ours),
        max(estimate, EPSILON),
        patch_settings(GALERKIN, base.space.patches),
        f"the error is largest near {worst}",
        (margin * errors + hidden.sum() * sizes).tolist(),
    )
    matched = theirs.values[distances.argmin(axis=1)]
    if np.iscomplexobj(values):
        richer = _modes(enriched, Pairs(matched, better))
    else:
        richer = _modes(enriched, Pairs(matched.real, better if enriched.is_complex else better.real))
    candidate = replace(_with_outputs(context, discretisation, candidate, richer, margin), richer=richer)
    short = ((candidate.estimate or 0.0) ** 2 - estimate**2) / margin**2
    return CheckedModes(
        candidate, replace(needs, felt_elsewhere=polluted + pollution(energies(space, tails), short)), margin
    )


def _with_outputs(
    context: Context, discretisation: Discretisation, candidate: Candidate, richer: Eigenmodes, margin: float
) -> Candidate:
    modes = candidate.trial
    assert isinstance(modes, Eigenmodes)
    problem = context.problem.for_complex_modes if modes.is_complex else context.problem
    checked = [
        check_outputs(problem, context.tol, replace(candidate, trial=own), [other], margin).candidate
        for own, other in zip(modes.each, richer.each, strict=True)
    ]
    worst = max(checked, key=lambda each: (each.objection is not None, each.estimate or 0.0))
    errors = {name: [each.output_errors[name][0] for each in checked] for name in worst.output_errors}
    return replace(worst, trial=modes, output_errors=errors, output_values={})


def _modes(pencil: Pencil, pairs: Pairs) -> Eigenmodes:
    """With complex eigenvalues, every field and every eigenvalue has two parts."""
    space, unknowns, sizes = (
        pencil.space,
        pencil.unknowns_of(pairs.vectors),
        pencil.galerkin.scales.sizes[:, None],
    )
    coefficients, values = space.to_legendre(unknowns.real) * sizes, pairs.values.real[:, None]
    if np.iscomplexobj(pairs.values):
        values = np.column_stack([values, pairs.values.imag])
        if not pencil.is_complex:
            both = np.stack([coefficients, space.to_legendre(unknowns.imag) * sizes], axis=2)
            coefficients = both.reshape(len(both), -1, both.shape[-1])
    return Eigenmodes(space.patches, coefficients, values)


def _normalised(
    context: Context, discretisation: Discretisation, pencil: Pencil, pairs: Pairs, unit: float
) -> Pairs:
    """The wanted ones. The integral of each one's square is one, and it is real and positive where it is largest."""
    values, vectors = pairs.values[: pencil.wanted.count], pairs.vectors[: pencil.wanted.count]
    closeness = np.maximum(_SAME * context.tol * np.abs(values), _ROUNDING * unit)
    if (np.abs(values.imag) <= closeness).all():
        if not pencil.is_complex:  # a double eigenvalue may have come as a conjugate pair
            vectors = np.where(values.imag[:, None] > 0, vectors.imag, vectors.real)
        values = values.real
    nodes, fields = pencil.space.interior, context.physics.fields
    held = [index for index in range(fields) if index not in pencil.galerkin.form.fluxes.multipliers]
    roots = np.sqrt(nodes.weights * evaluate(context.problem.scope.frame.measure(False), nodes.points))
    modes, vectors, done = _modes(pencil, Pairs(values, vectors)), vectors.copy(), list[Array]()
    for index, mode in enumerate(modes.each):
        found = field_values(mode, nodes.points, len(mode.offsets))
        if pencil.is_complex:
            found = found[held][::2] + 1j * found[held][1::2]
        else:
            found = (found[::2] + 1j * found[1::2] if modes.is_complex else found)[held]
        weighted = found * roots
        for other in np.flatnonzero(np.abs(values[:index] - values[index]) <= closeness[index]):
            overlap = np.vdot(done[other], weighted)
            weighted, vectors[index] = (
                weighted - overlap * done[other],
                vectors[index] - overlap * vectors[other],
            )
        peak = weighted.flat[np.abs(weighted / roots).argmax()]
        factor = np.abs(peak) / peak / np.linalg.norm(weighted)
        vectors[index] *= factor
        done.append(weighted * factor)
    return Pairs(values, vectors)


def _tails(
    context: Context, discretisation: Discretisation, enriched: Pencil, pairs: Pairs
) -> tuple[ModalDecay, Array]:
    """Of all the modes together, each of unit size; and what data too narrow for the boxes could do to them."""
    space, sizes = enriched.space, enriched.galerkin.scales.sizes
    unknowns, layers = enriched.unknowns_of(pairs.vectors), np.zeros((*space.degrees.shape, 2, len(sizes)))
    hidden, sampling = np.zeros(space.degrees.shape), Sampling(space.mesh.lo, space.mesh.hi, space.counts)
    for value, own in zip(pairs.values, unknowns.real, strict=True):
        state = enriched.response(own) * np.abs(value - enriched.shift)
        layers = np.maximum(
            layers, hidden_layers(space, enriched.linear.jumps(state[None, None], value.real), sizes)
        )
        if discretisation.guard.survey.found:
            trial = Piecewise(
                space.patches,
                space.to_legendre(own) * sizes[:, None],
                0 * sizes,
                np.array([value.real]),
                space.mesh.dim,
            )
            hidden = np.maximum(hidden, discretisation.guard.hidden_errors(trial, sizes, sampling))
    rows = np.vstack([unknowns.real, unknowns.imag]) if np.iscomplexobj(unknowns) else unknowns
    return read_tails(space, rows, np.ones((len(space.mesh), len(sizes))), layers), hidden
