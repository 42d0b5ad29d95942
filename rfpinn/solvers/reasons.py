"""Why a solve stopped short, in words that say what to do next."""

from __future__ import annotations

import numpy as np

from rfpinn.models.expansion import Expansion, field_values
from rfpinn.problem.interfaces import orders
from rfpinn.solvers.work import Work

NO_SOLUTION = (
    "the equations and conditions cannot all be met, however fine the basis: there seems to be no solution. "
    "Check for conditions that contradict each other or a parameter past a critical value; if a solution exists, give a guess near it"
)
BREAKDOWN = (
    "the equations are NaN or infinite at every start that was tried; give a guess at which they are finite"
)
ROUNDING = (
    "the error has stopped falling at the limit of double precision for this problem; ask for a larger tol"
)
STALL = "refining no longer lowers the error; look for a singularity, a jump or a very thin layer, or ask for a larger tol"
SHOCK = "the solution steepens without limit, as at a shock or a blow-up; add some diffusion or end the time span earlier"
SENSITIVE = "errors grow so fast in time that double precision cannot hold them to tol; shorten the time span or ask for a larger tol"
UNSTABLE = "ever finer detail grows ever faster, as when diffusion has the wrong sign; check the signs in the equations"
MEMORY = "a finer basis would not fit in memory; ask for a larger tol"
INTERFACES = (
    "a derivative is taken across a jump, and only patches can keep the flux continuous: "
    "use model=rf with solver=gauss_newton and a tol, and leave the model's and the data's settings on auto"
)


def not_unique(work: Work, mode: Expansion, consistent: bool) -> str:
    """`mode` can be added to the solution without changing any residual."""
    points = work.gauge.points
    points = points[
        ((mode.space.lo.min(axis=0) <= points) & (points <= mode.space.hi.max(axis=0))).all(axis=1)
    ]
    points = points if len(points) else (mode.space.lo + mode.space.hi) / 2
    values = field_values(mode, points, work.physics.fields) / work.scales.sizes[:, None]
    index, point = np.unravel_index(np.abs(values).argmax(), values.shape)
    name = work.problem.fields[index]
    if len(points) > 8 and values[index].std() < 1e-2 * np.abs(values[index]).max():
        how = f"any constant can be added to {name}; fix its value at one point"
    else:
        how = f"{name} can change freely, most near {work.problem.describe(points[point])}; {_missing(work)}"
    if consistent:
        return f"the conditions leave many solutions: {how}"
    return f"there is no unique solution: the conditions are too few, and the sources may not balance the fluxes ({how})"


def _missing(work: Work) -> str:
    problem, region = work.problem, work.region
    if region.span is not None:
        needed = sum(orders(problem.equations, region.space_dim).values())
        given = sum(
            any(region.space_dim in clause.fixed for clause in each.place) for each in problem.conditions
        )
        if given < needed:
            return f"the equations need {needed} initial condition{'s' * (needed > 1)}, and have {given}"
    return "add a condition, or check whether a parameter sits at a resonance"
