"""This module gives the least error that a least-squares residual stands for."""

from __future__ import annotations

import numpy as np

_STUCK_RATIOS = (0.5, 1.05)
"""A residual that the check leaves between these shares has not fallen. Above them, the check was the worse draw."""
_LARGE_RESIDUAL = 1e-3
"""A smaller residual is mostly peaks at corners, which say little about the error."""
_FLOOR_FACTORS, _LEAST_FLOOR_SHARE = (0.2, 2.0), 0.15
"""From a residual to an error, if it falls and if it does not; and the least that a small one counts. From the calibration."""


def residual_floor(before: float, after: float) -> float:
    """A residual that will not go away is an error, whatever the correction says."""
    stays = after > _STUCK_RATIOS[0] * before and (
        after < _STUCK_RATIOS[1] * before or before > _LARGE_RESIDUAL
    )
    return (
        before * _FLOOR_FACTORS[bool(stays)] * float(np.clip(before / _LARGE_RESIDUAL, _LEAST_FLOOR_SHARE, 1))
    )
