"""One step's own error, read from the last modes of the richer solution: in time, and in space by box and axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.adapt.marking import Needs
from rfpinn.adapt.patch_checks import followed_frequencies
from rfpinn.adapt.setup import Setup
from rfpinn.adapt.stepper_pair import epoch_of
from rfpinn.arrays import Array
from rfpinn.discrete.galerkin import Jumps
from rfpinn.models.piecewise import Evolution
from rfpinn.solvers.radau import Step, Stepper
from rfpinn.verify.narrow_data import hidden_errors
from rfpinn.verify.tails import Tails, hidden_layers, read_tails

_ROUGH_DECAY = 0.3
"""If a step's last mode is above this share of the one before, the step holds a jump or a root."""
_SHOCK_HEIGHT = 0.01
"""Without diffusion, only a resolved wave has the right speed. So every box must be right to this share of the fields."""


@dataclass(frozen=True)
class StepErrors:
    """All relative to `reach`: by field, its largest root mean square so far, over its size, and at least one."""

    reach: Array
    last_mode: float
    is_rough: bool
    unseen_in_time: float
    unseen_by_box: Array
    """What data could do that are too narrow for the step or the box."""

    @staticmethod
    def of(setup: Setup, rich: Stepper, step: Step, start: float, reach: Array) -> StepErrors:
        form = rich.galerkin.form
        reach = reached(rich, step.modes, reach)
        sizes = np.sqrt(step.modes**2 @ rich.space.mean_square_weights) / reach
        # A multiplier has no say: whenever the boxes change, it jumps to restore its constraint.
        sizes[:, list(form.fluxes.multipliers)] = 0
        is_algebraic = np.array(form.structure.time_orders) == 0
        last, before = (float(np.where(is_algebraic, sizes[row - 1], sizes[row]).max()) for row in (-1, -2))
        return StepErrors(
            reach, last, last > _ROUGH_DECAY * before, *_unseen(setup, rich, step, start, reach)
        )

    @property
    def in_time(self) -> float:
        return max(self.last_mode, self.unseen_in_time)

    def needs(self, rich: Stepper, step: Step, allowed: float) -> Needs:
        assert rich.linear is not None
        jumps = list(rich.linear.jumps(step.state[:, None], step.time))
        return needs_in_space(rich, step.modes, self.reach, allowed, jumps, self.unseen_by_box)


def reached(rich: Stepper, modes: Array, reach: Array) -> Array:
    own = modes[:, : rich.space.size]
    return np.maximum(reach, np.sqrt((own**2).sum(axis=0) @ rich.space.mean_square_weights))


def needs_in_space(
    rich: Stepper, modes: Array, reach: Array, allowed: float, jumps: list[Jumps], unseen: Array | float
) -> Needs:
    space = rich.space
    if not space.mesh.dim:
        return Needs.of_tails(Tails.blank((1, 0)))
    shares = space.volumes / space.volumes.sum()
    weights = np.tile(1 / reach**2, (len(shares), 1))
    if rich.galerkin.form.steepens:
        weights *= np.maximum((allowed / _SHOCK_HEIGHT) ** 2 / shares, 1)[:, None]
    tails = read_tails(space, modes, weights, hidden_layers(space, jumps, rich.galerkin.scales.sizes))
    by_axis = np.repeat((unseen**2 * shares)[:, None], space.mesh.dim, axis=1)
    return Needs(tails, np.zeros_like(by_axis), by_axis)


def _unseen(setup: Setup, rich: Stepper, step: Step, start: float, reach: Array) -> tuple[float, Array]:
    space, scales, end = rich.space, rich.galerkin.scales, start + step.length
    by_box = np.zeros(len(space.mesh))
    trails = [each for trail in setup.patch_trails if len((each := trail.during(start, end)).steps)]
    if not trails:
        return 0.0, by_box
    trial = Evolution((epoch_of(rich.galerkin, [start, end], [step.modes]),), scales.offsets, scales.unknowns)
    followed = followed_frequencies(
        np.column_stack([space.degrees, np.full(len(by_box), len(rich.tableau.nodes) - 1)]),
        np.column_stack([space.mesh.widths, np.full(len(by_box), step.length)]),
    )
    locate = space.patches.locator.locate
    places, errors, axes = hidden_errors(
        setup.physics, trails, trial, scales.sizes * reach, lambda points: followed[locate(points[:, :-1])]
    )
    is_in_time = axes == space.mesh.dim
    np.maximum.at(by_box, locate(places[~is_in_time, :-1]), errors[~is_in_time])
    return float(errors[is_in_time].max(initial=0)), by_box
