"""Where formulas jump, and what must stay continuous across a face between patches."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import at_whole_numbers, jump_tests, partials, without_fluxes
from rfpinn.formula.expression import ZERO, Expr, field, leaves, reduce, substitute, walk
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.problem.level_sets import MOST_TILED, Distance
from rfpinn.tables.interpolation import Knots


def switches(roots: Iterable[Expr]) -> list[Expr]:
    """Formulas whose change of sign makes a jump or a kink in one of `roots`."""
    found = []
    for each in walk(roots):
        if each.op in ("lt", "le", "min", "max"):
            found.append(each.args[0] - each.args[1])
        elif each.op == "abs":
            found.append(each.args[0])
        elif each.op == "floor":
            found.append(at_whole_numbers(each.args[0]))
        elif each.op == "given":
            found += each.value.switches(*each.args)
    return found


def comparisons(tests: Iterable[Expr]) -> list[Expr]:
    """The switches of the tests themselves, without the kinks inside them."""
    found = walk(tests, lambda item: item.op in ("and", "or"))
    return [each.args[0] - each.args[1] for each in found if each.op in ("lt", "le")]


def is_curved_interface(switch: Expr, region: Region) -> bool:
    """Whether it marks a curved or slanted surface that stands still, and that boxes can be cut along."""
    if switch.has_state or switch.has_jump or switch.axes >> region.shape_dim or switch.axes.bit_count() < 2:
        return False
    opaque = [
        each
        for each in leaves([switch], "given")
        if each is not switch or not isinstance(each.value, Distance)
    ]
    return region.shape_dim <= MOST_TILED and not opaque and not leaves([switch], "normal")


def aligned_axis(switch: Expr) -> int | None:
    """The one coordinate that the switch depends on, if it depends on nothing else."""
    if switch.has_state or switch.axes.bit_count() != 1 or leaves([switch], "normal"):
        return None
    return switch.axes.bit_length() - 1


def find_breaks(roots: Iterable[Expr], region: Region, pinned: Container[int] = ()) -> dict[int, list[float]]:
    """For each axis, the coordinates inside the region at which a formula switches. `pinned` axes are not searched."""
    found: dict[int, list[float]] = {}
    for switch in switches(roots):
        axis = aligned_axis(switch)
        if axis is not None and axis not in pinned:
            found.setdefault(axis, []).extend(_sign_changes(switch, axis, region))
    return {axis: distinct(values, region, axis) for axis, values in found.items() if values}


def distinct(values: Iterable[float], region: Region, axis: int) -> list[float]:
    """The values strictly inside the region's range, sorted, without those that differ by rounding."""
    kept = [float(region.lo[axis])]
    for value in sorted(values):
        if kept[-1] + 10 * region.slack[axis] < value < region.hi[axis] - 10 * region.slack[axis]:
            kept.append(value)
    return kept[1:]


def _sign_changes(switch: Expr, axis: int, region: Region) -> list[float]:
    if switch.op == "given" and isinstance(switch.value, Knots) and switch.args[0].op == "coord":
        return switch.value.levels.tolist()
    if switch.op == "sub" and (switch.args[0].op, switch.args[1].op) == ("coord", "const"):
        return [switch.args[1].value]

    def at(values: Array) -> Array:
        return evaluate(switch, np.broadcast_to(values[:, None], (len(values), region.dim)))

    grid = np.linspace(region.lo[axis], region.hi[axis], 4097)
    # A layer thinner than the grid shows as a dip of |switch|, so look closer at each dip.
    for _ in range(3):
        size = np.abs(at(grid))
        dips = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]))[:200] + 1
        grid = np.union1d(grid, np.linspace(grid[dips - 1], grid[dips + 1], 129))
    negative = at(grid) < 0
    changes = np.flatnonzero(negative[1:] != negative[:-1])
    lo, hi = grid[changes], grid[changes + 1]
    for _ in range(64):
        middle = (lo + hi) / 2
        same = (at(middle) < 0) == negative[changes]
        lo, hi = np.where(same, middle, lo), np.where(same, hi, middle)
    return [float(value) for value in hi]


def settle_fluxes(equation: Expr, region: Region) -> Expr:
    """Write out derivatives of given formulas that switch without jumping, and refuse jumps that cannot be honoured."""
    while True:
        flux = next(
            (
                each
                for each in leaves([equation], "flux")
                if not each.has_field and _is_continuous(each, region)
            ),
            None,
        )
        if flux is None:
            break
        equation = substitute(equation, {flux: without_fluxes(flux)})
    for flux in leaves([equation], "flux"):
        for switch in comparisons(jump_tests(flux.args[0])):
            crosses = switch.has_field or switch.axes >> flux.value & 1
            if crosses and aligned_axis(switch) is None and not is_curved_interface(switch, region):
                raise InputError(
                    "a derivative is taken across a jump that moves, with time, a parameter or the solution, or that "
                    "follows no smooth formula of two or three coordinates; smooth this one, for instance with tanh"
                )
    return equation


def _is_continuous(flux: Expr, region: Region) -> bool:
    operand, axis = without_fluxes(flux.args[0]), flux.value
    crossing = [each for each in switches(jump_tests(operand)) if each.axes >> axis & 1]
    if (
        operand.has_state
        or leaves([flux.args[0]], "flux")
        or any(aligned_axis(each) is None for each in crossing)
    ):
        return False
    points = region.lo + np.random.default_rng(0).random((64, region.dim)) * (region.hi - region.lo)
    size = np.nanmax(np.abs(evaluate(operand, points)), initial=0)
    for level in find_breaks([operand], region).get(axis, []):
        sides = []
        for step in (-region.slack[axis], region.slack[axis]):
            points[:, axis] = level + step
            sides.append(evaluate(operand, points).copy())
        if not np.allclose(sides[0], sides[1], rtol=1e-7, atol=1e-7 * size):
            return False
    return True


def orders(formulas: Iterable[Expr], axis: int) -> dict[int, int]:
    """For each field, the most derivatives that are taken of it along the axis."""
    found: dict[int, int] = {}
    for symbol in leaves(map(without_fluxes, formulas), "field"):
        index, derivative = symbol.value
        found[index] = max(found.get(index, 0), derivative.count(axis))
    return found


def continuous_across(equations: Sequence[Expr], axis: int) -> list[Expr]:
    """What is equal on both sides of a face normal to the axis.

    That is each field and its derivatives below the equations' order. Where a derivative is taken
    of something that jumps, as in d(k u_x)/dx, the flux k u_x stands in for the slope u_x.
    """
    order = orders(equations, axis)
    fluxes: list[Expr] = []
    for equation in equations:
        fluxes += _flux_chain(equation, axis)
    for flux in fluxes:
        for index, inner in orders([flux], axis).items():
            if inner or order[index] == 1:
                order[index] = min(order[index], inner)
    plain = [field(index, (axis,) * count) for index in sorted(order) for count in range(order[index])]
    return list(dict.fromkeys(plain + fluxes))


def _flux_chain(formula: Expr, axis: int) -> list[Expr]:
    slopes = partials(formula)
    outer = [each for each in slopes if each.op == "flux" and each.value == axis]
    if not outer:
        return []
    rest = substitute(formula, dict.fromkeys(outer, ZERO))
    top = orders([formula], axis)
    # A mixed derivative with one step across the jump, as in elasticity, stays finite there.
    competes = any(
        0 < derivative.count(axis) == top[index] and (top[index] > 1 or len(derivative) == 1)
        for index, derivative in (each.value for each in leaves([without_fluxes(rest)], "field"))
    )
    uneven = len(outer) > 1 and any(slopes[each].has_jump for each in outer)
    if (
        competes
        or uneven
        or any(leaves([slopes[each]], "flux") for each in outer)
        or not any(each.has_field for each in outer)
    ):
        raise InputError(
            "the derivative of a jump has no meaning in this form; "
            "gather the highest derivatives across it under one div(...), as in div(k*grad(u))"
        )
    flux = (
        outer[0].args[0]
        if len(outer) == 1
        else reduce("add", [slopes[each] * each.args[0] for each in outer])
    )
    return [without_fluxes(flux), *_flux_chain(flux, axis)]
