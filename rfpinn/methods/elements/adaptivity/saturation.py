"""From a correction to the error, by the rate at which the rounds of refinement have converged.

Beside a singularity, higher degrees share most of the error, and the correction shows only a part of it. But that
part is the same on every mesh, so what a finer mesh has removed gives the rest, as in Aitken's extrapolation.
"""

from __future__ import annotations

from dataclasses import dataclass

_SAFETY = 1.25
"""On an extrapolated error, since the rate comes from only two rounds."""
_LEAST_FALL = 0.25
"""A correction that falls by less than this share in a round gives no rate. No margin falls by more."""
_SLOWEST = 0.8
"""The most that an error is taken to keep over a round that has lowered its correction."""
CROSS_POINT_MARGIN, _WIDEST_MARGIN = 30.0, 100.0
"""They suit errors that go as a box's width to the powers 0.1 and 0.03. The first is assumed until a rate is seen."""


@dataclass(frozen=True)
class Round:
    correction: float
    energy: float
    """Of the last modes. Where materials meet, it follows the error that is felt far away when nothing else does."""
    margin: float
    """The error over the correction, as last observed."""

    def margin_after(self, moved: float, correction: float, energy: float) -> float:
        """For the next round, whose corrected solution has `moved` so far from this one's."""
        if not 0 < correction < (1 - _LEAST_FALL) * self.correction:
            return self.margin
        kept = max(correction / self.correction, min(energy / (self.energy or 1), _SLOWEST))
        found = _SAFETY * (1 + moved * kept / (1 - kept) / correction)
        return min(max(found, (1 - _LEAST_FALL) * self.margin), _WIDEST_MARGIN)


def untried_margin(margin: float) -> float:
    """Before there are two rounds, the slowness of the modes' fall counts twice."""
    return margin**2 / _SAFETY
