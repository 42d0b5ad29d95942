"""Evolution problems, one window of time after another.

Two solutions are carried along: the one that is kept, and the richer one that checks it. Each starts
every window from its own past, so their difference includes all the error that has built up and grown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rfpinn.models.expansion import Expansion, Held
from rfpinn.models.patches import Patches
from rfpinn.physics.holdout import formula_values
from rfpinn.physics.mesh import Mesh
from rfpinn.solvers import reasons
from rfpinn.solvers.attempt import Attempt, attempt, first_mesh, fits_in_memory, gauss_weights, mode_count
from rfpinn.solvers.coarsening import coarsen
from rfpinn.solvers.estimate import Moments, compare, flat_warnings, margin, yardsticks
from rfpinn.solvers.newton import Breakdown
from rfpinn.solvers.uniqueness import free_mode
from rfpinn.solvers.work import Candidate, Outcome, Work

_SHORTEST = 1e-11
_MAX_PASSES = 5
_JUMP = 3e-3
"""A box's scaled residual above this marks a jump rather than a lack of resolution."""


def _is_first_order_nonlinear(work: Work) -> bool:
    return (
        bool(work.region.space_dim)
        and not work.physics.equations.is_linear
        and max(len(key[1]) for key in work.physics.equations.keys) == 1
    )


def _shares(tried: Attempt) -> tuple[float, float]:
    """How much of the local error is due to the window's length, and how much to the boxes' size."""
    by_axis = np.sqrt(tried.last.system.volumes @ tried.needs**2) + 1e-300
    return float(by_axis[-1] / by_axis.max()), float(by_axis[:-1].max(initial=0) / by_axis.max())


@dataclass
class March:
    target: float
    """The error that one window may add, relative to the fields' sizes."""
    estimates: list[float] = field(default_factory=list)
    """Of the passes before this one."""
    length: float = 0.0
    mesh: Mesh | None = None
    windows: list[Expansion] = field(default_factory=list)
    richer: Expansion | None = None
    retry: Expansion | None = None
    """The rejected solution of the window in hand, to start from."""
    moments: Moments | None = None
    pace: list[list[float]] = field(default_factory=list)
    """The seconds spent and the time reached, after each attempt."""
    rejected: list[float] = field(default_factory=list)
    """The roughness of each rejected attempt at the window in hand."""
    merged: bool = False
    thrift: float = 0.04
    """The share of the target that merging boxes may lose. It falls whenever a merge has to be undone."""
    cramped: int = 0
    """Attempts in a row at very short windows."""
    free: int = 0
    worst: str = ""

    def _now(self, work: Work) -> float:
        return float(self.windows[-1].space.hi[0, -1] if self.windows else work.region.lo[-1])

    def step(self, work: Work) -> Outcome:
        region, now = work.region, self._now(work)
        span, work.accuracy = region.hi[-1] - region.lo[-1], 2 * self.target
        self.mesh, self.length = self.mesh or first_mesh(work), self.length or span / 8
        stop = next(each for each in [*work.layout.times, region.hi[-1]] if each > now)
        pieces = math.ceil((stop - now) / self.length - 0.1)
        end = stop if pieces <= 1 else now + (stop - now) / pieces
        mesh, previous = self.mesh.during(now, end), self.windows[-1] if self.windows else None
        # The first instants weigh little in the error, and may hold a jump that no window resolves.
        allowed = self.target * max(
            1.0, math.sqrt(span / (end - region.lo[-1]) / (8 if self.windows or end - now > span / 50 else 1))
        )
        outcome = Outcome(f"t = {now:.4g}, {len(mesh)} patches")
        try:
            tried = attempt(
                work,
                mesh,
                self.retry or (previous and Held(previous, now)),
                2 * allowed,
                previous,
                patience=5,
            )
        except Breakdown:
            self.length, self.retry = (end - now) / 4, None
            outcome.reason = reasons.BREAKDOWN * (self.length < 1e-6 * span)
            return outcome
        self.worst, error = tried.worst(work), self._local_error(work, tried)
        probing = len(self.windows) < 2 or self.free or len(self.windows) % 8 == 0
        mode = free_mode(work, tried.last) if probing else None
        self.free = 0 if mode is None else self.free + 1
        self.cramped = self.cramped + 1 if end - now < 1e-3 * span and _is_first_order_nonlinear(work) else 0
        if mode is not None:
            self.length, self.retry = (end - now) / 3, None
            outcome.reason = (
                reasons.not_unique(work, mode, tried.last.level() < 1e-3) if self.free >= 3 else ""
            )
        elif error <= allowed and tried.assessment is not None:
            latest = self._accept(work, tried, allowed / error)
            if (
                end == region.hi[-1]
                or self._relative(work, latest) > 1 + allowed
                and len(self.estimates) < _MAX_PASSES
            ):
                return self._conclude(work)
        else:
            outcome.reason = self._reject(work, tried, error / allowed)
        if self.moments is not None:
            outcome.estimate = self._relative(work, self.moments)
        if self.cramped > 8 and tried.residuals.max() > _JUMP:
            outcome.reason = reasons.SHOCK
        elif (
            work.physics.is_linear
            and region.space_dim
            and end - now < min(1e-7 * span, 1e-2 * (now - region.lo[-1]))
        ):
            outcome.reason = reasons.UNSTABLE
        outcome.reason = outcome.reason or self._too_slow(work)
        return outcome

    def _relative(self, work: Work, moments: Moments) -> float:
        return float((moments.rms_error / work.scales.sizes).max())

    def _local_error(self, work: Work, tried: Attempt) -> float:
        if tried.assessment is None:
            return 2 * tried.roughness
        if _is_first_order_nonlinear(work) and tried.residuals.max() > 30 * _JUMP:
            # Least squares knows no entropy condition, so it may keep a jump that should open.
            return math.inf
        check = tried.last
        moments = tried.assessment.moments
        error = max(
            self._relative(work, moments),
            0.03 * check.level(tried.residual),
            0.3 * tried.roughness,
            check.refused,
            1e-17,
        )
        return error if np.isfinite(error) else math.inf

    def _accept(self, work: Work, tried: Attempt, room: float) -> Moments:
        check, mesh = tried.last, tried.mesh
        system, richer = check.system, check.solution
        if self.richer is not None:
            gaps = [
                block.targets - formula_values(block.operator, self.richer, block.nodes.points)
                if block.targets is not None
                else np.zeros(rows.stop - rows.start)
                for block, rows in zip(system.blocks, system.slices, strict=True)
            ]
            scaled = system.scaled(richer)
            richer = system.expansion(
                scaled + check.correction(check.linear.weigh(system.join(gaps)), 0 * scaled)[0],
                richer.unknowns,
            )
        values = [system.interior_values(each) for each in (tried.solution, richer)]
        moments = compare(
            work,
            values[0],
            values[1],
            *gauss_weights(work, check, mesh),
            margin(tried.fitted, check.level(tried.residual), check.level()),
        )
        self.moments = moments if self.moments is None else self.moments + moments
        self.windows.append(tried.solution)
        self.richer, self.retry = richer, None
        reach = np.sqrt(moments.second / moments.weight)
        if (reach > 4 * work.scales.sizes).any():  # a growing solution is held to its size at the time
            work.scales = replace(work.scales, sizes=np.maximum(work.scales.sizes, reach))

        in_time, in_space = _shares(tried)
        length = (mesh.hi - mesh.lo)[0, -1]
        growth = 0.9 * (room / max(in_time, 1e-12)) ** (1 / (0.8 * mode_count(work)))
        self.length = length * min(max(growth, 0.8), 1.3 if self.rejected else 2.5)
        elapsed = mesh.hi[0, -1] - work.region.lo[-1]
        if elapsed < min(3 * length, (work.region.hi - work.region.lo)[-1] / 50):
            # After a rough start, the only time scale is the time elapsed.
            self.length = max(self.length, 1.5 * elapsed)
        # Refining ahead of a front saves a rejection, where boxes are cheap.
        ahead = room < 2 and in_space > 0.8 and not self.rejected and work.region.dim < 3
        refined = work.layout.halve(mesh, tried.marks(0.4, work.region.space_dim)) if ahead else mesh
        self.mesh = coarsen(
            refined,
            mesh,
            check.solution,
            work.scales.sizes,
            self.thrift * room * self._local_error(work, tried),
            work.layout.breaks,
        )
        self.merged, self.rejected = len(self.mesh) < len(refined), []
        return moments

    def _reject(self, work: Work, tried: Attempt, excess: float) -> str:
        region, mesh, level = work.region, tried.mesh, tried.last.level()
        in_time, in_space = _shares(tried)
        slow = bool(self.rejected) and tried.roughness > 0.15 * self.rejected[-1] and excess > 3
        self.rejected = [*self.rejected, tried.roughness]
        self.retry = None if tried.struggled or level > 0.3 else tried.last.solution
        self.length, self.mesh = (mesh.hi - mesh.lo)[0, -1], mesh
        if in_space > 0.3:
            marks = tried.marks(
                0.3 if slow else min(max(1 / excess, 0.03), 0.3),
                region.space_dim,
                one_axis=not slow and excess < 100,
            )
            self.mesh = (
                work.layout.grade(mesh, marks, tried.peaks(), 1) if slow else work.layout.halve(mesh, marks)
            )
            self.thrift = max(self.thrift / (3 if self.merged else 1), 2e-3)
        self.merged = False
        if tried.struggled or in_time > 0.3 or len(self.mesh) == len(mesh):
            smooth = min(max(0.85 * (excess * in_time) ** (-1 / (0.6 * mode_count(work))), 0.25), 0.7)
            self.length *= 0.12 if slow and in_time > 0.5 else smooth
        if level < 1e-12 and len(self.rejected) > 3:
            return reasons.ROUNDING
        if len(self.rejected) > 4 and tried.needs.max() < 1e-5 * level:
            return reasons.NO_SOLUTION
        if (
            self.length < max(_SHORTEST * (region.hi - region.lo)[-1], 1e-13 * abs(region.hi[-1]))
            or len(self.rejected) > 30
        ):
            return reasons.STALL if work.physics.is_linear else reasons.SHOCK
        return "" if fits_in_memory(work, len(self.mesh)) else reasons.MEMORY

    def _too_slow(self, work: Work) -> str:
        """Give up early if the windows are not growing and the end is far out of reach."""
        self.pace = [*self.pace[-59:], [work.clock.seconds, self._now(work)]]
        if len(self.pace) < 60:
            return ""
        (first, start), (_, middle), (last, now) = self.pace[0], self.pace[30], self.pace[-1]
        needed = (work.region.hi[-1] - now) * (last - first) / max(now - start, 1e-300)
        hopeless = (
            now - middle < 2 * (middle - start)
            and last - first > 3
            and needed > 10 * (work.clock.limit or 3600)
        )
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
        whole = replace(
            first,
            space=Patches(lo, hi, first.space.modes, work.region.space_dim),
            coefficients=np.vstack([each.coefficients for each in self.windows]),
        )
        sizes, flat = yardsticks(work, self.moments)
        settings = {"features": first.space.width, "patches": len(lo), "windows": len(self.windows)}
        now = self._now(work)
        estimate = max(float((self.moments.rms_error / sizes).max()), 1e-16)
        return Candidate(
            whole,
            estimate,
            settings,
            self.worst,
            [],
            flat_warnings(work, flat, sizes),
            now if now < work.region.hi[-1] else None,
        )

    def _conclude(self, work: Work) -> Outcome:
        """End a pass. If its error is too large, go again with windows tightened by as much."""
        candidate = self.so_far(work)
        assert candidate is not None and candidate.estimate is not None and self.moments is not None
        estimate = candidate.estimate if candidate.valid_until is None else max(candidate.estimate, 10.0)
        outcome = Outcome(f"{len(self.windows)} windows", estimate, candidate)
        if estimate <= work.tol:
            return outcome
        sizes = yardsticks(work, self.moments)[0]
        target = self.target * max(
            min(0.3 * work.tol / estimate * float((sizes / work.scales.sizes).max() ** -1), 0.3), 1e-5
        )
        stalled = len(self.estimates) > 1 and 1 > estimate > 0.5 * self.estimates[-2]
        if len(self.estimates) >= _MAX_PASSES or self.target <= 2e-14 or stalled:
            outcome.reason = (
                reasons.ROUNDING
                if estimate < 1e-10
                else reasons.SENSITIVE
                if estimate > 1e3 * self.target
                else reasons.STALL
            )
            return outcome
        work.scales = replace(work.scales, sizes=np.minimum(sizes, work.scales.natural))
        vars(self).update(vars(March(max(min(target, self.target), 2e-14), [*self.estimates, estimate])))
        return outcome
