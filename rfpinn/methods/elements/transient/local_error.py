"""One step's own error, read from the last modes of the richer solution: in time, and in space by box and axis."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay, hidden_layers, read_tails
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.forms.galerkin import Jumps
from rfpinn.methods.elements.transient.radau import Step, Stepper
from rfpinn.methods.elements.transient.stepper_pair import epoch_of
from rfpinn.models.piecewise import Evolution
from rfpinn.physics.scaling import Scales
from rfpinn.verify.narrow_data import Sampling

_ROUGH_DECAY = 0.3
"""If a step's last mode is above this share of the one before, the step holds a jump or a root."""
_LEAST_SHARE = 1e-3
"""Of the span. Hidden errors are allowed as if a step were no shorter, or none could cross a jump in a function of the fields."""
_POINTWISE, STRICTEST_POINTWISE = 1e-2, 1e-4
"""Of the fields: the error allowed in every box, however small, where the mean square is not enough. It may be
lowered to the second."""
FASTEST_FADING, _FAINTEST = 1e-3, 1e-100
"""A step that is right shrinks no field by more than the first. Squares of the second are still numbers."""


@dataclass(frozen=True)
class Aim:
    """What a pass holds fixed."""

    scales: Scales
    target: float
    """For each step's own error, in space and in time, relative to the fields' reach."""
    follows_decay: bool = False
    pointwise: float | None = None
    """Is set if an overshoot in a thin layer could take the equations' coefficients out of their range."""

    @property
    def is_pointwise(self) -> bool:
        return self.pointwise is not None

    def more_careful(self) -> Aim:
        return replace(
            self, pointwise=max(self.pointwise / 10, STRICTEST_POINTWISE) if self.pointwise else _POINTWISE
        )

    def emphasis(self, stepper: Stepper, allowed: float) -> Array:
        """By box, on its squared error. Without diffusion too, only a wave that is resolved has the right speed."""
        shares = stepper.space.volumes / stepper.space.volumes.sum()
        if self.is_pointwise or stepper.galerkin.form.steepens:
            return np.maximum((allowed / (self.pointwise or _POINTWISE)) ** 2 / shares, 1)
        return np.ones(len(shares))

    def reach(self, enriched: Stepper, modes: Array, before: Array) -> Array:
        """By field, its largest root mean square so far, over its size, and at least one.

        A pass that follows decay takes the present one instead, however small, since it may grow again.
        """
        present = _magnitudes(enriched, modes)
        if not self.follows_decay:
            return np.maximum(before, present)
        faded = np.maximum(present, np.maximum(FASTEST_FADING * before, _FAINTEST))
        return np.where((self.scales.offsets == 0) & (present > 0), faded, np.maximum(before, present))

    def measure(self, enriched: Stepper, past: Array, reach: Array) -> Array:
        """What the errors so far are relative to."""
        return np.where(
            (self.scales.offsets == 0) & self.follows_decay, _magnitudes(enriched, past[:1]), reach
        )


def _magnitudes(enriched: Stepper, modes: Array) -> Array:
    return np.sqrt((modes[:, : enriched.space.size] ** 2).sum(axis=0) @ enriched.space.mean_square_weights)


@dataclass(frozen=True)
class StepErrors:
    """All relative to `reach`."""

    reach: Array
    last_mode: float
    is_rough: bool
    hidden: Array
    """By box and axis, with time last: what data too narrow for the step or the box could do over the whole span."""
    span_share: float

    @staticmethod
    def of(
        context: Context,
        discretisation: Discretisation,
        aim: Aim,
        enriched: Stepper,
        step: Step,
        start: float,
        reach: Array,
    ) -> StepErrors:
        form, region = enriched.galerkin.form, context.problem.region
        reach = aim.reach(enriched, step.modes, reach)
        squares = step.modes**2
        if aim.is_pointwise:
            squares *= aim.emphasis(enriched, aim.target)[enriched.space.labels[0]]
        sizes = np.sqrt(squares @ enriched.space.mean_square_weights) / reach * aim.scales.counted
        # A multiplier has no say: whenever the boxes change, it jumps to restore its constraint.
        sizes[:, list(form.fluxes.multipliers)] = 0
        is_algebraic = np.array(form.structure.time_orders) == 0
        last, before = (float(np.where(is_algebraic, sizes[row - 1], sizes[row]).max()) for row in (-1, -2))
        hidden, share = (
            _hidden(context, discretisation, enriched, step, start, reach),
            step.length / (region.hi - region.lo)[-1],
        )
        return StepErrors(reach, last, last > _ROUGH_DECAY * before, hidden, float(share))

    @property
    def in_time(self) -> float:
        return max(
            self.last_mode, float(self.hidden[:, -1].sum() / np.sqrt(max(self.span_share, _LEAST_SHARE)))
        )

    def needs(self, enriched: Stepper, step: Step, emphasis: Array) -> ErrorIndicators:
        assert enriched.linear is not None
        jumps, hidden = (
            list(enriched.linear.jumps(step.states[:, -1:], step.times[-1, 0])),
            self.hidden[:, :-1],
        )
        unseen = hidden * hidden.sum() / self.span_share
        return replace(needs_in_space(enriched, step.modes, self.reach, emphasis, jumps), unseen=unseen)


def needs_in_space(
    enriched: Stepper, modes: Array, reach: Array, emphasis: Array, jumps: list[Jumps]
) -> ErrorIndicators:
    space, weights = enriched.space, emphasis[:, None] / reach**2
    if not space.mesh.dim:
        return ErrorIndicators.of_tails(ModalDecay.blank((1, 0)))
    tails = read_tails(space, modes, weights, hidden_layers(space, jumps, enriched.galerkin.scales.sizes))
    return ErrorIndicators.of_tails(tails)


def _hidden(
    context: Context,
    discretisation: Discretisation,
    enriched: Stepper,
    step: Step,
    start: float,
    reach: Array,
) -> Array:
    space, scales, end = enriched.space, enriched.galerkin.scales, start + step.length
    mesh, count = space.mesh, len(space.mesh)
    if not discretisation.guard.has_features:
        return np.zeros((count, mesh.dim + 1))
    trial = Evolution(
        (epoch_of(enriched.galerkin, [start, end], [step.modes]),), scales.offsets, scales.unknowns
    )
    sampling = Sampling(
        np.column_stack([mesh.lo, np.full(count, start)]),
        np.column_stack([mesh.hi, np.full(count, end)]),
        np.column_stack([space.counts, np.full(count, len(enriched.tableau.nodes))]),
        stages=(step.times[:, 0] - start) / step.length,
    )
    return discretisation.guard.hidden_errors(trial, scales.sizes * reach, sampling)
