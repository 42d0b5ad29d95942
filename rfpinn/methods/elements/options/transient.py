"""This module holds the tuning numbers of time stepping."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TransientOptions:
    """The TransientOptions steer the step sizes, the changes of mesh, and the passes over the time span."""
