"""This module writes and reads the progress of a solve, in checkpoint format 2.

Each method owns the part under the key "strategy". The keys are spelled out, so that renaming an attribute cannot
change a file. A key that is read with `get` is missing from some released files.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.errors import InputError
from rfpinn.methods.base import Method, Saved
from rfpinn.methods.driver import Progress
from rfpinn.methods.records import dump_function, load_function
from rfpinn.methods.selection import Selection
from rfpinn.methods.zero_search import without_zero_test
from rfpinn.problem.problem import Problem
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.causes import WITHIN_TOL, Cause, Verdict


def write(progress: Progress) -> dict[str, Any]:
    """Return the progress as dictionaries, lists, strings, numbers and arrays."""
    best = progress.best
    if progress.verdict != WITHIN_TOL and best.estimate is not None:
        # The solve may be resumed with a larger tol, which a small output must then meet by its own value.
        best = without_zero_test(best)
    saved = {
        "strategy": progress.method.dump(progress.state),
        "best": _dump_candidate(best),
        "reasons": progress.reasons,
        "steps": progress.steps,
        "verdict": _dump_verdict(progress.verdict),
        "cut_short": progress.cut_short,
    }
    return _with_builtin_types(saved)


def read(saved: Saved, selection: Selection) -> Progress:
    """Return the progress that `write` stored, for a solve with the same problem and settings."""
    method = _owner(saved["strategy"]["kind"], selection)
    default_reasons = selection.reasons if method is selection.first else ()
    return Progress(
        method=method,
        state=method.load(saved["strategy"]),
        best=_load_candidate(saved["best"], selection.context.problem),
        reasons=tuple(saved.get("reasons", default_reasons)),
        steps=saved["steps"],
        verdict=_load_verdict(saved["verdict"]),
        cut_short=saved["cut_short"],
    )


def _owner(kind: str, selection: Selection) -> Method[Any]:
    for method in (*selection.methods, selection.skipped):
        if method is not None and kind in method.checkpoint_kinds:
            return method
    raise InputError("the checkpoint is of another method; resume with the settings that it was made with")


def _dump_candidate(candidate: Candidate) -> dict[str, Any]:
    return {
        "trial": dump_function(candidate.function),
        "estimate": candidate.estimate,
        "settings": candidate.settings,
        "worst": candidate.worst,
        "stderr": candidate.stderr,
        "warnings": candidate.warnings,
        "output_errors": candidate.output_errors,
        "objection": _dump_verdict(candidate.objection),
    }


def _load_candidate(saved: Saved, problem: Problem) -> Candidate:
    return Candidate(
        function=load_function(saved["trial"], problem),
        estimate=saved["estimate"],
        settings=saved["settings"],
        worst=saved["worst"],
        stderr=saved["stderr"],
        warnings=saved["warnings"],
        output_errors=saved.get("output_errors", {}),
        objection=_load_verdict(saved.get("objection")),
    )


def _dump_verdict(verdict: Verdict | None) -> dict[str, Any] | None:
    if verdict is None:
        return None
    cause = None if verdict.cause is None else verdict.cause.value
    return {"status": verdict.status, "reason": verdict.reason, "cause": cause}


def _load_verdict(saved: Saved | None) -> Verdict | None:
    if saved is None:
        return None
    cause = None if saved["cause"] is None else Cause(saved["cause"])
    return Verdict(saved["status"], saved["reason"], cause)


def _with_builtin_types(value: Any) -> Any:
    """Turn tuples into lists and NumPy scalars into Python's, since a checkpoint that runs no code holds neither."""
    if isinstance(value, dict):
        return {key: _with_builtin_types(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_with_builtin_types(entry) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    return value
