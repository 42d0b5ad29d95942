"""The typical size of an integrand f, against which a reduction of it counts as small, or as lost in rounding.

The size is a mean over the whole region, not just the place, so it is useful even where f vanishes on the place:

    typical size = mean(|f| + Σ_k |f(u_k + s_k) - f(u_k)|).

The sum runs over the fields and derivatives u_k that f reads, and sees what cancels inside f, as in `T - 300`.
Rounding changes u_k by a fraction of s_k. For a field, s_k is its offset. For a derivative of order m, it is the
field's standard deviation over the m-th power of the region's length. A constant field has no size of its own, so
the size that the problem's data suggest is added to both. Where the tangent of f gives less than the secant, it is
used instead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, field, find_nodes, substitute
from rfpinn.geometry.region import Region
from rfpinn.models.discrete_function import DiscreteFunction, field_values
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integrand import repeat_at_stations
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.places import Clause

_SAMPLE_POINTS = 128
"""A mean is taken over this many points. Only its order of magnitude matters."""

_TANGENT_STEP = 1e-6
"""The tangent is a difference over this fraction of s_k."""

_CONSTANT_FRACTION = 1e-8
"""A field counts as constant if its standard deviation is below this fraction of the size that the data suggest."""

_NEARBY_FRACTION = 0.1
"""A point near a place lies this fraction of the way from a point of the place to a point anywhere in the region."""


class Magnitudes:
    """Magnitudes gives the typical sizes of formulas of one discrete function.

    The call `evaluate(formula, points, normals)` returns that function's values, with shape (points,). Without
    `scales`, no field counts as constant.
    """

    def __init__(
        self,
        region: Region,
        function: DiscreteFunction,
        evaluate: Callable[[Expr, Array, Array | None], Array],
        scales: Scales | None,
    ) -> None:
        self._region = region
        self._function = function
        self._evaluate = evaluate
        self._scales = scales
        rng = np.random.default_rng(0)
        dim = region.shape_dim
        self._points = Clause().sample(region, _SAMPLE_POINTS, "sobol", rng).points
        # The integrand may use the normal, which interior points lack. Random unit diagonals stand in for it.
        normals = rng.choice([-1, 1], (len(self._points), dim)) / np.sqrt(max(dim, 1))
        self._nodes = Nodes.scattered(self._points[:, :dim], normals)
        self._cache: dict[tuple[Expr, bytes], Array] = {}

    def typical_sizes(self, formula: Expr, stations: Array) -> Array:
        """Return the module's formula; shape (stations,)."""
        key = (formula, stations.tobytes())
        if key not in self._cache:
            values = self._sampled(formula, self._nodes, stations)
            sizes = _mean_size(values)
            for leaf in find_nodes([formula], "field"):
                sizes += self._effect_of_rounding(formula, leaf, values, stations)
            self._cache[key] = sizes
        return self._cache[key]

    def nearby_fraction(self, formula: Expr, place_points: Array, stations: Array) -> float:
        """Return the mean of |f| near some points of a place, over its mean in the whole region, and at most 1.

        It is tiny behind a shield, but not where f only passes through zero or cancels in an integral.
        """
        dim = self._region.shape_dim
        if not len(place_points) or not dim:
            return 1.0
        anchors = place_points[np.linspace(0, len(place_points) - 1, len(self._nodes)).astype(int), :dim]
        points = self._points.copy()
        points[:, :dim] = anchors + _NEARBY_FRACTION * (self._nodes.points - anchors)
        nearby = Nodes.scattered(points[:, :dim], self._nodes.normals)[self._region.contains(points)]
        if not len(nearby):
            return 1.0
        nearby_size = _mean_size(self._sampled(formula, nearby, stations)).max()
        overall_size = _mean_size(self._sampled(formula, self._nodes, stations)).max()
        return float(nearby_size / overall_size) if nearby_size < overall_size else 1.0

    def _effect_of_rounding(self, formula: Expr, leaf: Expr, values: Array, stations: Array) -> Array:
        """Return one term of the module's sum, given the sampled `values` of the formula; shape (stations,)."""
        index, derivative = leaf.value
        size = np.full(len(stations), self._size_if_constant(index))
        if derivative:
            spreads = self._sampled(field(index), self._nodes, stations).std(axis=1)
            lengths = (self._region.hi - self._region.lo)[list(derivative)]
            size = (size + np.nan_to_num(spreads)) / lengths.prod()
        elif hasattr(self._function, "offsets"):
            size += abs(self._function.offsets[index])

        # A formula can hold only one step for all stations, so the effect is scaled to the size at each.
        step = float(size.max())
        if not 0 < step < np.inf:
            return np.zeros(len(stations))

        def change(fraction: float) -> Array:
            shifted = substitute(formula, {leaf: leaf + fraction * step})
            return _mean_size(self._sampled(shifted, self._nodes, stations) - values) / fraction

        return np.minimum(change(1.0), change(_TANGENT_STEP)) * size / step

    def _size_if_constant(self, index: int) -> float:
        if (
            self._scales is None
            or index >= len(self._scales.sizes)
            or not self._scales.may_be_constant[index]
        ):
            return 0.0
        suggested = float(self._scales.initial_sizes[index])
        spread = field_values(self._function, self._points, index + 1)[index].std()
        return suggested if spread < _CONSTANT_FRACTION * suggested else 0.0

    def _sampled(self, formula: Expr, nodes: Nodes, stations: Array) -> Array:
        """Return the formula at the spatial nodes; shape (stations, nodes)."""
        repeated = repeat_at_stations(nodes, stations)
        return self._evaluate(formula, repeated.points, repeated.normals).reshape(len(stations), -1)


def _mean_size(values: Array) -> Array:
    """Return the mean of the absolute values in each row. A value that is not finite counts as zero."""
    return np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean(axis=1)
