"""The state at the first instant, from initial conditions in any form."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Key
from rfpinn.methods.elements.forms.boundary_terms import rank
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.terms import Term, tested
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.physics.fluxes import in_space

_MOST_ITERATIONS = 50
_SETTLED = 1e-13


def initial_past(galerkin: Galerkin) -> Array | None:
    """The fields and their derivatives in time below the order. Nothing if the conditions do not fix them.

    The conditions are solved at each point by Newton's method, and the values projected. A condition such as
    u_t = -u_x takes its slope from the projection before.
    """
    form, site = galerkin.form, galerkin.interior.site
    past = np.zeros((form.time_order, galerkin.unknowns.size))
    keys = [key for index in form.initial_conditions for key in form.conditions((index,), rates=False).keys]
    for _ in range(2 if any(in_space(derivative, form.dim) for _, derivative in keys) else 1):
        values = _values_at(galerkin, site, past)
        if values is None:
            return None
        past = galerkin.unknowns.project(site, values)
    return galerkin.with_traces(past + _held_by_boundary(galerkin, past))


def _held_by_boundary(galerkin: Galerkin, past: Array) -> Array:
    """A boundary whose condition has a rate stores something, so its own initial value counts in the projection."""
    form, unknowns, change = galerkin.form, galerkin.unknowns, np.zeros_like(past)
    rates = [(index, (form.dim,)) for index in range(form.fields)]
    if form.time_order > 1 or not any(
        key in rates for term in galerkin.boundary for key in term.operator.keys
    ):
        return change
    state = np.vstack([past, change])[:, None]
    linear, loads = galerkin.linearise(state, form.structure.region.lo[-1]), []
    for each in (each for each in linear.terms if each.boundary is not None):
        site, keys = each.term.site, [(index, ()) for index in range(form.fields)]
        projected = unknowns.evaluate(site, unknowns.gather(state), keys, offsets=False)
        given = _values_at(galerkin, site, past) or [projected[key] for key in keys]
        rows = [
            sum(
                slope.get(rate, 0.0) * (value - projected[key])
                for rate, key, value in zip(rates, keys, given, strict=True)
            )
            for slope in each.slopes
        ]
        loads.append(tested(site, each.tests, rows, 1))
    load = np.nan_to_num(unknowns.integrate(loads)[0])
    for index, batch in enumerate(galerkin.space.batches):
        own = sum(batch.sizes)
        places, masses = unknowns.indices[index][:, :own], linear.matrices(index)[1][:, :own, :own]
        change[0, places] = (np.linalg.pinv(masses) @ load[places, None])[:, :, 0]
    return change


def _values_at(galerkin: Galerkin, site: QuadratureBasis, past: Array) -> list[Array] | None:
    """By field, of shape (orders in time, points), and less the offsets."""
    form, scales = galerkin.form, galerkin.scales
    problem, dim, orders = form.structure.problem, form.dim, form.structure.time_orders
    start, end = problem.region.lo[-1], problem.region.hi[-1]
    needed: list[Key] = [(index, (dim,) * k) for index, order in enumerate(orders) for k in range(order)]
    keys = needed + [(index, ()) for index, order in enumerate(orders) if not order]
    points, conditions = np.column_stack([site.nodes.points, np.full(len(site), start)]), []
    for index in form.initial_conditions:
        operator = form.conditions((index,), rates=False)
        # A condition on anything else is one too many. It is judged when the solve is over.
        if all((key[0], key[1][len(key[1]) - key[1].count(dim) :]) in keys for key in operator.keys):
            holds = np.any(
                [each.matches(problem.region, points) for each in problem.conditions[index].place], 0
            )
            bound = operator.with_slopes.bind(site.nodes.points[holds])
            conditions.append((Term(site, operator, bound), holds))
    slopes = sorted({key for term, _ in conditions for key in term.operator.keys} - set(keys))
    units = np.array([scales.sizes[index] / (end - start) ** len(derivative) for index, derivative in keys])
    rest = np.array([0.0 if derivative else scales.offsets[index] for index, derivative in keys])
    known = galerkin.unknowns.evaluate(site, galerkin.unknowns.gather(past[:, None]), slopes)
    values, jacobian = _solve(
        conditions, keys, {key: each[0] for key, each in known.items()}, rest, units, start
    )
    if (rank(jacobian[:, :, : len(needed)]) < len(needed)).any():
        return None
    by_key = dict(zip(keys, (values - rest).T, strict=True))
    return [
        np.array([by_key.get((index, (dim,) * k), np.zeros(len(site))) for k in range(len(past))])
        for index in range(form.fields)
    ]


def _solve(
    conditions: list[tuple[Term, Array]],
    keys: list[Key],
    known: dict[Key, Array],
    rest: Array,
    units: Array,
    time: float,
) -> tuple[Array, Array]:
    count = len(conditions[0][1]) if conditions else 1
    values = np.tile(rest + units / 3, (count, 1))  # off zero, where a square or a root has no slope
    jacobian = np.zeros((count, max(len(conditions), 1), len(keys)))
    is_settled = False
    for iteration in range(_MOST_ITERATIONS):
        residual = np.zeros((*jacobian.shape[:2], 1))
        for row, (term, holds) in enumerate(conditions):
            fields = {key: each[holds] for key, each in [*known.items(), *zip(keys, values.T, strict=True)]}
            residual[holds, row, 0] = term.values(fields, time)[0]
            for key, slope in term.slopes(fields, time)[0].items():
                if key in keys:
                    jacobian[holds, row, keys.index(key)] = slope * units[keys.index(key)]
        lengths = np.linalg.norm(jacobian, axis=2, keepdims=True)
        lengths[lengths == 0] = 1
        unit = jacobian / lengths
        normal = unit.swapaxes(1, 2) @ unit + _SETTLED * np.eye(len(keys))
        step = np.linalg.solve(normal, unit.swapaxes(1, 2) @ (residual / lengths))[:, :, 0]
        values -= step * units
        if is_settled:
            break
        is_settled = bool(iteration) and not np.abs(step).max() > _SETTLED * (
            1 + np.abs(values / units).max()
        )
        if (
            is_settled
        ):  # the last step starts from zero where it can, since even a trace of the start could grow
            values[np.abs(values) < _SETTLED * units] = 0
    return np.where(jacobian.any(axis=1), values, rest), np.nan_to_num(jacobian)
