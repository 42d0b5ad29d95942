"""This module finds modes exp(λt) of the linearised equations that grow faster than a step can follow.

An L-stable step damps whatever it does not resolve, even a mode that should grow. If that mode is still too small
to show in the local error, the base and the enriched solution both lose it, and agree. So growth is looked for in
the equations themselves. In a span T, a step of length h with s stages fails to resolve a mode if

    Re λ > 1 / T    and    |λ| h > s.

The search has two parts. A cheap one drops all derivatives in space, and takes the eigenvalues of the small systems
that are left at single points. Diffusion and the boundary may hold back what would grow at a point alone, so a mode
that it finds must be confirmed by shift-and-invert Arnoldi on the whole discretisation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.transient.element_stepper import ElementStepper
from rfpinn.numerics.implicit_system import LinearMap, resolvent
from rfpinn.numerics.radau import RadauStep

_SAMPLED_ENTRIES = 2048
"""The small matrices of one step have about this many entries in all. The number trades coverage against cost."""
_NEUTRAL_REAL_PART = 1e-6
"""An eigenvalue whose real part is below this fraction of its modulus lies on the imaginary axis,
to within the rounding error of a repeated eigenvalue."""
_SINGULAR_LEVEL = _NEUTRAL_REAL_PART**2
"""This relative size counts as zero. It regularises the small matrices, and marks a breakdown of Arnoldi's method."""
_ZERO_RESOLVENT_EIGENVALUE = 1e-5
"""A constraint has an infinite λ, and so a zero eigenvalue 1 / (1 - λh) of the resolvent.
That zero is computed as a root of the rounding error, which is below this."""
_KRYLOV_VECTORS = 16
"""Arnoldi's method builds this many vectors. Each costs a solve, and only rough outermost eigenvalues are wanted."""


@dataclass(frozen=True)
class GrowingMode:
    """A GrowingMode is an eigenfunction of the linearised equations that grows in time."""

    rate: float
    """The rate is |λ|, which counts oscillation as well as growth."""
    state: Array
    """The eigenfunction is given as a real state, with an arbitrary amplitude."""


def unresolved_growth(stepper: ElementStepper, step: RadauStep, span: float) -> GrowingMode | None:
    """Return the fastest growing mode that `step` does not resolve, or None if there is none."""
    resolved_rate = stepper.stages / step.length
    point_eigenvalues, stage_of_point = _pointwise_eigenvalues(stepper.galerkin, step)
    point_rates = _growth_rates(point_eigenvalues, span).max(axis=1)
    if not point_rates.max() > resolved_rate:
        return None

    # A shift beyond the fastest rate makes the growing modes the outermost eigenvalues 1 / (shift - λ).
    shift = 2 * float(point_rates.max())
    stage = stage_of_point[point_rates.argmax()]
    jacobians = stepper.system.linearise(step.stage_states[:, stage : stage + 1], float(step.times[stage, 0]))
    order = len(step.stage_states) - 1
    ritz_values, ritz_states = _ritz_pairs(resolvent(jacobians, shift), stepper.galerkin, order, shift)
    eigenvalues = shift - 1 / ritz_values
    rates = np.where(np.abs(eigenvalues) < shift, _growth_rates(eigenvalues, span), 0)
    if not rates.max() > resolved_rate:
        return None
    state = ritz_states[rates.argmax()]
    return GrowingMode(rate=float(rates.max()), state=state.real + state.imag)


def _growth_rates(eigenvalues: Array, span: float) -> Array:
    """Return |λ| for each eigenvalue that grows noticeably over the span, and zero for the others."""
    moduli = np.abs(eigenvalues)
    grows = eigenvalues.real > np.maximum(1 / span, _NEUTRAL_REAL_PART * moduli)
    return np.where(grows, moduli, 0)


def _pointwise_eigenvalues(galerkin: Galerkin, step: RadauStep) -> tuple[Array, Array]:
    """Return the roots λ of det Σ_k (λh)^k C_k = 0 at sampled points, and the stage of each point.

    The matrices C_0, ..., C_q come from `_pointwise_coefficients`, and q is the order in time.
    The roots have shape (points, q × fields). C_q may be singular, so they are computed from the
    eigenvalues μ = 1 / (1 - λh) of the resolvent at the shift one. An infinite root is returned as zero.
    """
    coefficients, stage_of_point = _pointwise_coefficients(galerkin, step)
    order = galerkin.form.time_order
    identity = np.eye(galerkin.form.field_count)
    # These are the formulas of `resolvent` for σ = 1, written as matrices with the sums S_k = C_k + ... + C_q.
    sums = np.cumsum(coefficients[::-1], axis=0)[::-1]
    first_rows = np.linalg.solve(sums[0] + _SINGULAR_LEVEL * identity, np.concatenate(sums[1:], axis=2))
    resolvents = np.tile(first_rows, (1, order, 1)) - np.kron(np.tri(order, k=-1), identity)
    inverted = np.linalg.eigvals(resolvents)
    is_finite = np.abs(inverted) > _ZERO_RESOLVENT_EIGENVALUE
    per_step = np.where(is_finite, 1 - 1 / np.where(is_finite, inverted, 1), 0)
    return per_step / step.length, stage_of_point


def _pointwise_coefficients(galerkin: Galerkin, step: RadauStep) -> tuple[Array, Array]:
    """Return the partials C_k of the equations with respect to ∂^k u/∂t^k at sampled points, and each point's stage.

    The partials have shape (order in time + 1, points, equations, fields). They are in units of the step's length
    and of the fields' sizes, and each equation is scaled so that its largest partial is one.
    """
    form = galerkin.form
    interior = galerkin.interior
    dof_map = galerkin.dof_map
    time_axis = form.dim
    grid_shape = (len(step.times), len(interior.basis))
    grid_size = grid_shape[0] * grid_shape[1]
    stride = grid_size * (form.field_count * form.time_order) ** 2 // _SAMPLED_ENTRIES + 1
    sampled = np.arange(0, grid_size, stride)

    derivatives = dof_map.evaluate(interior.basis, dof_map.gather(step.stage_states), interior.operator.keys)
    coefficients = np.zeros((form.time_order + 1, len(sampled), form.field_count, form.field_count))
    for equation, partials in enumerate(interior.partials(derivatives, step.times)):
        for (field, derivative), partial in partials.items():
            k = len(derivative)
            if derivative.count(time_axis) == k:
                unit = galerkin.scales.sizes[field] / step.length**k
                coefficients[k, :, equation, field] = (
                    unit * np.broadcast_to(partial, grid_shape).flat[sampled]
                )
    coefficients = np.nan_to_num(coefficients, posinf=0, neginf=0)
    largest = np.abs(coefficients).max(axis=(0, 3), keepdims=True)
    coefficients /= np.where(largest > 0, largest, 1)
    return coefficients, sampled // grid_shape[1]


def _ritz_pairs(operator: LinearMap, galerkin: Galerkin, order: int, rate: float) -> tuple[Array, Array]:
    """Return Ritz values of an `operator` on states, and their vectors, of shape (values, order, DOFs).

    This is Arnoldi's method without restarts. Its inner product is the mean over the domain, so traces do not count.
    The k-th derivative in time is measured in units of the k-th power of `rate`.
    """
    units = rate ** np.arange(order)[:, None]
    state_weights = np.zeros((order, galerkin.dof_map.size))
    state_weights[:, : galerkin.space.size] = galerkin.space.mean_square_weights.sum(axis=1) / units**2
    weights = state_weights.ravel()
    vector = operator(np.random.default_rng(0).standard_normal(state_weights.shape) * units).ravel()
    basis = np.zeros((0, len(vector)))
    images = np.zeros((0, len(vector)))
    for _ in range(_KRYLOV_VECTORS):
        norm_before = np.sqrt(vector**2 @ weights)
        # A second round of Gram-Schmidt restores the orthogonality that rounding takes from the first.
        for _ in range(2):
            vector = vector - (basis @ (weights * vector)) @ basis
        norm = np.sqrt(vector**2 @ weights)
        if norm <= _SINGULAR_LEVEL * norm_before:
            break
        basis = np.vstack([basis, vector / norm])
        vector = operator(basis[-1].reshape(order, -1)).ravel()
        images = np.vstack([images, vector])
    values, coordinates = np.linalg.eig((basis * weights) @ images.T)
    return values, (coordinates.T @ basis).reshape(len(values), order, -1)
