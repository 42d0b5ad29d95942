"""Boxes for sharp data, found without solving.

Where Gauss points integrate a source badly, the error is felt everywhere, and a check cannot tell whence it comes.
The source's own modes can. Gauss's rule is exact to twice their degree, where they have fallen twice as far.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.marking import ErrorIndicators, Layout, refine
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay, by_box, plain_tails
from rfpinn.methods.elements.degrees import EXTRA_DEGREES
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.methods.elements.space.quadrature_basis import interior_site
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.rows import EQUATION, Rows
from rfpinn.physics.scaling import slopes_at_rest
from rfpinn.verify.narrow_data import Sampling

_MOST_ROUNDS = 16
"""More are left until a solve has shown that they are needed."""
_UNCERTAINTY = 3.0
"""Of the error of integration that the modes foretell."""
_GAIN = 1.5
"""A degree gains twice as much in integration as in the modes, once they fall evenly, and less before."""


def for_narrow_data(
    context: Context,
    discretisation: Discretisation,
    layout: Layout,
    trial: DiscreteFunction,
    sizes: Array,
    target: float,
) -> Layout:
    """Halved until their points feel the loads that `trial` has missed."""
    for _ in range(_MOST_ROUNDS):
        context.clock.check()
        sampling = Sampling(layout.mesh.lo, layout.mesh.hi, layout.degrees + 2 * EXTRA_DEGREES)
        hidden = discretisation.guard.hidden_errors(trial, sizes, sampling)
        if hidden.sum() <= target:
            break
        needs = replace(
            ErrorIndicators.of_tails(ModalDecay.blank(hidden.shape)), unseen=hidden * hidden.sum()
        )
        before, layout = layout, refine(layout, needs, target, discretisation.degrees)
        if layout.equals(before) or not fits_in_memory(layout, context.physics.fields):
            return before
    return layout


def for_sources(
    context: Context, discretisation: Discretisation, layout: Layout, sizes: Array, target: float
) -> Layout:
    """Refined until the errors of integration would move fields of these sizes by `target` of them."""
    for _ in range(_MOST_ROUNDS):
        context.clock.check()
        tails = _integration_errors(context, discretisation, layout, sizes)
        if tails.errors.sum() <= target**2:
            break
        before, layout = (
            layout,
            refine(layout, ErrorIndicators.of_tails(tails), target, discretisation.degrees),
        )
        if layout.equals(before) or not fits_in_memory(layout, context.physics.fields):
            return before
    return layout


def blaming_sources(
    context: Context, discretisation: Discretisation, layout: Layout, sizes: Array, needs: ErrorIndicators
) -> ErrorIndicators:
    """With the error that is felt far from its cause put down to integration, as far as that can account for it."""
    tails, felt = _integration_errors(context, discretisation, layout, sizes), needs.felt_elsewhere
    share = min(_UNCERTAINTY**2 * tails.errors.sum() / (felt.sum() or np.inf), 1)
    blamed = share * felt.sum() * tails.errors / (tails.errors.sum() or 1)
    is_cause = blamed > needs.tails.errors + (1 - share) * felt
    return ErrorIndicators(needs.tails.where(is_cause, tails), (1 - share) * felt + blamed, needs.unseen)


def _integration_errors(
    context: Context, discretisation: Discretisation, layout: Layout, sizes: Array
) -> ModalDecay:
    space = Space(layout.mesh, layout.degrees + EXTRA_DEGREES, (0,), nonlinear=False)
    site = interior_site(space)
    modes = DofMap(space, [Block(0.0, 1.0)]).project(
        site, [_loads(context, discretisation, site.nodes, sizes)]
    )
    tails, squares = plain_tails(space, modes), by_box(space, (modes**2).sum(axis=0))
    shares = space.volumes[:, None] / space.volumes.sum()
    return replace(
        tails, errors=shares * tails.errors**2 / np.where(squares > 0, squares, 1), decay=tails.decay**_GAIN
    )


def _loads(context: Context, discretisation: Discretisation, nodes: Nodes, sizes: Array) -> Array:
    """By equation: the source, over the one that would move the fields by their sizes if it filled the region."""
    physics, region = context.physics, context.problem.region
    rows = Rows(EQUATION, physics.equations, replace(nodes, normals=None))
    slopes = slopes_at_rest(rows, context.scales.rest)
    frequencies = np.full((1, region.dim), np.pi / (region.hi - region.lo).max())
    gains = np.linalg.norm(
        slopes.gains(frequencies, physics.fields, region.space_dim) * sizes[:, None], axis=1
    )
    return np.nan_to_num(slopes.values / np.median(gains, axis=1, keepdims=True), posinf=0, neginf=0)
