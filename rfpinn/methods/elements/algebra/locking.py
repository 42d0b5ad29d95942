"""Whether rounding has pinned the solution.

A box that is very thin, or of a very stiff material, should move freely as a whole. But the rounding of its large
entries acts as a spring to the ground. If that is stiffer than what truly holds the box, both solves leave it at rest,
and agree. So the factors are given the load of a known shift, and must find that shift again.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.verify import causes

_MOST_LOST = 0.1
"""Of the shift, in any box. Factors that lose less give corrections that are right to within the estimate's margin."""


def locked_by_rounding(galerkin: Galerkin, round_trip: Callable[[Array], Array]) -> causes.Verdict | None:
    """`round_trip` applies the Jacobian, and then its factors. Least squares needs no test: the spring's force stays in its residual."""
    space, problem = galerkin.space, galerkin.form.structure.problem
    boxes, fields, within = space.labels
    means = (within == 0) & np.equal(space.lowered, 0)[fields]
    shift = galerkin.with_traces(means[None].astype(float))[0]
    lost = np.abs(round_trip(shift) - shift)[: space.size] * means
    worst = lost.argmax()
    if lost[worst] <= _MOST_LOST:
        return None
    center = (space.mesh.lo + space.mesh.hi)[boxes[worst]] / 2
    return causes.locked(problem.component_names[fields[worst]], problem.describe(center))
