"""This module finds the corners of a region in the plane, and the directions of the edges that end at a point.

It asks the region only for its signed distance, so it serves every shape and every combination of shapes.
The vertices and the tangents are accurate to near rounding, as the forces at a plate's corners need.
`mesh/wedges.py` gives only rough places and angles, but also in space, and also where just the conditions change.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.geometry.sampling import boundary_points
from rfpinn.numerics.quadrature import Nodes

_SAMPLES_PER_SHAPE = 512
"""Without a mesh, corners are looked for between this many points of each shape's boundary."""
_NEIGHBOURS = 8
"""Each of those points is paired with this many of its nearest neighbours."""
_MIN_TURN = 1e-3
"""The boundary has a corner where it turns by more than this angle, in radians."""
_PROBE_RADIUS = 2e-5
"""An edge is taken to be straight over this fraction of the region's extent, which errs by the square of it.
The fraction is well above the step of the differences that give the region's normals."""
_APPROACH_FACTOR = 0.25
"""Each step toward a corner shortens the distance from it by this factor."""
_APPROACH_STEPS = 9
"""This many steps lead from anywhere in the region to within `_PROBE_RADIUS` of a corner."""
_MERGE_DISTANCE = 1e-8
"""Vertices count as one if they are closer than this fraction of the region's extent."""
_CLEARANCE = 10
"""The smallest circle around a vertex is this many times smaller than the distance to the next vertex."""
_ANGLES = 720
"""A circle is searched for crossings of the boundary at this many angles, so a wedge of two degrees is found."""
_BISECTION_STEPS = 46
"""This many bisections narrow the angle of a crossing to rounding."""
_ALIGNED_COMPONENT = 1e-8
"""A component of a unit tangent below this is rounding, and the edge lies along the other axis."""


@dataclass(frozen=True)
class EdgeEnds:
    """EdgeEnds are the ends of pieces of the boundary. Each array has shape (ends, 2)."""

    points: Array
    """Each edge ends at this vertex."""
    normals: Array
    """These are the edges' outward unit normals at their ends."""
    tangents: Array
    """These unit tangents point along each edge toward its end."""
    probes: Array
    """Each of these points lies on its edge, close to the end."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, keep: Array | slice) -> EdgeEnds:
        return EdgeEnds(*(getattr(self, entry.name)[keep] for entry in fields(self)))

    def __add__(self, other: EdgeEnds) -> EdgeEnds:
        names = [entry.name for entry in fields(self)]
        return EdgeEnds(*(np.vstack([getattr(self, name), getattr(other, name)]) for name in names))

    @property
    def orientations(self) -> Array:
        """This is 1 where the tangent is the normal turned anticlockwise, and -1 elsewhere; shape (ends,)."""
        return np.sign(_cross(self.normals, self.tangents))

    @property
    def is_corner(self) -> Array:
        """For ends that are `in_pairs`, this says whether the boundary turns at each pair; shape (pairs,)."""
        return np.linalg.norm(self.normals[0::2] - self.normals[1::2], axis=1) > _MIN_TURN

    def in_pairs(self, periods: Array | float = 0.0, tolerances: Array | float = 0.0) -> EdgeEnds:
        """Return the ends in such an order that ends 2k and 2k + 1 bound one wedge of material at one vertex.

        Points are one vertex if along each axis they agree, or differ by the period, to within the tolerance.
        """
        opens = np.flatnonzero(self.orientations < 0)  # The material lies anticlockwise of these edges.
        closes = np.flatnonzero(self.orientations > 0)
        if not len(opens) or not len(closes):
            return self[:0]
        angles = np.arctan2(self.tangents[:, 1], self.tangents[:, 0])
        # The wedge at the tip of a slit is a full turn, and not an empty one.
        wedges = (angles[closes] - angles[opens, None] - _MIN_TURN) % (2 * np.pi)
        gaps = np.abs(self.points[opens, None] - self.points[closes])
        shares_vertex = (np.minimum(gaps, np.abs(gaps - periods)) <= tolerances).all(axis=2)
        partners = closes[np.where(shares_vertex, wedges, np.inf).argmin(axis=1)]
        return self[np.column_stack([opens, partners])[shares_vertex.any(axis=1)].ravel()]


def region_corners(region: Region) -> EdgeEnds:
    """Return the two ends at each corner of the region, in pairs. Those of a very short edge can be missed."""
    count = _SAMPLES_PER_SHAPE * len(region.used_shapes)
    samples = boundary_points(region, count, "sobol", np.random.default_rng(0))
    assert samples.normals is not None
    samples = Nodes.scattered(samples.points[:, :2], samples.normals[:, :2])
    first, second = neighbouring_pairs(samples.points / _units(region), _NEIGHBOURS)
    ends = ends_at(region, corners_between(region, samples[first], samples[second])).in_pairs()
    return ends[np.repeat(ends.is_corner, 2)]


def neighbouring_pairs(points: Array, count: int) -> Array:
    """Pair each point with the `count` nearest ones, and return the indices of the distinct pairs; shape (2, pairs)."""
    from scipy.spatial import KDTree  # Few problems need this module, which is slow to import.

    count = min(count, len(points))
    _, neighbours = KDTree(points).query(points, count)
    pairs = np.column_stack([np.repeat(np.arange(len(points)), count), neighbours.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0).T


def corners_between(region: Region, first: Nodes, second: Nodes) -> Array:
    """Return the corners that lie between pairs of boundary points, with repeats; shape (corners, 2).

    The tangents at the two points meet near the corner, if there is one. Both points then move toward where they met.
    On a smooth edge their normals come to agree, and the pair is dropped.
    """
    assert first.normals is not None and second.normals is not None
    units = _units(region)
    points = np.stack([first.points, second.points]) / units  # The shape is (2, pairs, 2).
    normals = np.stack([first.normals, second.normals])
    closest = _PROBE_RADIUS * ((region.hi - region.lo)[:2] / units).max()
    with np.errstate(all="ignore"):
        for _ in range(_APPROACH_STEPS):
            turns = np.abs(_cross(*normals)) > _MIN_TURN
            meetings = meetings_of_tangents(points[:, turns], normals[:, turns])
            offsets = points[:, turns] - meetings
            distances = np.linalg.norm(offsets, axis=2, keepdims=True)
            targets = meetings + offsets * np.maximum(_APPROACH_FACTOR, closest / distances)
            projected = region.project_onto_boundary(np.nan_to_num(targets).reshape(-1, 2) * units)
            points = projected.reshape(2, -1, 2) / units
            normals = region.normals(projected, at_corners=False).reshape(2, -1, 2)
        meetings = meetings_of_tangents(points, normals)
        is_close = (np.linalg.norm(points - meetings, axis=2) < 2 * closest).all(axis=0)
    return meetings[is_close & (np.abs(_cross(*normals)) > _MIN_TURN)] * units


def _units(region: Region) -> Array:
    """Return a power of two near the region's extent along each axis; shape (2,).

    The axes may have different units if all edges lie along them. Otherwise they share the smaller one, to keep angles.
    """
    units = 2 ** np.round(np.log2((region.hi - region.lo)[:2]))
    return np.full(2, units.min()) if len(region.surfaces) else units


def meetings_of_tangents(points: Array, normals: Array) -> Array:
    """Return where the tangent lines of each pair of boundary points meet; shape (pairs, axes).

    The points and their unit normals have shape (2, pairs, axes). In space the tangent planes meet in a line, and the
    result is its point nearest the middle of the pair. The result is not finite for parallel tangents.
    """
    middles = points.mean(axis=0)
    cosines = (normals[0] * normals[1]).sum(axis=1, keepdims=True)
    # The meeting lies at middle + s₀ n₀ + s₁ n₁, where s₀ + s₁ cos = h₀ and s₀ cos + s₁ = h₁.
    heights = ((points - middles) * normals).sum(axis=2, keepdims=True)
    with np.errstate(all="ignore"):
        shifts = (heights - cosines * heights[::-1]) / (1 - cosines**2)
        return middles + (shifts * normals).sum(axis=0)


def ends_at(region: Region, vertices: Array) -> EdgeEnds:
    """Return the ends of the edges that meet at some vertices, of shape (vertices, 2). The first of repeats counts.

    An edge crosses circles of the radii ρ, 2ρ and 3ρ about its vertex, and the parabola through those three points
    gives its direction. Through the points p₁, p₂ and p₃, the tangent toward the vertex is along 5 p₁ - 8 p₂ + 3 p₃.
    """
    units = _units(region)
    scaled, spacings = _distinct(vertices / units, _MERGE_DISTANCE)
    vertices = scaled * units
    radii = np.minimum(_PROBE_RADIUS, spacings / _CLEARANCE)[:, None] * units

    step = 2 * np.pi / _ANGLES
    # The irrational offset keeps the angles off common edges.
    angles = (np.arange(_ANGLES) + 1 / np.pi) * step
    circles = vertices[:, None] + radii[:, None] * _directions(angles)
    is_material = region.is_in_material(circles.reshape(-1, 2)).reshape(-1, _ANGLES)
    owners, before = np.nonzero(is_material != np.roll(is_material, -1, axis=1))
    # The side is 1 where the material lies clockwise of the edge, and -1 where it lies anticlockwise.
    sides = np.where(is_material[owners, before], 1.0, -1.0)

    # The bracket is widened, since a curved edge crosses the larger circles at other angles.
    middle = angles[before] + step / 2
    inner, second, outer = (
        _crossings(
            region, vertices[owners], multiple * radii[owners], middle - sides * step, middle + sides * step
        )
        for multiple in (1, 2, 3)
    )
    tangents = (5 * (inner - second) - 3 * (second - outer)) / units
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    tangents[np.abs(tangents) < _ALIGNED_COMPONENT] = 0
    return EdgeEnds(vertices[owners], -sides[:, None] * _turned(tangents), tangents, probes=inner)


def _distinct(points: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the points without later ones that repeat them, and each one's distance from its nearest neighbour."""
    from scipy.spatial import KDTree

    if not len(points):
        return points, np.zeros(0)
    repeats = KDTree(points).query_pairs(tolerance, output_type="ndarray").max(axis=1)
    points = np.delete(points, repeats, axis=0)
    return points, KDTree(points).query(points, 2)[0][:, 1]


def _crossings(region: Region, centers: Array, radii: Array, inside: Array, outside: Array) -> Array:
    """Return where each circle crosses the boundary, between an angle in the material and one outside it.

    The centres, and the radii along the two axes, have shape (circles, 2).
    """
    for _ in range(_BISECTION_STEPS):
        middle = (inside + outside) / 2
        is_material = region.is_in_material(centers + radii * _directions(middle))
        inside = np.where(is_material, middle, inside)
        outside = np.where(is_material, outside, middle)
    return centers + radii * _directions(inside)


def _directions(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _turned(vectors: Array) -> Array:
    """Return vectors of shape (vectors, 2), each turned anticlockwise by a right angle."""
    return np.column_stack([-vectors[:, 1], vectors[:, 0]])


def _cross(first: Array, second: Array) -> Array:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
