"""Fewer boxes, once a front has passed or a layer has spread: those that the present state alone would ask for."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators, Layout, refine
from rfpinn.methods.elements.adaptivity.modal_decay import read_tails
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.methods.elements.space.quadrature_basis import interior_site
from rfpinn.methods.elements.transient.stepper_pair import trial_of
from rfpinn.models.expansion import field_values
from rfpinn.models.piecewise import Piecewise

_DEAR = 5000
"""Unknowns. With fewer, a step costs less than looking for other boxes does."""
_WORTH_A_CHANGE = 0.6
"""Of the unknowns: new boxes must have fewer than this, since the next steps will add some again."""
_MOST_ROUNDS = 12


def merged(
    context: Context,
    discretisation: Discretisation,
    enriched: Galerkin,
    state: Array,
    reach: Array,
    target: float,
) -> Layout | None:
    """Nothing unless far fewer unknowns hold the richer solution's `state` to within `target` of its `reach`."""
    if enriched.space.size < _DEAR:
        return None
    trial, layout = (
        trial_of(enriched, state),
        Layout.first(discretisation.first_mesh, context.tol, discretisation.degrees),
    )
    for _ in range(_MOST_ROUNDS):
        context.clock.check()
        space = Space(
            layout.mesh, layout.degrees + EXTRA_DEGREES, enriched.space.lowered, enriched.space.nonlinear
        )
        if space.size > _WORTH_A_CHANGE * enriched.space.size:
            return None
        modes = _projection(space, trial, enriched.scales.sizes)
        weights = np.broadcast_to(reach**-2.0, (len(layout.mesh), len(reach)))
        tails = read_tails(space, modes, weights, np.zeros((*layout.degrees.shape, 2, len(reach))))
        if tails.errors.sum() <= target**2:
            return layout if _loss(enriched, trial, space, modes, reach) <= target else None
        layout = refine(layout, ErrorIndicators.of_tails(tails), target, discretisation.degrees, in_time=True)
    return None


def _projection(space: Space, trial: Piecewise, sizes: Array) -> Array:
    site = interior_site(space)
    values = field_values(trial, site.nodes.points, len(sizes)) - trial.offsets[:, None]
    return DofMap(space, [Block(0.0, size) for size in sizes]).project(site, list(values[:, None]))


def _loss(enriched: Galerkin, trial: Piecewise, space: Space, modes: Array, reach: Array) -> float:
    """At the old points, since the new ones could step over a narrow feature."""
    nodes, sizes = enriched.interior.site.nodes, enriched.scales.sizes
    coefficients = space.to_legendre(modes[0]) * sizes[:, None]
    coarse = Piecewise(space.patches, coefficients, trial.offsets, trial.unknowns, trial.space_dim)
    gaps = field_values(trial, nodes.points, len(sizes)) - field_values(coarse, nodes.points, len(sizes))
    return float((np.sqrt(gaps**2 @ nodes.weights / nodes.weights.sum()) / sizes / reach).max())
