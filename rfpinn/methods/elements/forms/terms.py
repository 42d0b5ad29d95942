"""This module defines the terms from which both discretisations are built.

A term is a list of residual formulas r_i at a set of quadrature points x_q, with weights w_q. In the Galerkin method
each residual is paired with a test operator T_i, and the term adds

    Σ_i Σ_q w_q r_i(u)(x_q) (T_i v)(x_q)

to the equation of each test function v. Both a test operator and a linearised residual are linear combinations
Σ c_(b,α)(x) ∂^α v_b of derivatives α of blocks b. The blocks are those of the DOF map: fields, traces and so on.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.physics.operator import Operator

LinearCombination: TypeAlias = dict[DerivativeKey, Any]
"""Each key (block, derivative) maps to its coefficient, which is a number or has a value at each point."""

_CONSTANTS_BLOCK = -1
"""Partials with respect to the unknown constants are stored as if the constants were this block."""

_INWARD_STEP = 2e-15
"""A point on a face moves into its element by this fraction of the largest coordinate. That is a few rounding errors,
which is enough for each side to see its own branch of a discontinuous coefficient."""


@dataclass(frozen=True)
class Term:
    """A Term is an operator's residual formulas at the points of a quadrature basis."""

    basis: QuadratureBasis
    operator: Operator
    point_values: Mapping[Any, Any]
    """The subexpressions that depend only on the points and the normals are evaluated once, and kept here."""

    @staticmethod
    def at(basis: QuadratureBasis, operator: Operator, points: Array | None = None) -> Term:
        """Return the term on a basis. The coefficients are evaluated at `points`, by default the basis's own."""
        if points is None:
            points = basis.nodes.points
        return Term(basis, operator, operator.partials_program.bind(points, basis.nodes.normals))

    def residuals(
        self, fields: Mapping[DerivativeKey, Array], time: Any = None, constants: Any = ()
    ) -> list[Any]:
        """Return each residual in the user's units, given the values of the operator's keys at the points.

        A residual has the shape of those values, or is a number if it is the same everywhere.
        """
        return self.operator.value_program.run(self.point_values, fields, constants, time=time)

    def partials(
        self, fields: Mapping[DerivativeKey, Array], time: Any = None, constants: Any = ()
    ) -> list[LinearCombination]:
        """Return each residual's partials, ∂r/∂(∂^α u_b) under the key (b, α), and by unknown constant too."""
        operator = self.operator
        outputs = operator.partials_program.run(self.point_values, fields, constants, time=time)
        residual_count = len(operator.formulas)
        partials: list[LinearCombination] = [{} for _ in range(residual_count)]
        for (row, symbol), partial in zip(operator.partial_labels, outputs[residual_count:], strict=True):
            key = symbol.value if symbol.op == "field" else constant_key(symbol.value)
            partials[row][key] = partial
        return partials


class FluxesByParts(NamedTuple):
    """FluxesByParts are components F_ia of fluxes that are to be integrated by parts."""

    components: list[tuple[int, int]]
    """Each formula of the two operators belongs to this equation i and axis a."""
    values: Operator
    divergences: Operator
    """Each component contributes this derivative ∂_a F_ia to its equation."""


def constant_key(index: int) -> DerivativeKey:
    """Return the key of the partial with respect to an unknown constant."""
    return _CONSTANTS_BLOCK, (index,)


def without_constants(partials: LinearCombination) -> LinearCombination:
    return {key: partial for key, partial in partials.items() if key[0] != _CONSTANTS_BLOCK}


def accumulate(sums: dict[Any, Any], key: Any, addend: Any) -> None:
    """Add to an entry, or create it. The old value is not changed in place, since it may be shared."""
    sums[key] = sums[key] + addend if key in sums else addend


def apply_combination(combination: LinearCombination, fields: Mapping[DerivativeKey, Array]) -> Any:
    return sum(coefficient * fields[key] for key, coefficient in combination.items())


def quadrature_loads(
    basis: QuadratureBasis, tests: Sequence[LinearCombination], residuals: Iterable[Any], stages: int
) -> tuple[QuadratureBasis, dict[DerivativeKey, Array]]:
    """Return the loads with which `DofMap.integrate` computes Σ_i ∫ r_i T_i v, for test operators T_i.

    The load on ∂^α v_b is w Σ_i c_i,(b,α) r_i, and has shape (stages, points).
    """
    loads: dict[DerivativeKey, Any] = {}
    for test, residual in zip(tests, residuals, strict=True):
        for key, coefficient in test.items():
            accumulate(loads, key, coefficient * residual)
    weights = np.broadcast_to(basis.nodes.weights, (stages, len(basis)))
    return basis, {key: load * weights for key, load in loads.items()}


def points_just_inside(basis: QuadratureBasis) -> Array:
    """Return the points of a basis on faces, each moved a tiny step against its normal into its own element."""
    mesh = basis.space.mesh
    region = mesh.region
    assert basis.nodes.normals is not None
    steps = _INWARD_STEP * np.maximum(np.abs(region.lo), np.abs(region.hi))[: mesh.dim]
    if mesh.cut_quadrature.materials is not None:
        # A curved interface is located less precisely than a flat face.
        steps[: region.shape_dim] = region.probe_step
    return basis.nodes.points - steps * basis.nodes.normals
