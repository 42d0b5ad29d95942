"""This module reads checkpoints of format 1, in which every object is stored as its "type" and its "parts".

The state of a method in that format cannot be converted. So only the best solution and the count of steps are read,
and the search starts anew, from that solution if it is roughly right.
"""

from __future__ import annotations

from rfpinn.methods.base import Saved, WarmStart
from rfpinn.methods.driver import Progress
from rfpinn.methods.selection import Selection
from rfpinn.models.archive import from_arrays
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.candidate import ROUGH_SOLUTION_ERROR, Candidate

_VERDICTS = {causes.CONVERGED: causes.WITHIN_TOL, causes.FINISHED: causes.BUDGET_SPENT}
"""Only these endings are final. A solve that fell short is tried again, since the present methods may do better."""
_FEATURE_PHASE = "Ladder"
"""The saved "phase" has this type while global features are in use. With any other type, elements resume the solve."""


def read(saved: Saved, selection: Selection) -> Progress:
    """Return the progress from which a solve of format 1 goes on."""
    context = selection.context
    progress = saved["progress"]["parts"]
    best = _load_candidate(progress["best"]["parts"], context.problem)

    method = selection.first
    reasons = selection.reasons
    if selection.fallback is not None and progress["phase"]["type"] != _FEATURE_PHASE:
        method = selection.fallback
        reasons = method.notes()

    has_fixed_budget = not context.tol
    is_roughly_right = best.estimate is not None and best.estimate < ROUGH_SOLUTION_ERROR
    function = best.function if has_fixed_budget or is_roughly_right else None
    return Progress(
        method=method,
        state=method.start(WarmStart(context.scales, function, saved["separate"])),
        best=best,
        reasons=reasons,
        steps=progress["steps"],
        verdict=_VERDICTS.get(progress["status"]),
    )


def _load_candidate(parts: Saved, problem: Problem) -> Candidate:
    return Candidate(
        function=_load_function(parts["trial"], problem),
        estimate=parts["estimate"],
        settings=parts["settings"],
        worst=parts["worst"],
        stderr=parts["stderr"],
        warnings=parts["warnings"],
    )


def _load_function(saved: Saved, problem: Problem) -> DiscreteFunction:
    """Flatten a stored function into the named arrays of a solution file of format 1, and read those."""
    arrays = dict(saved["parts"])
    if saved["type"] != "Expansion":
        return from_arrays("constant", arrays, problem)
    space = arrays.pop("space")
    arrays |= space["parts"]
    if space["type"] != "Patches":
        return from_arrays(arrays["activation"], arrays, problem)
    arrays["modes"] = arrays["modes"]["parts"]["series"]
    return from_arrays("patches", arrays, problem)
