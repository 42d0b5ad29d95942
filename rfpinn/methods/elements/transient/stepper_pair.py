"""The two solutions that march side by side: the one that is kept, and a richer one that checks it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import Layout
from rfpinn.methods.elements.algebra.initial_values import initial_past
from rfpinn.methods.elements.algebra.systems import projected
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.transient.radau import Step, Stepper, legendre_at
from rfpinn.models.piecewise import Piecewise, TimeSlab
from rfpinn.physics.scaling import Scales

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
    base: Stepper
    enriched: Stepper

    @staticmethod
    def between(
        context: Context,
        discretisation: Discretisation,
        layout: Layout,
        scales: Scales,
        stages: int,
        since: float,
        until: float,
    ) -> StepperPair:
        assert discretisation.form is not None
        middle = (since + until) / 2
        base = Galerkin(discretisation.form, layout.mesh, layout.degrees, scales, middle)
        enriched = Galerkin(discretisation.form, layout.mesh, layout.degrees + EXTRA_DEGREES, scales, middle)
        return StepperPair(
            layout,
            until,
            Stepper(base, stages, context.clock),
            Stepper(enriched, stages + 1, context.clock, is_check=True),
        )

    @property
    def stages(self) -> int:
        return len(self.base.tableau.nodes)

    @property
    def matrices_held(self) -> int:
        """In real numbers: factors for each stage of either solution, and the mass and stiffness that they come from."""
        return self.stages + (self.stages + 1) + 2

    def forget_jacobians(self) -> None:
        self.base.forget_jacobian()
        self.enriched.forget_jacobian()

    def release(self) -> None:
        self.base.release()
        self.enriched.release()

    def initial_pasts(self) -> Pasts:
        base, enriched = initial_past(self.base.galerkin), initial_past(self.enriched.galerkin)
        assert base is not None and enriched is not None
        return base, enriched

    def inherit(self, before: StepperPair, pasts: Pasts, time: float) -> Pasts:
        """The pasts of another pair, projected onto these boxes."""
        return (
            _transferred(before.base.galerkin, self.base.galerkin, pasts[0], time),
            _transferred(before.enriched.galerkin, self.enriched.galerkin, pasts[1], time),
        )

    def predicted_rise(self, before: Step | None, length: float) -> Array:
        """Of the kept solution's stages, from its last step."""
        tableau = self.base.tableau
        if before is None or self.base.galerkin.form.is_constant:
            return np.zeros((self.stages, self.base.galerkin.unknowns.size))
        degree = min(self.stages - 1, _PREDICTOR_DEGREE if length < _FORESIGHT * before.length else 1)
        ahead = legendre_at(1 + np.append(0, tableau.nodes) * length / before.length, degree)
        return (ahead[1:] - ahead[0]) @ tableau.stages_to_modes[: degree + 1] @ before.values

    def richer_rise(self, kept: Step | None) -> Array:
        """Of the richer solution's stages, from the kept one's over the same step."""
        base, enriched = self.base, self.enriched
        if kept is None:
            return np.zeros((self.stages + 1, enriched.galerkin.unknowns.size))
        at_nodes = legendre_at(enriched.tableau.nodes, self.stages) @ base.tableau.to_modes
        return enriched.galerkin.unknowns.embed(
            base.galerkin.unknowns, at_nodes @ (kept.values - kept.values[0])
        )

    def disturbed(self, pasts: Pasts, shape: Array, sizes: Array) -> Pasts:
        """With a past of the kept solution's space added to the richer one, as large as `sizes` allow in every field."""
        space = self.base.space
        found = np.sqrt(shape[0, : space.size] ** 2 @ space.mean_square_weights)
        shape = self.enriched.galerkin.unknowns.embed(self.base.galerkin.unknowns, shape)
        return pasts[0], pasts[1] + shape * (sizes[found > 0] / found[found > 0]).min()

    def rounded(self, past: Array) -> Array:
        """The richer solution, off by one rounding of each offset. Or a field could vanish beside it in both alike."""
        space, scales, past = self.enriched.space, self.enriched.galerkin.scales, past.copy()
        _, fields, within = space.labels
        past[0, : space.size] += (within == 0) * (np.spacing(scales.offsets) / scales.sizes)[fields]
        return past

    def mean_square_difference(self, kept: Step, richer: Step) -> Array:
        """By field."""
        difference = richer.modes.copy()
        difference[:-1] -= self.enriched.space.embed(self.base.space, kept.modes)
        return (
            (difference**2).sum(axis=0)
            @ self.enriched.space.mean_square_weights
            * self.enriched.galerkin.scales.counted
        )


def epoch_of(galerkin: Galerkin, times: Sequence[float], modes: Sequence[Array]) -> TimeSlab:
    """Steps on one space as a function. `times` has the start of each and the end of the last."""
    space = galerkin.space
    return TimeSlab(
        space.patches, np.array(times), space.to_legendre(np.array(modes)) * galerkin.scales.sizes[:, None]
    )


def trial_of(galerkin: Galerkin, vector: Array) -> Piecewise:
    scales, space = galerkin.scales, galerkin.space
    coefficients = space.to_legendre(vector) * scales.sizes[:, None]
    return Piecewise(space.patches, coefficients, scales.offsets, scales.unknowns, galerkin.form.dim)


def _transferred(source: Galerkin, target: Galerkin, past: Array, time: float) -> Array:
    return target.with_traces(np.array([projected(target, trial_of(source, row), time) for row in past]))
