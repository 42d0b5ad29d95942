"""This module holds the tuning numbers of marking, and of the choice between splitting an element and raising its degree."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class AdaptivityOptions:
    """The AdaptivityOptions steer which elements are refined, and how."""
