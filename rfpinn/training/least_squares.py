"""Gauss-Newton in a Trainer."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import torch

from rfpinn.errors import InputError
from rfpinn.methods import checkpoint, checkpoint_v1
from rfpinn.methods.base import Request
from rfpinn.methods.driver import DEFAULT_TIME_LIMIT, DEFAULT_TOL, Driver
from rfpinn.methods.selection import AUTO
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.model import Model
from rfpinn.models.random_features import RandomFeatures
from rfpinn.numerics.threads import numerics
from rfpinn.physics.collocation import Points
from rfpinn.problem.problem import Problem
from rfpinn.solution.progress import progress_of
from rfpinn.solution.scoring import TEST_POINTS
from rfpinn.solution.solution import Solution
from rfpinn.solution.solve import solution_of
from rfpinn.training.module import SolverModule
from rfpinn.verify import causes


class GaussNewtonModule(SolverModule):
    """Each training step is one step of the solve, and the module stops the Trainer when the solve ends.

    Without `points`, the numbers of points are those of the Trainer's `CollocationData`.
    """

    takes_batches = False

    def __init__(
        self,
        problem: Problem,
        model: Model | None = None,
        *,
        tol: float | None = DEFAULT_TOL,
        points: Points | None = None,
        method: str = AUTO,
        time_limit: float | None = DEFAULT_TIME_LIMIT,
        seed: int = 0,
    ) -> None:
        model = model or RandomFeatures()
        super().__init__(
            problem,
            {
                "solver": "gauss_newton",
                "model": model.name,
                "method": method,
                "seed": seed,
                "kind of run": "budget" if tol is None else "tol",
            },
        )
        self.identity |= {f"model.{name}": value for name, value in vars(model).items()}
        self.automatic_optimization = False
        self._arguments, self._points_given = (model, tol, time_limit, seed, method), points is not None
        self._build(points or Points())
        self._latest: dict[str, float] = {}
        self._known = {"loss": 1.0, "estimated_error": 1.0}
        """For callbacks, which need a value at every step. Until one is measured, nothing is taken to be right."""
        # Lightning counts steps by an optimiser, and DDP wraps only modules that have a parameter.
        self.counter = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def _build(self, points: Points) -> None:
        model, tol, time_limit, seed, method = self._arguments
        self.driver = Driver(self.problem, Request(model, points, tol), time_limit, seed, method)
        self.clock = self.driver.clock
        self.identity |= {f"data.{name}": value for name, value in asdict(points).items()}

    def require_fit_for(self, clipping: float | None, accumulated: int) -> None:
        if clipping or accumulated != 1:
            raise InputError(
                "trainer.gradient_clip_val and trainer.accumulate_grad_batches are for gradient solvers, "
                "and solver=gauss_newton takes no gradient steps"
            )

    def setup(self, stage: str) -> None:
        super().setup(stage)
        points = getattr(getattr(self.trainer, "datamodule", None), "points", None)
        if stage == "fit" and not self._points_given and points not in (None, self.driver.request.points):
            self._build(points)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.counter], lr=0.0)

    def train_dataloader(self) -> Any:
        return range(1)

    def training_step(self, batch: Any, batch_index: int) -> None:
        if not self.driver.done:
            outcome = self.driver.step()
            self.progress, self._latest = progress_of(self.driver, outcome), {"seconds": self.clock.seconds}
            if outcome.estimate is not None:
                self._latest["estimated_error"] = outcome.estimate
            if outcome.candidate is not None and outcome.candidate.valid_until is None:
                with numerics():
                    terms = self.driver.context.validation.holdout.terms(outcome.candidate.trial)
                self._latest |= {f"residual/{name}": value for name, value in terms.items()}
                self._latest["loss"] = sum(value**2 for value in terms.values())
            # Steps are few, so each goes to the loggers at once. Callbacks get the last value that is known.
            self._known |= self._latest
            self.log_dict(self._known, batch_size=1, logger=False)
            for logger in self.loggers if self.trainer.is_global_zero else ():
                logger.log_metrics(self._latest, self.global_step)
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= self.driver.done

    def on_train_end(self) -> None:
        if not self.driver.done:
            self.driver.stop(causes.STEP_LIMIT)
        super().on_train_end()

    def metrics(self) -> dict[str, float]:
        return self._latest

    def solution(self, test_points: int = TEST_POINTS) -> Solution:
        return solution_of(self.driver, test_points)

    def _trial(self) -> DiscreteFunction:
        return self.driver.result().trial

    def _state(self) -> dict[str, Any]:
        return {
            "progress": checkpoint.write(self.driver.progress),
            "seconds": self.clock.spent,
        }

    def _restore(self, state: dict[str, Any], version: int) -> None:
        driver = self.driver
        with numerics():
            if version == 1:
                driver.progress = checkpoint_v1.read(state, driver.selection)
            else:
                driver.progress = checkpoint.read(state["progress"], driver.selection)
        self.clock.spent, self._saved_verdict = state["seconds"], driver.progress.verdict
        driver.reopen()

    def _adopt_outcome(self) -> None:
        self.driver.progress = replace(self.driver.progress, verdict=self._saved_verdict)
