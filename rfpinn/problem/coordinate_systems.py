"""This module reads the entry `coordinates`, and adds the regularity conditions on the axis r = 0.

In cylindrical and spherical coordinates, the axis is a side of the region but no physical boundary. A field
that is smooth there satisfies u = 0 if it is a radial or azimuthal component of a vector, and u_r = 0
otherwise, unless a Coulomb potential gives it a cusp. The differential operators themselves are in
`rfpinn.formula.coordinate_systems`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import suggestion
from rfpinn.formula import limits
from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.complex_parts import complex_from_parts, modulus, real_and_imaginary
from rfpinn.formula.coordinate_systems import CARTESIAN, CYLINDRICAL, SPHERICAL
from rfpinn.formula.expression import ZERO, Expr, const, coord, field, substitute
from rfpinn.formula.program import Program, generic_values
from rfpinn.formula.scope import Scope
from rfpinn.formula.source import error_at
from rfpinn.problem.components import components_in
from rfpinn.problem.conditions import Condition, residuals_of
from rfpinn.problem.interfaces import derivative_orders
from rfpinn.problem.places import Clause
from rfpinn.problem.variables import Variables

_SYSTEM_OF_NAME = {CARTESIAN: CARTESIAN, CYLINDRICAL: CYLINDRICAL, "polar": CYLINDRICAL, SPHERICAL: SPHERICAL}

_ALLOWED_COORDINATES = {CYLINDRICAL: {"r", "theta", "z"}, SPHERICAL: {"r"}}
"""The spatial coordinates of a curved system are some of these, and always include r."""

_PROBE_RADIUS = 1e-40
"""An equation's coefficients are compared at this fraction of the largest radius. That close to the axis, each power
of 1/r is far larger than the one before, even where a stand-in for an eigenvalue or a field has the wrong units."""

_MIN_INVERSE_SQUARE = 1e-6
"""A term c u beside a u_rr is of order 1/r² if |c/a| r² exceeds this at the probe. A smaller one may be rounding."""


def read_coordinate_system(entry: Any, spatial_names: Sequence[str]) -> str:
    """Return the coordinate system, and refuse one that does not fit the names of the spatial coordinates."""
    if entry is None:
        return CARTESIAN
    if not isinstance(entry, str) or entry not in _SYSTEM_OF_NAME:
        advice = suggestion(str(entry), _SYSTEM_OF_NAME)
        raise error_at(entry, f"'coordinates' is one of {', '.join(_SYSTEM_OF_NAME)}{advice}")
    system = _SYSTEM_OF_NAME[entry]
    if system != CARTESIAN and not {"r"} <= set(spatial_names) <= _ALLOWED_COORDINATES[system]:
        allowed = "r, with theta and z if they are needed" if system == CYLINDRICAL else "r alone"
        actual = ", ".join(spatial_names[: limits.MAX_NAMES_IN_MESSAGE]) or "none"
        raise error_at(entry, f"{entry} coordinates are {allowed}, but the domain has {actual}")
    return system


def coordinate_name_warnings(scope: Scope, is_system_given: bool) -> list[str]:
    """Return warnings about coordinates whose names suggest a meaning that they do not have."""
    warnings = []
    if not is_system_given and scope.coordinate_system.has_used_operators and "r" in scope.coordinates:
        warnings.append(
            "grad, div and lap treat r as a Cartesian coordinate; if it is a radius, add 'coordinates: cylindrical' "
            "or 'coordinates: spherical', and otherwise 'coordinates: cartesian'"
        )
    if name := scope.misnamed_time():
        warnings.append(f"'{name}' counts as a coordinate of space; time is always named t")
    return warnings


def with_axis_conditions(
    entry: Any, conditions: Sequence[Condition], equations: Sequence[Expr], variables: Variables
) -> list[Condition]:
    """Return the conditions with the axis excluded from their surfaces, followed by the regularity conditions.

    Nothing changes unless the region reaches r = 0. Errors point at `entry`, the value of `coordinates`.
    """
    region = variables.region
    system = variables.scope.coordinate_system
    radial = system.radial_axis
    if radial is None or region.lo[radial] > region.boundary_tolerance[radial]:
        return list(conditions)
    if region.lo[radial] < 0:
        raise error_at(
            entry, f"a radius is not negative, but the geometry reaches to r = {region.lo[radial]:g}"
        )

    axis_clause = Clause(fixed={radial: float(region.lo[radial])})
    user_conditions = [_exclude_axis(condition, axis_clause) for condition in conditions]
    probe = axis_clause.sample(region, 1, "uniform", np.random.default_rng(0)).points
    if not len(probe):
        return user_conditions
    probe[:, radial] = _PROBE_RADIUS * region.hi[radial]

    on_axis = [condition for condition in user_conditions if axis_clause in condition.place]
    already_constrained = components_in(residuals_of(on_axis))
    added = []
    for index, order in sorted(derivative_orders(equations, radial).items()):
        component = variables.components[index]
        name = component.name
        if order > 2:
            raise error_at(
                entry, f"on the axis, orders above two lose all digits; add a field, as in m = lap({name})"
            )
        if index in already_constrained or order == 0 or radial in component.constant_axes:
            continue
        parts = {index, index if component.complex_partner is None else component.complex_partner}
        if parts & system.radial_fields or _has_inverse_square_term(parts, equations, radial, probe):
            added.append(Condition(f"{name} = 0 on r = 0", residual=field(index), place=(axis_clause,)))
        elif order == 2:
            cusp = _cusp_term(index, parts, equations, radial, probe, region.hi[radial])
            text = f"{name}_r = 0 on r = 0" if cusp is ZERO else f"{name} is bounded on r = 0"
            added.append(Condition(text, residual=field(index, (radial,)) + cusp, place=(axis_clause,)))

    has_angular_coordinate = any(angle < system.dim for angle in system.angular_directions)
    if added and has_angular_coordinate:
        raise error_at(
            entry,
            "with theta as a coordinate, r must start above 0 or have its conditions at r = 0; "
            "for a whole disc, use x and y, and a ball",
        )
    return user_conditions + added


def _exclude_axis(condition: Condition, axis_clause: Clause) -> Condition:
    """Remove the axis from each surface in the condition's place, unless the clause says `r = 0` itself."""
    place = []
    for clause in condition.place:
        lies_on_axis = axis_clause.fixed.items() <= clause.fixed.items()
        place.append(clause.excluding([axis_clause]) if clause.surfaces and not lies_on_axis else clause)
    return replace(condition, place=tuple(place))


def _cusp_term(
    index: int, parts: set[int], equations: Sequence[Expr], radial: int, probe: Array, outer_radius: float
) -> Expr:
    """Return this component of (c/b) u on the axis, for an equation a u_rr + b u_r + c u + ... with c of order 1/r.

    A Coulomb potential has that form. Since b is of order 1/r too, a bounded u obeys u_r + (c/b) u = 0 on the axis.
    The term is zero for any other equation.
    """
    real_part, *imaginary_part = (field(part) for part in sorted(parts))
    u = complex_from_parts(real_part, *imaginary_part or [ZERO])
    radius = const(probe[0, radial])

    def on_axis(coefficients: Mapping[Expr, Expr], derivative: tuple[int, ...]) -> Expr:
        """Return r times a complex coefficient, from either part of its equation. The imaginary one adds a factor -i."""
        real, *imaginary = (coefficients.get(field(part, derivative), ZERO) for part in sorted(parts))
        return radius * substitute(
            complex_from_parts(real, -imaginary[0] if imaginary else ZERO), {coord(radial): radius}
        )

    for equation in equations:
        coefficients = partials(expand_fluxes(equation))
        a, b, c = (on_axis(coefficients, (radial,) * order) for order in (2, 1, 0))
        if a is ZERO or b.has_field or c.has_field:
            continue
        a_size, b_size, c_size = generic_values([modulus(a), modulus(b), modulus(c)], probe)
        has_pole = b_size * probe[0, radial] > _MIN_INVERSE_SQUARE * a_size
        if has_pole and c_size * outer_radius > _MIN_INVERSE_SQUARE * b_size:
            return real_and_imaginary(c / b * u)[index - min(parts)]
    return ZERO


def _has_inverse_square_term(parts: set[int], equations: Sequence[Expr], radial: int, probe: Array) -> bool:
    """Return whether an equation has the form a u_rr + c u + ... with c/a of order 1/r².

    The equation of an azimuthal velocity has that form. By Frobenius' method, a bounded u then vanishes on the axis.

    The coefficients a and c are the partials of the residual at the probe, which has shape (1, dim). They are taken
    with respect to the components in `parts`: a real field, or both parts of a complex one.
    """
    radius = probe[0, radial]
    for equation in equations:
        coefficients = partials(expand_fluxes(equation))
        symbols = [field(index, derivative) for derivative in ((), (radial, radial)) for index in parts]
        program = Program([coefficients.get(symbol, ZERO) for symbol in symbols])
        # Nonlinear coefficients are evaluated with all components equal to r, and all derivatives and unknowns 1.
        field_values = {(component, axes): 1.0 if axes else radius for component, axes in program.keys}
        values = program.run(program.bind(probe), field_values, defaultdict(lambda: 1.0))
        c, a = np.abs(np.hstack(values)).reshape(2, -1).sum(axis=1)
        if c * radius**2 > _MIN_INVERSE_SQUARE * a > 0:
            return True
    return False
