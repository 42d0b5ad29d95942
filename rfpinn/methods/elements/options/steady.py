"""This module holds the tuning numbers of steady problems and eigenproblems."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SteadyOptions:
    """The SteadyOptions steer the adaptive solve of a steady problem."""

    newton_tol_fraction: float = 0.01
    """Newton's method stops once the error that it leaves is below this fraction of `tol`."""
    max_damped_steps: int = 12
    """Newton's method gives up on a start after this many damped steps, since it seldom converges later."""
    max_full_steps: int = 200
    """It may take this many undamped steps besides. On an exponential each gains only a factor e,
    and the start may be too high by e^200."""
    distant_starts: tuple[float, ...] = (1e3, -1e3, 1e6, -1e6)
    """If continuation turns back at a fold, Newton's method starts from these constants, in units of the fields' sizes.
    A source term that saturates has a distant solution past the fold, which is easily reached from beyond it."""
    max_failures: int = 6
    """The solve ends after Newton's method has failed in this many rounds in a row, each on a finer mesh."""
    short_patience: int = 2
    """If the mesh is plainly not the cause, the solve ends after this many rounds without progress."""
    missed_load_fraction: float = 1e-3
    """If the quadrature points have missed a load, the mesh is refined until they miss only this fraction of it.
    Then the problem is solved again."""
    max_amplification: float = 1e4
    """An unknown function can be far less accurate than the fields. One round lowers the target for the fields
    by the ratio of the two errors, but at most by this factor."""


@dataclass(frozen=True)
class EigenOptions:
    """The EigenOptions steer the adaptive solve of an eigenproblem."""

    shift_offset: float = 0.0137
    """The shift lies this fraction of a typical eigenvalue below the user's `near`, which is often an eigenvalue
    itself. The value is not a round number, or the shift could hit an eigenvalue too."""
    dofs_per_mode: int = 4
    """The first mesh has at least this many degrees of freedom for each wanted mode.
    With fewer, the highest of the modes mean nothing, and Arnoldi's method has no room."""
    spare_dofs: int = 8
    """The first mesh has this many degrees of freedom besides, however few modes are wanted."""
    max_failures: int = 4
    """The solve ends after this many rounds in a row have found too few eigenvalues, each on a finer mesh."""
    degree_bonus: int = 2
    """The highest degree exceeds that of a steady problem by this.
    Each factorisation serves about a hundred solves, which favours few degrees of freedom."""
