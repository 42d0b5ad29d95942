"""This module holds the LightningDataModule, which supplies collocation points in place of a data set.

A block of rows is a set of weighted points with the formulas that must hold there. The equations have one block,
and so has each condition and each observed field. A weighted sum over a block is a mean over the part of the domain
or boundary that it covers, and the weights are rescaled to keep it so whenever only some of the points are taken.

A draw is one set of training points. Draw k serves the epochs from k * `resample_every` on. Its random numbers
depend only on the seed and on k, so all ranks draw the same points, and so does a resumed run.

Residual-based resampling is the RAD method of Wu and others (2023). It draws a pool of uniform candidates x_p,
and picks the interior points among them, without replacement, with probabilities proportional to

    1 + |F(x_p)| / mean_q |F(x_q)|,

where |F| is the norm of the scaled residuals of the equations. The weights do not correct for these
probabilities, so the loss counts most where the residual is large.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch import LightningDataModule

from rfpinn.arrays import Array, Rng
from rfpinn.errors import InputError, require_choice, require_count
from rfpinn.methods.context import random_stream
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import CollocationRows
from rfpinn.physics.scales.residual_scales import radial_weights_of
from rfpinn.problem.problem import Problem
from rfpinn.solution.true_errors import DEFAULT_TEST_POINT_COUNT, sample_test_points

_DEFAULT_POINTS = Points(interior=1024, boundary=256, initial=256, sampling="sobol")
"""A gradient solver trains on these points unless it is given others. More points make each step dearer, and
leave less room for error between them."""

_CANDIDATES_PER_POINT = 8
"""Residual-based resampling scores this many candidates for each point that it picks. A larger pool follows a
narrow peak of the residual better, and costs more to score."""

# The keys of the independent random streams must not change, or a resumed run would get other points.

_TRAINING_STREAM = 7
"""This stream gives a draw its points, and splits them into batches."""

_SELECTION_STREAM = 96
"""This stream picks a draw's interior points among the candidates."""

_SHUFFLE_STREAM = 97
"""This stream orders the batches of an epoch."""

_VALIDATION_STREAM = 98
"""This stream gives the validation points."""


class Batch:
    """A Batch holds the blocks of rows for one step, with the equations first."""

    def __init__(self, rows: list[CollocationRows]) -> None:
        self.rows = rows
        self.cache: dict[Any, Any] = {}
        """A module keeps here what it derives from the rows, so that it lives exactly as long as they do."""


class _Selection(NamedTuple):
    """A _Selection records which candidates a residual-based draw has picked.

    It depends on the network as it was at that time, so a checkpoint has to store it.
    """

    draw: int
    indices: list[int]


class CollocationData(LightningDataModule):
    """A CollocationData draws training, validation and test points, independently of one another.

    Args:
        problem: The points lie in this problem's domain.
        interior: The equations are trained at this many points.
        boundary: About this many points are shared among the boundary conditions, by area.
        initial: Each initial condition is trained at this many points.
        sampling: The training points are `uniform`, `sobol` or `grid`.
        validation: Validation uses this many interior points, and about half as many of each other kind.
        test: The exact solution is compared at this many points.
        batch_size: A batch has at most this many interior points, and the other blocks are split into as many
            batches. By default there is one batch. Under DDP, the ranks share the points of each batch.
        resample_every: New training points are drawn after this many epochs. By default they never are.
        resample_by: New interior points are drawn as the first were (`chance`), or more densely where the
            residual is large (`residual`).
        seed: All random numbers follow from this seed.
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
        test: int = DEFAULT_TEST_POINT_COUNT,
        batch_size: int | None = None,
        resample_every: int | None = None,
        resample_by: str = "chance",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.problem = problem
        self.points = Points(interior=interior, boundary=boundary, initial=initial, sampling=sampling)
        """These are the settings as given. A `GaussNewtonModule` reads them, and chooses those that are None."""
        self.training_points = Points(
            interior=interior or _DEFAULT_POINTS.interior,
            boundary=boundary or _DEFAULT_POINTS.boundary,
            initial=initial or _DEFAULT_POINTS.initial,
            sampling=sampling or _DEFAULT_POINTS.sampling,
        )
        """Gradient solvers choose nothing themselves, so they train on these, with defaults in place of None."""

        require_count("data.validation", validation, optional=False)
        require_count("data.test", test, optional=False)
        require_count("data.batch_size", batch_size)
        require_count("data.resample_every", resample_every)
        require_choice("data.resample_by", resample_by, ("chance", "residual"))
        if resample_by == "residual" and resample_every is None:
            raise InputError("data.resample_by=residual needs data.resample_every too")
        require_count("seed", seed, minimum=0, optional=False)
        self.validation = validation
        self.test = test
        self.batch_size = batch_size
        self.resample_every = resample_every
        self.resample_by = resample_by
        self.seed = seed

        self._selection = _Selection(draw=0, indices=[])
        self._batches: list[Batch] = []
        self._batches_key: tuple[int, int, int] | None = None
        """The cached `_batches` belong to this draw, rank and number of ranks."""

    # Lightning's hooks
    #
    # The loaders yield only indices, and `on_before_batch_transfer` looks up the points. The points depend on the
    # epoch, and only at that moment is the epoch certain, in a resumed run too.

    def train_dataloader(self) -> Any:
        return range(self._batch_count())

    def val_dataloader(self) -> Any:
        return range(1)

    def test_dataloader(self) -> Any:
        return range(1)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Replace a loader's index by a `Batch`, or in testing by points of shape (test, coordinates)."""
        trainer = self.trainer
        assert trainer is not None
        module = trainer.lightning_module
        if trainer.testing:
            return sample_test_points(self.problem, self.test, self.seed)
        if not getattr(module, "takes_batches", True):
            return batch
        if not trainer.training:
            return self._validation_batch
        batches = self.training_batches(
            trainer.current_epoch, trainer.global_rank, trainer.world_size, module
        )
        return batches[batch]

    def state_dict(self) -> dict[str, Any]:
        if self._selection.draw == 0:
            return {}
        return {"draw": self._selection.draw, "picked": self._selection.indices}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the last residual-based selection, unless the settings have changed so that it does not fit."""
        if self.resample_by == "residual" and len(state_dict["picked"]) == self.training_points.interior:
            self._selection = _Selection(draw=state_dict["draw"], indices=list(state_dict["picked"]))

    # Drawing the points

    def training_batches(
        self, epoch: int = 0, rank: int = 0, ranks: int = 1, module: Any = None
    ) -> list[Batch]:
        """Return the batches of an epoch in shuffled order, with the points that fall to one of `ranks` ranks.

        Residual-based resampling needs the `GradientModule` that is being trained. Without `module`, the points
        are drawn without regard to the residual.
        """
        draw = epoch // self.resample_every if self.resample_every else 0
        if self.resample_by != "residual":
            module = None
        if module is not None and module.is_objective_frozen:
            draw = self._selection.draw  # Once a line search has started, the points stay as they are.

        if self._batches_key != (draw, rank, ranks):
            self._batches = self._draw_batches(draw, rank, ranks, module)
            self._batches_key = (draw, rank, ranks)

        if len(self._batches) == 1:
            return list(self._batches)
        order = random_stream(self.seed, epoch, _SHUFFLE_STREAM).permutation(len(self._batches))
        return [self._batches[index] for index in order]

    def _draw_batches(self, draw: int, rank: int, ranks: int, module: Any) -> list[Batch]:
        rng = random_stream(self.seed, draw, _TRAINING_STREAM)
        blocks = self._sample_blocks(self.training_points, rng)
        if draw > 0 and module is not None:
            blocks[0] = self._resample_by_residual(blocks[0], draw, module, rng)

        parts_by_block = [_split_at_random(block, self._batch_count(), rng) for block in blocks]
        batches = []
        for parts in zip(*parts_by_block, strict=True):
            # DDP averages over the ranks where the loss needs their sum, so each rank's points count `ranks` times.
            local_parts = [_scale_weights(part[rank::ranks], ranks) for part in parts]
            batches.append(Batch([part for part in local_parts if len(part.nodes)]))
        return batches

    def _resample_by_residual(
        self, equations: CollocationRows, draw: int, module: Any, rng: Rng
    ) -> CollocationRows:
        """Return the block of the equations at as many new points, which are dense where the residual is large."""
        count = len(equations.nodes)
        candidates = self._sampler.interior(_CANDIDATES_PER_POINT * count, rng, "uniform")
        pool = self._with_radial_weights(replace(equations, nodes=candidates))

        if self._selection.draw != draw:  # A resumed run has loaded the selection, and must not repeat it.
            residuals = np.nan_to_num(module.pointwise_residuals(pool), posinf=0)
            scores = 1 + residuals / (residuals.mean() or 1)
            selection_rng = random_stream(self.seed, draw, _SELECTION_STREAM)
            indices = selection_rng.choice(len(scores), count, replace=False, p=scores / scores.sum())
            self._selection = _Selection(draw=draw, indices=indices.tolist())
        return _subsample(pool, np.array(self._selection.indices))

    @cached_property
    def _validation_batch(self) -> Batch:
        half = self.validation // 2 + 1
        points = Points(interior=self.validation, boundary=half, initial=half, sampling="uniform")
        return Batch(self._sample_blocks(points, random_stream(self.seed, 0, _VALIDATION_STREAM)))

    @cached_property
    def _sampler(self) -> CollocationSampler:
        return CollocationSampler(Physics(self.problem))

    def _sample_blocks(self, points: Points, rng: Rng) -> list[CollocationRows]:
        return [self._with_radial_weights(block) for block in self._sampler.rows(points, rng)]

    def _with_radial_weights(self, block: CollocationRows) -> CollocationRows:
        """Cancel the factors 1/r of an equation in polar, cylindrical or spherical coordinates.

        The weights multiply squared residuals, so they take the square of the factor that cancels them.
        """
        return _scale_weights(block, radial_weights_of(self._sampler.physics, block) ** 2)

    def _batch_count(self) -> int:
        interior = self.training_points.interior or 1
        return math.ceil(interior / (self.batch_size or interior))


def _scale_weights(block: CollocationRows, factor: float | Array) -> CollocationRows:
    nodes = replace(block.nodes, weights=block.nodes.weights * factor)
    return replace(block, nodes=nodes)


def _subsample(block: CollocationRows, indices: Array) -> CollocationRows:
    """Return the rows at `indices`, with weights raised so that they stand for the whole block."""
    return _scale_weights(block[indices], len(block.nodes) / len(indices))


def _split_at_random(block: CollocationRows, count: int, rng: Rng) -> list[CollocationRows]:
    """Split a block into `count` parts of nearly equal size. A block with too few points goes whole into each."""
    if count == 1 or len(block.nodes) < count:
        return [block] * count
    shuffled = rng.permutation(len(block.nodes))
    return [_subsample(block, indices) for indices in np.array_split(shuffled, count)]
