"""How a solve can end. If short of tol, then with a cause as a code, and words that say what to do next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

CONVERGED, NOT_CONVERGED, INTERRUPTED, FINISHED = "converged", "not_converged", "interrupted", "finished"
SLIT_RULES = (
    "a condition inside the domain cuts it like a slit only if its ends lie along the coordinates, "
    "and if it and the whole boundary have all their conditions; otherwise cut out a thin shape"
)
_WORTH_WAITING = 100
"""In time limits. Nobody is told to raise the limit for a solve that needs more."""


class Cause(StrEnum):
    """The first four are claims about the problem, and the rest are limits of the solver."""

    NO_SOLUTION = "no_solution"
    NOT_UNIQUE = "not_unique"
    CONTRADICTION = "contradiction"
    ILL_POSED = "ill_posed"
    TIME_LIMIT = "time_limit"
    MEMORY = "memory"
    PRECISION = "precision"
    STALLED = "stalled"
    SINGULAR = "singular"
    SHOCK = "shock"
    NO_START = "no_start"
    DIVERGED = "diverged"
    SETTINGS = "settings"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Verdict:
    status: str
    reason: str
    cause: Cause | None = None

    def near(self, worst: str) -> Verdict:
        """With a sentence on where things are worst."""
        return replace(self, reason=f"{self.reason}. {worst[:1].upper()}{worst[1:]}") if worst else self


def _short(cause: Cause, reason: str) -> Verdict:
    return Verdict(NOT_CONVERGED, reason, cause)


WITHIN_TOL = Verdict(CONVERGED, "the estimated error is within tol")
BUDGET_RUN = Verdict(FINISHED, "the given budget was run; with tol=null the error is not estimated")
STOPPED_EARLY = Verdict(FINISHED, "a callback ended the run before its last epoch")
INCONSISTENT = _short(
    Cause.NO_SOLUTION,
    "the equations and conditions cannot all be met, however fine the basis: there seems to be no solution. "
    "Check for conditions that contradict each other; if a solution exists, give a guess near it",
)
FOLD = _short(
    Cause.NO_SOLUTION,
    "there seems to be no solution: as the sources and boundary values are turned up from zero, the solutions turn "
    "back short of the given ones, and never return. Look for a parameter past a critical value; "
    "if a solution exists, give a guess near it",
)
EXTRA_INITIAL = _short(
    Cause.CONTRADICTION,
    "there are more initial conditions than the equations' order in time, and they contradict the equations; remove one",
)
WRONG_SIGN = _short(
    Cause.ILL_POSED,
    "ever finer detail grows ever faster, as when diffusion has the wrong sign; check the signs in the equations",
)
MEMORY = _short(Cause.MEMORY, "a finer basis would not fit in memory; ask for a larger tol")
ROUNDING = _short(
    Cause.PRECISION,
    "the error has stopped falling at the limit of double precision for this problem; ask for a larger tol",
)
SENSITIVE = _short(
    Cause.PRECISION,
    "errors grow so fast in time that double precision cannot hold them to tol; shorten the time span or ask for a larger tol",
)
STALLED = _short(
    Cause.STALLED,
    "refining no longer lowers the error; look for a singularity, a jump or a very thin layer, or ask for a larger tol",
)
NO_STRUCTURE = _short(
    Cause.STALLED,
    "the solution varies along many coordinates at once, and no few products or terms in few coordinates follow it to tol; "
    "ask for a tol above the estimated error",
)
UNCUT = _short(Cause.STALLED, f"refining no longer lowers the error: {SLIT_RULES}")
OWN_START = _short(
    Cause.STALLED,
    "a boundary starts from a value of its own, which only Galerkin's method with steps in time can follow; "
    "write the initial value as a thin layer instead",
)
SINGULAR = _short(
    Cause.SINGULAR,
    "the solution is so singular that the smallest patches which double precision allows do not resolve it; ask for a larger tol",
)
BLOW_UP = _short(
    Cause.SINGULAR,
    "the steps in time shrink without limit, as at a blow-up or a jump that the solution sets; end the time span earlier, or smooth the jump",
)
SHOCK = _short(
    Cause.SHOCK,
    "the solution steepens without limit, as at a shock; add some diffusion or end the time span earlier",
)
NO_JACOBIAN = _short(
    Cause.NO_START,
    "the linearised equations are singular or not finite at every start that was tried; give a guess near the solution",
)
UNSETTLED = _short(
    Cause.NO_START,
    "Newton's method did not settle from any start that was tried; give a guess near the solution",
)
NOT_FINITE = _short(Cause.DIVERGED, "the solve diverged: the residual is NaN or infinite")
STEP_LIMIT = _short(
    Cause.SETTINGS,
    "the Trainer's limit on steps was reached, or a callback stopped it; raise trainer.max_epochs or the callback's patience",
)
UNFINISHED = _short(Cause.SETTINGS, "the solve has not finished")
TOO_FEW_EPOCHS = _short(
    Cause.SETTINGS,
    "the epochs or the time ran out short of tol; raise trainer.max_epochs, or use model=rf solver=gauss_newton",
)
NO_EIGENVALUES = _short(
    Cause.STALLED,
    "the search for eigenvalues did not settle; give another 'near', or check that no field is left free",
)
STOPPED = Verdict(INTERRUPTED, "the solve was interrupted", Cause.INTERRUPTED)


def few_eigenvalues(count: int) -> Verdict:
    return _short(Cause.SETTINGS, f"only {count} finite eigenvalues were found; lower 'count'")


def output_undefined(name: str) -> Verdict:
    return _short(
        Cause.SINGULAR,
        f"the fields meet tol, but the output '{name}' is NaN or infinite; check its roots and quotients",
    )


def output_unsummed(name: str, error: float) -> Verdict:
    return _short(
        Cause.STALLED,
        f"the fields meet tol, but the output '{name}' could be integrated only to {error:.1g}; "
        "look for a singularity or a jump in its integrand, or ask for a larger tol",
    )


def function_unresolved(name: str, degree: int, error: float) -> Verdict:
    return _short(
        Cause.SETTINGS,
        f"the observations show detail in {name} that a series of degree {degree} follows only to {error:.1g}; "
        "raise its 'degree' under 'unknowns', or ask for a larger tol",
    )


def not_finite_at_start(formula: str, place: str, may_guess: bool) -> Verdict:
    advice = (
        "give a guess at which it is finite" if may_guess else "check its roots, logarithms and quotients"
    )
    return _short(Cause.NO_START, f"'{formula}' is NaN or infinite at {place}; {advice}")


def leaves_range(formula: str, place: str) -> Verdict:
    return _short(
        Cause.SINGULAR,
        f"'{formula}' becomes NaN or infinite just after {place}, as at a blow-up or at the end of a root's or a "
        "logarithm's range; end the time span earlier",
    )


def many_solutions(how: str) -> Verdict:
    return _short(Cause.NOT_UNIQUE, f"the conditions leave many solutions: {how}")


def none_or_many(how: str) -> Verdict:
    return _short(
        Cause.NOT_UNIQUE,
        f"there is no unique solution: the conditions are too few, and the sources may not balance the fluxes ({how})",
    )


def barely_fixed(field: str, place: str) -> Verdict:
    return _short(
        Cause.PRECISION,
        f"in double precision the equations do not fix {field}, which can change almost freely near {place}. "
        "The problem is extremely ill-conditioned, or sits at a resonance, or lacks a condition",
    )


def locked(field: str, place: str) -> Verdict:
    return _short(
        Cause.PRECISION,
        f"rounding holds {field} fixed near {place}, where the equations are stiffer than around it by more "
        "than double precision can tell. Lower the contrast of the coefficients, or widen the narrowest data",
    )


def unmet(condition: str) -> Verdict:
    return _short(
        Cause.CONTRADICTION,
        f"'{condition}' cannot be met together with the equations and the other conditions; remove it or correct it",
    )


def time_limit(seconds: float) -> Verdict:
    return _short(
        Cause.TIME_LIMIT,
        f"the time limit of {seconds:g} s was reached; raise time_limit or ask for a larger tol",
    )


def time_limit_in_steps(limit: float, share: float, seconds: float, earlier_passes: int) -> Verdict:
    """`seconds` is what the rest of the span would take."""
    again = f" in pass {earlier_passes + 1}" if earlier_passes else ""
    advice = "raise time_limit" if seconds < _WORTH_WAITING * limit else "shorten the span"
    return _short(
        Cause.TIME_LIMIT,
        f"the time limit of {limit:g} s was reached{again} {_progress(share, seconds)}; {advice} or ask for a larger tol",
    )


def out_of_reach(share: float, seconds: float) -> Verdict:
    return _short(
        Cause.TIME_LIMIT,
        f"the steps are so short that the solve was ended {_progress(share, seconds)}; "
        "shorten the span or ask for a larger tol",
    )


def _progress(share: float, seconds: float) -> str:
    rest = f", and at this pace the rest would take {_duration(seconds)}" if math.isfinite(seconds) else ""
    return f"after {100 * share:.3g}% of the time span{rest}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds > 2 * length:
            return f"about {float(f'{seconds / length:.2g}'):g} {unit}"
    return f"about {math.ceil(seconds)} s"


def given_settings(names: Sequence[str]) -> Verdict:
    return _short(
        Cause.SETTINGS,
        f"the error has stopped falling with {' and '.join(names)} as given; leave more on auto or ask for a larger tol",
    )


def features_exhausted(count: int) -> Verdict:
    return _short(
        Cause.STALLED,
        f"global features have stopped gaining at {count}, and no other method is open to this model and problem; "
        "ask for a larger tol",
    )


def loss_not_finite(step: int) -> Verdict:
    return _short(
        Cause.DIVERGED,
        f"the run diverged: the loss is NaN or infinite at step {step}; lower solver.lr, "
        "or check that the equations are finite near the start",
    )


def loss_rose(first: float, last: float) -> Verdict:
    return _short(
        Cause.DIVERGED, f"the run diverged: the loss rose from {first:.2g} to {last:.2g}; lower solver.lr"
    )


def no_reference(why: Verdict) -> Verdict:
    return Verdict(NOT_CONVERGED, f"the error could not be estimated, because {why.reason}", why.cause)


def epochs_cut_short(seconds: float) -> Verdict:
    return Verdict(FINISHED, f"the time limit of {seconds:g} s ended the run before its last epoch")
