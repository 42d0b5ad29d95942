"""Boxes in space on which an integrand is smooth: they end where it switches, and where the solution's patches do."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import jump_tests
from rfpinn.geometry.cutting import Cutter
from rfpinn.geometry.shapes import Seam
from rfpinn.mesh.initial_mesh import tiling
from rfpinn.mesh.mesh import Mesh
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Evolution, Patches, Piecewise
from rfpinn.problem.interfaces import distinct, find_breaks
from rfpinn.problem.materials import Materials, curved_jumps
from rfpinn.problem.problem import Problem
from rfpinn.problem.reductions import Reduction

_SMOOTH_DEGREES = {0: 0, 1: 20, 2: 14, 3: 7}
"""By dimension, the degree that a global function is taken to have on each box."""


class Tiler:
    """Remembers its meshes, since most outputs share one."""

    def __init__(self, problem: Problem, trial: DiscreteFunction) -> None:
        self.problem, self.region, self.dim = problem, problem.region, problem.region.shape_dim
        self._patches: list[Patches] = [trial.patches] if isinstance(trial, Piecewise) else []
        if isinstance(trial, Evolution):
            self._patches = list({id(each.patches): each.patches for each in trial.epochs}.values())
        self._known: dict[object, Mesh] = {}

    def mesh_for(self, reduction: Reduction) -> Mesh:
        region, own = self.region, self.problem.materials
        tests = [test for clause in reduction.place for test in clause.reduced_tests]
        if any(clause.taken for clause in reduction.place):
            tests += [test for clause in self.problem.named_places for test in clause.reduced_tests]
        breaks = find_breaks([reduction.integrand, *tests], region, range(self.dim, region.dim))
        planes = {(axis, level) for axis, levels in breaks.items() for level in levels}
        for clause in (each for each in reduction.place if 0 < len(each.fixed) < self.dim):
            planes |= {
                (axis, each)
                for axis, level in clause.fixed.items()
                for each in distinct([level], region, axis)
            }
        curved = (
            *(own.switches if own else ()),
            *curved_jumps([*jump_tests(reduction.integrand), *tests], region),
        )
        key = (frozenset(planes), frozenset(curved))
        if key not in self._known:
            lo, hi = region.lo[: self.dim], region.hi[: self.dim]
            cutter = Cutter(region, self.dim, Materials(dict.fromkeys(curved), region) if curved else None)
            seams = [
                *(Seam.across(axis, level, lo, hi) for axis, level in sorted(planes)),
                *self._between_patches(),
            ]
            self._known[key] = Mesh(cutter, *tiling(cutter, seams), periodic=())
        return self._known[key]

    def _between_patches(self) -> list[Seam]:
        """The side of a frame that no other touches lies in the void."""
        seams = []
        for patches in self._patches:
            lo, hi = patches.lo[:, : self.dim], patches.hi[:, : self.dim]
            for axis in range(self.dim):
                sides = np.hstack([lo, hi])[np.isin(hi[:, axis], lo[:, axis])]
                sides[:, axis] = sides[:, self.dim + axis]
                seams += [(axis, *each) for each in sides.tolist()]
        return [Seam(axis, *np.reshape(ends, (2, -1))) for axis, *ends in dict.fromkeys(seams)]

    def degrees(self, mesh: Mesh) -> Array:
        """By box and axis."""
        if not self._patches:
            return np.full(mesh.lo.shape, _SMOOTH_DEGREES[self.dim])
        found = np.zeros(mesh.lo.shape, dtype=int)
        for patches in self._patches:
            if patches.lo.shape[1] == self.dim:
                found = np.maximum(found, patches.degrees[patches.locator.locate(mesh.witnesses)])
            else:
                found = np.maximum(found, patches.degrees[:, : self.dim].max(axis=0))
        return found
