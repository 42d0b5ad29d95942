"""Whether the conditions fix the solution.

Two solves can agree on a problem with too few conditions, since both pick the smallest solution.
So inverse iteration looks for a function that no equation notices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.discrete.collocated import Collocated
from rfpinn.errors import counted
from rfpinn.models.expansion import Trial, field_values
from rfpinn.models.model import PATCH_DIMENSION
from rfpinn.models.polynomials import Polynomials
from rfpinn.physics.collocation import Points, Scatter
from rfpinn.problem.structure import Structure
from rfpinn.solvers.direction import Breakdown, Direction
from rfpinn.solvers.on_patches import GalerkinTangent, LeastSquaresTangent, PatchEquations
from rfpinn.verify import causes

_SUSPECT, _FREE, _FREE_IN_HIGH_DIMENSION = 0.1, 1e-8, 1e-6
"""How far a function of unit size moves the rows: if less than the first, look closer; if less than the others, it
is free. In high dimension nothing can look closer, and the ridge hides more."""
_PROBE_DEGREES = {1: 23, 2: 19, 3: 10, 4: 6}
"""By dimension: a few hundred polynomials, which follow a smooth free solution to rounding."""
_LOOSE, _LOOSE_IF_TRIVIAL = 0.5, 0.05
"""A response that changes by this share when the degrees rise is held by the discretisation, and not by the problem.
A solution that is zero asks for no refinement, so there the response itself has to be resolved."""
DOUBTFUL = 1e-4
"""A function that moves the rows less may be a free one that the polynomials do not quite follow."""
_CANCELLED = 1e-14
"""A sum that is this share of its terms is rounding."""
_STEEP = 18.0
"""In e-folds across the region. Solutions that grow so fast lose the eight digits that make a function seem free,
so only a gentler one is evidence against the problem."""
_CONSTANT = 1e-2
"""A free function whose spread is below this share of its size is called a constant."""


def _weakest(direction: Direction, rng: Rng) -> tuple[Trial, float]:
    """The function of unit size that moves the rows least, and by how much."""
    fit, system = direction.fit, direction.fit.system
    mode = direction.factor.invert(system.mass(rng.standard_normal(np.prod(system.shape))))
    mode /= system.spread(mode)
    # Rows are scaled for rough functions, so even a well-held smooth one moves them this little.
    roughness = (system.basis.frequencies() * (system.basis.hi - system.basis.lo)).max()
    smooth = min(2 / roughness, 1) ** fit.physics.order * fit.observation_weight
    gain = system.team.norm(direction.linear.apply(mode)) / smooth
    return replace(system.expansion(mode, np.zeros(0)), offsets=np.zeros(fit.physics.fields)), gain


def free_mode(direction: Direction, trial: Trial, scatter: Scatter, rng: Rng) -> tuple[Trial | None, float]:
    """For global features: a change of the solution that no row notices, if there is one; and the least that any does."""
    fit, region = direction.fit, direction.fit.physics.region
    mode, gain = _weakest(direction, rng)
    if region.dim > PATCH_DIMENSION:
        return mode if gain < _FREE_IN_HIGH_DIMENSION else None, gain
    if _FREE <= gain <= _SUSPECT:  # the ridge hides how small the gain is, and polynomials need none
        basis = Polynomials(region.lo, region.hi, _PROBE_DEGREES[region.dim], region.space_dim)
        rows = scatter.rows(Points().for_features(basis.width, fit.physics), rng)
        system = Collocated(basis, rows, fit.system.scales, fit.system.emphasis, fit.system.team)
        try:
            probe = Direction(replace(fit, system=system), trial)
            probe.correction(probe.linear.residual, np.zeros(np.prod(system.shape)), trial.unknowns, 0.0)
        except Breakdown:
            return None, gain
        mode, gain = _weakest(probe, rng)
    return mode if gain < _FREE else None, gain


@dataclass(frozen=True)
class Loose:
    mode: Array
    stiffness: float
    """The load that holds it, as a share of the terms that have to cancel, in the box where that is largest."""


def loose_mode(
    equations: tuple[PatchEquations, PatchEquations],
    tangents: tuple[GalerkinTangent | LeastSquaresTangent, GalerkinTangent | LeastSquaresTangent],
    is_trivial: bool,
    rng: Rng,
) -> Loose | None:
    """For patches at two degrees: the response to a random load, if the two disagree on its size.

    Where a solution is free, only truncation and rounding hold it, and they differ from one degree to the next.
    """
    (poor, rich), (factors, richer) = equations, tangents
    own, (_, fields, within) = poor.space.size, poor.space.labels
    reactions = poor.method.reactions
    # Smooth, and yet with every symmetry. A constraint gets a constant load alone.
    strengths = np.where(np.array(poor.space.lowered)[fields] > 0, within == 0, 1 / (1.0 + within) ** 2)
    loads = np.zeros((len(reactions) + 1, poor.size))
    loads[:, :own] = rng.standard_normal((len(loads), own)) * strengths
    units = np.bincount(fields, np.abs(factors.apply(loads[0])[:own]))[fields]  # each equation has its own
    loads[:, :own] *= units * poor.space.mean_square_weights.sum(axis=1)
    responses = np.array([factors.solve(load) for load in loads])
    # A load that leans on a pin has a singular response, so the loads are combined to balance.
    shares = np.linalg.svd(responses[:, reactions].T)[2][-1] if len(reactions) else np.ones(1)
    load, response = shares @ loads, shares @ responses
    mode = rich.embed(poor, response)
    change = richer.solve(rich.embed(poor, load) - richer.apply(mode))
    weights = rich.space.mean_square_weights.sum(axis=1)
    size, moved, total = (
        np.sqrt(each[: len(weights)] ** 2 @ weights) for each in (mode, change, mode + change)
    )
    boxes, terms = poor.space.labels[0], factors.apply(response * rng.standard_normal(poor.size))
    stiffness = float(
        (np.bincount(boxes, np.abs(load[:own])) / np.bincount(boxes, np.abs(terms[:own]))).max()
    )
    if moved >= (_LOOSE_IF_TRIVIAL if is_trivial else _LOOSE) * size:
        return Loose((mode + change) / total, stiffness)
    # Two responses that rounding sets can agree by accident.
    return (
        Loose(mode / size, stiffness)
        if isinstance(factors, GalerkinTangent) and stiffness < _CANCELLED
        else None
    )


def not_unique(
    structure: Structure, mode: Trial, points: Array, sizes: Array, is_consistent: bool, is_sound: bool = True
) -> causes.Verdict:
    """`mode` can be added to the solution without changing any residual. Unless `is_sound`, rounding may be why."""
    problem = structure.problem
    values = field_values(mode, points, len(sizes)) / sizes[:, None]
    index, point = np.unravel_index(np.abs(values).argmax(), values.shape)
    name = problem.component_names[index]
    region = structure.region
    if region.dim <= PATCH_DIMENSION:
        slopes = mode.derivatives(points, [(int(index), (axis,)) for axis in range(region.dim)])
        steepest = (np.abs(list(slopes.values())).max(axis=1) * (region.hi - region.lo)).max() / sizes[index]
        if steepest > (_STEEP if is_sound else _CONSTANT) * np.abs(values[index, point]):
            return causes.barely_fixed(name, problem.describe(points[point]))
    if values[index].std() < _CONSTANT * np.abs(values[index]).max():
        how = f"any constant can be added to {name}; fix its value at one point"
    else:
        advice = "add a condition, or check whether a parameter sits at a resonance"
        needed, given = structure.initial_conditions
        if given < needed:
            advice = f"the equations need {counted(needed, 'initial condition')}, and have {given}"
        how = f"{name} can change freely, most near {problem.describe(points[point])}; {advice}"
    return causes.many_solutions(how) if is_consistent else causes.none_or_many(how)
