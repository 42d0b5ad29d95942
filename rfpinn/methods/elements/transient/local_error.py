"""This module estimates the local error of one step, from the highest modes of the enriched solution.

Over a step, the enriched solution is Σ_k a_k(x) L_k(t) for k = 0, ..., s + 1. The L_k are orthonormal Legendre
polynomials, and the a_k are the *modes in time*.
The base solution has s stages and lacks the last of these modes, so its error in time is estimated by

    max over the fields of ||a_(s+1)||,

which is proportional to h^(s+1) for a step of length h. `tolerance.py` defines the norm. Collocation is not the best
approximation of its degree, so on a short step the true error is a fixed multiple of this: 5.2 for two stages, 3.3 for
three, and 2.4 for eight. The estimate only steers the steps. The verdict rests on `global_error.py`.

Likewise the error in space is estimated by the modes beyond the base degrees, element by element and axis by axis.

Narrow data are features of a formula, such as a short pulse, that could fall between the stages or the quadrature
points. No mode shows them, so a bound on the error of missing them is counted as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators
from rfpinn.methods.elements.adaptivity.modal_decay import (
    ModalDecay,
    read_modal_decay,
    unresolved_layer_errors,
)
from rfpinn.methods.elements.forms.galerkin import Galerkin, Jumps
from rfpinn.methods.elements.transient.element_stepper import ElementStepper, as_time_slab
from rfpinn.methods.elements.transient.tolerance import LocalTolerance
from rfpinn.methods.elements.transient.workspace import Workspace
from rfpinn.models.piecewise import TransientFunction
from rfpinn.numerics.radau import RadauStep
from rfpinn.physics.narrow.sample_grid import SampleGrid
from rfpinn.verify.narrow_guard import NarrowDataGuard

_ROUGH_DECAY = 0.3
"""If the last mode in time is above this fraction of the one before, the step holds a jump or a root singularity."""
_MIN_SPAN_FRACTION = 1e-3
"""For the error of missing narrow data, a step counts as at least this fraction of the span.
Otherwise no step, however short, could cross a jump in a function of the fields."""


@dataclass(frozen=True)
class LocalError:
    """A LocalError holds the estimated errors of one step and what it was allowed, all relative to `magnitudes`."""

    magnitudes: Array
    """The magnitudes of the fields have shape (fields,), and take this step into account."""
    last_mode: float
    """This is the norm of the last mode in time."""
    missed_load_errors: Array
    """Narrow data that this step misses could add this error to the mean over the whole span.
    The shape is (elements, coordinates), with time as the last coordinate."""
    span_fraction: float
    """The step covers this fraction of the time span."""
    indicators: ErrorIndicators
    """The error indicators share out the squared error in space among the elements and their axes."""
    rough_budget: float
    """The step may draw on this budget, which `timeline.py` defines."""
    allowed: float
    """The step may make this error in time, and this error again in space."""

    @property
    def in_time(self) -> float:
        missed_in_step = self.missed_load_errors[:, -1].sum() / np.sqrt(
            max(self.span_fraction, _MIN_SPAN_FRACTION)
        )
        return max(self.last_mode, float(missed_in_step))

    @property
    def in_space(self) -> float:
        return math.sqrt(self.indicators.total.sum())


def estimate_local_error(workspace: Workspace, step: RadauStep) -> LocalError:
    """Return the error of the enriched `step`, which has just been taken from the workspace's time level."""
    tolerance = workspace.tolerance
    level = workspace.level
    enriched = workspace.pair.enriched
    magnitudes = tolerance.updated_magnitudes(enriched.space, step.modes, level.magnitudes)
    next_to_last_mode, last_mode = last_mode_norms(enriched.galerkin, tolerance, step.modes, magnitudes)
    missed_load_errors = _missed_load_errors(
        workspace.discretisation.guard, enriched, step, level.time, magnitudes
    )
    span_fraction = float(step.length / workspace.timeline.span)
    rough_budget = workspace.rough_budget(is_rough=last_mode > _ROUGH_DECAY * next_to_last_mode)
    allowed = workspace.allowed_error(step.length, rough_budget)

    assert enriched.jacobians is not None
    jumps = enriched.jacobians.linearisation.jumps(step.stage_states[:, -1:], step.times[-1, 0])
    element_weights = tolerance.element_weights(enriched.galerkin, allowed)
    indicators = spatial_indicators(enriched.galerkin, step.modes, magnitudes, element_weights, jumps)
    # The errors of missed loads add up linearly, so these indicators sum to the square of their sum.
    # The division turns a mean over the span into a mean over this step.
    missed_in_space = missed_load_errors[:, :-1]
    squared_missed_errors = missed_in_space * missed_in_space.sum() / span_fraction
    return LocalError(
        magnitudes=magnitudes,
        last_mode=last_mode,
        missed_load_errors=missed_load_errors,
        span_fraction=span_fraction,
        indicators=replace(indicators, unseen=squared_missed_errors),
        rough_budget=rough_budget,
        allowed=allowed,
    )


def last_mode_norms(
    galerkin: Galerkin, tolerance: LocalTolerance, modes: Array, magnitudes: Array
) -> tuple[float, float]:
    """Return the norms of the next to last and of the last mode in time, each for the field where it is largest."""
    space = galerkin.space
    squares = modes**2
    if tolerance.is_pointwise:
        element_of_dof, _, _ = space.dof_labels
        squares *= tolerance.element_weights(galerkin, tolerance.target)[element_of_dof]
    norms = np.sqrt(squares @ space.mean_square_weights) / magnitudes * tolerance.scales.is_held_to_tol
    # A Lagrange multiplier does not count, since it jumps to restore its constraint whenever the mesh changes.
    norms[:, list(galerkin.form.fluxes.multipliers)] = 0
    # The polynomial of an algebraic field ends one mode earlier.
    is_algebraic = np.array(galerkin.form.structure.time_orders) == 0
    next_to_last = np.where(is_algebraic, norms[-3], norms[-2])
    last = np.where(is_algebraic, norms[-2], norms[-1])
    return float(next_to_last.max()), float(last.max())


def spatial_indicators(
    galerkin: Galerkin, modes: Array, magnitudes: Array, element_weights: Array, jumps: Iterable[Jumps]
) -> ErrorIndicators:
    """Return the error indicators in space of an enriched function, which has one row of `modes` for each mode in time.

    The `jumps` across faces and at the boundary reveal layers that are too thin for the modes to show.
    """
    space = galerkin.space
    if not space.mesh.dim:  # A system of ordinary differential equations has one element, with no axes.
        return ErrorIndicators.from_modal_decay(ModalDecay.blank((1, 0)))
    weights = element_weights[:, None] / magnitudes**2
    layer_errors = unresolved_layer_errors(space, jumps, galerkin.scales.sizes)
    return ErrorIndicators.from_modal_decay(read_modal_decay(space, modes, weights, layer_errors))


def _missed_load_errors(
    guard: NarrowDataGuard, enriched: ElementStepper, step: RadauStep, start: float, magnitudes: Array
) -> Array:
    """Return the error that narrow data between the step's points could cause; shape (elements, coordinates)."""
    mesh = enriched.space.mesh
    if not guard.has_features:
        return np.zeros((len(mesh), mesh.dim + 1))

    def with_time_column(columns: Array, value: float) -> Array:
        return np.column_stack([columns, np.full(len(mesh), value)])

    scales = enriched.galerkin.scales
    end = start + step.length
    slab = as_time_slab(enriched.galerkin, [start, end], [step.modes])
    grid = SampleGrid(
        with_time_column(mesh.lo, start),
        with_time_column(mesh.hi, end),
        with_time_column(enriched.space.points_per_axis, enriched.stages),
        stages=(step.times[:, 0] - start) / step.length,
    )
    function = TransientFunction((slab,), scales.offsets, scales.unknowns)
    return guard.hidden_errors(function, scales.sizes * magnitudes, grid)
