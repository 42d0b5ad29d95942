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
from rfpinn.formula.expression import Expr, const, find_nodes, node, substitute
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.transient.element_stepper import ElementStepper, as_time_slab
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

    def first_event(self, stepper: ElementStepper, step: RadauStep, start: float, earliest: float) -> float | None:
        """Return the fraction of the step at which a switch first changes its sign after the fraction `earliest`."""
        if not self._probes or earliest >= 1:
            return None
        galerkin = stepper.galerkin
        slab = as_time_slab(galerkin, [start, start + step.length], [step.modes])
        function = TransientFunction((slab,), galerkin.scales.offsets, galerkin.scales.unknowns)
        fractions = np.linspace(max(earliest, _INSET), 1 - _INSET, _SAMPLES)
        events: list[float] = []
        for operator, point in self._probes:
            points = np.tile(point, (_SAMPLES, 1))
            points[:, -1] = start + step.length * fractions
            values = formula_values(operator, function, points)  # The shape is (switches, samples).
            rows, before = np.nonzero(np.sign(values[:, :-1]) * np.sign(values[:, 1:]) < 0)
            shares = values[rows, before] / (values[rows, before] - values[rows, before + 1])
            events += list(fractions[before] + np.nan_to_num(shares) * (fractions[1] - fractions[0]))
        return float(min(events)) if events else None


def _switches_by_point(form: WeakForm, inner_point: Array) -> Iterator[tuple[list[Expr], Array]]:
    """Yield lists of switches, each with the point in space at which they are read."""
    structure = form.structure
    problem = structure.problem
    region = structure.region
    switches = _switches_in([*problem.residuals, *(source.strength for source in problem.point_sources)])
    yield [switch for switch in switches if not form.dim or structure.is_uniform(switch)], inner_point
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


def _switches_in(formulas: Sequence[Expr]) -> list[Expr]:
    """Return the switches that depend on the fields. The rows of a table are too many and too mild to stop at."""
    return [
        switch
        for switch in field_switches(map(expand_fluxes, formulas))
        if not any(isinstance(call.value, KnotSwitch) for call in find_nodes([switch], "given"))
    ]
