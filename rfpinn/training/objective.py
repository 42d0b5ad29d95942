"""This module evaluates the objective that a gradient solver minimises:

    J = Σ_r λ_r L_r + ridge ‖θ‖²,        L_r = Σ_p w_p c_p (F_r(x_p) / s_r)².

- θ holds the parameters of the field network.
- F_r is the residual of formula r, which is an equation, a condition or the misfit of an observed field.
- s_r is the residual scale of that formula. It is fixed before training, and makes L_r dimensionless.
- x_p and w_p are the formula's collocation points in the batch and their weights, so L_r is a mean square.
- λ_r is the solver's `boundary_weight` for a condition, and its `interior_weight` for an equation or an
  observation. With `balance_every`, the weights of `balancing.py` take the place of these.
- c_p is 1, except in the equations under `causality`. `rfpinn.physics.loss` defines it there.

Balancing and causality change J during a run, so its values at two steps cannot be compared. The loss that is
logged is therefore J with the solver's own λ_r and with c_p = 1.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rfpinn.arrays import Array
from rfpinn.models.autograd import recording
from rfpinn.models.field_networks import FieldNetwork
from rfpinn.physics.loss import LossTerm, PhysicsLoss
from rfpinn.physics.rows import CONDITION, EQUATION, OBSERVED, CollocationRows
from rfpinn.physics.validation_residuals import ValidationResiduals
from rfpinn.training.data import Batch
from rfpinn.training.optimizers import GradientSolver


class Loss(NamedTuple):
    """A Loss holds the scalar tensors that one batch gives. Only `objective` carries a gradient."""

    objective: Tensor
    """The optimiser minimises this value, which is J."""
    reported: Tensor
    """This value is logged as `loss`. It is J without balanced weights and causal factors."""
    mean_squares: dict[str, Tensor]
    """Each L_r is stored under the name of its formula, without causal factors."""


class Objective:
    """An Objective evaluates J on batches. It holds the residual scales and the balanced weights."""

    def __init__(self, validation_set: ValidationResiduals, time_span: tuple[float, float] | None) -> None:
        """Take the residual scales from `validation_set`, so that they are the same for every batch."""
        self.balanced_weights: dict[str, float] = {}
        """Each λ_r that balancing has set is stored under the name of its formula."""
        self._time_span = time_span
        self._residual_scales = {
            rows.operator.names: scales
            for rows, scales in zip(validation_set.rows, validation_set.residual_scales, strict=True)
        }

    def mean_squares(
        self, batch: Batch, network: FieldNetwork, unknowns: Tensor, causality: float
    ) -> PhysicsLoss:
        """Return every L_r, with and without causal factors. `unknowns` holds the unknown constants."""
        return PhysicsLoss.evaluate(self._prepared_terms(batch, network), network, unknowns, causality)

    def total(self, mean_squares: PhysicsLoss, network: FieldNetwork, solver: GradientSolver) -> Loss:
        """Weight and sum the mean squares, and add the ridge penalty."""
        solver_weights = {
            EQUATION: solver.interior_weight,
            CONDITION: solver.boundary_weight,
            OBSERVED: solver.interior_weight,
        }
        objective = mean_squares.total(mean_squares.minimised, solver_weights, self.balanced_weights)
        if self.balanced_weights or solver.causality:
            reported = mean_squares.total(mean_squares.reported, solver_weights, {})
        else:
            reported = objective

        if solver.ridge:
            penalty = solver.ridge * sum(parameter.square().sum() for parameter in network.parameters())
            objective = objective + penalty
            reported = reported + penalty
        return Loss(objective=objective, reported=reported.detach(), mean_squares=mean_squares.reported)

    def pointwise_residuals(self, rows: CollocationRows, network: FieldNetwork, unknowns: Tensor) -> Array:
        """Return sqrt(w_p Σ_r (F_r(x_p) / s_r)²) at each point of `rows`; shape (points,)."""
        with torch.no_grad():
            weighted_squares = self._prepare(rows, network).weighted_squares(network, unknowns)
            return torch.stack(weighted_squares).sum(dim=0).sqrt().cpu().numpy()

    def _prepared_terms(self, batch: Batch, network: FieldNetwork) -> list[LossTerm]:
        """Return the batch's terms from its cache. They are prepared anew for another network or device."""
        key = (network, network.sizes.device)
        if key not in batch.cache:
            batch.cache.clear()
            batch.cache[key] = [self._prepare(rows, network) for rows in batch.rows]
        terms: list[LossTerm] = batch.cache[key]
        return terms

    def _prepare(self, rows: CollocationRows, network: FieldNetwork) -> LossTerm:
        # Lightning may validate in inference mode, and tensors made in that mode could not be used with autograd.
        with recording():
            return LossTerm(rows, self._residual_scales[rows.operator.names], network, self._time_span)
