"""Gradient descent on the penalised objective, for any model."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rfpinn.arrays import Array
from rfpinn.errors import InputError, require_count, require_positive
from rfpinn.inverse.sensitivity import unknown_sizes
from rfpinn.memory import require_memory
from rfpinn.methods.context import Context, Stream, prepare_context, random_stream
from rfpinn.methods.descent_start import initial_features, initial_low_rank
from rfpinn.methods.reference import judge
from rfpinn.models.autograd import recording
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.fields import FieldNetwork, NetworkFields, RidgeFields, as_tensor
from rfpinn.models.model import FeatureModel, Model, NetworkModel
from rfpinn.models.structured.module import StructuredFields
from rfpinn.models.structured.settings import StructuredModel
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.threads import numerics
from rfpinn.physics.collocation import Points
from rfpinn.physics.loss import LossTerm, PhysicsLoss
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, EQUATION, OBSERVED, Rows
from rfpinn.problem.problem import Problem
from rfpinn.solution.scoring import TEST_POINTS, conclude
from rfpinn.solution.solution import Solution
from rfpinn.training.balancing import balanced
from rfpinn.training.data import Batch
from rfpinn.training.module import SolverModule
from rfpinn.training.optimizers import Adam, GradientSolver
from rfpinn.verify import causes
from rfpinn.verify.diagnosis import diagnose, refusal_of_smooth_functions
from rfpinn.verify.estimate import Candidate

_DIVERGED, _RISEN, _SETTLING_STEPS = 1e6, 2.0, 50
"""A loss has diverged at so many times the first; or at the second figure, once the optimiser has had its first steps."""


class GradientModule(SolverModule):
    """Trains any of our models, or any `nn.Module`, on the points of a `CollocationData`.

    A module is given coordinates scaled to [-1, 1], time last, and returns a column of order one for
    each field. With `tol`, the trained fields are judged against a Gauss-Newton solve.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model | nn.Module,
        solver: GradientSolver | None = None,
        *,
        tol: float | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        self.solver, name = solver or Adam(), model.name if isinstance(model, Model) else type(model).__name__
        super().__init__(problem, {"solver": self.solver.name, "model": name, "seed": seed})
        require_positive("tol", tol)
        require_positive("time_limit", time_limit)
        require_count("seed", seed, least=0, optional=False)
        if self.solver.causality and problem.region.span is None:
            raise InputError("solver.causality orders the instants of time, and this problem has no t")
        self.tol, self.seed, self.clock = tol, seed, Clock(time_limit)
        self.settings: dict[str, Any] = {
            **self.identity,
            "dim": problem.region.shape_dim,
            "method": "network",
        }
        self.identity |= (
            {f"model.{key}": value for key, value in vars(model).items()} if isinstance(model, Model) else {}
        )
        with self.clock.running(), numerics():
            physics = Physics(problem)
            if (refusal := refusal_of_smooth_functions(physics.structure)) is not None:
                raise InputError(
                    f"gradient solvers cannot take this problem, because {refusal}; "
                    "use model=rf solver=gauss_newton with a tol, and leave the other settings on auto"
                )
            context = prepare_context(physics, None, seed, Clock(None))
            if problem.functions:
                raise InputError(
                    "gradient solvers do not smooth an unknown function; use solver=gauss_newton"
                )
            fields = self._build(context, model)
            self.warnings = diagnose(problem)
            self._sizes = {
                rows.operator.names: sizes
                for rows, sizes in zip(
                    context.validation.holdout.rows, context.validation.holdout.sizes, strict=True
                )
            }
        self.fields = fields
        self.shifts = nn.Parameter(
            as_tensor(np.zeros(len(problem.fitted))), requires_grad=bool(problem.fitted)
        )
        self.register_buffer(
            "guesses", as_tensor([context.scales.unknowns, unknown_sizes(context.scales.unknowns)])
        )
        self.steps, self.failed, self.cut_short = 0, False, False
        self._first_loss, self._loss, self._squares = math.nan, math.nan, dict[str, Tensor]()
        self._validated: dict[str, float] = {}
        self._balance: dict[str, float] = {}
        self._progress, self._ended_early = 0.0, False

    def _build(self, context: Context, model: Model | nn.Module) -> FieldNetwork:
        scales, region = context.scales, context.problem.region
        if isinstance(model, FeatureModel):
            basis, settings = initial_features(context, model)
            self.settings |= settings
            return RidgeFields(basis, scales.offsets, scales.sizes)
        if isinstance(model, StructuredModel):
            start, settings = initial_low_rank(context, model)
            self.settings |= settings
            return StructuredFields(start, region, scales.sizes)
        if isinstance(model, NetworkModel):
            require_memory(8 * model.parameter_count(region.dim), "model.width or model.depth")
            self.settings |= vars(model)
            model = model.build(
                scales.frequencies, context.physics.fields, random_stream(context.seed, *Stream.INITIAL_MODEL)
            )
        if not isinstance(model, nn.Module):
            raise InputError(
                f"model is RandomFeatures(...), ELM(...), PINN(...) or an nn.Module, not {model!r}"
            )
        return NetworkFields(model, region, scales.offsets, scales.sizes)

    def require_room(self, points: Points, batch_size: int | None) -> None:
        """Refuse points whose cached features, or whose graph, cannot fit in memory."""
        total = sum(each or 0 for each in (points.interior, points.boundary, points.initial))
        dim, share = self.problem.region.dim, min((batch_size or math.inf) / (points.interior or 1), 1)
        neurons = sum(len(each) for each in self.fields.parameters() if each.ndim == 2)
        each_point = (
            3 * self.fields.coefficients.shape[1]
            if isinstance(self.fields, RidgeFields)
            else 6 * (dim + 2) * neurons * share
        )
        require_memory(
            total * (each_point + 6 * dim), "data.interior, data.batch_size or the size of the model"
        )
        self.settings["points"] = {
            "interior": points.interior,
            "boundary": points.boundary,
            "initial": points.initial if self.problem.region.span else 0,
        }

    def forward(self, points: Tensor) -> Tensor:
        """From (count, coordinates) to (count, fields), in the user's units."""
        return self.fields(points)

    def _unknowns(self) -> Tensor:
        guesses = self.get_buffer("guesses")
        return torch.addcmul(guesses[0], guesses[1], self.shifts) if len(self.shifts) else self.shifts

    def _terms(self, batch: Batch) -> list[LossTerm]:
        key = (self.fields, self.device)
        if key not in batch.cache:
            batch.cache.clear()
            with recording():  # tensors made during validation may be trained with later
                batch.cache[key] = [
                    LossTerm(rows, self._sizes[rows.operator.names], self.fields, self.problem.region.span)
                    for rows in batch.rows
                ]
        terms: list[LossTerm] = batch.cache[key]
        return terms

    def _squares_of(self, batch: Batch) -> PhysicsLoss:
        causality = 0.0 if self.holds_objective else self.solver.causality
        return PhysicsLoss.of(self._terms(batch), self.fields, self._unknowns(), causality)

    def loss(self, batch: Batch) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """What is minimised; the same with the given weights, which is what is reported; and each mean square."""
        solver, squares = self.solver, self._squares_of(batch)
        weights = {
            EQUATION: solver.interior_weight,
            CONDITION: solver.boundary_weight,
            OBSERVED: solver.interior_weight,
        }
        objective = reported = squares.total(squares.steering, weights, self._balance)
        if self._balance or solver.causality:
            reported = squares.total(squares.plain, weights, {})
        if solver.ridge:
            ridge = solver.ridge * sum(each.square().sum() for each in self.fields.parameters())
            objective, reported = objective + ridge, reported + ridge
        return objective, reported.detach(), squares.plain

    @property
    def holds_objective(self) -> bool:
        return self.solver.searches_lines(self._progress)

    def residual_sizes(self, rows: Rows) -> Array:
        """Of the scaled equations at each point, up to a common factor."""
        with torch.no_grad():
            squares = self._terms(Batch([rows]))[0].squares(self.fields, self._unknowns())
            return torch.stack(squares).sum(dim=0).sqrt().cpu().numpy()

    def require_fit_for(self, clipping: float | None, accumulated: int) -> None:
        is_accumulated = self.solver.searches_lines(1.0) and accumulated != 1
        if is_accumulated or self.solver.searches_lines(0.0) and clipping:
            key = "accumulate_grad_batches" if is_accumulated else "gradient_clip_val"
            raise InputError(
                f"solver={self.solver.name} searches along lines, which trainer.{key} would mislead"
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.solver.build(self._trained())

    def configure_gradient_clipping(self, *args: Any, **kwargs: Any) -> None:
        if not self.holds_objective:
            super().configure_gradient_clipping(*args, **kwargs)

    def _trained(self) -> list[nn.Parameter]:
        return [each for each in self.parameters() if each.requires_grad]

    def on_train_start(self) -> None:
        super().on_train_start()
        self._total_steps = self.trainer.estimated_stepping_batches
        self._tick, self.cut_short = time.perf_counter(), False
        self._pace()

    def _pace(self) -> None:
        """With no limit on the steps, the schedule follows the time limit."""
        if 0 < self._total_steps < math.inf:
            self._progress = self.global_step / self._total_steps
        elif self.clock.limit:
            self._progress = min(
                self.clock.communicator.gather(self.clock.seconds)[0] / self.clock.limit, 1.0
            )
        self.solver.pace(self.trainer.optimizers[0], self._progress)

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        self._validated, every = {}, self.solver.balance_every
        if every and self.global_step % every == 0 and not self.holds_objective:
            self._balance = balanced(
                self._balance, self._squares_of(batch).steering, self._trained(), self.clock.communicator
            )

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        objective, reported, self._squares = self.loss(batch)
        if self.trainer.world_size > 1:  # a line search must see the same value on every rank
            shared, reported = self.trainer.strategy.reduce(torch.stack([objective.detach(), reported]))
            objective = objective + (shared - objective.detach())
        self._loss = reported.item()
        return objective

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        self.steps, now = self.global_step, time.perf_counter()
        self.clock.spent, self._tick = self.clock.spent + now - self._tick, now
        self._first_loss = self._loss if math.isnan(self._first_loss) else self._first_loss
        if not math.isfinite(self._loss):
            self.failed = True
            self.trainer.should_stop = True
        is_watched = any(getattr(each, "monitor", None) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        if is_watched or self.steps % max(self.trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            self.log_dict(self.metrics(), batch_size=1)
        self._pace()
        self.progress = self._progress, f"step {self.steps}, loss {self._loss:.2e}"

    def on_train_epoch_end(self) -> None:
        if self.clock.expired() and self.steps != self._total_steps:
            self.trainer.should_stop = self.cut_short = True

    def on_train_end(self) -> None:
        self._ended_early = self.trainer.should_stop and self.steps != self._total_steps
        super().on_train_end()

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        _, loss, squares = self.loss(batch)
        self._validated = {"validation/loss": loss.item()} | {
            f"validation/{name}": each.sqrt().item() for name, each in squares.items()
        }
        self.log_dict(self._validated, batch_size=1)

    def metrics(self) -> dict[str, float]:
        residuals = {f"residual/{name}": math.sqrt(each.item()) for name, each in self._squares.items()}
        return {"seconds": self.clock.seconds, "loss": self._loss, **residuals, **self._validated}

    def _trial(self) -> DiscreteFunction:
        return self.fields.frozen(self._unknowns().detach().cpu().numpy().copy())

    def _divergence(self) -> causes.Verdict | None:
        if self.failed:
            return causes.loss_not_finite(self.steps)
        is_finite = all(bool(each.isfinite().all()) for each in self.parameters())
        allowed = _DIVERGED if self.steps <= _SETTLING_STEPS else _RISEN
        if not is_finite or self._loss > allowed * self._first_loss:
            return causes.loss_rose(self._first_loss, self._loss)
        return None

    def solution(self, test_points: int = TEST_POINTS) -> Solution:
        candidate, seconds = Candidate(self._trial(), warnings=self.warnings), self.clock.seconds
        verdict = self._divergence()
        if verdict is None and self.cut_short and self.clock.interrupted:
            verdict = causes.STOPPED
        elif verdict is None and self.tol is not None:
            judged = judge(self.problem, candidate.trial, self.tol, self.clock.limit, self.seed)
            verdict, candidate = (
                judged.verdict,
                replace(
                    candidate,
                    estimate=judged.estimate,
                    output_errors=judged.output_errors,
                    richer=judged.reference,
                ),
            )
            seconds += judged.seconds
        elif verdict is None and self.cut_short:
            verdict = causes.epochs_cut_short(self.clock.limit or 0.0)
        elif verdict is None:
            verdict = causes.STOPPED_EARLY if self._ended_early else causes.BUDGET_RUN
        settings = self.settings | {"steps": self.steps}
        return conclude(self.problem, candidate, verdict, self.tol, seconds, settings, test_points)

    def _state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "failure": self.failed,
            "cut_short": self.cut_short,
            "first_loss": self._first_loss,
            "loss": self._loss,
            "seconds": self.clock.seconds,
            "interrupted": self.clock.interrupted,
            "balance": self._balance,
            "ended_early": self._ended_early,
        }

    def _restore(self, state: dict[str, Any], version: int) -> None:
        self.steps, self.cut_short, self.clock.spent = state["steps"], state["cut_short"], state["seconds"]
        self.failed = bool(state["failure"])  # version 1 holds its wording
        self._balance, self._ended_early = dict(state.get("balance", {})), state.get("ended_early", False)
        self._first_loss, self._loss, self._was_interrupted = (
            state["first_loss"],
            state["loss"],
            state["interrupted"],
        )

    def _adopt_outcome(self) -> None:
        self.clock.interrupted = self._was_interrupted
