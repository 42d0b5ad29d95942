"""NGSolve on the engineering problems, each on the kind of mesh that suits it best."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

from benchmarks.problems import Benchmark

Function = Callable[[Any], Any]
_YOUNG, _POISSON, _WEIGHT = 210e9, 0.3, 7850 * 9.81
_VISCOSITY, _PEAK, _HEIGHT = 1e-3, 0.3, 0.41


def _at_points(mesh: Any, field: Any) -> Function:
    return lambda points: field(mesh(*(each.copy() for each in points.T))).T


def _toward_ends(s: float, power: float) -> float:
    return 0.5 + np.sign(s - 0.5) * (1 - (1 - abs(2 * s - 1)) ** power) / 2


def _condensed_inverse(form: Any, space: Any, solver: str = "sparsecholesky") -> Any:
    """The inverse of a form that was assembled with static condensation."""
    identity = ng.IdentityMatrix()
    skeleton = form.mat.Inverse(space.FreeDofs(True), inverse=solver)
    extend, restrict = identity + form.harmonic_extension, identity + form.harmonic_extension_trans
    return extend @ skeleton @ restrict + form.inner_solve


def _linear(space: Any, energy: Any, load: Any) -> Function:
    form, u = ng.BilinearForm(energy, condense=True, symmetric=True).Assemble(), ng.GridFunction(space)
    u.vec.data = _condensed_inverse(form, space) * ng.LinearForm(load).Assemble().vec
    return _at_points(space.mesh, u)


def cube(problem: Benchmark, cells: int, order: int, grading: float = 1.0) -> Function:
    mesh = MakeStructured3DMesh(nx=cells, mapping=lambda *at: tuple(_toward_ends(s, grading) for s in at))
    space = ng.H1(mesh, order=order, dirichlet=".*")
    trial, test = space.TnT()
    return _linear(space, ng.grad(trial) * ng.grad(test) * ng.dx, test * ng.dx)


def cantilever(problem: Benchmark, cells: int, across: int, order: int, grading: float = 1.0) -> Function:
    def mapping(x: float, *others: float) -> tuple[float, ...]:
        return x**grading, *(0.1 * _toward_ends(s, grading) for s in others)

    dim, shear = len(problem.lo), _YOUNG / (2 * (1 + _POISSON))
    if dim == 2:
        mesh, clamp = MakeStructured2DMesh(nx=cells, ny=across, mapping=mapping), "left"
        lame = 2 * shear * _POISSON / (1 - _POISSON)
    else:
        mesh, clamp = MakeStructured3DMesh(nx=cells, ny=across, nz=across, mapping=mapping), "back"
        lame = 2 * shear * _POISSON / (1 - 2 * _POISSON)
    space = ng.VectorH1(mesh, order=order, dirichlet=clamp)
    trial, test = space.TnT()
    strains = ng.InnerProduct(ng.Sym(ng.Grad(trial)), ng.Sym(ng.Grad(test)))
    energy = (2 * shear * strains + lame * ng.div(trial) * ng.div(test)).Compile() * ng.dx
    return _linear(space, energy, -_WEIGHT * test[dim - 1] * ng.dx)


def cooling_square(problem: Benchmark, cells: int, order: int, steps: int, grading: float = 1.0) -> Function:
    """The L-stable three-stage SDIRK of Alexander (1977). Each span between the problem's times has `steps` steps."""
    mesh = MakeStructured2DMesh(
        nx=cells, ny=cells, mapping=lambda *at: tuple(_toward_ends(s, grading) for s in at)
    )
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (trial, test), gamma = space.TnT(), 0.43586652150845899
    rows = [[], [(1 - gamma) / 2], [(16 * gamma - 6 * gamma**2 - 1) / 4, (6 * gamma**2 - 20 * gamma + 5) / 4]]
    mass = ng.BilinearForm(trial * test * ng.dx, symmetric=True).Assemble().mat
    stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True).Assemble().mat
    content, implicit = ng.LinearForm(test * ng.dx).Assemble().vec, mass.CreateMatrix()
    u, rhs, *flows = (content.CreateVector() for _ in range(4))
    kept = {}
    for start, end in zip((0, *problem.times), problem.times, strict=False):
        dt = (end - start) / steps
        implicit.AsVector().data = mass.AsVector() + gamma * dt * stiffness.AsVector()
        inverse = implicit.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        for _ in range(steps):
            for stage, row in enumerate(rows):
                rhs.data = content
                for weight, flow in zip(row, flows, strict=False):
                    rhs.data -= dt * weight * flow
                u.data = inverse * rhs
                if stage < len(flows):
                    flows[stage].data = stiffness * u
            content.data = mass * u
        kept[end] = ng.GridFunction(space)
        kept[end].vec.data = u
    return at_times(mesh, kept)


def at_times(mesh: Any, kept: dict[float, Any]) -> Function:
    def evaluate(points: Any) -> Any:
        values = np.empty(len(points))
        for time, field in kept.items():
            now = points[:, -1] == time
            values[now] = _at_points(mesh, field)(points[now, :-1])[0]
        return values

    return evaluate


def cylinder(problem: Benchmark, size: float, order: int) -> Function:
    """Taylor-Hood triangles, curved along the cylinder, and Newton's method from Stokes flow."""
    geometry = SplineGeometry()
    geometry.AddRectangle(problem.lo, problem.hi, bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle((0.2, 0.2), 0.05, leftdomain=0, rightdomain=1, bc="wall", maxh=size / 4)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.Curve(order)
    space = ng.VectorH1(mesh, order=order, dirichlet="wall|inlet") * ng.H1(mesh, order=order - 1)
    ((u, p), (v, q)), state = space.TnT(), ng.GridFunction(space)
    flow = state.components[0]
    flow.Set((4 * _PEAK * ng.y * (_HEIGHT - ng.y) / _HEIGHT**2, 0), definedon=mesh.Boundaries("inlet"))
    stokes = _VISCOSITY * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - ng.div(u) * q - ng.div(v) * p
    residual = ng.BilinearForm((stokes + ng.Grad(u) * u * v).Compile() * ng.dx, nonassemble=True)
    linearised = stokes + (ng.Grad(u) * flow + ng.Grad(flow) * u) * v - 1e-9 * p * q
    tangent = ng.BilinearForm(linearised.Compile() * ng.dx, condense=True)
    defect, change = state.vec.CreateVector(), state.vec.CreateVector()
    for _ in range(12):
        residual.Apply(state.vec, defect)
        change.data = _condensed_inverse(tangent.Assemble(), space, "umfpack") * defect
        state.vec.data -= change
        if (
            change.Norm() ** 2 < problem.target / 10 * state.vec.Norm() ** 2
        ):  # the next change is this one squared
            break
    return _at_points(mesh, ng.CF(tuple(state.components)))


SOLVERS: dict[str, Callable[..., Function]] = {
    "cube": cube,
    "cooling_square": cooling_square,
    "cantilever_2d": cantilever,
    "cantilever_3d": cantilever,
    "cylinder": cylinder,
}
