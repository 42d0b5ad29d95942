"""The two solutions that march side by side: the one that is kept, and a richer one that checks it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.adapt.marking import Layout
from rfpinn.adapt.setup import Setup
from rfpinn.arrays import Array
from rfpinn.discrete.galerkin import Galerkin
from rfpinn.models.piecewise import Epoch, Piecewise
from rfpinn.physics.scaling import Scales
from rfpinn.solvers.initial_values import initial_past
from rfpinn.solvers.on_patches import projected
from rfpinn.solvers.radau import Step, Stepper, legendre_at
from rfpinn.verify.tails import EXTRA_DEGREES

_PREDICTOR_DEGREE = 4
"""Higher modes of one step, carried into the next, amplify its error more than they foresee."""
_FORESIGHT = 2.0
"""In lengths of the step before. Beyond this, only its straight line is carried on."""

Pasts = tuple[Array, Array]
"""Of the kept solution, and of the richer one."""


@dataclass(frozen=True)
class StepperPair:
    layout: Layout
    until: float
    """The next instant at which the data switch, and with them perhaps the places of conditions."""
    poor: Stepper
    rich: Stepper

    @staticmethod
    def between(
        setup: Setup, layout: Layout, scales: Scales, stages: int, since: float, until: float
    ) -> StepperPair:
        assert setup.form is not None
        middle = (since + until) / 2
        poor = Galerkin(setup.form, layout.mesh, layout.degrees, scales, middle)
        rich = Galerkin(setup.form, layout.mesh, layout.degrees + EXTRA_DEGREES, scales, middle)
        return StepperPair(
            layout,
            until,
            Stepper(poor, stages, setup.clock),
            Stepper(rich, stages + 1, setup.clock, is_check=True),
        )

    @property
    def stages(self) -> int:
        return len(self.poor.tableau.nodes)

    @property
    def matrices_held(self) -> int:
        """In real numbers: factors for each stage of either solution, and the mass and stiffness that they come from."""
        return self.stages + (self.stages + 1) + 2

    def forget_jacobians(self) -> None:
        self.poor.forget_jacobian()
        self.rich.forget_jacobian()

    def release(self) -> None:
        self.poor.release()
        self.rich.release()

    def initial_pasts(self) -> Pasts:
        poor, rich = initial_past(self.poor.galerkin), initial_past(self.rich.galerkin)
        assert poor is not None and rich is not None
        return poor, rich

    def inherit(self, before: StepperPair, pasts: Pasts, time: float) -> Pasts:
        """The pasts of another pair, projected onto these boxes."""
        return (
            _transferred(before.poor.galerkin, self.poor.galerkin, pasts[0], time),
            _transferred(before.rich.galerkin, self.rich.galerkin, pasts[1], time),
        )

    def predicted_rise(self, before: Step | None, length: float) -> Array:
        """Of the kept solution's stages, from its last step."""
        tableau = self.poor.tableau
        if before is None or self.poor.galerkin.form.is_constant:
            return np.zeros((self.stages, self.poor.galerkin.unknowns.size))
        degree = min(self.stages - 1, _PREDICTOR_DEGREE if length < _FORESIGHT * before.length else 1)
        ahead = legendre_at(1 + np.append(0, tableau.nodes) * length / before.length, degree)
        return (ahead[1:] - ahead[0]) @ tableau.stages_to_modes[: degree + 1] @ before.values

    def richer_rise(self, kept: Step | None) -> Array:
        """Of the richer solution's stages, from the kept one's over the same step."""
        poor, rich = self.poor, self.rich
        if kept is None:
            return np.zeros((self.stages + 1, rich.galerkin.unknowns.size))
        at_nodes = legendre_at(rich.tableau.nodes, self.stages) @ poor.tableau.to_modes
        return rich.galerkin.unknowns.embed(poor.galerkin.unknowns, at_nodes @ (kept.values - kept.values[0]))

    def disturbed(self, pasts: Pasts, shape: Array, sizes: Array) -> Pasts:
        """With a past of the kept solution's space added to the richer one, as large as `sizes` allow in every field."""
        space = self.poor.space
        found = np.sqrt(shape[0, : space.size] ** 2 @ space.mean_square_weights)
        shape = self.rich.galerkin.unknowns.embed(self.poor.galerkin.unknowns, shape)
        return pasts[0], pasts[1] + shape * (sizes[found > 0] / found[found > 0]).min()

    def rounded(self, past: Array) -> Array:
        """The richer solution, off by one rounding of each offset. Or a field could vanish beside it in both alike."""
        space, scales, past = self.rich.space, self.rich.galerkin.scales, past.copy()
        _, fields, within = space.labels
        past[0, : space.size] += (within == 0) * (np.spacing(scales.offsets) / scales.sizes)[fields]
        return past

    def mean_square_difference(self, kept: Step, richer: Step) -> Array:
        """By field."""
        difference = richer.modes.copy()
        difference[:-1] -= self.rich.space.embed(self.poor.space, kept.modes)
        return (
            (difference**2).sum(axis=0)
            @ self.rich.space.mean_square_weights
            * self.rich.galerkin.scales.counted
        )


def epoch_of(galerkin: Galerkin, times: Sequence[float], modes: Sequence[Array]) -> Epoch:
    """Steps on one space as a function. `times` has the start of each and the end of the last."""
    space = galerkin.space
    return Epoch(
        space.patches, np.array(times), space.to_legendre(np.array(modes)) * galerkin.scales.sizes[:, None]
    )


def trial_of(galerkin: Galerkin, vector: Array) -> Piecewise:
    scales, space = galerkin.scales, galerkin.space
    coefficients = space.to_legendre(vector) * scales.sizes[:, None]
    return Piecewise(space.patches, coefficients, scales.offsets, scales.unknowns, galerkin.form.dim)


def _transferred(source: Galerkin, target: Galerkin, past: Array, time: float) -> Array:
    return target.with_traces(np.array([projected(target, trial_of(source, row), time) for row in past]))
