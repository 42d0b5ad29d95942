"""This module looks for a piecewise polynomial that no equation or condition notices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.elements.algebra.systems import ElementSystem, GalerkinJacobian, LeastSquaresJacobian

_LOOSE, _LOOSE_IF_TRIVIAL = 0.5, 0.05
"""A response that changes by this share when the degrees rise is held by the discretisation, and not by the problem.
A solution that is zero asks for no refinement, so there the response itself has to be resolved."""
_CANCELLED = 1e-14
"""A sum that is this share of its terms is rounding."""


@dataclass(frozen=True)
class NearNullVector:
    mode: Array
    stiffness: float
    """The load that holds it, as a share of the terms that have to cancel, in the box where that is largest."""


def loose_mode(
    equations: tuple[ElementSystem, ElementSystem],
    tangents: tuple[GalerkinJacobian | LeastSquaresJacobian, GalerkinJacobian | LeastSquaresJacobian],
    is_trivial: bool,
    rng: Rng,
) -> NearNullVector | None:
    """For patches at two degrees: the response to a random load, if the two disagree on its size.

    Where a solution is free, only truncation and rounding hold it, and they differ from one degree to the next.
    """
    (base, enriched), (factors, richer) = equations, tangents
    own, (_, fields, within) = base.space.size, base.space.labels
    reactions = base.method.reactions
    # Smooth, and yet with every symmetry. A constraint gets a constant load alone.
    strengths = np.where(np.array(base.space.lowered)[fields] > 0, within == 0, 1 / (1.0 + within) ** 2)
    loads = np.zeros((len(reactions) + 1, base.size))
    loads[:, :own] = rng.standard_normal((len(loads), own)) * strengths
    units = np.bincount(fields, np.abs(factors.apply(loads[0])[:own]))[fields]  # each equation has its own
    loads[:, :own] *= units * base.space.mean_square_weights.sum(axis=1)
    responses = np.array([factors.solve(load) for load in loads])
    # A load that leans on a pin has a singular response, so the loads are combined to balance.
    shares = np.linalg.svd(responses[:, reactions].T)[2][-1] if len(reactions) else np.ones(1)
    load, response = shares @ loads, shares @ responses
    mode = enriched.embed(base, response)
    change = richer.solve(enriched.embed(base, load) - richer.apply(mode))
    weights = enriched.space.mean_square_weights.sum(axis=1)
    size, moved, total = (
        np.sqrt(each[: len(weights)] ** 2 @ weights) for each in (mode, change, mode + change)
    )
    boxes, terms = base.space.labels[0], factors.apply(response * rng.standard_normal(base.size))
    stiffness = float(
        (np.bincount(boxes, np.abs(load[:own])) / np.bincount(boxes, np.abs(terms[:own]))).max()
    )
    if moved >= (_LOOSE_IF_TRIVIAL if is_trivial else _LOOSE) * size:
        return NearNullVector((mode + change) / total, stiffness)
    # Two responses that rounding sets can agree by accident.
    return (
        NearNullVector(mode / size, stiffness)
        if isinstance(factors, GalerkinJacobian) and stiffness < _CANCELLED
        else None
    )
