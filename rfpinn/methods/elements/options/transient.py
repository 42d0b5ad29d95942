"""This module holds the tuning numbers of time stepping."""

from __future__ import annotations

from dataclasses import dataclass

from rfpinn.numerics.step_control import StepControlOptions


@dataclass(frozen=True)
class TransientOptions:
    """The TransientOptions steer the step sizes, the changes of mesh, and the passes over the time span.

    The *target* bounds the estimated relative error of one step in time, and again in space.
    The package `transient` defines passes and stretches.
    """

    # These fields steer the steps in time.

    step_control: StepControlOptions = StepControlOptions()
    first_step: float = 0.05
    """The first step that is tried covers this fraction of the time span."""
    stages_per_digit: tuple[float, ...] = (1.3, 1.0, 0.8, 0.6)
    """In 0, 1, 2 and 3 dimensions of space, a step has this many stages for each digit of the target.
    Each pair of stages costs a factorisation, which is dearer in more dimensions."""
    min_stages: int = 2
    """The base solution has at least this many stages, however loose the target."""
    max_stages: int = 8
    """The base solution has at most this many stages, since decoupling more of them loses too many digits."""
    discontinuity_order: float = 0.75
    """On a step that starts at a discontinuity, the ratio of the error to what is allowed is taken to be
    proportional to this power of the step's length."""
    dofs_per_iteration: int = 32
    """A factorisation is taken to cost one iteration for every so many degrees of freedom of an average element.
    That is a little under its measured cost, which the step control weighs against a change of the step's length."""
    attempts_per_stretch: int = 24
    """A stretch ends after this many attempted steps, so that the driver can log and save."""

    # These fields steer the changes of mesh.

    rejection_factor: float = 2.0
    """A step is rejected if its error in space is above this multiple of what is allowed.
    With a smaller excess the step is accepted, and the mesh is refined for the next one."""
    refinement_aim: float = 0.4
    """A new mesh aims at this fraction of the allowed error, so that a front can move before the next change."""
    max_initial_refinements: int = 20
    """The mesh is refined at most this many times for the initial values, or for a smoothed discontinuity."""
    coarsening_interval: int = 4
    """A coarser mesh is looked for after every so many accepted steps on one mesh."""
    coarsening_min_dofs: int = 5000
    """No coarser mesh is looked for with fewer degrees of freedom, since a step then costs less than the search."""
    coarsening_ratio: float = 0.6
    """A coarser mesh may have at most this fraction of the DOFs, since the next steps will add some again."""
    max_coarsening_rounds: int = 12
    """The search for a coarser mesh gives up after it has tried this many meshes."""

    # These fields steer the passes over the time span.

    first_target: float = 0.2
    """The target of the first pass is this fraction of `tol`. That leaves room for the errors
    in space and in time to add up, and for the safety factor of the estimate."""
    repeat_aim: float = 0.4
    """A repeated pass aims at an error of this fraction of `tol`."""
    min_target_ratio: float = 3e-5
    """A repeated pass has at least this fraction of the last target, since no rate can be trusted further."""
    max_repeats: int = 5
    """The solve gives up if the first pass and this many further ones all miss `tol`."""

    # These fields decide when a solve is too slow to be worth finishing.

    pace_stretches: int = 8
    """The pace of the solve is measured over this many recent stretches."""
    pace_seconds: float = 3.0
    """Quick stretches are counted together, so that the pace is measured over about this many seconds or more."""
    hopeless_time_limits: float = 10.0
    """The solve ends early if its pace is not rising, and the rest of the span would take this many time limits."""
    nominal_time_limit: float = 3600.0
    """In that test, this many seconds stand in for the time limit of a solve that has none."""
