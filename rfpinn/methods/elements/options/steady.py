"""This module holds the tuning numbers of steady problems and eigenproblems."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SteadyOptions:
    """The SteadyOptions steer the adaptive solve of a steady problem."""


@dataclass(frozen=True)
class EigenOptions:
    """The EigenOptions steer the adaptive solve of an eigenproblem."""
