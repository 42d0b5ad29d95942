"""Disturbances that grow faster than a step in time can follow.

An L-stable step damps whatever it does not resolve, even what should grow. If that is still too small to show in
the step's error, the solution and its check both lose it. So growth is looked for in the equations themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.transient.radau import Step, Stepper

_SAMPLED_ENTRIES = 2048
"""Of the small matrices whose eigenvalues are taken in one step."""
_NEUTRAL = 1e-6
"""Of its size: an eigenvalue with a smaller real part is on the axis, to the rounding of a repeated one."""
_INFINITE = 1e-5
"""A constraint has infinite rates. Inverted, they come out as a root of rounding, below this share of a step."""
_KRYLOV_VECTORS = 16
"""Each costs a solve, and only the outermost eigenvalues are wanted, roughly."""


@dataclass(frozen=True)
class Growth:
    rate: float
    """The eigenvalue's modulus, which counts oscillation too."""
    shape: Array
    """Of the disturbance, as a past."""


def unresolved_growth(stepper: Stepper, step: Step, span: float) -> Growth | None:
    """One that would grow noticeably over the span, and changes by more e-folds or radians than the step has stages."""
    slowest = len(stepper.tableau.nodes) / step.length
    rates, stages = _rates_at_points(stepper.galerkin, step)
    speeds = np.where(_grows(rates, span), np.abs(rates), 0).max(axis=1)
    if not speeds.max() > slowest:
        return None
    # Diffusion and the boundary may hold what would grow at a point alone.
    stage, shift = stages[speeds.argmax()], 2 * float(speeds.max())
    resolvent = stepper.resolvent(step.states[:, stage : stage + 1], float(step.times[stage, 0]), shift)
    values, shapes = _ritz_pairs(resolvent, stepper.galerkin, len(step.states) - 1)
    rates = shift - 1 / values
    speeds = np.where(_grows(rates, span) & (np.abs(rates) < shift), np.abs(rates), 0)
    if not speeds.max() > slowest:
        return None
    shape = shapes[speeds.argmax()]
    return Growth(float(speeds.max()), shape.real + shape.imag)


def _grows(rates: Array, span: float) -> Array:
    return rates.real > np.maximum(1 / span, _NEUTRAL * np.abs(rates))


def _rates_at_points(galerkin: Galerkin, step: Step) -> tuple[Array, Array]:
    """Eigenvalues of the equations without their derivatives in space, at some points and stages; and those stages."""
    form, term, unknowns = galerkin.form, galerkin.interior, galerkin.unknowns
    count, order, shape = form.fields, form.time_order, (len(step.times), len(term.site))
    chosen = np.arange(
        0, shape[0] * shape[1], shape[0] * shape[1] * (count * order) ** 2 // _SAMPLED_ENTRIES + 1
    )
    fields = unknowns.evaluate(term.site, unknowns.gather(step.states), term.operator.keys)
    # By power of the rate, in units of the step and of the fields' sizes.
    terms = np.zeros((order + 1, len(chosen), count, count))
    for row, slopes in enumerate(term.slopes(fields, step.times)):
        for (index, derivative), slope in slopes.items():
            if derivative.count(form.dim) == len(derivative):
                unit = galerkin.scales.sizes[index] / step.length ** len(derivative)
                terms[len(derivative), :, row, index] = unit * np.broadcast_to(slope, shape).flat[chosen]
    terms = np.nan_to_num(terms, posinf=0, neginf=0)
    largest = np.abs(terms).max(axis=(0, 3), keepdims=True)
    terms /= np.where(largest > 0, largest, 1)
    # The resolvent at a rate of one, as in `Stepper.resolvent`.
    tails = np.cumsum(terms[::-1], axis=0)[::-1]
    first = np.linalg.solve(tails[0] + _NEUTRAL**2 * np.eye(count), np.concatenate(tails[1:], axis=2))
    resolvents = np.tile(first, (1, order, 1)) - np.kron(np.tri(order, k=-1), np.eye(count))
    values = np.linalg.eigvals(resolvents)
    is_finite = np.abs(values) > _INFINITE
    return np.where(is_finite, 1 - 1 / np.where(is_finite, values, 1), 0) / step.length, chosen // shape[1]


def _ritz_pairs(apply: Callable[[Array], Array], galerkin: Galerkin, order: int) -> tuple[Array, Array]:
    """Arnoldi's method, in the mean square of the fields. A few steps place the outer eigenvalues well enough."""
    weights: Array = np.zeros((order, galerkin.unknowns.size))
    weights[:, : galerkin.space.size] = galerkin.space.mean_square_weights.sum(axis=1)
    vector, weights = apply(np.random.default_rng(0).standard_normal(weights.shape)).ravel(), weights.ravel()
    basis, images = np.zeros((2, 0, len(vector)))
    for _ in range(_KRYLOV_VECTORS):
        before = np.sqrt(vector**2 @ weights)
        for _ in range(2):
            vector = vector - (basis @ (weights * vector)) @ basis
        length = np.sqrt(vector**2 @ weights)
        if length <= _NEUTRAL**2 * before:
            break
        basis = np.vstack([basis, vector / length])
        vector = apply(basis[-1].reshape(order, -1)).ravel()
        images = np.vstack([images, vector])
    values, vectors = np.linalg.eig((basis * weights) @ images.T)
    return values, (vectors.T @ basis).reshape(len(values), order, -1)
