"""What is known about a solution: the content of result.json."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Result:
    status: str
    """`converged`, `not_converged`, `interrupted`, or `finished` when there was no tolerance."""
    reason: str
    tol: float | None = None
    estimated_error: float | None = None
    """The largest L2 error of any field, relative to that field's spread about its mean."""
    test_mse: float | None = None
    rel_l2: float | None = None
    rel_l2_centered: float | None = None
    """The true error on the scale of `estimated_error`."""
    solve_seconds: float = 0.0
    unknowns: dict[str, dict[str, float | None]] = field(default_factory=dict)
    misfit: dict[str, float] = field(default_factory=dict)
    """By field, the root mean square distance from its observations."""
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    valid_until: float | None = None
    """The last time that the solution covers, if the solve stopped before the end."""
    cause: str | None = None
    """Why it stopped short, as one word; `reason` says the same in prose."""
