"""This module runs NGSolve's high-order finite elements, with static condensation and sparse Cholesky."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from ngsolve.meshes import Make1DMesh, MakeStructured2DMesh

from benchmarks.peers.ngsolve_everyday import SOLVERS, at_times
from benchmarks.problems import VISCOSITY, Benchmark

ng.SetNumThreads(int(os.environ.get("OMP_NUM_THREADS", "2")))
ng.SetHeapSize(200_000_000)


def solve(problem: Benchmark, seed: int, **settings: Any) -> Callable[[Any], Any]:
    if problem.name == "burgers":
        return _burgers(problem, **settings)
    with ng.TaskManager():
        if problem.name in SOLVERS:
            return SOLVERS[problem.name](problem, **settings)
        return _steady(problem.name, **settings)


def _steady(name: str, cells: int, order: int, steps: int) -> Callable[[Any], Any]:
    """Solve `elliptic` or `allen_cahn` by `steps` Newton steps, on a uniform mesh of cells x cells squares."""
    x, y, pi = ng.x, ng.y, np.pi
    mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (trial, test), u = space.TnT(), ng.GridFunction(space)
    if name == "elliptic":
        low, high = ng.sin(pi * x) * ng.sin(pi * y), ng.sin(4 * pi * x) * ng.sin(4 * pi * y)
        source, sign, shift = pi**2 * (2 * low + 128 * high) + (low + 4 * high) ** 3, 1, 0
    else:
        waves = ng.sin(20 * pi * x) * ng.cos(20 * pi * y)
        source, sign, shift = (800 * pi**2 + 1) * waves - waves**3, -1, 1
        u.Set(waves, ng.BND)
    dx = ng.dx(bonus_intorder=2)
    load = ng.LinearForm(source * test * dx).Assemble()
    residual = ng.BilinearForm(
        (ng.grad(trial) * ng.grad(test) + (sign * trial**3 + shift * trial) * test) * dx, nonassemble=True
    )
    jacobian = ng.BilinearForm(
        (ng.grad(trial) * ng.grad(test) + (3 * sign * u**2 + shift) * trial * test) * ng.dx,
        condense=True,
        symmetric=True,
    )
    defect, change = u.vec.CreateVector(), u.vec.CreateVector()
    for step in range(steps):
        if step == 0 or step in (1, 2) and name == "elliptic":  # Other steps reuse the factorisation.
            jacobian.Assemble()
            inverse = jacobian.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        residual.Apply(u.vec, defect)
        defect.data -= load.vec
        defect.data += jacobian.harmonic_extension_trans * defect
        change.data = inverse * defect
        change.data += jacobian.harmonic_extension * change
        u.vec.data -= change + jacobian.inner_solve * defect
    return lambda points: u(mesh(points[:, 0].copy(), points[:, 1].copy()))[:, 0]


def _burgers(problem: Benchmark, cells: int, order: int, steps: int) -> Callable[[Any], Any]:
    """Solve Burgers' equation by BDF4 with extrapolated convection, on a mesh that is graded toward the front."""
    mesh = Make1DMesh(cells, mapping=lambda s: np.sinh(5 * (2 * s - 1)) / np.sinh(5))
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (trial, test), dt, u = space.TnT(), 1 / steps, ng.GridFunction(space)
    mass = ng.BilinearForm(trial * test * ng.dx).Assemble().mat
    implicit = ng.BilinearForm(
        (25 / 12 * trial * test + dt * VISCOSITY * ng.grad(trial) * ng.grad(test)) * ng.dx
    ).Assemble()
    inverse = implicit.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    convection = ng.BilinearForm(
        trial * ng.grad(trial)[0] * test * ng.dx(bonus_intorder=order), nonassemble=True
    )
    start = -ng.sin(np.pi * ng.x)
    u_t = VISCOSITY * start.Diff(ng.x).Diff(ng.x) - start * start.Diff(ng.x)
    u_tt = VISCOSITY * u_t.Diff(ng.x).Diff(ng.x) - (start * u_t).Diff(ng.x)
    past = []
    for step in range(4):  # The first steps come from a Taylor series in time.
        u.Set(start + step * dt * u_t + (step * dt) ** 2 / 2 * u_tt)
        past.append(u.vec.CreateVector())
        past[-1].data = u.vec
    snapshots, combination, rhs = {}, u.vec.CreateVector(), u.vec.CreateVector()
    for step in range(4, steps + 1):
        a, b, c, d = past
        combination.data = 4 * d - 6 * c + 4 * b - a
        convection.Apply(combination, rhs)
        combination.data = 4 * d - 3 * c + 4 / 3 * b - 0.25 * a
        rhs *= -dt
        rhs.data += mass * combination
        a.data = inverse * rhs
        past = [b, c, d, a]
        if step / steps in problem.times:
            snapshots[step / steps] = ng.GridFunction(space)
            snapshots[step / steps].vec.data = a
    return at_times(mesh, snapshots)
