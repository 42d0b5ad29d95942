"""Products or sparse polynomials at the sizes that were given, with no tolerance to meet."""

from __future__ import annotations

from dataclasses import dataclass

from rfpinn.arrays import Rng
from rfpinn.methods.base import Outcome
from rfpinn.methods.context import Context, Stream, random_stream
from rfpinn.methods.lowrank.enrichment import holds_time
from rfpinn.methods.lowrank.greedy import structure_settings
from rfpinn.methods.lowrank.marquardt import COLD, marquardt
from rfpinn.methods.lowrank.request import LowRankRequest
from rfpinn.methods.lowrank.sampling import Sampler
from rfpinn.models.expansion import field_values
from rfpinn.models.structured.axes import AxisPolynomials
from rfpinn.models.structured.settings import StructuredModel
from rfpinn.models.structured.sums import Structured
from rfpinn.physics.guess import Guessed
from rfpinn.physics.holdout import residual_of
from rfpinn.problem.places import Clause
from rfpinn.verify import causes
from rfpinn.verify.estimate import Candidate

_MOST_STEPS = 200


def as_given(context: Context, model: StructuredModel) -> Structured:
    """Equal to the offsets. It has a bubble only if the boundary conditions ask for nothing but those."""
    physics, region, scales, rng = (
        context.physics,
        context.problem.region,
        context.scales,
        random_stream(context.seed, *Stream.INITIAL_MODEL),
    )
    pairs = zip(context.validation.holdout.rows[1:], context.problem.conditions, strict=False)
    lasting = [(rows, each) for rows, each in pairs if not physics.structure.is_initial(each)]
    has_bubble = len(lasting) == physics.fields and all(
        each.place == (Clause(("boundary",)),)
        and not any(key[1] for key in rows.operator.keys)
        and not residual_of(rows, scales.rest).any()
        for rows, each in lasting
    )
    parts = [
        (field, part)
        for field in range(physics.fields)
        for part in model.parts(region, holds_time(physics), has_bubble, rng)
    ]
    return Structured(AxisPolynomials.of(region), tuple(parts), scales.offsets, scales.unknowns)


@dataclass(frozen=True)
class StructureBudget:
    finished: bool = False

    def step(self, context: Context, request: LowRankRequest, rng: Rng) -> tuple[StructureBudget, Outcome]:
        assert request.model is not None
        trial = as_given(context, request.model)
        sampler = Sampler.around(context, request, trial, context.scales.sizes, rng)
        system = sampler.system(trial.size, 1.0, rng)
        if context.problem.guess:
            targets = field_values(
                Guessed(context.physics, trial), system.rows[0].nodes.points, context.physics.fields
            )
            trial = marquardt(sampler.of_values(system, targets), trial, COLD, _MOST_STEPS).trial
        trial = marquardt(system, trial, COLD, _MOST_STEPS).trial
        settings = structure_settings(trial) | {"points": {"interior": len(system.rows[0].nodes)}}
        return StructureBudget(True), Outcome(
            f"{trial.size} coefficients", None, Candidate(trial, None, settings), causes.BUDGET_RUN
        )
