"""The settings of each gradient solver, with the weights of the objective that it minimises."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch.optim import Optimizer

from rfpinn.errors import InputError, require_choice, require_count, require_positive


@dataclass(frozen=True, kw_only=True)
class GradientSolver(ABC):
    """Minimises interior_weight * mean(equation^2) + boundary_weight * mean(condition^2) + ridge * |parameters|^2.

    Every `balance_every` steps, the weights move toward those that give all terms gradients of one length.
    With `causality`, an instant counts by exp(-causality * the squared residuals before it).
    """

    name: ClassVar[str]
    lr: float = 1e-2
    schedule: str = "cosine"
    interior_weight: float = 1.0
    boundary_weight: float = 10.0
    ridge: float = 0.0
    balance_every: int | None = None
    causality: float = 0.0

    def __post_init__(self) -> None:
        require_count("solver.balance_every", self.balance_every)
        for name in ("lr", "interior_weight", "boundary_weight", "ridge", "causality"):
            require_positive(f"solver.{name}", getattr(self, name), zero=name != "lr", optional=False)
        require_choice("solver.schedule", self.schedule, ("cosine", "constant"))

    @abstractmethod
    def build(self, parameters: list[torch.nn.Parameter]) -> Optimizer: ...

    def searches_lines(self, progress: float) -> bool:
        """At this share of the run. Such a search needs the objective to stay as it is, and each gradient whole."""
        return False

    def pace(self, optimizer: Optimizer, progress: float) -> None:
        """Set the optimiser for a step that is this share of the way through the run."""
        for group in optimizer.param_groups:
            group["lr"] = self.lr * (
                (1 + math.cos(math.pi * progress)) / 2 if self.schedule == "cosine" else 1
            )


def _require_fraction(what: str, value: float) -> None:
    require_positive(what, value, zero=True, optional=False)
    if value >= 1:
        raise InputError(f"{what} must be below 1, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Adam(GradientSolver):
    name: ClassVar[str] = "adam"
    beta1: float = 0.9
    beta2: float = 0.999

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_fraction("solver.beta1", self.beta1)
        _require_fraction("solver.beta2", self.beta2)

    def build(self, parameters: list[torch.nn.Parameter]) -> Optimizer:
        # The usual epsilon would stall a loss that falls to 1e-8.
        return torch.optim.Adam(parameters, self.lr, (self.beta1, self.beta2), eps=1e-14, fused=True)


@dataclass(frozen=True, kw_only=True)
class SGD(GradientSolver):
    name: ClassVar[str] = "sgd"
    lr: float = 1e-3
    momentum: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_fraction("solver.momentum", self.momentum)

    def build(self, parameters: list[torch.nn.Parameter]) -> Optimizer:
        return torch.optim.SGD(parameters, self.lr, self.momentum)


@dataclass(frozen=True, kw_only=True)
class LBFGS(GradientSolver):
    """One training step is `iterations` iterations, each with a strong Wolfe line search."""

    name: ClassVar[str] = "lbfgs"
    lr: float = 1.0
    schedule: str = "constant"
    iterations: int = 5
    history: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("solver.iterations", self.iterations, optional=False)
        require_count("solver.history", self.history, optional=False)
        if self.balance_every or self.causality:
            raise InputError(
                "solver.balance_every and solver.causality change the objective, which lbfgs cannot follow; use adam_lbfgs"
            )

    def searches_lines(self, progress: float) -> bool:
        return True

    def build(self, parameters: list[torch.nn.Parameter]) -> Optimizer:
        return torch.optim.LBFGS(
            parameters,
            self.lr,
            self.iterations,
            self.iterations + 25,
            1e-16,
            1e-24,
            self.history,
            "strong_wolfe",
        )


@dataclass(frozen=True, kw_only=True)
class AdamThenLBFGS(Adam):
    """Adam for the first `adam_share` of the steps, and L-BFGS for the rest."""

    name: ClassVar[str] = "adam_lbfgs"
    adam_share: float = 0.5
    iterations: int = 5
    history: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_fraction("solver.adam_share", self.adam_share)
        LBFGS(iterations=self.iterations, history=self.history)

    def build(self, parameters: list[torch.nn.Parameter]) -> Optimizer:
        return _Relay(
            super().build(parameters),
            LBFGS(iterations=self.iterations, history=self.history).build(parameters),
        )

    def searches_lines(self, progress: float) -> bool:
        return progress >= self.adam_share

    def pace(self, optimizer: Optimizer, progress: float) -> None:
        assert isinstance(optimizer, _Relay)
        optimizer.turn = int(self.searches_lines(progress))
        optimizer.param_groups = optimizer.runners[optimizer.turn].param_groups
        if not optimizer.turn:
            super().pace(optimizer.runners[0], progress / self.adam_share)


class _Relay(Optimizer):
    def __init__(self, *runners: Optimizer) -> None:
        super().__init__(runners[0].param_groups[0]["params"], {})
        self.runners, self.turn, self.param_groups = runners, 0, runners[0].param_groups

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return self.runners[self.turn].step(closure)

    def state_dict(self) -> dict[str, Any]:
        return {"runners": [each.state_dict() for each in self.runners]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for runner, state in zip(self.runners, state_dict["runners"], strict=True):
            runner.load_state_dict(state)
