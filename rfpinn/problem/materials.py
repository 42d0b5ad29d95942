"""This module divides a region into materials along the curved or slanted jumps of the coefficients.

Jumps along coordinate planes make no materials, because element faces are put at their breakpoints.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes, jump_predicates
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.formula.program import Program
from rfpinn.geometry.region import Region
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.problem.breakpoints import comparison_switches, is_curved_interface
from rfpinn.problem.level_sets import has_closed_form_surface, surfaces_and_seams

_MAX_ORDER_FOR_OPTIONAL_CUTS = 2
"""If the equations have a higher order than this, the mesh follows only the jumps that stand under a derivative."""


class Materials:
    """Materials partition space: the points at which all switching functions have the same signs form one material."""

    def __init__(self, switches: Iterable[Expr], region: Region) -> None:
        dim = region.shape_dim
        self.switches = list(switches)
        """Each of these formulas changes sign on an interface."""
        pieces = [surfaces_and_seams(switch, region.lo[:dim], region.hi[:dim]) for switch in self.switches]
        self.surfaces = Surfaces.join(dim, [surfaces for surfaces, _ in pieces])
        """Cells are cut along these surfaces."""
        self.seams = [seam for _, seams in pieces for seam in seams]
        """Elements should meet along these planes."""
        self._program = Program(self.switches)
        self._hash_keys = np.random.default_rng(0).integers(2**62, size=len(self.switches))

    def labels(self, points: Array) -> Array:
        """Return an integer, with shape (points,), that is equal for points of the same material.

        The label is a Zobrist hash: the XOR of a random key for each switch that is negative. One bit for
        each switch would not suffice for a hundred inclusions, and random keys never collide in practice.
        """
        labels = np.zeros(len(points), dtype=np.int64)
        switch_values = self._program.run(self._program.bind(points), {})
        for key, values in zip(self._hash_keys, switch_values, strict=True):
            labels ^= key * (values < 0)
        return labels


def curved_interface_switches(predicates: Iterable[Expr], region: Region) -> list[Expr]:
    """Return the distinct switching functions of the predicates that give curved or slanted interfaces."""
    switches = dict.fromkeys(comparison_switches(predicates))
    return [switch for switch in switches if is_curved_interface(switch, region)]


def differentiated_jumps(equations: Iterable[Expr]) -> list[Expr]:
    """Return the predicates of the jumps that stand under a derivative, as that of k does in div(k grad u)."""
    return [
        predicate for flux_node in find_nodes(equations, "flux") for predicate in jump_predicates(flux_node)
    ]


def find_materials(equations: Sequence[Expr], region: Region) -> Materials | None:
    """Return the materials that the mesh is to follow, or None if there is only one.

    The mesh must follow a jump that stands under a derivative. It follows any other jump, as of a source
    term, if the surface is known in closed form and the equations' order is low enough.
    """
    switches = curved_interface_switches(differentiated_jumps(equations), region)
    order = max(len(symbol.value[1]) for symbol in find_nodes(map(expand_fluxes, equations), "field"))
    if order <= _MAX_ORDER_FOR_OPTIONAL_CUTS:
        predicates = [predicate for equation in equations for predicate in jump_predicates(equation)]
        optional = curved_interface_switches(predicates, region)
        switches += [switch for switch in optional if has_closed_form_surface(switch, region.shape_dim)]
    return Materials(dict.fromkeys(switches), region) if switches else None
