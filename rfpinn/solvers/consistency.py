"""A last look at a solution that meets tol, for conditions that contradict the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.geometry.quadrature import Nodes
from rfpinn.models.expansion import Trial
from rfpinn.physics.holdout import residual_of
from rfpinn.problem.interfaces import orders
from rfpinn.solvers.work import Work


def unmet_condition(work: Work, trial: Trial) -> str:
    """A condition that fails on most of its place. An ever thinner first window can hide one from the estimate."""
    allowed = min(max(1e3 * work.tol, 1e-4), 0.1) * (work.scales.sizes / work.scales.natural).max(initial=1)
    for condition, rows, sizes in zip(
        work.problem.conditions, work.holdout.rows[1:], work.holdout.sizes[1:], strict=False
    ):
        if (np.median(np.abs(residual_of(rows, trial)), axis=1) > allowed * sizes).any():
            return f"'{condition.text}' cannot be met together with the equations and the other conditions; remove it or correct it"
    time = work.region.space_dim
    given = sum(any(time in clause.fixed for clause in each.place) for each in work.problem.conditions)
    if work.physics.evolves and given > sum(orders(work.problem.equations, time).values()):
        rows = work.holdout.rows[0]
        start = Nodes.scattered(
            np.column_stack([rows.nodes.points[:, :-1], np.full(len(rows.nodes), work.region.lo[-1])])
        )
        if (
            np.median(np.abs(residual_of(replace(rows, nodes=start), trial)), axis=1)
            > allowed * work.holdout.sizes[0]
        ).any():
            return "there are more initial conditions than the equations' order in time, and they contradict the equations; remove one"
    return ""
