"""This module holds the rules that the adaptive loops of steady problems and of eigenproblems have in common.

They say what error a round aims at, and when the rounds have stopped gaining.
"""

from __future__ import annotations

from collections.abc import Sequence

from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.degrees import HpStrategy
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions
from rfpinn.verify import causes


def round_label(layout: Layout) -> str:
    """Return the words that describe a round in the progress bar."""
    return f"{len(layout.mesh)} elements"


def refinement_target(tol: float, saturation_factor: float, strategy: HpStrategy) -> float:
    """Return the size to which the error indicators have to fall, so that the next estimate is safely below `tol`."""
    options = strategy.options
    fraction = options.target_tol_fraction if strategy.dim > 1 else options.target_tol_fraction_1d
    return tol * fraction / saturation_factor


def extended_history(estimates: tuple[float, ...], estimate: float, misses_data: bool) -> tuple[float, ...]:
    """Return the estimates by which progress is judged, after one more round.

    While the quadrature points miss narrow data, elements are halved until they see them.
    The estimates mean little until then, so the history starts anew.
    """
    return (estimate,) if misses_data else (*estimates, estimate)


def rounds_without_progress(estimates: Sequence[float], options: AdaptivityOptions) -> int:
    """Return how many rounds have passed since the last one that made progress."""
    last_progress = 0
    for index, estimate in enumerate(estimates):
        if estimate < options.progress_ratio * estimates[last_progress]:
            last_progress = index
    return len(estimates) - 1 - last_progress


def stall_verdict(
    estimates: Sequence[float], layout: Layout, refined: Layout, options: AdaptivityOptions
) -> causes.Verdict | None:
    """Return a verdict if refinement could not change the layout or has long made no progress, and otherwise None."""
    if refined.equals(layout):
        return causes.SINGULAR
    if rounds_without_progress(estimates, options) >= options.patience:
        return causes.STALLED
    return None
