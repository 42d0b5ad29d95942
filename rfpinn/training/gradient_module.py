"""This module holds the LightningModule of the gradient solvers. A training step is one optimiser step on

    J = Σ_r λ_r mean((F_r / s_r)²) + ridge ‖θ‖²,

where F_r are the residuals of the equations, conditions and observations at a batch of collocation points, s_r
their scales, λ_r their weights, and θ the parameters of the network. `objective.py` has the details.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rfpinn.arrays import Array
from rfpinn.errors import InputError, require_count, require_positive
from rfpinn.inverse.scaling import typical_parameter_sizes
from rfpinn.memory import require_memory
from rfpinn.methods.context import prepare_context
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.field_networks import FieldNetwork, as_tensor
from rfpinn.models.model import Model
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.threads import solver_environment
from rfpinn.physics.collocation import Points
from rfpinn.physics.loss import PhysicsLoss
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CONDITION, CollocationRows
from rfpinn.problem.problem import Problem
from rfpinn.solution.building import build_solution
from rfpinn.solution.solution import Solution
from rfpinn.solution.true_errors import DEFAULT_TEST_POINT_COUNT
from rfpinn.training.balancing import update_balanced_weights
from rfpinn.training.checkpoint_format import prefixed
from rfpinn.training.data import Batch
from rfpinn.training.network_builder import (
    build_field_network,
    estimate_training_floats,
    hidden_offset_warnings,
    require_trainable,
)
from rfpinn.training.objective import Loss, Objective
from rfpinn.training.optimizers import Adam, GradientSolver
from rfpinn.training.solver_module import SolverModule
from rfpinn.training.verdict import RunSummary, assess_run
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.diagnosis import diagnose


class GradientModule(SolverModule):
    """A GradientModule trains a model by gradient descent, on the points of a `CollocationData`.

    `model` is one of rfpinn's models, or any `nn.Module`. Such a module is given coordinates scaled to [-1, 1],
    with time last, and returns a column of order one for each field. With `scaled=False` it takes the coordinates
    and returns the fields in the user's units instead, so it can be built to meet its conditions exactly.

    `solver` chooses the optimiser and the weights of the loss, and defaults to `Adam()`. A subclass may override
    `configure_optimizers`, and may add terms to what `training_step` returns.

    Once the run has taken `time_limit` seconds, training stops at the end of the current epoch. `tol` never ends
    training: `solution` uses it to judge the trained fields against a Gauss-Newton solve.
    """

    fields: FieldNetwork
    """This network maps points to the values of all fields."""
    shifts: nn.Parameter
    """An inverse problem trains each unknown constant as guess + size * shift, so that one learning rate suits
    constants of any size. The shifts have shape (constants,)."""
    guesses: Tensor
    """This buffer has shape (2, constants). Its rows are the initial guesses and the typical sizes."""

    def __init__(
        self,
        problem: Problem,
        model: Model | nn.Module,
        solver: GradientSolver | None = None,
        *,
        tol: float | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        scaled: bool = True,
    ) -> None:
        solver = solver or Adam()
        model_name = model.name if isinstance(model, Model) else type(model).__name__
        super().__init__(problem, identity={"solver": solver.name, "model": model_name, "seed": seed})
        require_positive("tol", tol)
        require_positive("time_limit", time_limit)
        require_count("seed", seed, minimum=0, optional=False)
        if solver.causality and problem.region.time_span is None:
            raise InputError("solver.causality orders the instants of time, and this problem has no t")

        self.solver = solver
        self.tol = tol
        self.seed = seed
        self.clock = Clock(time_limit)
        self.settings = self.identity | {"dim": problem.region.shape_dim, "method": "network"}
        """The result reports these settings."""
        if isinstance(model, Model):
            self.identity |= prefixed("model", vars(model))
        if not scaled:
            self.identity["model"] = f"{model_name} with scaled=False"
        with self.clock.running(), solver_environment():
            self._build_model(model, scaled)

        self.steps = 0
        """The optimiser has taken this many steps, including those before a resume."""
        self.failed = False
        """This flag is set when the loss becomes NaN or infinite."""
        self.cut_short = False
        """This flag is set when the time limit or a signal ends the run before its last step."""
        self._stopped_early = False
        self._saved_interrupted = False
        self._total_steps = math.inf
        self._run_fraction = 0.0
        self._last_step_time = 0.0
        self._first_loss = math.nan
        self._last_loss = math.nan
        self._last_objective: Tensor | None = None
        self._paced_optimizer: torch.optim.Optimizer | None = None
        """The solver schedules this optimiser, which it has built. Any other is left as the user set it up."""
        self._built_rates: list[float] = []
        self._has_own_line_search: bool | None = None
        """This says whether the user's optimiser searches along lines. It is None if the solver's is used."""
        self._last_mean_squares: dict[str, Tensor] = {}
        self._validation_metrics: dict[str, float] = {}

    def _build_model(self, model: Model | nn.Module, scaled: bool) -> None:
        """Estimate the problem's scales, and create the network, the unknown constants and the objective."""
        physics = Physics(self.problem)
        require_trainable(physics)
        context = prepare_context(physics, tol=None, seed=self.seed, clock=Clock(None))

        self.fields, model_settings = build_field_network(context, model, scaled)
        self.settings |= model_settings
        self.warnings = diagnose(self.problem)
        condition_rows = [rows for rows in context.validation.residuals.rows if rows.kind == CONDITION]
        self._boundaries = [rows.nodes.points for rows in condition_rows if isinstance(model, nn.Module)]
        self._objective = Objective(context.validation.residuals, self.problem.region.time_span)

        constant_count = len(self.problem.fitted_constants)
        self.shifts = nn.Parameter(as_tensor(np.zeros(constant_count)), requires_grad=constant_count > 0)
        guesses = context.scales.unknowns
        self.register_buffer("guesses", as_tensor([guesses, typical_parameter_sizes(guesses)]))

    # The model and its loss

    def forward(self, points: Tensor) -> Tensor:
        """Map points of shape (points, coordinates) to values of shape (points, fields), in the user's units."""
        return self.fields(points)

    def loss(self, batch: Batch) -> Loss:
        """Return the objective, the loss that is logged, and the mean square of each scaled residual."""
        return self._objective.total(self._mean_squares(batch), self.fields, self.solver)

    def pointwise_residuals(self, rows: CollocationRows) -> Array:
        """Return the norm of the scaled residuals at each point, up to a common factor; shape (points,)."""
        return self._objective.pointwise_residuals(rows, self.fields, self._unknown_constants())

    @property
    def is_objective_frozen(self) -> bool:
        """Return whether the objective must stay fixed at this step, because the optimiser uses a line search."""
        if self._has_own_line_search is not None:
            return self._has_own_line_search
        return self.solver.searches_lines(self._run_fraction)

    def _mean_squares(self, batch: Batch) -> PhysicsLoss:
        causality = 0.0 if self.is_objective_frozen else self.solver.causality
        return self._objective.mean_squares(batch, self.fields, self._unknown_constants(), causality)

    def _unknown_constants(self) -> Tensor:
        if len(self.shifts) == 0:
            return self.shifts
        guesses, sizes = self.guesses
        return torch.addcmul(guesses, sizes, self.shifts)

    def _trainable_parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    # Lightning's hooks

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._paced_optimizer = self.solver.build(self._trainable_parameters())
        self._built_rates = _learning_rates(self._paced_optimizer)
        return self._paced_optimizer

    def on_fit_start(self) -> None:
        """Stop scheduling the solver's optimiser if a subclass has given it a scheduler or another learning rate."""
        optimizer = self._paced_optimizer
        if optimizer and (
            self.trainer.lr_scheduler_configs or _learning_rates(optimizer) != self._built_rates
        ):
            self._paced_optimizer = None

    def configure_gradient_clipping(self, *args: Any, **kwargs: Any) -> None:
        """Clip as the Trainer asks, except during a line search, which needs the true gradient."""
        if not self.is_objective_frozen:
            super().configure_gradient_clipping(*args, **kwargs)

    def on_train_start(self) -> None:
        super().on_train_start()
        self.cut_short = False
        optimizer = self.trainer.optimizers[0]
        if optimizer is not self._paced_optimizer:
            self._has_own_line_search = isinstance(optimizer, torch.optim.LBFGS)
            self.settings["solver"] = type(optimizer).__name__.lower()
        self._total_steps = self.trainer.estimated_stepping_batches
        self._last_step_time = time.perf_counter()
        self._advance_schedule()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self._validation_metrics = {}
        interval = self.solver.balance_every
        if interval and self.global_step % interval == 0 and not self.is_objective_frozen:
            self._objective.balanced_weights = update_balanced_weights(
                weights=self._objective.balanced_weights,
                terms=self._mean_squares(batch).minimised,
                parameters=self._trainable_parameters(),
                communicator=self.clock.communicator,
            )

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        objective, reported, self._last_mean_squares = self.loss(batch)
        if self.trainer.world_size > 1:
            # DDP averages only the gradients, and a line search must also see the same value on every rank.
            # The objective therefore takes the mean over the ranks as its value, and keeps its own gradient.
            mean_objective, reported = self.trainer.strategy.reduce(
                torch.stack([objective.detach(), reported])
            )
            objective = objective + (mean_objective - objective.detach())
        self._last_loss = reported.item()
        self._last_objective = objective.detach().clone()
        return objective

    def _loss_with_added_terms(self, outputs: Any) -> float:
        """Return the last loss, with whatever a subclass's `training_step` has added to the objective."""
        if not isinstance(outputs, Mapping) or "loss" not in outputs:
            return self._last_loss
        returned = outputs["loss"].item() * self.trainer.accumulate_grad_batches
        if self._last_objective is None:  # The subclass computes its whole loss itself.
            return returned
        objective = self._last_objective.item()
        if math.isclose(returned, objective):
            return self._last_loss
        return self._last_loss + (returned - objective)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        self.steps = self.global_step
        self._last_loss = self._loss_with_added_terms(outputs)
        step_time = time.perf_counter()
        self.clock.spent += step_time - self._last_step_time
        self._last_step_time = step_time

        if math.isnan(self._first_loss):
            self._first_loss = self._last_loss
        if not math.isfinite(self._last_loss):
            self.failed = True
            self.trainer.should_stop = True

        if self._should_log():
            self.log_dict(self.metrics(), batch_size=1)
        self._advance_schedule()
        self.progress = (self._run_fraction, f"step {self.steps}, loss {self._last_loss:.2e}")

    def on_train_epoch_end(self) -> None:
        if self.clock.expired() and self.steps != self._total_steps:
            self.cut_short = True
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        self._stopped_early = self.trainer.should_stop and self.steps != self._total_steps
        super().on_train_end()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        loss = self.loss(batch)
        self._validation_metrics = {"validation/loss": loss.reported.item()}
        for name, mean_square in loss.mean_squares.items():
            self._validation_metrics[f"validation/{name}"] = mean_square.sqrt().item()
        self.log_dict(self._validation_metrics, batch_size=1)

    def _advance_schedule(self) -> None:
        """Tell the solver what fraction of the run is done, so that it can set the learning rate.

        The fraction counts steps if the Trainer limits them, and otherwise seconds of the time limit.
        """
        if 0 < self._total_steps < math.inf:
            self._run_fraction = self.global_step / self._total_steps
        elif self.clock.limit:
            seconds_of_rank_zero = self.clock.communicator.gather(self.clock.seconds)[0]
            self._run_fraction = min(seconds_of_rank_zero / self.clock.limit, 1.0)
        if self.trainer.optimizers[0] is self._paced_optimizer:
            self.solver.pace(self._paced_optimizer, self._run_fraction)

    def _should_log(self) -> bool:
        """Return whether to log this step. Every step is logged if a callback such as EarlyStopping needs it."""
        # The Trainer's type declares neither of the two attributes that are read here.
        trainer: Any = self.trainer
        is_monitored = any(getattr(callback, "monitor", None) for callback in trainer.callbacks)
        return is_monitored or self.steps % max(trainer.log_every_n_steps, 1) == 0

    # Checks before a run

    def require_trainer_settings(self, gradient_clip_val: float | None, accumulate_grad_batches: int) -> None:
        # Clipping is merely switched off if a line search starts later in the run. Accumulation cannot be.
        if accumulate_grad_batches != 1 and self.solver.searches_lines(progress=1.0):
            setting = "accumulate_grad_batches"
        elif gradient_clip_val and self.solver.searches_lines(progress=0.0):
            setting = "gradient_clip_val"
        else:
            return
        raise InputError(
            f"solver={self.solver.name} searches along lines, which trainer.{setting} would mislead"
        )

    def require_memory_for(self, points: Points, batch_size: int | None) -> None:
        """Raise an InputError if training on these points cannot fit in memory, and else add them to `settings`."""
        region = self.problem.region
        floats = estimate_training_floats(self.fields, region.dim, points, batch_size)
        require_memory(floats, "data.interior, data.batch_size or the size of the model")
        self.settings["points"] = {
            "interior": points.interior,
            "boundary": points.boundary,
            "initial": points.initial if region.time_span else 0,
        }

    # Results and checkpoints

    def metrics(self) -> dict[str, float]:
        metrics = {"seconds": self.clock.seconds, "loss": self._last_loss}
        for name, mean_square in self._last_mean_squares.items():
            metrics[f"residual/{name}"] = math.sqrt(mean_square.item())
        return metrics | self._validation_metrics

    def solution(self, test_points: int = DEFAULT_TEST_POINT_COUNT) -> Solution:
        run = RunSummary(
            steps=self.steps,
            first_loss=self._first_loss,
            last_loss=self._last_loss,
            has_nonfinite_loss=self.failed,
            has_nonfinite_parameters=not all(parameter.isfinite().all() for parameter in self.parameters()),
            cut_short=self.cut_short,
            interrupted=self.clock.interrupted,
            stopped_early=self._stopped_early,
            time_limit=self.clock.limit,
        )
        function = self._discrete_function()
        offsets = self.fields.offsets.cpu().numpy()
        of_offsets = hidden_offset_warnings(function, offsets, self._boundaries, self.problem.component_names)
        trained = Candidate(function, warnings=[*self.warnings, *of_offsets])
        verdict, candidate, reference_seconds = assess_run(run, self.problem, trained, self.tol, self.seed)
        seconds = self.clock.seconds + reference_seconds
        settings = self.settings | {"steps": self.steps}
        return build_solution(self.problem, candidate, verdict, self.tol, seconds, settings, test_points)

    def _discrete_function(self) -> DiscreteFunction:
        return self.fields.frozen(self._unknown_constants().detach().cpu().numpy().copy())

    def _solver_state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "failure": self.failed,
            "cut_short": self.cut_short,
            "first_loss": self._first_loss,
            "loss": self._last_loss,
            "seconds": self.clock.seconds,
            "interrupted": self.clock.interrupted,
            "balance": self._objective.balanced_weights,
            "ended_early": self._stopped_early,
        }

    def _load_solver_state(self, state: dict[str, Any], version: int) -> None:
        self.steps = state["steps"]
        self.failed = bool(state["failure"])  # Version 1 stores a message, which is empty if nothing failed.
        self.cut_short = state["cut_short"]
        self._first_loss = state["first_loss"]
        self._last_loss = state["loss"]
        self.clock.spent = state["seconds"]
        self._saved_interrupted = state["interrupted"]
        # Some released checkpoints lack these two keys.
        self._objective.balanced_weights = dict(state.get("balance", {}))
        self._stopped_early = state.get("ended_early", False)

    def _restore_ending(self) -> None:
        self.clock.interrupted = self._saved_interrupted


def _learning_rates(optimizer: torch.optim.Optimizer) -> list[float]:
    return [group["lr"] for group in optimizer.param_groups]
