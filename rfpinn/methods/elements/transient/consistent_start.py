"""This module gives an algebraic field its value at the first instant, where something differentiates it in time.

A field without a time derivative in the equations needs no initial condition, and starts from an arbitrary value.
That does no harm unless its rate stands under an integral or in a condition, as in A_t = dt(integral(u)).
The first step would then count the jump from the arbitrary value to the true one.

An implicit Euler step of vanishing length solves the algebraic equations, but lets the evolving fields feel that jump.
So it is repeated, with those fields reset, until nothing jumps any more.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.transient.element_stepper import ElementStepper
from rfpinn.numerics.anderson import AndersonAccelerator
from rfpinn.numerics.linalg.pivoting import SingularMatrix

_MAX_ITERATIONS = 30
"""The step is repeated at most this often."""
_TOLERANCE = 1e-11
"""A change below this fraction of the fields' sizes ends the iteration. It is about the step's share of the span."""


def with_consistent_algebraic_fields(stepper: ElementStepper, state: Array) -> Array:
    """Return the initial `state`, of shape (order in time, DOFs), with the values that the equations give these fields."""
    galerkin = stepper.galerkin
    fields = _differentiated_algebraic_fields(galerkin)
    if not fields:
        return state
    region = galerkin.form.structure.region
    length = float(region.boundary_tolerance[-1])
    time = float(region.lo[-1]) + length
    _, field_of_dof, _ = galerkin.space.dof_labels
    dofs = np.flatnonzero(np.isin(field_of_dof, fields))
    accelerator = AndersonAccelerator(np.ones(len(dofs)))
    state = state.copy()
    for _ in range(_MAX_ITERATIONS):
        stage_state = np.vstack([state, np.zeros_like(state[:1])])[:, None]
        try:
            jacobians = stepper.system.linearise(stage_state, time)
            change = -jacobians.factorise(1 / length)(jacobians.residual(stage_state, time)[0])[dofs]
        except (SingularMatrix, np.linalg.LinAlgError):
            break  # The first step fails likewise, and says why.
        if not np.abs(change).max() > _TOLERANCE:
            break
        state[0, dofs] = accelerator.next_iterate(state[0, dofs], change)
        state = galerkin.with_traces(state)
    return state


def _differentiated_algebraic_fields(galerkin: Galerkin) -> list[int]:
    """Return the fields that have a time derivative only outside the equations, and no initial condition."""
    form = galerkin.form
    operators = [term.operator for term in (*galerkin.boundary, *(load.term for load in galerkin.loads))]
    with_rates = {index for operator in operators for index, axes in operator.keys if form.dim in axes}
    with_initial_values = {
        index
        for condition in form.initial_conditions
        for index, _ in form.condition_operator((condition,), rates=False).keys
    }
    time_orders = form.structure.time_orders
    return [
        index
        for index, order in enumerate(time_orders)
        if not order and index in with_rates - with_initial_values
    ]
