"""This module finds the instant within a step at which the solution itself throws a switch.

Dry friction sign(u'), a diode max(v - u, 0) and a thermostat change the equations at an *event* that no breakpoint
foretells. A step across an event has lost its order. If the event comes before the first stage, no stage sees the old
equations at all, and the base and the enriched solution agree on the same error. So steps are made to end at events.

That is done for a switch with one value at each instant: in an ordinary differential equation, of fields that are
uniform in space, or at an end of an interval. A front in space crosses one point after another, and is no event.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.formula.expression import Expr, const, find_nodes, node, substitute
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.transient.element_stepper import ElementStepper, as_time_slab
from rfpinn.methods.elements.transient.workspace import Workspace
from rfpinn.models.piecewise import TransientFunction
from rfpinn.numerics.radau import RadauStep
from rfpinn.physics.kinks import field_switches
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import formula_values
from rfpinn.tables.interpolation import KnotSwitch

_SAMPLES = 33
"""The switches are sampled at this many instants of a step, which is several for each of its stages."""
_INSET = 1e-12
"""The first and the last sample lie this fraction within the step, so that they do not see data that switch there."""
_APPROACH = 0.98
"""A step aims at this fraction of the way to an event, so that its last stage does not lie beyond it."""
_MIN_STEPS = 100
"""An event that is nearer than this many of the shortest steps counts as reached."""


class EventFinder:
    """An EventFinder holds the switches of one problem that have one value at each instant.

    `inner_point` is any point of the domain, and has shape (coordinates,).
    """

    def __init__(self, form: WeakForm, inner_point: Array) -> None:
        self._probes = [
            (Operator([""] * len(switches), switches, space_dim=0), point)
            for switches, point in _switches_by_point(form, inner_point)
            if switches
        ]
        self._longest_step = 0.0
        self._length_before_event = 0.0
        """The step had this length when it first met the event that is being approached. It is zero if none is."""
        self._passed_at = -np.inf
        """The last event that was reached is over by this time. No other is looked for until then."""

    def other_length(self, workspace: Workspace, step: RadauStep) -> float | None:
        """Return the length with which an enriched step must be tried again because of an event, if it must.

        An event counts as reached once it is within the target's fraction of the longest step that was tried.
        The steps then return to their former length, whose stages all lie beyond it.
        """
        time = workspace.level.time
        if not self._probes or time < self._passed_at:
            return None
        self._longest_step = max(self._longest_step, step.length)
        reached = max(
            workspace.tolerance.target * self._longest_step,
            _MIN_STEPS * workspace.timeline.shortest_step(time),
        )
        distances = step.length * self._events_in(workspace.pair.enriched, step, time)
        if (distances <= reached).any():
            former_length, self._length_before_event = self._length_before_event, 0.0
            if former_length:
                self._passed_at = time + reached
                return former_length if former_length > step.length else None
        ahead = distances[distances > reached]
        if not len(ahead):
            return None
        self._length_before_event = self._length_before_event or step.length
        return _APPROACH * float(ahead.min())

    def _events_in(self, stepper: ElementStepper, step: RadauStep, start: float) -> Array:
        """Return the fractions of the step at which some switch changes its sign."""
        function = _StepFunction(stepper, step, start)
        fractions = np.linspace(_INSET, 1 - _INSET, _SAMPLES)
        events: list[float] = []
        for operator, point in self._probes:
            points = np.tile(point, (_SAMPLES, 1))
            points[:, -1] = start + step.length * fractions
            values = formula_values(operator, function, points)  # The shape is (switches, samples).
            rows, before = np.nonzero(np.sign(values[:, :-1]) * np.sign(values[:, 1:]) < 0)
            shares = values[rows, before] / (values[rows, before] - values[rows, before + 1])
            events += list(fractions[before] + np.nan_to_num(shares) * (fractions[1] - fractions[0]))
        return np.array(events)


class _StepFunction:
    """A _StepFunction is the solution over one step, with its time derivatives interpolated from the stages.

    Differentiating the polynomial of a very short step would leave only rounding errors.
    """

    def __init__(self, stepper: ElementStepper, step: RadauStep, start: float) -> None:
        galerkin = stepper.galerkin
        offsets = galerkin.scales.offsets
        self.unknowns = galerkin.scales.unknowns
        self._time_axis = galerkin.form.dim
        rates = step.stage_states[1:, :, : step.modes.shape[1]]
        all_modes = [step.modes, *(stepper.tableau.stages_to_modes[:, 1:] @ rates)]
        self._by_time_order = [
            TransientFunction(
                (as_time_slab(galerkin, [start, start + step.length], [modes]),),
                np.zeros_like(offsets) if order else offsets,
                self.unknowns,
            )
            for order, modes in enumerate(all_modes)
        ]

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        values = {}
        for index, axes in keys:
            order = min(axes.count(self._time_axis), len(self._by_time_order) - 1)
            remaining = (index, axes[: len(axes) - order])  # The axes are sorted, and time is the last.
            values[index, axes] = self._by_time_order[order].derivatives(points, [remaining])[remaining]
        return values


def _switches_by_point(form: WeakForm, inner_point: Array) -> Iterator[tuple[list[Expr], Array]]:
    """Yield lists of switches, each with the point in space at which they are read."""
    structure = form.structure
    problem = structure.problem
    region = structure.region
    switches = _switches_in([*problem.residuals, *(source.strength for source in problem.point_sources)])
    in_capacities = _switches_in(_capacities(form))
    uniform = [switch for switch in switches if not form.dim or structure.is_uniform(switch)]
    yield [switch for switch in uniform if switch not in in_capacities], inner_point
    if not form.dim == region.shape_dim == 1:
        return
    for position, normal in ((region.lo[0], -1.0), (region.hi[0], 1.0)):
        end = np.array([position, (region.lo[-1] + region.hi[-1]) / 2])
        residuals = [
            substitute(condition.residual, {node("normal", (), 0): const(normal)})
            for condition in problem.conditions
            if condition.residual is not None
            and any(clause.matches(region, end[None])[0] for clause in condition.place)
        ]
        yield _switches_in(residuals), end


def _capacities(form: WeakForm) -> list[Expr]:
    """Return the coefficients of the highest time derivatives in the equations.

    Newton's method fails on a step that starts at a jump in one of these, so such a switch is left to the guard
    against bumps.
    """
    time_orders = form.structure.time_orders
    equations = form.equations
    return [
        partial
        for (_, symbol), partial in zip(equations.partial_labels, equations.partials, strict=True)
        if symbol.op == "field" and 0 < symbol.value[1].count(form.dim) == time_orders[symbol.value[0]]
    ]


def _switches_in(formulas: Sequence[Expr]) -> list[Expr]:
    """Return the switches that depend on the fields. The rows of a table are too many and too mild to stop at."""
    return [
        switch
        for switch in field_switches(map(expand_fluxes, formulas))
        if not any(isinstance(call.value, KnotSwitch) for call in find_nodes([switch], "given"))
    ]
