"""This package holds the tuning numbers of the element method, as the documented fields of `ElementOptions`.

They steer only the cost of a solve, since whatever they choose is checked by the error estimate.
The safety factors of that estimate are not options, and stand beside the formulas that use them.
"""

from __future__ import annotations

from dataclasses import dataclass

from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions
from rfpinn.methods.elements.options.steady import EigenOptions, SteadyOptions
from rfpinn.methods.elements.options.transient import TransientOptions


@dataclass(frozen=True)
class ElementOptions:
    """The ElementOptions gather the tuning numbers of each part of the method."""

    adaptivity: AdaptivityOptions = AdaptivityOptions()
    steady: SteadyOptions = SteadyOptions()
    eigen: EigenOptions = EigenOptions()
    transient: TransientOptions = TransientOptions()
