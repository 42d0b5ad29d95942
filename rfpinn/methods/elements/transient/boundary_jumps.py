"""This module gives the states the impulse that a jump in the boundary data causes, if a flux holds a time derivative.

The flux of a Kelvin-Voigt solid, or of u_t - u_xxt = u_xx, holds u_xt. So the weak form imposes a boundary condition
B = 0 together with its rate ∂_t B = 0, which it tests with an operator T. The rate is differentiated away from jumps.
If B jumps from zero to B⁺ at a breakpoint, or if the initial values miss it by B⁺, the rate also holds B⁺ δ(t).

An implicit Euler step of vanishing length h gives the response to that delta:

    P(1/h) Δ = -(1/h) ∫_boundary B⁺ T v,        y^(k) gains Δ / h^k.

Without it the mismatch would decay on the material's own time scale, and both solutions would share that error.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.methods.elements.forms.terms import quadrature_loads
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.transient.element_stepper import ElementStepper
from rfpinn.numerics.radau import RadauStep, legendre_basis

_IMPULSE_FRACTION = 1e-10
"""The length h is this fraction of the step that follows, which no tolerance can tell from zero."""
_NONLINEAR_IMPULSES = 8
"""Each impulse is one Newton step on a nonlinear condition, and this many are taken."""


def imposes_rates(form: WeakForm) -> bool:
    """Return whether the weak form imposes the rates of its boundary conditions."""
    return any(variable.time_order for variable in form.essential_variables)


def after_boundary_jump(stepper: ElementStepper, state: Array, time: float, step_length: float) -> Array:
    """Return the state just after the breakpoint at `time`. Both states have shape (order in time, DOFs)."""
    galerkin = stepper.galerkin
    just_after = time + float(galerkin.form.structure.region.boundary_tolerance[-1])
    length = _IMPULSE_FRACTION * step_length
    # Above first order the impulse changes a velocity and not B, so a second one would count the jump twice.
    is_iterated = len(state) == 1 and not all(term.operator.is_linear for term in galerkin.boundary)
    for _ in range(_NONLINEAR_IMPULSES if is_iterated else 1):
        stage_state = np.vstack([state, np.zeros_like(state[:1])])[:, None]
        jacobians = stepper.system.linearise(stage_state, just_after)
        load = _mismatch_load(galerkin, jacobians.linearisation, stage_state, just_after)
        if not load.any() or not np.isfinite(load).all():
            break
        change = -jacobians.factorise(1 / length)(load / length)
        # An algebraic field, such as a pressure, holds the delta itself and keeps nothing of it.
        change[np.flatnonzero(stepper.system.is_algebraic)] = 0
        state = state + galerkin.with_traces(change[None]) / length ** np.arange(len(state))[:, None]
    return state


def holding_initial_values(
    stepper: ElementStepper, step: RadauStep, state: Array, length: float
) -> RadauStep:
    """Return a very short step of this length, whose polynomial is the Taylor series of the initial `state`.

    A derivative that needs no initial condition is taken from the first `step`.
    """
    tableau = stepper.tableau
    _, field_of_dof, _ = stepper.space.dof_labels
    time_orders = np.array(stepper.galerkin.form.structure.time_orders)[field_of_dof]
    to_start = legendre_basis(np.zeros(1), stepper.stages)[0] @ tableau.stages_to_modes[:, 1:]
    modes = np.zeros_like(step.modes)
    for order, stages in enumerate(step.stage_states):
        derivative = (to_start @ stages)[: len(time_orders)]
        if order < len(state):
            derivative = np.where(order < time_orders, state[order, : len(time_orders)], derivative)
        # The higher modes of a power are left out, since their rounding errors would swamp the derivatives.
        power = (tableau.to_modes @ np.append(0, tableau.nodes) ** order)[: order + 1]
        modes[: order + 1] += np.outer(power, derivative) * length**order / math.factorial(order)
    return replace(step, modes=modes)


def _mismatch_load(
    galerkin: Galerkin, linearisation: Linearisation, stage_state: Array, time: float
) -> Array:
    """Return ∫_boundary B T v, summed over the conditions whose rates the weak form has added; shape (DOFs,)."""
    dof_map = galerkin.dof_map
    local_dofs = dof_map.gather(stage_state)
    loads = []
    boundaries = [linearised for linearised in linearisation.terms if linearised.boundary is not None]
    for linearised, conditions in zip(boundaries, galerkin.boundary_condition_sets, strict=True):
        term = linearised.term
        formulas = term.operator.formulas
        residuals = term.residuals(dof_map.evaluate(term.basis, local_dofs, term.operator.keys), time)
        by_rate = {
            smooth_derivative(formula, galerkin.form.dim, fixed_normal=True): residual
            for formula, residual in zip(formulas, residuals, strict=True)
        }
        added = slice(len(conditions), None)
        mismatches = [by_rate.get(formula, 0.0) for formula in formulas[added]]
        loads.append(quadrature_loads(term.basis, linearised.tests[added], mismatches, stages=1))
    return dof_map.integrate(loads)[0] if any(by_key for _, by_key in loads) else np.zeros(dof_map.size)
