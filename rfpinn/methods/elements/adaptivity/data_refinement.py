"""This module refines a layout for sharp data, without solving the problem.

*Narrow data* are features of a formula, such as a spike in a source term, that could fall between quadrature points.
Elements are halved until their points see them.

A source term that the points do see may still be integrated badly. That error spreads over the whole region, so the
enriched solution cannot tell where it comes from, but the modes of the source term can. On an element K, let the
scaled source term have the mean square S, of which E_a lies in the last band of modes along the axis a.
Gauss quadrature is exact to about twice their degree, where the modes have fallen by sqrt(E_a / S) once more.
So the quadrature error in the load of K is predicted as

    (|K| / |Ω|) E_a / sqrt(S).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators, missed_load_indicators
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import refine
from rfpinn.methods.elements.adaptivity.mean_squares import element_mean_squares, volume_fractions
from rfpinn.methods.elements.adaptivity.memory_budget import fits_in_memory
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay, unweighted_modal_decay
from rfpinn.methods.elements.degrees import EXTRA_DEGREES, HpStrategy
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import interior_basis
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, CollocationRows, linearise_rows
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.verify.narrow_guard import NarrowDataGuard

_QUADRATURE_ERROR_UNCERTAINTY = 3.0
"""The true quadrature error may be this many times the predicted one."""
_QUADRATURE_DECAY_POWER = 1.5
"""The quadrature error falls by the decay ratio of the modes to this power.
The power is 2 once the modes fall evenly, and lower before that."""


@dataclass(frozen=True)
class DataRefiner:
    """A DataRefiner adapts layouts to the data of one problem.

    In its methods, `sizes` has shape (fields,) and is in the user's units. Errors and targets are relative to it.
    """

    physics: Physics
    scales: Scales
    guard: NarrowDataGuard
    strategy: HpStrategy
    clock: Clock

    def resolve_narrow_data(
        self, layout: Layout, function: DiscreteFunction, sizes: Array, target: float
    ) -> Layout:
        """Halve elements until the loads that their points miss, at the solution `function`, are within `target`."""

        def indicators_on(layout: Layout) -> ErrorIndicators:
            point_counts = layout.degrees + 2 * EXTRA_DEGREES
            sampling = SampleGrid(layout.mesh.lo, layout.mesh.hi, point_counts)
            errors = self.guard.hidden_errors(function, sizes, sampling)
            return ErrorIndicators.from_unseen(missed_load_indicators(errors))

        return self._refine_repeatedly(layout, indicators_on, target)

    def resolve_sources(self, layout: Layout, sizes: Array, target: float) -> Layout:
        """Refine until the quadrature errors in the source terms would move the fields by at most `target`."""

        def indicators_on(layout: Layout) -> ErrorIndicators:
            return ErrorIndicators.from_modal_decay(self._quadrature_errors(layout, sizes))

        return self._refine_repeatedly(layout, indicators_on, target)

    def attribute_pollution_to_sources(
        self, layout: Layout, sizes: Array, indicators: ErrorIndicators
    ) -> ErrorIndicators:
        """Return the indicators with as much pollution charged to quadrature errors as those can account for."""
        quadrature = self._quadrature_errors(layout, sizes)
        total_pollution = indicators.pollution.sum()
        total_quadrature = quadrature.errors.sum()
        explained_fraction = min(
            _QUADRATURE_ERROR_UNCERTAINTY**2 * total_quadrature / (total_pollution or np.inf), 1
        )
        explained = explained_fraction * total_pollution * quadrature.errors / (total_quadrature or 1)
        unexplained = (1 - explained_fraction) * indicators.pollution

        # Where quadrature is the main cause, the smoothness of the source term decides how to refine.
        is_main_cause = explained > indicators.modal_decay.errors + unexplained
        return ErrorIndicators(
            modal_decay=indicators.modal_decay.with_smoothness_of(quadrature, where=is_main_cause),
            pollution=unexplained + explained,
            unseen=indicators.unseen,
        )

    def _refine_repeatedly(
        self, layout: Layout, indicators_on: Callable[[Layout], ErrorIndicators], target: float
    ) -> Layout:
        """Refine until the error that the indicators show is within `target`, or until no finer layout is possible.

        If nothing is refined, the result is the very object `layout`.
        """
        for _ in range(self.strategy.options.max_data_rounds):
            self.clock.check()
            indicators = indicators_on(layout)
            if indicators.total.sum() <= target**2:
                break
            refined = refine(layout, indicators, target, self.strategy)
            if refined.equals(layout) or not fits_in_memory(refined, self.physics.field_count):
                break
            layout = refined
        return layout

    def _quadrature_errors(self, layout: Layout, sizes: Array) -> ModalDecay:
        """Return the modal decay of the source terms, with the squared errors and the decay of their quadrature."""
        space = PolynomialSpace(layout.mesh, layout.enriched().degrees, (0,), nonlinear=False)
        basis = interior_basis(space)
        sources = self._scaled_sources(basis.nodes, sizes)
        coefficients = DofMap(space, [Block(0.0, 1.0)]).project(basis, [sources])

        # The last band and the mean squares each hold one factor |K| / |Ω| already.
        modal_decay = unweighted_modal_decay(space, coefficients)
        mean_squares = element_mean_squares(space, (coefficients**2).sum(axis=0))
        divisors = np.where(mean_squares > 0, mean_squares, 1)
        return replace(
            modal_decay,
            errors=volume_fractions(space)[:, None] * modal_decay.errors**2 / divisors,
            decay_ratio=modal_decay.decay_ratio**_QUADRATURE_DECAY_POWER,
        )

    def _scaled_sources(self, nodes: Nodes, sizes: Array) -> Array:
        """Return the source term of each equation at the nodes; shape (equations, points).

        The source term is the residual of the fields at rest.
        Its unit is the source that would move the fields by their `sizes` if it filled the region.
        """
        physics = self.physics
        region = physics.region
        rows = CollocationRows(EQUATION, physics.equations, replace(nodes, normals=None))
        partials = linearise_rows(rows, self.scales.rest_state)

        lowest_frequencies = np.pi / region.reference_lengths[None]
        gains = partials.gains(lowest_frequencies, physics.field_count, region.space_dim)
        unit_sources = np.median(np.linalg.norm(gains * sizes[:, None], axis=1), axis=1, keepdims=True)
        return np.nan_to_num(partials.values / unit_sources, posinf=0, neginf=0)
