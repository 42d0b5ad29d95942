"""Where a problem wants its boxes to meet, and how to split them."""

from __future__ import annotations

import math

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import Trial
from rfpinn.physics.counting import coefficient, slopes_along
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.operator import Physics
from rfpinn.problem.interfaces import distinct, find_breaks
from rfpinn.problem.places import Clause

_MOST_FIRST_BOXES = 4096
_FEW_CORNERS = 6


class Layout:
    """`breaks` are jumps and kinks of the data, ends of places, and the corners of a simple geometry."""

    def __init__(self, physics: Physics) -> None:
        problem, region = physics.problem, physics.region
        self.region = region
        self.corners = [
            np.array(
                distinct(
                    [level for name in region.used for level in region.shapes[name].corners(axis)],
                    region,
                    axis,
                )
            )
            if axis < region.space_dim
            else np.zeros(0)
            for axis in range(region.dim)
        ]
        clauses = [clause for each in problem.conditions for clause in each.place]
        found = find_breaks(
            [*problem.equations, *(test for clause in clauses for test in clause.tests)], region
        )
        for each in problem.conditions:
            pinned = set.intersection(*(set(clause.fixed) for clause in each.place))
            for axis, levels in find_breaks([each.residual] if each.residual else [], region, pinned).items():
                found[axis] = [*found.get(axis, ()), *levels]
        for axis, corners in enumerate(self.corners):
            slices = [clause.fixed[axis] for clause in clauses if list(clause.fixed) == [axis]]
            found[axis] = distinct(
                [*found.get(axis, ()), *slices, *(corners if len(corners) <= _FEW_CORNERS else ())],
                region,
                axis,
            )
        self.times = found.pop(region.dim - 1) if physics.evolves else []
        """Where windows have to meet."""
        while (
            math.prod(len(levels) + 1 for levels in found.values()) > _MOST_FIRST_BOXES
            and not physics.has_interfaces
        ):
            found = {axis: levels[1::2] for axis, levels in found.items()}
        self.breaks = found

    def first_mesh(self, boxes_across: Array) -> Mesh:
        """Boxes that meet at the breaks, halved until there are about so many along each axis."""
        mesh = Mesh.cut_at(self.region, self.breaks)
        while len(mesh) < 64:
            marks = (mesh.frame_hi - mesh.frame_lo) * boxes_across > self.region.hi - self.region.lo
            marks &= np.isin(np.arange(self.region.dim), list(self.breaks))
            if not marks.any():
                break
            mesh = self.halve(mesh, marks)
        return mesh

    def toward_outflows(self, mesh: Mesh, physics: Physics, state: Trial, modes: int) -> Mesh:
        """Grade toward each flat face at which weak diffusion has to bend a flow to its boundary value.

        The residual cannot find such a layer: while it is unresolved, least squares spreads the misfit everywhere.
        """
        region = self.region
        if not region.space_dim:
            return mesh
        nodes = Clause(("boundary",)).sample(region, 256, "sobol", np.random.default_rng(0))
        assert nodes.normals is not None
        slopes, wrapped = (
            slopes_along(physics, state, nodes.points),
            {each.periodic for each in physics.problem.conditions},
        )
        for axis in set(range(region.space_dim)) - wrapped:
            rates = [
                -coefficient(slopes, *pair, axis, 1, 0)
                / coefficient(slopes, *pair, axis, 2, region.space_dim)
                * nodes.normals[:, axis]
                for pair in slopes.fields
            ]
            rate = np.nan_to_num(rates, posinf=0).max(axis=0) * (np.abs(nodes.normals[:, axis]) == 1)
            for level in np.unique(nodes.points[rate * (region.hi - region.lo)[axis] > 30 * modes, axis]):
                finest = modes / rate[nodes.points[:, axis] == level].max()
                while True:
                    marks = np.zeros_like(mesh.lo, dtype=bool)
                    touching = (mesh.lo[:, axis] == level) | (mesh.hi[:, axis] == level)
                    marks[:, axis] = (
                        touching & ((mesh.hi - mesh.lo)[:, axis] > 2 * finest) & mesh.has_room()[:, axis]
                    )
                    if not marks.any():
                        break
                    mesh = self.halve(mesh, marks, np.where(mesh.hi == level, 0.8, 0.2))
        return mesh

    def halve(self, mesh: Mesh, marks: Array, fractions: Array | float = 0.5) -> Mesh:
        """Cut each box along its marked axes, at a corner of the geometry if one is near the place."""
        widths = mesh.frame_hi - mesh.frame_lo
        levels = mesh.frame_lo + fractions * widths
        reach = 0.8 * np.minimum(fractions, 1 - fractions) * widths
        for axis, corners in enumerate(self.corners):
            if len(corners):
                nearest = corners[np.abs(corners - levels[:, axis, None]).argmin(axis=1)]
                levels[:, axis] = np.where(
                    np.abs(nearest - levels[:, axis]) < reach[:, axis], nearest, levels[:, axis]
                )
        return mesh.split(np.where(marks & mesh.has_room(), levels, np.nan))

    def grade(self, mesh: Mesh, marks: Array, peaks: Array, depth: int) -> Mesh:
        """Cut the marked boxes close to their peaks, then the part that holds each peak, `depth` times in all."""
        chosen = marks.any(axis=1)
        axes, peaks = marks[chosen], peaks[chosen]
        for _ in range(depth):
            box, peak = np.nonzero(((mesh.lo[:, None] <= peaks) & (peaks < mesh.hi[:, None])).all(axis=2))
            marks, fractions = np.zeros_like(mesh.lo, dtype=bool), np.full_like(mesh.lo, 0.5)
            position = (peaks[peak] - mesh.frame_lo[box]) / (mesh.frame_hi - mesh.frame_lo)[box]
            marks[box], fractions[box] = (
                axes[peak],
                np.where(np.abs(position - 0.5) > 0.35, 0.5 + np.sign(position - 0.5) / 4, 0.5),
            )
            mesh = self.halve(mesh, marks, fractions)
        return mesh
