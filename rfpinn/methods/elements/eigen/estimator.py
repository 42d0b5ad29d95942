"""This module estimates the errors of eigenvalues and eigenfunctions from those of the enriched space.

Let λ_i and u_i be the base pairs, and e_i the changes of the eigenvalues, which `eigenvalues` defines. Eigenfunctions
of close eigenvalues mix freely, so u_i is compared with its projection P_i u_i on the enriched eigenfunctions of all
the eigenvalues in a cluster around λ_i. The correction, and the estimate of the relative error, are

    c = max_i max(‖P_i u_i - u_i‖ / ‖u_i‖, e_i / |λ_i|),        η = sqrt(C² c² + L) + H.

C is the saturation factor from the decay of the modes, L is the mean square error of layers too thin for the
polynomials, and H is the error from narrow data, which are features of the formulas between the quadrature points.

The norms cover all fields together. A field that is small in every mode should also meet `tol` of its own size, as a
small part of an eigenvalue should. Each such wish is a `Doubt`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import find_nodes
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
from rfpinn.methods.elements.eigen.eigenfunctions import normalise_wanted, to_eigenmodes
from rfpinn.methods.elements.eigen.eigenvalues import (
    CLUSTER_RADIUS,
    SIGNIFICANT_RATIO,
    Doubt,
    EigenvalueComparison,
    compare_eigenvalues,
)
from rfpinn.methods.elements.eigen.pencil import EIGENVALUE_ROUNDING, Eigenpairs, Pencil, arnoldi_accuracy
from rfpinn.methods.elements.result_settings import GALERKIN, element_settings
from rfpinn.models.piecewise import Eigenmodes, PiecewisePolynomial
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.problem import Problem
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.estimate import MIN_RELATIVE_ERROR
from rfpinn.verify.narrow_guard import NarrowDataGuard
from rfpinn.verify.output_errors import check_outputs
from rfpinn.verify.rounding_levels import POSSIBLE_ROUNDING_LEVEL
from rfpinn.verify.small_outputs import ZeroLevels

_UNMATCHED_CHANGE = 0.5
"""A unit eigenvector that is further than this from the other space's modes has no counterpart among them."""
_RESOLVED_MODE_ERROR = 0.01
"""If the highest modes hold more error than this, the coarse mesh alone explains a missing counterpart."""


@dataclass(frozen=True)
class EigenEstimate:
    """An EigenEstimate says how large the errors of the wanted eigenpairs are, and where they come from."""

    candidate: Candidate
    """The candidate holds the normalised base pairs, with an estimate that covers them all and their outputs."""
    indicators: ErrorIndicators
    """The indicators cover the doubts too."""
    saturation_factor: float
    doubts: list[Doubt]
    """These doubts are above `tol`."""
    is_limited_by_rounding: bool
    """This is true if an eigenvalue or a part of one is too small for rounding to leave it within `tol`, or if the
    two spaces disagree although the mesh resolves the eigenfunctions."""

    @property
    def value_with_doubts(self) -> float:
        return max([self.value, *(doubt.error for doubt in self.doubts)])

    @property
    def value(self) -> float:
        return self.candidate.estimate or 0.0

    @property
    def misses_data(self) -> bool:
        """Return whether most of the error comes from narrow data that the quadrature points have missed."""
        return bool(self.indicators.unseen.sum() > self.indicators.total.sum() / 2)


def estimate_eigenpair_errors(
    problem: Problem,
    guard: NarrowDataGuard,
    tol: float,
    base: Pencil,
    base_pairs: Eigenpairs,
    enriched: Pencil,
    enriched_pairs: Eigenpairs,
    zero_levels: ZeroLevels | None = None,
) -> EigenEstimate:
    """Normalise the wanted base pairs, and estimate their errors. Both pencils must have given enough pairs."""
    space = enriched.space
    eigenvalues = compare_eigenvalues(base, base_pairs, enriched_pairs, tol, problem.reports_parts)
    if problem.needs_complex_modes:
        eigenvalues = replace(
            eigenvalues, values=eigenvalues.values + 0j, enriched_values=eigenvalues.enriched_values + 0j
        )
    base_pairs = normalise_wanted(base, base_pairs, eigenvalues.values, tol)
    embedded = enriched.embed(base, base_pairs.vectors)
    projections = _projections(embedded, eigenvalues, enriched, enriched_pairs, tol)
    norms = np.linalg.norm(embedded, axis=1, keepdims=True)
    unit_pairs = Eigenpairs(base_pairs.values, projections / norms)
    function_changes = (projections - embedded) / norms
    correction = max(
        np.linalg.norm(function_changes, axis=1).max(), (eigenvalues.changes / eigenvalues.sizes).max()
    )

    field_sizes, field_doubts = _small_fields(problem, enriched, unit_pairs.vectors, function_changes, tol)
    guiding_pairs = _with_skipped_modes(unit_pairs, embedded, enriched_pairs)
    modal_decay = _joint_modal_decay(enriched, guiding_pairs, field_sizes)
    missed = _missed_load_errors(guard, enriched, guiding_pairs)

    pollution = _pollution(enriched, modal_decay, function_changes, correction**2 - modal_decay.errors.sum())
    factor = unconfirmed_saturation_factor(
        modal_saturation_factor(modal_decay, pollution, base.space.degrees)
    )
    layer_error = np.sqrt(modal_decay.layer_errors.sum())
    error = float(np.hypot(factor * correction, layer_error) + missed.sum())
    eigenvalue_errors = factor * eigenvalues.changes + missed.sum() * eigenvalues.sizes
    indicators = ErrorIndicators(
        modal_decay=modal_decay, pollution=pollution, unseen=missed_load_indicators(missed)
    )

    candidate = Candidate(
        function=to_eigenmodes(base, base_pairs),
        estimate=max(error, MIN_RELATIVE_ERROR),
        settings=element_settings(GALERKIN, base.space.elements),
        worst=f"the error is largest near {problem.describe_point(indicators.worst_centre(space.mesh))}",
        stderr=eigenvalue_errors.tolist(),
        warnings=[*eigenvalues.warnings, *_mixed_mode_warnings(problem, eigenvalues, enriched_pairs, tol)],
    )
    enriched_modes = to_eigenmodes(enriched, Eigenpairs(eigenvalues.enriched_values, projections))
    zero_levels = replace(
        zero_levels or ZeroLevels(), scales=_mode_scales(base, base_pairs, float(norms.max()))
    )
    candidate = _with_output_errors(problem, tol, candidate, enriched_modes, factor, zero_levels)

    is_resolved = np.sqrt(modal_decay.errors.sum()) + layer_error + missed.sum() < POSSIBLE_ROUNDING_LEVEL
    doubts = [doubt._replace(error=factor * doubt.error) for doubt in (*eigenvalues.doubts, *field_doubts)]
    estimate = EigenEstimate(
        candidate=replace(candidate, enriched=enriched_modes),
        indicators=indicators,
        saturation_factor=factor,
        doubts=[doubt for doubt in doubts if doubt.error > tol],
        is_limited_by_rounding=eigenvalues.is_limited_by_rounding or (is_resolved and correction > tol),
    )

    # Whatever the outputs and the doubts have added to the estimate has no known source, and so counts as pollution.
    explained = max(error**2, factor**2 * modal_decay.errors.sum())
    squared_excess = (estimate.value_with_doubts**2 - explained) / factor**2
    pollution = pollution + attribute_pollution(space, modal_decay, squared_excess)
    return replace(estimate, indicators=replace(indicators, pollution=pollution))


def _mixed_mode_warnings(
    problem: Problem, eigenvalues: EigenvalueComparison, enriched_pairs: Eigenpairs, tol: float
) -> list[str]:
    """Warn if an output reads the shape of a mode whose eigenvalue is multiple, since any mixture is a mode too."""
    reductions = find_nodes(problem.outputs.values(), "reduction")
    if not any(leaf.value.integrand.has_field for leaf in reductions):
        return []
    distances = np.abs(eigenvalues.enriched_values[:, None] - enriched_pairs.values)
    is_multiple = (distances <= tol * eigenvalues.sizes[:, None]).sum(axis=1) > 1
    if not is_multiple.any():
        return []
    return [
        f"the eigenvalue of mode {is_multiple.argmax()} is multiple to within tol, so its outputs are those of "
        "one mixture of the modes that share it, and another mixture may give other values"
    ]


def _projections(
    vectors: Array,
    eigenvalues: EigenvalueComparison,
    enriched: Pencil,
    enriched_pairs: Eigenpairs,
    tol: float,
) -> Array:
    """Return P_i u_i for the embedded base `vectors`; shape (pairs, entries)."""
    values = eigenvalues.values
    # A cluster also takes in eigenvalues within tol, and those so close that rounding mixes their functions by tol.
    radii = (
        CLUSTER_RADIUS * eigenvalues.changes
        + tol * np.minimum(np.abs(values - enriched.shift), eigenvalues.sizes)
        + EIGENVALUE_ROUNDING / tol * eigenvalues.sizes
    )
    clusters = np.abs(values[:, None] - enriched_pairs.values) <= radii[:, None]
    projections = np.array(
        [
            _projection(vector, enriched_pairs.vectors[cluster])
            for vector, cluster in zip(vectors, clusters, strict=True)
        ]
    )
    return projections if np.iscomplexobj(vectors) else projections.real


def _projection(vectors: Array, rows: Array) -> Array:
    """Return the orthogonal projection of one vector, or of each of several, on the span of `rows`."""
    coefficients = np.linalg.lstsq(rows.T, vectors.T)[0]
    return coefficients.T @ rows


def _with_skipped_modes(
    projections: Eigenpairs, base_vectors: Array, enriched_pairs: Eigenpairs
) -> Eigenpairs:
    """Return the projections, followed by any wanted enriched modes that the base space lacks.

    Only those modes show where to refine for them.
    """
    count = len(base_vectors)
    vectors = enriched_pairs.vectors[:count]
    is_skipped = np.linalg.norm(vectors - _projection(vectors, base_vectors), axis=1) > _UNMATCHED_CHANGE
    return Eigenpairs(
        np.append(projections.values, enriched_pairs.values[:count][is_skipped]),
        np.vstack([projections.vectors, vectors[is_skipped]]),
    )


def _pollution(
    enriched: Pencil, modal_decay: ModalDecay, function_changes: Array, squared_error: float
) -> Array:
    """Share out the error that the modal decay does not explain; shape (elements, axes).

    A base mode that the enriched space lacks has no projection to show its decay. The error then goes where it lives.
    """
    space = enriched.space
    unmatched = function_changes[np.linalg.norm(function_changes, axis=1) > _UNMATCHED_CHANGE]
    if not len(unmatched) or modal_decay.errors.sum() > _RESOLVED_MODE_ERROR**2:
        return attribute_pollution(space, modal_decay, squared_error)
    elements, _, _ = space.dof_labels
    squares = (np.abs(enriched.to_dofs(unmatched)) ** 2).sum(axis=0) * space.mean_square_weights.sum(axis=1)
    shares = np.bincount(elements, squares) / squares.sum() / space.mesh.dim
    return np.tile(squared_error * shares[:, None], space.mesh.dim)


def _small_fields(
    problem: Problem, enriched: Pencil, vectors: Array, changes: Array, tol: float
) -> tuple[Array, list[Doubt]]:
    """Return the largest share that each field has in any of the unit `vectors`, and a doubt about each field.

    A field that cannot be told from zero, and a multiplier, have the share one and raise no doubt.
    """
    multipliers = enriched.galerkin.form.fluxes.multipliers
    parts = 2 if enriched.is_complex else 1
    shares = np.ones(len(problem.components))
    doubts = []
    for name, field in zip(problem.fields, range(0, len(shares), parts), strict=True):
        entries = enriched.entry_fields == field
        share = np.linalg.norm(vectors[:, entries], axis=1).max()
        change = np.linalg.norm(changes[:, entries], axis=1).max()
        if field not in multipliers and share > SIGNIFICANT_RATIO * change + arnoldi_accuracy(tol):
            shares[field : field + parts] = share
            warning = f"the field {name} is small in every mode, and is known only to {change / share:.1g} of itself"
            doubts.append(Doubt(change / share, warning))
    return shares, doubts


def _joint_modal_decay(enriched: Pencil, pairs: Eigenpairs, field_sizes: Array) -> ModalDecay:
    """Return the modal decay of all eigenfunctions together. A layer counts with its largest error in any one.

    Each field's modes are relative to its entry in `field_sizes`.
    """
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
    return read_modal_decay(
        space, rows, np.tile(field_sizes**-2, (len(space.mesh), 1)), layer_errors * field_sizes**2
    )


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


def _mode_scales(pencil: Pencil, pairs: Eigenpairs, amplitude: float) -> Scales:
    """Return scales with the sizes that the stored components of the normalised modes are expected to have.

    They tell the outputs when a field of a mode is constant or zero, which any of them may be.
    """
    scales = pencil.galerkin.scales
    has_two_parts = np.iscomplexobj(pairs.values) and not pencil.is_complex
    sizes = np.repeat(amplitude * scales.sizes, 2 if has_two_parts else 1)
    return replace(scales, sizes=sizes, initial_sizes=sizes, may_be_constant=np.ones(len(sizes), dtype=bool))


def _with_output_errors(
    problem: Problem,
    tol: float,
    candidate: Candidate,
    enriched_modes: Eigenmodes,
    saturation_factor: float,
    zero_levels: ZeroLevels,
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
        check = check_outputs(
            problem, tol, single, [enriched_function], saturation_factor, zero_levels=zero_levels
        )
        checked.append(check.candidate)
    worst = max(checked, key=lambda single: (single.objection is not None, single.estimate or 0.0))
    errors = {name: [single.output_errors[name][0] for single in checked] for name in worst.output_errors}
    return replace(
        worst,
        function=base_modes,
        output_errors=errors,
        output_values={},
        warnings=list(dict.fromkeys(warning for single in checked for warning in single.warnings)),
        inaccurate_outputs=tuple(size for single in checked for size in single.inaccurate_outputs),
    )
