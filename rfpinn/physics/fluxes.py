"""The flux of each equation, read from its strong form. Galerkin's method needs nothing more."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product

from rfpinn.formula.calculus import partials, without_fluxes
from rfpinn.formula.expression import ONE, ZERO, Derivative, Expr, field, leaves, reduce, substitute
from rfpinn.problem.structure import Structure
from rfpinn.tables.interpolation import Lookup

_SPACE_WEIGHT, _TIME_WEIGHT = 4, 6
"""In pairing equations with fields: a derivative in time outweighs one in space, and two in space outweigh both."""


@dataclass(frozen=True)
class Fluxes:
    """Equation i is tested with the functions of field i. For a uniform field, it is that field alone."""

    equations: tuple[Expr, ...]
    orders: tuple[int, ...]
    """In space, by field. A field that has no values of its own on faces has order zero."""
    multipliers: tuple[int, ...]
    """Fields that enforce a constraint, as pressure does. They are part of the others' flux."""
    fluxes: Mapping[tuple[int, int, int], Expr]
    """By equation, level and axis. Level 0 is the flux, and level 1 the bending moment of a higher order."""
    drifts: Mapping[tuple[int, int, Derivative], Expr]
    """By equation, field and derivative: coefficients outside the flux, of at most one derivative in space."""
    origins: Mapping[int, tuple[int, Expr]]
    """For each of the problem's equations that holds at points: the field that tests it, and what it was divided by."""
    kinked: Mapping[tuple[int, int], Expr]
    """By equation and axis, the part of the flux that has kinks which no boxes can follow."""

    def levels(self, index: int) -> int:
        """How many derivatives of a field, from the zeroth, are held continuous by values on faces."""
        return (self.orders[index] + 1) // 2


def in_space(derivative: Derivative, space_dim: int) -> Derivative:
    return tuple(axis for axis in derivative if axis < space_dim)


def read_fluxes(structure: Structure) -> Fluxes | None:
    """Return the fluxes, or None if `fluxes_or_reason` finds none."""
    fluxes = fluxes_or_reason(structure)
    return None if isinstance(fluxes, str) else fluxes


def fluxes_or_reason(structure: Structure) -> Fluxes | str:
    """Return the flux of each equation, or a clause that says why the equations have no flux form."""
    problem, dim = structure.problem, structure.region.space_dim
    count, uniform = len(problem.components), structure.uniform
    local = [index for index in range(count) if index not in uniform]
    rows = [row for row in range(problem.written_count) if not structure.is_uniform(problem.equations[row])]
    if len(rows) != len(local) or not local:
        return "there is not exactly one equation for each field that varies in space"
    if any(problem.components[index].flat for index in local):
        return "a field depends on only some of the coordinates"
    found = [
        {each.value for each in leaves([without_fluxes(problem.equations[row])], "field")} for row in rows
    ]
    paired = dict(zip(local, _pair(found, local, dim), strict=True))
    equations = [
        problem.equations[rows[paired[index]]] if index in paired else field(index) for index in range(count)
    ]
    keys = [
        {key for key in found[paired[index]] if key[0] in local} if index in paired else set()
        for index in range(count)
    ]
    for multiplier, (_, index) in problem.multipliers.items():
        equations[index] += field(multiplier)
    orders = [_order((key for row in keys for key in row if key[0] == index), dim) for index in range(count)]
    multipliers = [
        index
        for index in local
        if orders[index] <= 1
        and not structure.time_orders[index]
        and all(owner != index for owner, _ in keys[index])
    ]
    orders = [0 if index in multipliers else order for index, order in enumerate(orders)]
    for index, order in enumerate(orders):
        if order and order != _order(keys[index], dim):
            return f"the highest derivative of {problem.component_names[index]} is not the highest in an equation of its own"
        if order % 2 and structure.time_orders[index] != 1:  # only time tells upwind from downwind
            return (
                f"{problem.component_names[index]} is of odd order in space, and not of first order in time"
            )
    if dim and not any(orders) and multipliers:
        return "no field is of high enough order in space to carry a flux"
    fluxes: dict[tuple[int, int, int], Expr] = {}
    drifts: dict[tuple[int, int, Derivative], Expr] = {}
    origins, kinked = {}, dict[tuple[int, int], Expr]()
    for row in local:
        terms, divisor = _terms(equations[row], problem.scope.frame.divergences, multipliers, dim)
        text = " ".join(problem.equation_texts[rows[paired[row]]].split())
        if not terms:
            return f"'{text}' is not linear in its highest derivatives, or a coefficient of theirs jumps outside a divergence"
        if orders[row] > 2 and any(each.has_jump for each in terms):
            return f"'{text}' is above second order, and has a jump under a derivative"
        equations[row], origins[rows[paired[row]]] = equations[row] / divisor, (row, divisor)
        for symbol, slope in terms.items():
            if (
                symbol.op == "flux"
                and slope.op == "const"
                and orders[row] == 2
                and _is_kinked(symbol.args[0])
            ):
                part = slope * without_fluxes(symbol.args[0])
                kinked[row, symbol.value] = kinked.get((row, symbol.value), ZERO) + part
        by_axis, outside = _gather(terms, multipliers, dim)
        drifts |= {(row, *key): slope for key, slope in outside.items()}
        for level, axis in product(range(max((orders[row] + 1) // 2, 1)), range(dim)):
            flux = _lowered(by_axis[axis], level, axis, dim)
            if flux is not ZERO:
                fluxes[row, level, axis] = flux
    return Fluxes(tuple(equations), tuple(orders), tuple(multipliers), fluxes, drifts, origins, kinked)


def _is_kinked(formula: Expr) -> bool:
    """By a table of the fields, or of scattered points."""
    tables = (each for each in leaves([formula], "given") if isinstance(each.value, Lookup))
    return any(each.has_state or not each.value.knots for each in tables)


def _order(keys: Iterable[tuple[int, Derivative]], dim: int) -> int:
    return max((len(in_space(derivative, dim)) for _, derivative in keys), default=0)


def _formula_order(formula: Expr, dim: int) -> int:
    return _order((each.value for each in leaves([without_fluxes(formula)], "field")), dim)


def _pair(keys: list[set[tuple[int, Derivative]]], fields: list[int], dim: int) -> list[int]:
    """For each of the fields, the equation in which it leads."""
    if len(keys) == 1:
        return [0]
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    def weight(index: int, row: int) -> int:
        """A whole number, since SciPy's matching can loop for ever on rounded ties."""
        own = [key for key in keys[row] if key[0] == fields[index]]
        in_time = any(dim in derivative for _, derivative in own)
        rank = bool(own) + _SPACE_WEIGHT * _order(own, dim) ** 2 + (_TIME_WEIGHT if in_time else 0)
        pure = any(len(derivative) > 1 and len(set(derivative)) == 1 for _, derivative in own)
        return 4 * len(keys) * (1 + rank) + 2 * pure + (index == row)  # the last two only break ties

    weights = [[weight(index, row) for row in range(len(keys))] for index in range(len(keys))]
    return min_weight_full_bipartite_matching(csr_array(weights), maximize=True)[1].tolist()


def _is_in_flux(symbol: Expr, multipliers: list[int], dim: int) -> bool:
    if symbol.op != "field":
        return symbol.op == "flux"
    return len(in_space(symbol.value[1], dim)) > (0 if symbol.value[0] in multipliers else 1)


def _terms(
    equation: Expr, divergences: Mapping[Expr, Expr], multipliers: list[int], dim: int
) -> tuple[dict[Expr, Expr], Expr]:
    """The coefficient of each field derivative, and of each derivative of a formula as the user wrote it.

    There are none if the flux cannot be read. Also, the coefficient that jumps if the equation has to be divided by one.
    """
    if any(each.value >= dim for each in leaves([equation], "flux")):
        return {}, ONE
    order = _formula_order(equation, dim)
    kept = {each: each for each in leaves([equation], "flux")}
    for written in (substitute(equation, {**divergences, **kept}), equation):
        terms = partials(written)
        leading = [slope for symbol, slope in terms.items() if _is_in_flux(symbol, multipliers, dim)]
        if any(_formula_order(slope, dim) >= order for slope in leading):
            continue
        if not any(slope.has_jump for slope in leading):
            return terms, ONE
        if len(set(leading)) == 1:  # in k*lap(u), it is the slope that is continuous and not k times it
            return {symbol: slope / leading[0] for symbol, slope in terms.items()}, leading[0]
    return {}, ONE


def _gather(
    terms: Mapping[Expr, Expr], multipliers: list[int], dim: int
) -> tuple[list[Expr], dict[tuple[int, Derivative], Expr]]:
    """The flux along each axis, and the coefficients that stay outside it."""
    parts: list[list[Expr]] = [[] for _ in range(dim)]
    outside = {}
    for symbol, slope in terms.items():
        if symbol.op == "flux":
            parts[symbol.value].append(slope * without_fluxes(symbol.args[0]))
        elif _is_in_flux(symbol, multipliers, dim):
            index, derivative = symbol.value
            spatial = in_space(derivative, dim)
            for axis in set(spatial):  # a mixed derivative is shared among its axes
                share = spatial.count(axis) / len(spatial)
                parts[axis].append(slope * share * field(index, _without(derivative, axis, 1)))
        elif symbol.op == "field" and symbol.value[1]:
            outside[symbol.value] = without_fluxes(slope)
    return [without_fluxes(reduce("add", each)) for each in parts], outside


def _lowered(flux: Expr, level: int, axis: int, dim: int) -> Expr:
    """What is left of the flux's highest terms after integrating by parts `level` times more."""
    if not level:
        return flux
    terms = [
        slope * field(symbol.value[0], _without(symbol.value[1], axis, level))
        for symbol, slope in partials(flux).items()
        if symbol.op == "field"
        and len(in_space(symbol.value[1], dim)) >= 2 * level
        and symbol.value[1].count(axis) >= level
    ]
    return reduce("add", terms) * (-1.0) ** level


def _without(derivative: Derivative, axis: int, times: int) -> Derivative:
    first = derivative.index(axis)
    return derivative[:first] + derivative[first + times :]
