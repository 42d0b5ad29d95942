"""The numbers that a result reports beside its verdict: unknowns, eigenvalues and outputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.models.piecewise import Eigenmodes
from rfpinn.outputs.measures import output_values, quadrature_accuracy, stations_of
from rfpinn.outputs.reducer import Reducer
from rfpinn.problem.problem import Problem
from rfpinn.verify.estimate import Candidate


def finite(value: Any) -> Any:
    """As a built-in number, or nothing."""
    return np.asarray(value).item() if value is not None and np.isfinite(value) else None


def unknowns_of(problem: Problem, candidate: Candidate) -> dict[str, dict[str, float | None]]:
    """A function has its mean as its value, and its degree too."""
    trial, found = candidate.trial, {}
    stderr = list(candidate.stderr) or [None] * len(problem.fitted)
    for name in problem.unknowns:
        symbol = problem.formula_of(name)
        if symbol.op == "unknown":
            found[name] = trial.unknowns[symbol.value], stderr[symbol.value]
        else:
            found[name] = trial.derivatives(problem.region.lo[None], [symbol.value])[symbol.value][0], None
    entries = {
        name: {"value": finite(value), "stderr": finite(error)} for name, (value, error) in found.items()
    }
    for each in problem.functions:
        mean, error = each.values(trial.unknowns).mean(), stderr[each.coefficients.start]
        entries[each.name] = {"value": finite(mean), "stderr": finite(error), "degree": each.degree}
    return entries


def eigenvalues_of(candidate: Candidate) -> list[dict[str, Any]]:
    modes = candidate.trial
    if not isinstance(modes, Eigenmodes):
        return []
    values = modes.eigenvalues @ ([1, 1j] if modes.is_complex else [1.0])
    return [
        {"value": finite(value), "error": finite(error)}
        for value, error in zip(values, candidate.stderr, strict=True)
    ]


def outputs_of(problem: Problem, candidate: Candidate, tol: float | None) -> dict[str, dict[str, Any]]:
    """One that depends on time, on a varied parameter or on the mode has lists, and one more for each of those."""
    trial, found = candidate.trial, {}
    trials = trial.each if isinstance(trial, Eigenmodes) else [trial]
    is_judged = candidate.estimate is not None or candidate.objection is not None
    reducers = [
        Reducer(problem, [each], quadrature_accuracy(tol), candidate.valid_until)
        for each in trials
        if problem.outputs
    ]
    for name, formula in problem.outputs.items():
        axes, points = stations_of(problem, formula, candidate.valid_until)
        values = candidate.output_values.get(name)
        if values is None:
            values = np.concatenate([output_values(each, formula, points)[0] for each in reducers])
        errors = candidate.output_errors.get(name) if is_judged else None
        entry = {
            "value": list(map(finite, values)),
            "error": list(map(finite, errors or [np.nan] * len(values))),
        }
        if isinstance(trial, Eigenmodes):
            found[name] = entry | {"mode": list(range(len(values)))}
        elif axes:
            found[name] = {problem.coordinates[axis]: points[:, axis].tolist() for axis in axes} | entry
        else:
            found[name] = {key: each[0] for key, each in entry.items()}
    return found
