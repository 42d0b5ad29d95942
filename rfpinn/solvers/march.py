"""Evolution problems, one window of time after another.

Two solutions are carried along: the one that is kept, and the richer one that checks it. Each starts
every window from its own past, so their difference includes all the error that has built up and grown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.models.expansion import Expansion, Held
from rfpinn.models.patches import Patches
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.rows import CARRIED
from rfpinn.solvers import reasons
from rfpinn.solvers.coarsening import coarsen
from rfpinn.solvers.estimate import Moments, compare, flat_warnings, margin, yardsticks
from rfpinn.solvers.newton import Breakdown
from rfpinn.solvers.refinement import Attempt, attempt, breaks_of, corners_of, draw_pair, first_mesh, fits_in_memory, marks_for, mode_count
from rfpinn.solvers.work import Candidate, Outcome, Work

_SHORTEST = 1e-11
_MAX_PASSES = 5


@dataclass
class March:
    target: float
    """The error that one window may add, relative to the fields' sizes."""
    passes: int = 1
    last_estimate: float = math.inf
    length: float = 0.0
    mesh: Mesh | None = None
    windows: list[Expansion] = field(default_factory=list)
    richer: Expansion | None = None
    retry: Expansion | None = None
    """The rejected solution of the window in hand, to start from."""
    moments: Moments | None = None
    pace: list[list[float]] = field(default_factory=list)
    """The seconds spent and the time reached, after each attempt."""
    rejections: int = 0
    free: int = 0
    worst: str = ""

    def _now(self, work: Work) -> float:
        return float(self.windows[-1].space.hi[0, -1] if self.windows else work.region.lo[-1])

    def step(self, work: Work) -> Outcome:
        region, now = work.region, self._now(work)
        span, breaks = region.hi[-1] - region.lo[-1], breaks_of(work)
        stops = [*breaks.pop(region.dim - 1), region.hi[-1]]
        self.mesh = self.mesh or first_mesh(work, breaks, range(region.space_dim))
        self.length = self.length or span / 8
        stop = next(each for each in stops if each > now)
        pieces = math.ceil((stop - now) / self.length - 0.1)
        end = stop if pieces <= 1 else now + (stop - now) / pieces
        mesh, modes = self.mesh.during(now, end), draw_pair(work, mode_count(work, 3 * self.target))
        previous = self.windows[-1] if self.windows else None
        outcome = Outcome(f"t = {now:.4g}, {len(mesh)} patches")
        try:
            tried = attempt(work, mesh, modes, self.retry or (previous and Held(previous, now)), previous, 5, probe=len(self.windows) < 2 or len(self.windows) % 8 == 0)
        except Breakdown:
            self.length, self.retry = (end - now) / 4, None
            outcome.reason = reasons.BREAKDOWN * (self.length < 1e-6 * span)
            return outcome
        self.worst = tried.assessment.candidate.worst
        self.free = 0 if tried.free is None else self.free + 1
        # The first instants weigh little in the error, and may hold a jump that no window resolves.
        allowed = self.target * max(1.0, math.sqrt(span / (8 * (end - region.lo[-1]))))
        error = self._local_error(work, tried, end)
        if tried.free is not None:
            self.length, self.retry = (end - now) / 3, None
            outcome.reason = reasons.not_unique(work, tried.free, tried.check.level() < 1e-3) if self.free >= 3 else ""
        elif error <= allowed:
            self._accept(work, tried, mesh, allowed / error, breaks)
            if end == region.hi[-1] or self._relative(work, tried.assessment.moments) > 1 and self.passes < _MAX_PASSES:
                return self._conclude(work)
        else:
            outcome.reason = self._reject(work, tried, mesh, error, allowed)
        if self.moments is not None:
            outcome.estimate = self._relative(work, self.moments)
        outcome.reason = outcome.reason or self._too_slow(work)
        return outcome

    def _relative(self, work: Work, moments: Moments) -> float:
        return float((moments.rms_error / work.scales.sizes).max())

    def _local_error(self, work: Work, tried: Attempt, end: float) -> float:
        check, region = tried.check, work.region
        before = check.level(check.first_residual)
        hidden = float((tried.needs.max(axis=1) * np.sqrt(check.system.volumes)).max())
        error = max(self._relative(work, tried.assessment.moments), 0.03 * before, 0.3 * hidden, 1e-17)
        first_order = all(len(key[1]) <= 1 for key in work.physics.equations.keys)
        late = end - region.lo[-1] > 1e-4 * (region.hi[-1] - region.lo[-1])
        if first_order and late and not work.physics.is_linear and tried.residuals.max() > 3e-3:
            return math.inf  # least squares knows no jump condition, so a shock would move at the wrong speed
        return error if np.isfinite(error) else math.inf

    def _accept(self, work: Work, tried: Attempt, mesh: Mesh, room: float, breaks: dict[int, list[float]]) -> None:
        check, solution = tried.check, tried.solve.solution
        system, richer = check.system, check.solution
        if self.richer is not None:
            gaps = [
                block.targets - formula_values(block.operator, self.richer, block.nodes.points) if block.kind == CARRIED and block.targets is not None else np.zeros(rows.stop - rows.start)
                for block, rows in zip(system.blocks, system.slices, strict=True)
            ]
            scaled = system.scaled(richer)
            richer = system.expansion(scaled + check.correction(check.linear.weigh(system.join(gaps)), 0 * scaled)[0], richer.unknowns)
        moments = compare(work, system.interior_values(solution), system.interior_values(richer), tried.weights, system.rows[0].nodes.weights, margin(tried.solve.level(), check.level()))
        tried.assessment.moments = moments
        self.moments = moments if self.moments is None else self.moments + moments
        self.windows.append(solution)
        self.richer, self.retry = richer, None
        in_time, in_space = self._shares(tried)
        order = mode_count(work, 3 * self.target)
        growth = 0.9 * (room / max(in_time, 1e-12)) ** (1 / (0.8 * order))
        early = mesh.hi[0, -1] - work.region.lo[-1] < 3 * (mesh.hi - mesh.lo)[0, -1]
        self.length = (mesh.hi - mesh.lo)[0, -1] * min(max(growth, 1.0 if early else 0.8), 1.3 if self.rejections and not early else 2.5)
        self.rejections = 0
        if room < 3 and in_space > 0.5:  # refine ahead of a front, rather than after a rejection
            self.mesh = mesh.split(self._space_marks(mesh, tried, 0.3), corners_of(work))
        else:
            self.mesh = mesh
        self.mesh = coarsen(self.mesh, mesh, check.solution, work.scales.sizes, 0.02 * self.target, breaks)

    def _shares(self, tried: Attempt) -> tuple[float, float]:
        """How much of the local error is due to the window's length, and how much to the boxes' size."""
        by_axis = np.sqrt(tried.check.system.volumes @ tried.needs**2) + 1e-300
        return float(by_axis[-1] / by_axis.max()), float(by_axis[:-1].max(initial=0) / by_axis.max())

    def _space_marks(self, mesh: Mesh, tried: Attempt, share: float) -> Array:
        needs = tried.needs.copy()
        needs[:, -1] = 0
        return marks_for(mesh, needs, tried.check.system.volumes, share)

    def _reject(self, work: Work, tried: Attempt, mesh: Mesh, error: float, allowed: float) -> str:
        region, length = work.region, (mesh.hi - mesh.lo)[0, -1]
        in_time, in_space = self._shares(tried)
        self.rejections += 1
        self.retry = None if tried.solve.struggled or tried.check.level() > 0.03 else tried.check.solution
        self.length, self.mesh = length, mesh
        if in_space > 0.3:
            self.mesh = mesh.split(self._space_marks(mesh, tried, min(max(allowed / error, 0.03), 0.3)), corners_of(work))
        if tried.solve.struggled or in_time > 0.3 or len(self.mesh) == len(mesh):
            order = mode_count(work, 3 * self.target)
            self.length *= min(max(0.85 * (allowed / (error * in_time)) ** (1 / (0.6 * order)), 0.25), 0.7)
        level = tried.check.level()
        if level < 3e-15 * math.sqrt(len(mesh)) * 10 and self.rejections > 3:
            return reasons.ROUNDING
        if self.rejections > 4 and tried.needs.max() < 1e-4 * level:
            return reasons.NO_SOLUTION
        if self.length < max(_SHORTEST * (region.hi - region.lo)[-1], 1e-13 * abs(region.hi[-1])) or self.rejections > 40:
            return reasons.STALL if work.physics.is_linear else reasons.SHOCK
        assert isinstance(tried.check.system.space, Patches)
        return "" if fits_in_memory(work, len(self.mesh), tried.check.system.space.modes) else reasons.MEMORY

    def _too_slow(self, work: Work) -> str:
        """Give up early if the windows are not growing and the end is far out of reach."""
        self.pace = [*self.pace[-59:], [work.clock.seconds, self._now(work)]]
        if len(self.pace) < 60:
            return ""
        (first, start), (_, middle), (last, now) = self.pace[0], self.pace[30], self.pace[-1]
        needed = (work.region.hi[-1] - now) * (last - first) / max(now - start, 1e-300)
        hopeless = now - middle < 2 * (middle - start) and last - first > 3 and needed > 10 * (work.clock.limit or 3600)
        if not any(work.clock.team.gather(bool(hopeless))):
            return ""
        return f"the windows have become so short that the end is out of reach in time_limit; {reasons.STALL if work.physics.is_linear else reasons.SHOCK}"

    def so_far(self, work: Work) -> Candidate | None:
        """All the windows as one solution."""
        if self.moments is None:
            return None
        spaces, first = [each.space for each in self.windows], self.windows[0]
        assert isinstance(first.space, Patches)
        lo, hi = np.vstack([each.lo for each in spaces]), np.vstack([each.hi for each in spaces])
        whole = replace(first, space=Patches(lo, hi, first.space.modes, work.region.space_dim), coefficients=np.vstack([each.coefficients for each in self.windows]))
        sizes, flat = yardsticks(work, self.moments)
        settings = {"features": first.space.width, "patches": len(lo), "windows": len(self.windows)}
        now = self._now(work)
        estimate = max(float((self.moments.rms_error / sizes).max()), 1e-16)
        return Candidate(whole, estimate, settings, self.worst, [], flat_warnings(work, flat, sizes), now if now < work.region.hi[-1] else None)

    def _conclude(self, work: Work) -> Outcome:
        """End a pass. If its error is too large, go again with windows tightened by as much."""
        candidate = self.so_far(work)
        assert candidate is not None and candidate.estimate is not None and self.moments is not None
        estimate = candidate.estimate if candidate.valid_until is None else max(candidate.estimate, 10.0)
        outcome = Outcome(f"{len(self.windows)} windows", estimate, candidate)
        if estimate <= work.tol:
            return outcome
        sizes = yardsticks(work, self.moments)[0]
        target = self.target * max(min(0.3 * work.tol / estimate * float((sizes / work.scales.sizes).max() ** -1), 0.3), 1e-5)
        if self.passes >= _MAX_PASSES or self.target <= 2e-14 or self.passes > 1 and 1 > estimate > 0.7 * self.last_estimate:
            outcome.reason = reasons.ROUNDING if estimate < 1e-10 else reasons.SENSITIVE if estimate > 1e3 * self.target else reasons.STALL
            return outcome
        if candidate.valid_until is None:
            work.scales = replace(work.scales, sizes=sizes)
        vars(self).update(vars(March(max(min(target, self.target), 2e-14), self.passes + 1, estimate)))
        return outcome
