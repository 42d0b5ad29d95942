"""This module estimates the errors of eigenvalues and eigenfunctions from those of the enriched space.

Let λ_i and u_i be the base pairs, and μ_j the enriched eigenvalues, both in order of distance from the user's number τ.
With the shift σ, the change of an eigenvalue is

    e_i = max(min_j |λ_i - μ_j|, ||λ_i - τ| - |μ_i - τ||) + 1e-13 |λ_i - σ|.

The second term of the maximum sees an eigenvalue that the base space has skipped, and the last term is rounding.
Eigenfunctions of close eigenvalues mix freely, so u_i is compared with its projection P_i u_i on the enriched
eigenfunctions of all the μ_j in a cluster around λ_i. The correction, and the estimate of the relative error, are

    c = max_i max(‖P_i u_i - u_i‖ / ‖u_i‖, e_i / |λ_i|),        η = sqrt(C² c² + L) + H.

C is the saturation factor from the decay of the modes, L is the mean square error of layers too thin for the
polynomials, and H is the error from narrow data, which are features of the formulas between the quadrature points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.indicators import (
    ErrorIndicators,
    attribute_pollution,
    missed_load_indicators,
)
from rfpinn.methods.elements.adaptivity.modal_decay import (
    ModalDecay,
    read_modal_decay,
    unresolved_layer_errors,
)
from rfpinn.methods.elements.adaptivity.saturation import (
    modal_saturation_factor,
    unconfirmed_saturation_factor,
)
from rfpinn.methods.elements.eigen.eigenfunctions import EIGENVALUE_ROUNDING, normalise_wanted, to_eigenmodes
from rfpinn.methods.elements.eigen.pencil import Eigenpairs, Pencil
from rfpinn.methods.elements.result_settings import GALERKIN, element_settings
from rfpinn.models.piecewise import Eigenmodes, PiecewisePolynomial
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.problem.problem import Problem
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.estimate import MIN_RELATIVE_ERROR
from rfpinn.verify.narrow_guard import NarrowDataGuard
from rfpinn.verify.output_errors import check_outputs

_CLUSTER_RADIUS = 10.0
"""The discretisation cannot tell apart eigenvalues that lie within this many times their error of each other.
Any mixture of their eigenfunctions counts as an eigenfunction."""
_MAX_ZERO_EIGENVALUE = 1e-8
"""An eigenvalue counts as zero if it is below this fraction of a typical one, and cannot be told apart from zero.
Its error is then relative to the typical eigenvalue."""


@dataclass(frozen=True)
class EigenEstimate:
    """An EigenEstimate says how large the errors of the wanted eigenpairs are, and where they come from."""

    candidate: Candidate
    """The candidate holds the normalised base pairs, with an estimate that covers them all and their outputs."""
    indicators: ErrorIndicators
    saturation_factor: float

    @property
    def value(self) -> float:
        return self.candidate.estimate or 0.0

    @property
    def misses_data(self) -> bool:
        """Return whether most of the error comes from narrow data that the quadrature points have missed."""
        return bool(self.indicators.unseen.sum() > self.indicators.total.sum() / 2)


@dataclass(frozen=True)
class _Comparison:
    """A _Comparison matches each wanted base pair with the enriched ones. The arrays have a row for each pair."""

    changes: Array
    """These are the changes e_i of the eigenvalues."""
    sizes: Array
    """Each change is relative to this size, which is |λ_i| unless that counts as zero."""
    matched: Eigenpairs
    """These are the nearest enriched eigenvalues, and the projections P_i u_i."""
    base_norms: Array
    """These are the norms ‖u_i‖."""
    correction: float
    """This is c."""


def estimate_eigenpair_errors(
    problem: Problem,
    guard: NarrowDataGuard,
    tol: float,
    base: Pencil,
    base_pairs: Eigenpairs,
    enriched: Pencil,
    enriched_pairs: Eigenpairs,
) -> EigenEstimate:
    """Normalise the wanted base pairs, and estimate their errors. Both pencils must have given enough pairs."""
    space = enriched.space
    base_pairs = normalise_wanted(base, base_pairs, tol)
    comparison = _compare(base, base_pairs, enriched, enriched_pairs, tol)
    unit_pairs = Eigenpairs(base_pairs.values, comparison.matched.vectors / comparison.base_norms[:, None])
    modal_decay = _joint_modal_decay(enriched, unit_pairs)
    missed_load_errors = _missed_load_errors(guard, enriched, unit_pairs)

    pollution = attribute_pollution(space, modal_decay, comparison.correction**2 - modal_decay.errors.sum())
    factor = unconfirmed_saturation_factor(
        modal_saturation_factor(modal_decay, pollution, base.space.degrees)
    )
    layer_error = np.sqrt(modal_decay.layer_errors.sum())
    error = float(np.hypot(factor * comparison.correction, layer_error) + missed_load_errors.sum())
    eigenvalue_errors = factor * comparison.changes + missed_load_errors.sum() * comparison.sizes
    indicators = ErrorIndicators(
        modal_decay=modal_decay, pollution=pollution, unseen=missed_load_indicators(missed_load_errors)
    )

    candidate = Candidate(
        function=to_eigenmodes(base, base_pairs),
        estimate=max(error, MIN_RELATIVE_ERROR),
        settings=element_settings(GALERKIN, base.space.elements),
        worst=f"the error is largest near {problem.describe_point(indicators.worst_centre(space.mesh))}",
        stderr=eigenvalue_errors.tolist(),
    )
    enriched_modes = _enriched_eigenmodes(enriched, comparison.matched, np.iscomplexobj(base_pairs.values))
    candidate = _with_output_errors(problem, tol, candidate, enriched_modes, factor)

    # Whatever the outputs have added to the estimate has no known source, and so counts as pollution.
    squared_output_error = ((candidate.estimate or 0.0) ** 2 - error**2) / factor**2
    pollution = pollution + attribute_pollution(space, modal_decay, squared_output_error)
    return EigenEstimate(
        candidate=replace(candidate, enriched=enriched_modes),
        indicators=replace(indicators, pollution=pollution),
        saturation_factor=factor,
    )


def _compare(
    base: Pencil, base_pairs: Eigenpairs, enriched: Pencil, enriched_pairs: Eigenpairs, tol: float
) -> _Comparison:
    values = base_pairs.values
    near = base.wanted.near
    scale = base.eigenvalue_scale
    distances = np.abs(values[:, None] - enriched_pairs.values)
    changes_in_order = np.abs(np.abs(values - near) - np.abs(enriched_pairs.values[: len(values)] - near))
    changes = np.maximum(distances.min(axis=1), changes_in_order)
    changes += EIGENVALUE_ROUNDING * np.abs(values - base.shift)

    distance_from_zero = _CLUSTER_RADIUS * (changes + EIGENVALUE_ROUNDING * scale)
    is_zero = np.abs(values) < np.minimum(_MAX_ZERO_EIGENVALUE * scale, distance_from_zero)
    sizes = np.where(is_zero, scale, np.abs(values))

    # A cluster also takes in eigenvalues within tol, and those so close that rounding mixes their functions by tol.
    radii = _CLUSTER_RADIUS * changes + max(tol, EIGENVALUE_ROUNDING / tol) * sizes
    clusters = distances <= radii[:, None]
    embedded = enriched.embed(base, base_pairs.vectors)
    projections = np.array(
        [
            _projection(vector, enriched_pairs.vectors[cluster])
            for vector, cluster in zip(embedded, clusters, strict=True)
        ]
    )

    base_norms = np.linalg.norm(embedded, axis=1)
    function_changes = np.linalg.norm(projections - embedded, axis=1) / base_norms
    return _Comparison(
        changes=changes,
        sizes=sizes,
        matched=Eigenpairs(enriched_pairs.values[distances.argmin(axis=1)], projections),
        base_norms=base_norms,
        correction=float(max(function_changes.max(), (changes / sizes).max())),
    )


def _projection(vector: Array, rows: Array) -> Array:
    """Return the orthogonal projection of `vector` on the span of `rows`, which need not be orthogonal."""
    coefficients = np.linalg.lstsq(rows.T, vector)[0]
    return coefficients @ rows


def _joint_modal_decay(enriched: Pencil, pairs: Eigenpairs) -> ModalDecay:
    """Return the modal decay of all eigenfunctions together. A layer counts with its largest error in any one."""
    space = enriched.space
    sizes = enriched.galerkin.scales.sizes
    dofs = enriched.to_dofs(pairs.vectors)
    layer_errors = np.zeros((*space.degrees.shape, 2, len(sizes)))
    for value, real_dofs in zip(pairs.values, dofs.real, strict=True):
        # The jumps need the traces, which one more solve recovers.
        with_traces = enriched.response(real_dofs) * np.abs(value - enriched.shift)
        jumps = enriched.linearisation.jumps(with_traces[None, None], value.real)
        layer_errors = np.maximum(layer_errors, unresolved_layer_errors(space, jumps, sizes))

    rows = np.vstack([dofs.real, dofs.imag]) if np.iscomplexobj(dofs) else dofs
    return read_modal_decay(space, rows, np.ones((len(space.mesh), len(sizes))), layer_errors)


def _missed_load_errors(guard: NarrowDataGuard, enriched: Pencil, pairs: Eigenpairs) -> Array:
    """Return the largest error that narrow data could cause in any eigenfunction; shape (elements, axes)."""
    space = enriched.space
    errors = np.zeros(space.degrees.shape)
    if not guard.survey.narrow_data:
        return errors
    sizes = enriched.galerkin.scales.sizes
    sampling = SampleGrid(space.mesh.lo, space.mesh.hi, space.points_per_axis)
    for value, real_dofs in zip(pairs.values, enriched.to_dofs(pairs.vectors).real, strict=True):
        coefficients = space.to_legendre(real_dofs) * sizes[:, None]
        offsets = np.zeros_like(sizes)
        function = PiecewisePolynomial(
            space.elements, coefficients, offsets, np.array([value.real]), space.mesh.dim
        )
        errors = np.maximum(errors, guard.hidden_errors(function, sizes, sampling))
    return errors


def _enriched_eigenmodes(enriched: Pencil, matched: Eigenpairs, has_complex_values: bool) -> Eigenmodes:
    """Return the matched enriched pairs as functions, with real eigenvalues if the base ones are real."""
    if has_complex_values:
        return to_eigenmodes(enriched, matched)
    vectors = matched.vectors if enriched.is_complex else matched.vectors.real
    return to_eigenmodes(enriched, Eigenpairs(matched.values.real, vectors))


def _with_output_errors(
    problem: Problem, tol: float, candidate: Candidate, enriched_modes: Eigenmodes, saturation_factor: float
) -> Candidate:
    """Return the candidate with the errors of each eigenfunction's outputs. Its estimate covers the worst of them."""
    base_modes = candidate.function
    assert isinstance(base_modes, Eigenmodes)
    if base_modes.is_complex:
        problem = problem.with_complex_modes

    checked = []
    for function, enriched_function in zip(
        base_modes.eigenfunctions, enriched_modes.eigenfunctions, strict=True
    ):
        single = replace(candidate, function=function)
        checked.append(check_outputs(problem, tol, single, [enriched_function], saturation_factor).candidate)
    worst = max(checked, key=lambda single: (single.objection is not None, single.estimate or 0.0))
    errors = {name: [single.output_errors[name][0] for single in checked] for name in worst.output_errors}
    return replace(worst, function=base_modes, output_errors=errors, output_values={})
