"""Outputs are held to tol as the fields are: by how far a richer solution moves them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Patches
from rfpinn.outputs.measures import Measure, measure, quadrature_accuracy
from rfpinn.outputs.reducer import Reducer
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.estimate import EPSILON, ROUGHLY_RIGHT, Candidate

_SAFETY = 1.5
"""On the fields' margin, since slopes and point values converge more slowly than a mean square does."""
_LEAST_SHARE = 0.1
"""Two numbers can agree by accident. So this share of what the last modes alone add counts too."""
_ROUNDING = 1e-15


@dataclass(frozen=True)
class OutputCheck:
    candidate: Candidate
    errors: list[tuple[Measure, float]]
    """Each output that was measured, with its relative error before any margin."""

    @property
    def worst(self) -> float:
        return max((error for _, error in self.errors), default=0.0)

    def by_box(self, patches: Patches) -> tuple[Array, float]:
        """Mean square errors: those that the last modes of each box account for, and the rest, which comes from afar."""
        local, distant = np.zeros(len(patches)), 0.0
        for each, error in self.errors:
            shares = np.zeros(len(patches))
            for slope, reduced in each.parts:
                boxes = patches.locator.locate(reduced.points)
                shares += slope * np.abs(
                    np.bincount(boxes, np.nan_to_num(reduced.shares[1] - reduced.shares[2]), len(patches))
                )
            own, whole = (np.abs(each.values[1] - each.values[other]).mean() for other in (2, 0))
            nearby = min(own / whole, 1.0) if whole > 0 else 1.0
            local += (nearby * error) ** 2 * shares / (shares.sum() or 1)
            distant += (1 - nearby**2 * bool(shares.any())) * error**2
        return local, distant


def check_outputs(
    problem: Problem,
    tol: float,
    candidate: Candidate,
    others: Sequence[DiscreteFunction],
    margin: float,
    unseen: float = 0.0,
) -> OutputCheck:
    """`others` are the richer solution, and perhaps that without its last modes. The estimate then covers the outputs.

    `unseen` is a relative error that all of them may share.
    """
    estimate = candidate.estimate or 0.0
    if not problem.outputs or not estimate <= max(ROUGHLY_RIGHT, tol):
        return OutputCheck(candidate, [])
    accuracy = quadrature_accuracy(tol if estimate <= tol else estimate)
    reducer, found, measured = Reducer(problem, [candidate.trial, *others], accuracy), {}, []
    values, is_final = {}, estimate <= tol
    for name, formula in problem.outputs.items():
        each = measure(reducer, formula)
        gaps, values[name] = np.abs(each.values[1] - each.values[0]), each.values[0]
        if len(others) > 1:
            gaps = np.maximum(gaps, _LEAST_SHARE * np.abs(each.values[1] - each.values[2]))
        errors = _SAFETY * margin * gaps + each.quadrature + _ROUNDING * each.magnitudes
        errors += unseen * np.abs(each.values[0])
        found[name], relative = errors.tolist(), max(each.relative(errors), EPSILON)
        if not np.isfinite(each.values[:, each.is_held]).all():
            candidate = replace(candidate, objection=causes.output_undefined(name))
        elif is_final and each.relative(each.quadrature) > tol:
            candidate = replace(
                candidate, objection=causes.output_unsummed(name, each.relative(each.quadrature))
            )
        else:
            measured.append((each, relative / margin))
            if relative > estimate:
                estimate = relative
                candidate = replace(candidate, worst=f"the error is largest in the output '{name}'")
    return OutputCheck(
        replace(candidate, estimate=estimate, output_errors=found, output_values=values if is_final else {}),
        measured,
    )
