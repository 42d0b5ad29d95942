"""Formulas of a solution at any number of points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import fold_laplacians, without_fluxes
from rfpinn.formula.expression import Expr, bounded, leaves
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.program import Program
from rfpinn.models.expansion import Trial
from rfpinn.problem.problem import Problem

_CHUNK_ENTRIES = 2**17


class Evaluator:
    """Gives NaN outside the domain, and counts such points."""

    def __init__(
        self, problem: Problem, trial: Trial, formulas: Sequence[str | Expr], valid_until: float | None = None
    ) -> None:
        self.region, self.trial, self.valid_until = problem.region, trial, valid_until
        with bounded():
            parsed = [
                each if isinstance(each, Expr) else parse_formula(each, problem.scope) for each in formulas
            ]
            self.program = Program(
                [fold_laplacians(without_fluxes(each), self.region.space_dim) for each in parsed]
            )
        self.formulas = parsed
        self.needs_normals = bool(leaves(parsed, "normal"))
        self.outside = self.total = 0

    def __call__(self, points: Array) -> Array:
        """Of shape (formulas, points)."""
        results = np.full((len(self.program.outputs), len(points)), np.nan)
        step = max(_CHUNK_ENTRIES // self.region.dim, 256)
        for start in range(0, len(points), step):
            part = points[start : start + step]
            inside = self.region.contains(part)
            if self.valid_until is not None:
                inside &= part[:, -1] <= self.valid_until
            self.outside += int((~inside).sum())
            self.total += len(part)
            part = part[inside]
            bound = self.program.bind(part, self.region.normals(part) if self.needs_normals else None)
            outputs = self.program.run(
                bound, self.trial.derivatives(part, self.program.keys), self.trial.unknowns
            )
            for row, output in zip(results, outputs, strict=True):
                row[start : start + step][inside] = output
        return results

    def complaint(self) -> str:
        late = (
            ""
            if self.valid_until is None
            else f" or after t = {self.valid_until:.6g}, where the solve stopped"
        )
        return f"{self.outside} of {self.total} points lie outside the domain{late}; their values are NaN"
