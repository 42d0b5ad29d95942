"""This module finds the lengths along the spatial axes that the equations treat alike.

Refinement has to know what a square is. The coordinates do not tell, if they have different units, as a radius and an
angle do, or a position and a velocity. Let c_a ∂^m u/∂x_a^m be the highest derivative of a field along the axis a in an
equation. Its size over a length ℓ_a is |c_a| / ℓ_a^m. The *reference lengths* are the shortest ones that make these
sizes equal on all axes, and that span the region. For the Laplacian they all equal the region's largest extent.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.expression import Expr, find_nodes
from rfpinn.formula.program import Program
from rfpinn.geometry.region import Region
from rfpinn.problem.places import Clause

_MAX_DIMENSION = 4
"""Only meshes need reference lengths, and they have at most this many coordinates."""
_SAMPLE_POINTS = 32
"""A coefficient counts with its median magnitude at this many points."""
_MIN_SHORTENING = 2.0
"""A length replaces the region's largest extent only if it is shorter by this factor. So the equations can show that a
region is less slender than it seems, but a boundary layer never makes it more so."""


def reference_lengths(equations: Sequence[Expr], region: Region) -> Array:
    """Return the reference length of each coordinate; shape (coordinates,).

    If several equations or fields imply lengths, their geometric mean counts. If none does, or along an axis that is
    not spatial, the region's own `reference_lengths` stand.
    """
    lengths = region.reference_lengths.copy()
    dim = region.shape_dim
    extents = (region.hi - region.lo)[:dim]
    if not 2 <= dim <= _MAX_DIMENSION or extents.max() <= _MIN_SHORTENING * extents.min():
        return lengths

    points = Clause().sample(region, _SAMPLE_POINTS, "sobol", np.random.default_rng(0)).points
    log_factors = []
    for orders, coefficients in _highest_derivatives(equations, dim):
        sizes = np.array([_magnitude(coefficient, points) for coefficient in coefficients]) / extents**orders
        if sizes.all():
            log_factors.append(np.log(sizes / sizes.min()) / orders)
    if log_factors:
        mean = np.mean(log_factors, axis=0)
        implied = extents * np.exp(mean - mean.min())
        lengths[:dim] = np.where(_MIN_SHORTENING * implied < lengths[:dim], implied, lengths[:dim])
    return lengths


def _highest_derivatives(equations: Sequence[Expr], dim: int) -> Iterator[tuple[Array, list[Expr]]]:
    """Yield the orders m and the coefficients c_a of each field that an equation differentiates along every axis."""
    for equation in equations:
        terms = {
            leaf.value: factor
            for leaf, factor in partials(expand_fluxes(equation)).items()
            if leaf.op == "field"
        }
        orders: dict[int, Array] = {}
        for field, derivative in terms:
            if len(set(derivative)) == 1 and derivative[0] < dim:
                by_axis = orders.setdefault(field, np.zeros(dim, dtype=int))
                by_axis[derivative[0]] = max(by_axis[derivative[0]], len(derivative))
        for field, by_axis in orders.items():
            if by_axis.all():
                yield by_axis, [terms[field, (axis,) * order] for axis, order in enumerate(by_axis.tolist())]


def _magnitude(coefficient: Expr, points: Array) -> float:
    """Return a coefficient's median magnitude, or zero if it has none.

    Its dependence on the fields is as a rule the same along all axes. So they are set to zero, or failing that to one.
    """
    program = Program([coefficient])
    keys = [leaf.value for leaf in find_nodes([coefficient], "field")]
    unknown_count = 1 + max((leaf.value for leaf in find_nodes([coefficient], "unknown")), default=0)
    for value in (0.0, 1.0):
        fields = dict.fromkeys(keys, np.full(len(points), value))
        (values,) = program.run(program.bind(points), fields, np.full(unknown_count, value))
        magnitude = float(np.median(np.abs(values)))
        if 0 < magnitude < np.inf:
            return magnitude
    return 0.0
