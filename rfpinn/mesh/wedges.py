"""This module finds the wedges of a region: its corners in the plane, and its edges in space.

Two walls meet in a wedge at an angle ω, which is measured through the material. A re-entrant corner has ω > π, and
the tip of a slit has ω = 2π. A place where the conditions change along a smooth wall is a wedge with ω = π.

Neighbouring points of the boundary lie on different walls if their normals or their conditions differ. Bisection then
brings them together. On a smooth wall their normals come to agree, and the pair is dropped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.corners import meetings_of_tangents, neighbouring_pairs
from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.geometry.region import Region
from rfpinn.mesh.initial_mesh import build_initial_mesh
from rfpinn.mesh.mesh import Mesh
from rfpinn.numerics.quadrature import Nodes
from rfpinn.problem.places import BOUNDARY, Clause
from rfpinn.problem.structure import Structure

MIN_TURN = 0.02
"""Two walls form a corner if their normals differ by more than this angle, in radians."""

_SAMPLES_PER_SHAPE = 256
"""The boundary is sampled at this many points for each shape."""
_NEIGHBOURS_PER_DIMENSION = 4
"""Each point is paired with this many of its nearest neighbours for each spatial dimension."""
_NORMAL_BINS = 4
"""The points of one element count as one if their normals agree to the reciprocal of this number."""
_FINAL_GAP = 1e6
"""A pair ends at most this many `probe_step`s apart, or about 1e-4 of the region's extent.
Normals are still accurate at that distance from a corner."""
_LAST_APPROACH = 8
"""Over this last factor of the gap, the angle between two normals falls on a smooth wall, and stays at a corner."""
_MAX_BISECTIONS = 60
"""This many bisections bring both points of a pair from the region's extent to the final gap."""


@dataclass(frozen=True)
class Wedges:
    """Wedges each have one point on either wall, close to where the walls meet. A wedge may be listed many times."""

    points: Array
    """The points have shape (2, wedges, region.dim). Time and any varied parameters are at the middle of their ranges."""
    normals: Array
    """The outward unit normals have the same shape."""
    angles: Array
    """The angles ω have shape (wedges,)."""


def sample_boundary(region: Region) -> Nodes:
    """Return scattered points of the boundary with their normals. They are the same in every call."""
    count = _SAMPLES_PER_SHAPE * len(region.used_shapes)
    return Clause((BOUNDARY,)).sample(region, count, "sobol", np.random.default_rng(0))


def find_wedges(structure: Structure) -> Wedges:
    """Return the wedges of a problem in two or three spatial dimensions."""
    region = structure.region
    mesh = build_initial_mesh(structure, CutCellQuadrature(region, region.space_dim), structure.slits)

    points, normals = _neighbouring_points(mesh)
    points, normals, _ = _bisected(structure, points, normals, _LAST_APPROACH * _FINAL_GAP)
    earlier_turns = _turns(normals)
    points, normals, kept = _bisected(structure, points, normals, _gaps(region, *points) / _LAST_APPROACH)
    turns = _turns(normals)
    turns[turns < earlier_turns[kept] / 2] = 0  # The wall is smooth, though it may be sharply curved.
    is_reentrant = ((points[1] - points[0]) * normals[0]).sum(axis=1) > 0
    angles = np.pi + np.where(is_reentrant, turns, -turns)

    tip_points, tip_normals = _slit_tips(mesh)
    return Wedges(
        points=np.concatenate([points, np.stack([tip_points, tip_points])], axis=1),
        normals=np.concatenate([normals, np.stack([tip_normals, -tip_normals])], axis=1),
        angles=np.append(angles, np.full(len(tip_points), 2 * np.pi)),
    )


def _in_all_coordinates(mesh: Mesh, positions: Array) -> Array:
    """Return the positions with time and the varied parameters at the middle of their ranges."""
    region = mesh.region
    points = np.tile((region.lo + region.hi) / 2, (len(positions), 1))
    points[:, : region.shape_dim] = positions[:, : region.shape_dim]
    return points


def _neighbouring_points(mesh: Mesh) -> tuple[Array, Array]:
    """Return pairs of nearby points of the boundary, and their normals; shape (2, pairs, region.dim).

    The mesh gives a point on every piece of the boundary, however small, and samples cover the large pieces.
    """
    region = mesh.region
    nodes = mesh.boundary_nodes(np.ones(mesh.lo.shape, dtype=int))
    assert nodes.normals is not None
    labels = np.column_stack([nodes.owners, np.round(_NORMAL_BINS * nodes.normals)])
    _, representatives = np.unique(labels, axis=0, return_index=True)
    samples = sample_boundary(region).points
    points = np.vstack([_in_all_coordinates(mesh, part) for part in (nodes.points[representatives], samples)])

    normals = region.normals(points, at_corners=False)
    is_on_wall = np.isfinite(normals).all(axis=1)
    points = points[is_on_wall]
    positions = points[:, : region.shape_dim] / region.probe_step
    pairs = neighbouring_pairs(positions, _NEIGHBOURS_PER_DIMENSION * region.shape_dim)
    return points[pairs], normals[is_on_wall][pairs]


def _bisected(
    structure: Structure, points: Array, normals: Array, gap: Array | float
) -> tuple[Array, Array, Array]:
    """Bring the two points of each pair within `gap` of each other, and keep the pairs that still lie on two walls.

    Return their points and normals, with shape (2, pairs, region.dim), and their indices among the given pairs.
    """
    region = structure.region
    # The labels have shape (2, pairs, region.dim + conditions), and begin with the normals.
    walls = np.stack([_wall_labels(structure, *side) for side in zip(points, normals, strict=True)])
    points = points.copy()
    for _ in range(_MAX_BISECTIONS):
        differ = np.linalg.norm(walls[0] - walls[1], axis=1) > MIN_TURN
        have_met = _gaps(region, *points) <= gap
        apart = np.flatnonzero(differ & ~have_met)
        if not len(apart):
            break
        targets = _points_between(region, points[:, apart], walls[:, apart, : region.dim])
        middles = region.project_onto_boundary(targets)
        middle_walls = _wall_labels(structure, middles, region.normals(middles, at_corners=False))
        replaced = np.linalg.norm(walls[:, apart] - middle_walls, axis=2).argmin(axis=0)
        points[replaced, apart] = middles
        walls[replaced, apart] = middle_walls
    kept = np.flatnonzero(differ & have_met)
    return points[:, kept], walls[:, kept, : region.dim], kept


def _turns(normals: Array) -> Array:
    """Return the angle between the two normals of each pair."""
    return np.arccos(np.clip((normals[0] * normals[1]).sum(axis=1), -1, 1))


def _gaps(region: Region, first: Array, second: Array) -> Array:
    """Return the distances between two lists of points, in `probe_step`s."""
    return np.linalg.norm((first - second)[:, : region.shape_dim] / region.probe_step, axis=1)


def _points_between(region: Region, points: Array, normals: Array) -> Array:
    """Return a point that is near the boundary between the two of each pair; shape (pairs, region.dim).

    It lies halfway from the farther point to where the two tangent planes meet, or else halfway along the chord.
    """
    do_planes_meet = np.sin(_turns(normals))[:, None] > MIN_TURN
    middles = points.mean(axis=0)
    meetings = np.where(do_planes_meet, meetings_of_tangents(points, normals), middles)
    is_first_farther = _gaps(region, points[0], meetings) > _gaps(region, points[1], meetings)
    farther = np.where(is_first_farther[:, None], points[0], points[1])
    return np.where(do_planes_meet, (farther + meetings) / 2, middles)


def _wall_labels(structure: Structure, points: Array, normals: Array) -> Array:
    """Return each point's normal, followed by a one for each condition that holds there and a zero for each other."""
    holds = [
        np.any([clause.matches(structure.region, points) for clause in condition.place], axis=0)
        for condition in structure.problem.conditions
    ]
    return np.column_stack([normals, *holds])


def _slit_tips(mesh: Mesh) -> tuple[Array, Array]:
    """Return points of the slits that lie close to a free end, and a normal of each; shape (tips, region.dim)."""
    region = mesh.region
    faces = mesh.boundary_faces
    faces = faces[mesh.on_slits((faces.lo + faces.hi) / 2)]
    centres = (faces.lo + faces.hi) / 2
    points = []
    normals = []
    for axis, gap in enumerate(_FINAL_GAP * region.probe_step):
        for ends, sign in ((faces.lo, -1), (faces.hi, 1)):
            beyond = centres.copy()
            beyond[:, axis] = ends[:, axis] + sign * gap
            is_tip = (faces.axes != axis) & region.is_in_material(beyond) & ~mesh.on_slits(beyond)
            beyond[:, axis] -= 2 * sign * gap
            points.append(_in_all_coordinates(mesh, beyond[is_tip]))
            normals.append(np.eye(region.dim)[faces.axes[is_tip]])
    return np.vstack(points), np.vstack(normals)
