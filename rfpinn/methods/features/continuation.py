"""This module retries a failed Gauss-Newton iteration by continuation in the diffusion.

The highest derivatives of the equations are multiplied by 10^p, which makes the problem nearly linear if p is large.
The exponent p is then lowered to zero in stages, and each stage starts from the solution of the one before. A stage
that fails is repeated with half the stride. Unlike continuation in the size of the data, this also keeps the
intermediate solutions smooth, which global features need.
"""

from __future__ import annotations

from rfpinn.methods.features.gauss_newton import converge, first_step
from rfpinn.methods.features.iterate import Iterate
from rfpinn.methods.features.least_squares import Fit
from rfpinn.methods.features.starting import cold_start, with_equations
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.breakdown import Breakdown

_INITIAL_EXPONENT = 3.5
"""The cold start stands for the solution at this exponent, where a Reynolds number of thousands is about one."""
_INITIAL_STRIDE = 0.7
"""The exponent falls by this much in each stage, until a stage fails."""
_MIN_STRIDE = 0.08
"""The continuation gives up once the stride is shorter than this."""
_MAX_STAGES = 14
"""This many stages come down about all the way at a third of the initial stride."""
_STAGE_STEPS = 20
"""A stage that needs more Gauss-Newton steps than this had too long a stride."""
_STAGE_FACTORISATIONS = 6
"""A stage that needs more factorisations than this had too long a stride. The last stage may use twice as many."""
_SOLVED_RESIDUAL = 1e-6
"""A residual norm below this belongs to a solution, however the iteration got there."""


def needs_continuation(iterate: Iterate) -> bool:
    """Return whether the iteration has failed on a problem that is not an initial value problem."""
    if not iterate.has_failed:
        return False
    is_solved = iterate.residual_norm() < _SOLVED_RESIDUAL
    return not is_solved and not iterate.fit.physics.structure.is_initial_value_problem


def retry_by_continuation(failed: Iterate) -> Iterate:
    """Return the result of continuation if it has the smaller residual, and otherwise the failed iterate."""
    try:
        continued = _lower_diffusion(failed.fit)
    except Breakdown:
        return failed
    if continued is None:
        return failed

    # The weights depend on the iterate, so both are compared with those of one.
    linearisation = continued.jacobian.linearisation
    norm = failed.fit.system.communicator.norm
    failed_norm = norm(linearisation.residual_of(failed.function))
    continued_norm = norm(linearisation.residual_of(continued.function))
    return continued if continued_norm < failed_norm else failed


def _lower_diffusion(fit: Fit) -> Iterate | None:
    """Return the last iterate at the exponent zero, or None if the stages do not get there."""
    function = cold_start(fit)
    solved_exponent = _INITIAL_EXPONENT
    stride = _INITIAL_STRIDE
    for _ in range(_MAX_STAGES):
        exponent = max(solved_exponent - stride, 0.0)
        iterate = _solve_stage(fit, exponent, function)
        if iterate.has_failed:
            stride /= 2
            if stride < _MIN_STRIDE:
                return None
        elif exponent == 0:
            return iterate
        else:
            function = iterate.function
            solved_exponent = exponent
    return None


def _solve_stage(fit: Fit, exponent: float, start: DiscreteFunction) -> Iterate:
    if exponent == 0:
        return converge(first_step(fit, start), _STAGE_STEPS, 2 * _STAGE_FACTORISATIONS)
    diffused = with_equations(fit, fit.physics.with_scaled_diffusion(10**exponent), fit.system.kind_weights)
    return converge(first_step(diffused, start), _STAGE_STEPS, _STAGE_FACTORISATIONS)
