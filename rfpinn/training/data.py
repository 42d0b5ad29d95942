"""Collocation points for Lightning."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule

from rfpinn.arrays import Array, Rng
from rfpinn.errors import InputError, require_choice, require_count
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import Rows
from rfpinn.physics.scaling import axis_taper
from rfpinn.problem.problem import Problem
from rfpinn.solution.scoring import TEST_POINTS, scoring_points

_DEFAULTS = {"interior": 1024, "boundary": 256, "initial": 256}
_TRAINING, _PICKING, _ORDER, _VALIDATION = 7, 96, 97, 98
"""Keys of independent random streams. A resumed run needs them to stay as they are."""
_POOL = 8
"""Times the interior points: so many are scored to choose from."""


class Batch:
    """Rows for one step. `cache` lets a module keep what it derives from them for as long as they last."""

    def __init__(self, rows: list[Rows]) -> None:
        self.rows = rows
        self.cache: dict[Any, Any] = {}


class CollocationData(LightningDataModule):
    """Training, validation and test points, drawn independently of one another.

    Boundary points are shared out by area. `batch_size` counts interior points, and the other rows
    are split into as many batches. `resample_every` is in epochs. Under DDP the ranks share each batch.
    With `resample_by="residual"`, new interior points crowd where the residual is large (Wu and others, 2023).
    """

    def __init__(
        self,
        problem: Problem,
        *,
        interior: int | None = None,
        boundary: int | None = None,
        initial: int | None = None,
        sampling: str | None = None,
        validation: int = 512,
        test: int = TEST_POINTS,
        batch_size: int | None = None,
        resample_every: int | None = None,
        resample_by: str = "chance",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.problem, self.points = problem, Points(interior, boundary, initial, sampling)
        require_count("data.validation", validation, optional=False)
        require_count("data.test", test, optional=False)
        require_count("data.batch_size", batch_size)
        require_count("data.resample_every", resample_every)
        require_choice("data.resample_by", resample_by, ("chance", "residual"))
        if resample_by == "residual" and resample_every is None:
            raise InputError("data.resample_by=residual needs data.resample_every too")
        self.resample_by = resample_by
        self._picked: tuple[int, list[int]] = (0, [])
        """The last draw that followed the residual, and the points of its pool that it took."""
        require_count("seed", seed, least=0, optional=False)
        self.validation, self.test, self.batch_size, self.resample_every, self.seed = (
            validation,
            test,
            batch_size,
            resample_every,
            seed,
        )
        self.descent_points = Points(
            interior or _DEFAULTS["interior"],
            boundary or _DEFAULTS["boundary"],
            initial or _DEFAULTS["initial"],
            sampling or "sobol",
        )
        """The numbers for gradient solvers, which do not choose their own."""
        self._drawn: tuple[Any, list[Batch]] = (None, [])

    @cached_property
    def _scatter(self) -> CollocationSampler:
        return CollocationSampler(Physics(self.problem))

    def _tapered(self, rows: Rows) -> Rows:
        return _weighted(rows, axis_taper(self._scatter.physics, rows) ** 2)

    def _scattered(self, points: Points, rng: Rng) -> list[Rows]:
        return list(map(self._tapered, self._scatter.rows(points, rng)))

    def _stream(self, turn: int, purpose: int) -> Rng:
        return np.random.default_rng([self.seed, turn, purpose])

    @cached_property
    def _held_out(self) -> Batch:
        points = Points(self.validation, self.validation // 2 + 1, self.validation // 2 + 1, "uniform")
        return Batch(self._scattered(points, self._stream(0, _VALIDATION)))

    def _batch_count(self) -> int:
        interior = self.descent_points.interior or 1
        return -(-interior // (self.batch_size or interior))

    def _rows(self, draw: int, rng: Rng, module: Any) -> list[Rows]:
        rows = self._scattered(self.descent_points, rng)
        if not draw or module is None:
            return rows
        count = len(rows[0].nodes)
        pool = self._tapered(replace(rows[0], nodes=self._scatter.interior(_POOL * count, rng, "uniform")))
        if self._picked[0] != draw:
            sizes = np.nan_to_num(module.residual_sizes(pool), posinf=0)
            chances = 1 + sizes / (sizes.mean() or 1)
            own = self._stream(draw, _PICKING)
            self._picked = (
                draw,
                own.choice(len(chances), count, replace=False, p=chances / chances.sum()).tolist(),
            )
        return [_weighted(pool[np.array(self._picked[1])], len(pool.nodes) / count), *rows[1:]]

    def state_dict(self) -> dict[str, Any]:
        return {"draw": self._picked[0], "picked": self._picked[1]} if self._picked[0] else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.resample_by == "residual" and len(state_dict["picked"]) == self.descent_points.interior:
            self._picked = state_dict["draw"], list(state_dict["picked"])

    def training_batches(
        self, epoch: int = 0, rank: int = 0, ranks: int = 1, module: Any = None
    ) -> list[Batch]:
        """Without the `module` that is being trained, no draw can follow its residual."""
        draw, count = epoch // self.resample_every if self.resample_every else 0, self._batch_count()
        module = module if self.resample_by == "residual" else None
        if module is not None and module.holds_objective:
            draw = self._picked[0]
        if self._drawn[0] != (draw, rank, ranks):
            rng = self._stream(draw, _TRAINING)
            parts = [_split(rows, count, rng) for rows in self._rows(draw, rng, module)]
            # Lightning averages the ranks' gradients, so each rank's share counts `ranks` times.
            shares = [
                [_weighted(each[index][rank::ranks], ranks) for each in parts] for index in range(count)
            ]
            self._drawn = (
                (draw, rank, ranks),
                [Batch([rows for rows in share if len(rows.nodes)]) for share in shares],
            )
        order = self._stream(epoch, _ORDER).permutation(count) if count > 1 else [0]
        return [self._drawn[1][index] for index in order]

    # The loaders yield indices, and the points are looked up when a step needs them: only then is the
    # epoch certain, after a resume too.
    def train_dataloader(self) -> Any:
        return range(self._batch_count())

    def val_dataloader(self) -> Any:
        return range(1)

    def test_dataloader(self) -> Any:
        return range(1)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        trainer = self.trainer
        assert trainer is not None
        if trainer.testing:
            return scoring_points(self.problem, self.test, self.seed)
        if not getattr(trainer.lightning_module, "takes_batches", True):
            return batch
        if not trainer.training:
            return self._held_out
        place = trainer.current_epoch, trainer.global_rank, trainer.world_size
        return self.training_batches(*place, trainer.lightning_module)[batch]


def _weighted(rows: Rows, factor: float | Array) -> Rows:
    return replace(rows, nodes=replace(rows.nodes, weights=rows.nodes.weights * factor))


def _split(rows: Rows, count: int, rng: Rng) -> list[Rows]:
    """Random parts. A place with fewer points than there are batches goes whole into each."""
    if count == 1 or len(rows.nodes) < count:
        return [rows] * count
    return [
        _weighted(rows[part], len(rows.nodes) / len(part))
        for part in np.array_split(rng.permutation(len(rows.nodes)), count)
    ]
