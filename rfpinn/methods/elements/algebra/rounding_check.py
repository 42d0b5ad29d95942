"""This module tests whether rounding holds a part of a Galerkin solution fixed.

An element that is very thin, or of a very stiff material, should be free to move as a whole. But the rounding errors
of its large matrix entries act like a spring that ties it to the ground. If that spring is stiffer than what truly
holds the element, the base and the enriched solution both leave it at rest. They agree, and the estimate sees no error.

The test takes a vector s that shifts every field by its size. It applies the Jacobian J to s without assembling J,
and solves with the factors of the assembled J. The result must be s again.

Least squares needs no such test, because the force of the spring stays in its residual.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.verify import causes

_MAX_SHIFT_ERROR = 0.1
"""The shift must come back to within this fraction in every element. Factors that pass give corrections that are
right to within the margin of the error estimate."""


def locked_by_rounding(galerkin: Galerkin, round_trip: Callable[[Array], Array]) -> causes.Verdict | None:
    """Return a verdict that names the field and the place that rounding holds fixed, or None if there is none.

    `round_trip` multiplies a vector of shape (DOFs,) by the Jacobian, and then solves with the Jacobian's factors.
    """
    space = galerkin.space
    dof_elements, dof_fields, dof_modes = space.dof_labels
    # The first mode of an element is its mean. Multipliers and uniform fields have lower degrees, and stay at rest.
    has_full_degree = np.equal(space.degree_reductions, 0)
    is_shifted = (dof_modes == 0) & has_full_degree[dof_fields]
    shift = galerkin.with_traces(is_shifted[None].astype(float))[0]

    errors = np.abs(round_trip(shift) - shift)[: space.size] * is_shifted
    worst_dof = errors.argmax()
    if errors[worst_dof] <= _MAX_SHIFT_ERROR:
        return None
    problem = galerkin.form.structure.problem
    center = (space.mesh.lo + space.mesh.hi)[dof_elements[worst_dof]] / 2
    return causes.fixed_by_rounding(
        problem.component_names[dof_fields[worst_dof]], problem.describe_point(center)
    )
