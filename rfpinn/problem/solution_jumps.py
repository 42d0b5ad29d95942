"""This module adds the deltas that the solution's own jumps put under an integral in an output.

The slope u_x jumps at a point source, and where a conductivity does. So u_xx holds a delta there, without which
∫ u_xx dx would differ from the flux through the ends. For a formula F of the fields and a continuous factor c,

    ∫ c ∂_x F dV = ∫ c (the derivative away from the planes) dV + Σ_k ∫_(x = x_k) [c F] dS.

The planes x = x_k are those on which F or a coefficient of the equations jumps, and the point sources in one dimension.
A delta times a jump has no meaning, so a term whose factor jumps on a plane is integrated on either side of it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.expression import ONE, Expr, balanced_reduce, field, find_nodes, node, substitute
from rfpinn.problem.breakpoints import distinct_breakpoints
from rfpinn.problem.deltas import jumps_on_any, sides_of_planes, slice_of
from rfpinn.problem.flux_chains import lowered
from rfpinn.problem.interfaces import derivative_orders, read_transmission
from rfpinn.problem.reductions import AVERAGE, INTEGRAL, Reduction
from rfpinn.problem.smoothness import Smoothness
from rfpinn.problem.sources import PointSource


class SolutionJumps:
    """SolutionJumps knows on which planes the solution of some equations, or one of its derivatives, jumps."""

    def __init__(
        self, equations: Sequence[Expr], sources: Sequence[PointSource], smoothness: Smoothness
    ) -> None:
        self._equations = equations
        self._smoothness = smoothness
        self._region = smoothness.region
        self._sources = sources if self._region.shape_dim == 1 else ()
        self._interfaces = find_nodes(equations, "flux")
        self._continuous = cache(lambda axis: set(read_transmission(equations, axis).quantities))

    def with_deltas(self, formula: Expr) -> Expr:
        """Return a real formula with these deltas added to each integral and average over a volume."""
        replacements = {}
        for leaf in find_nodes([formula], "reduction"):
            reduction: Reduction = leaf.value
            if not reduction.is_volume_integral(self._region):
                continue
            if terms := list(self._deltas(reduction)):
                total = balanced_reduce("add", terms)
                if reduction.kind == AVERAGE:
                    total /= replace(reduction, kind=INTEGRAL).node_for(ONE)
                replacements[leaf] = leaf + total
        return substitute(formula, replacements) if replacements else formula

    def _deltas(self, reduction: Reduction) -> Iterator[Expr]:
        """Yield ∫ [c F] dS for each term c ∂_x F of the integrand, and for each plane on which F may jump."""
        integrand = reduction.with_fluxes or reduction.integrand
        if not (self._sources or self._interfaces or reduction.with_fluxes):
            return
        for term, factor in partials(integrand).items():
            for axis, quantity in self._antiderivatives(term):
                for position in self._planes_of(quantity, axis):
                    if self._is_continuous(factor, axis, position):
                        yield from self._jump_integral(
                            reduction, expand_fluxes(factor * quantity), axis, position
                        )

    def _antiderivatives(self, term: Expr) -> list[tuple[int, Expr]]:
        """Return each axis x of space and formula F of the fields for which the term is ∂_x F."""
        if term.op == "flux" and term.has_field:
            pairs = [(term.value, term.args[0])]
        elif term.op == "field":
            index, axes = term.value
            pairs = [(axis, field(index, lowered(axes, axis))) for axis in sorted(set(axes))]
        else:
            pairs = []
        return [(axis, quantity) for axis, quantity in pairs if axis < self._region.shape_dim]

    def _planes_of(self, quantity: Expr, axis: int) -> list[float]:
        """Return the positions along the axis at which a formula of the fields may jump."""
        smoothness = self._smoothness
        positions: list[float] = []
        orders = derivative_orders([quantity], axis)
        # A source in an equation of order m makes the derivatives from order m - 1 on jump.
        for source in self._sources:
            of_equation = derivative_orders([self._equations[source.equation]], axis)
            if any(0 < of_equation.get(index, 0) <= order + 1 for index, order in orders.items()):
                positions.append(source.point[axis])
        if not self._is_transmitted(quantity, axis):
            flux_nodes = [*self._interfaces, node("flux", (quantity,), axis)]
            for flux_node in flux_nodes:
                if flux_node.value == axis:
                    positions += smoothness.jump_positions(flux_node) or []
        ends = (self._region.lo[axis], self._region.hi[axis])
        on_seam = axis in smoothness.periodic_axes and any(end in positions for end in ends)
        inner = distinct_breakpoints(positions, self._region, axis)
        return [float(self._region.lo[axis]), *inner] if on_seam else inner

    def _is_transmitted(self, quantity: Expr, axis: int) -> bool:
        """Return whether the equations keep a formula continuous across their interfaces.

        A derivative along an interface is continuous if the quantity itself is.
        """
        if quantity.op == "field":
            index, axes = quantity.value
            quantity = field(index, (axis,) * axes.count(axis))
        return expand_fluxes(quantity) in self._continuous(axis)

    def _is_continuous(self, factor: Expr, axis: int, position: float) -> bool:
        """Return whether neither the data nor the fields in a factor jump on a plane."""
        if find_nodes([factor], "flux") or jumps_on_any(factor, axis, [position], self._smoothness):
            return False
        return not any(position in self._planes_of(symbol, axis) for symbol in find_nodes([factor], "field"))

    def _jump_integral(
        self, reduction: Reduction, formula: Expr, axis: int, position: float
    ) -> Iterator[Expr]:
        """Yield the formula's integral just above a plane less that just below it, unless the place ends there."""
        rng = np.random.default_rng(0)
        integrals = []
        for (side,) in sides_of_planes([position], axis, self._smoothness):
            slices = [slice_of(clause, axis, side) for clause in reduction.place]
            place = tuple(clause for clause in slices if len(clause.sample(self._region, 1, "sobol", rng)))
            if not place:
                return
            integrals.append(replace(reduction, kind=INTEGRAL, place=place).node_for(formula))
        below, above = integrals
        yield above - below
