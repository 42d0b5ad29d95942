"""This module solves the engineering problems with NGSolve, each on the kind of mesh that suits it best."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

from benchmarks.problems import Benchmark

Function = Callable[[Any], Any]

# The cantilevers are of steel, and all quantities are in SI units.
_YOUNG_MODULUS = 210e9
_POISSON_RATIO = 0.3
_SPECIFIC_WEIGHT = 7850 * 9.81

# The flow past the cylinder has a parabolic inflow.
_VISCOSITY = 1e-3
_PEAK_INFLOW = 0.3
_CHANNEL_HEIGHT = 0.41


def _at_points(mesh: Any, field: Any) -> Function:
    return lambda points: field(mesh(*(column.copy() for column in points.T))).T


def _toward_ends(s: float, power: float) -> float:
    """Map [0, 1] onto itself, so that a uniform mesh becomes graded toward both ends by this power."""
    return 0.5 + np.sign(s - 0.5) * (1 - (1 - abs(2 * s - 1)) ** power) / 2


def _condensed_inverse(form: Any, space: Any, solver: str = "sparsecholesky") -> Any:
    """Return the inverse of a form that was assembled with static condensation."""
    identity = ng.IdentityMatrix()
    skeleton = form.mat.Inverse(space.FreeDofs(True), inverse=solver)
    extend, restrict = identity + form.harmonic_extension, identity + form.harmonic_extension_trans
    return extend @ skeleton @ restrict + form.inner_solve


def _solve_linear(space: Any, energy: Any, load: Any) -> Function:
    form, u = ng.BilinearForm(energy, condense=True, symmetric=True).Assemble(), ng.GridFunction(space)
    u.vec.data = _condensed_inverse(form, space) * ng.LinearForm(load).Assemble().vec
    return _at_points(space.mesh, u)


def cube(problem: Benchmark, cells: int, order: int, grading: float = 1.0) -> Function:
    """Solve Poisson's equation on hexahedra that are graded toward the cube's edges."""
    mesh = MakeStructured3DMesh(nx=cells, mapping=lambda *at: tuple(_toward_ends(s, grading) for s in at))
    space = ng.H1(mesh, order=order, dirichlet=".*")
    trial, test = space.TnT()
    return _solve_linear(space, ng.grad(trial) * ng.grad(test) * ng.dx, test * ng.dx)


def cantilever(problem: Benchmark, cells: int, across: int, order: int, grading: float = 1.0) -> Function:
    """Solve linear elasticity on `cells` elements along the beam and `across` through it, graded to the clamp."""

    def mapping(x: float, *others: float) -> tuple[float, ...]:
        return x**grading, *(0.1 * _toward_ends(s, grading) for s in others)

    dim, shear = len(problem.lo), _YOUNG_MODULUS / (2 * (1 + _POISSON_RATIO))
    if dim == 2:
        mesh, clamp = MakeStructured2DMesh(nx=cells, ny=across, mapping=mapping), "left"
        lame = 2 * shear * _POISSON_RATIO / (1 - _POISSON_RATIO)
    else:
        mesh, clamp = MakeStructured3DMesh(nx=cells, ny=across, nz=across, mapping=mapping), "back"
        lame = 2 * shear * _POISSON_RATIO / (1 - 2 * _POISSON_RATIO)
    space = ng.VectorH1(mesh, order=order, dirichlet=clamp)
    trial, test = space.TnT()
    strains = ng.InnerProduct(ng.Sym(ng.Grad(trial)), ng.Sym(ng.Grad(test)))
    energy = (2 * shear * strains + lame * ng.div(trial) * ng.div(test)).Compile() * ng.dx
    return _solve_linear(space, energy, -_SPECIFIC_WEIGHT * test[dim - 1] * ng.dx)


def cooling_square(problem: Benchmark, cells: int, order: int, steps: int, grading: float = 1.0) -> Function:
    """Solve the heat equation by the L-stable three-stage SDIRK scheme of Alexander (1977).

    Each interval between the problem's times is covered in `steps` steps.
    """
    mesh = MakeStructured2DMesh(
        nx=cells, ny=cells, mapping=lambda *at: tuple(_toward_ends(s, grading) for s in at)
    )
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (trial, test), gamma = space.TnT(), 0.43586652150845899
    butcher_rows = [
        [],
        [(1 - gamma) / 2],
        [(16 * gamma - 6 * gamma**2 - 1) / 4, (6 * gamma**2 - 20 * gamma + 5) / 4],
    ]
    mass = ng.BilinearForm(trial * test * ng.dx, symmetric=True).Assemble().mat
    stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True).Assemble().mat
    mass_times_u, implicit = ng.LinearForm(test * ng.dx).Assemble().vec, mass.CreateMatrix()
    u, rhs, *stage_terms = (mass_times_u.CreateVector() for _ in range(4))
    snapshots = {}
    for start, end in zip((0, *problem.times), problem.times, strict=False):
        dt = (end - start) / steps
        implicit.AsVector().data = mass.AsVector() + gamma * dt * stiffness.AsVector()
        inverse = implicit.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        for _ in range(steps):
            for stage, row in enumerate(butcher_rows):
                rhs.data = mass_times_u
                for weight, stage_term in zip(row, stage_terms, strict=False):
                    rhs.data -= dt * weight * stage_term
                u.data = inverse * rhs
                if stage < len(stage_terms):
                    stage_terms[stage].data = stiffness * u
            mass_times_u.data = mass * u
        snapshots[end] = ng.GridFunction(space)
        snapshots[end].vec.data = u
    return at_times(mesh, snapshots)


def at_times(mesh: Any, snapshots: dict[float, Any]) -> Function:
    """Return a function of points in space and time, whose times must be among those of the snapshots."""

    def evaluate(points: Any) -> Any:
        values = np.empty(len(points))
        for time, field in snapshots.items():
            is_at_time = points[:, -1] == time
            values[is_at_time] = _at_points(mesh, field)(points[is_at_time, :-1])[0]
        return values

    return evaluate


def cylinder(problem: Benchmark, size: float, order: int) -> Function:
    """Solve the flow by Newton's method, on Taylor-Hood triangles that are curved along the cylinder."""
    geometry = SplineGeometry()
    geometry.AddRectangle(problem.lo, problem.hi, bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle((0.2, 0.2), 0.05, leftdomain=0, rightdomain=1, bc="wall", maxh=size / 4)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.Curve(order)
    space = ng.VectorH1(mesh, order=order, dirichlet="wall|inlet") * ng.H1(mesh, order=order - 1)
    ((u, p), (v, q)), state = space.TnT(), ng.GridFunction(space)
    velocity = state.components[0]
    velocity.Set(
        (4 * _PEAK_INFLOW * ng.y * (_CHANNEL_HEIGHT - ng.y) / _CHANNEL_HEIGHT**2, 0),
        definedon=mesh.Boundaries("inlet"),
    )
    stokes = _VISCOSITY * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - ng.div(u) * q - ng.div(v) * p
    residual = ng.BilinearForm((stokes + ng.Grad(u) * u * v).Compile() * ng.dx, nonassemble=True)
    linearised = stokes + (ng.Grad(u) * velocity + ng.Grad(velocity) * u) * v - 1e-9 * p * q
    jacobian = ng.BilinearForm(linearised.Compile() * ng.dx, condense=True)
    defect, change = state.vec.CreateVector(), state.vec.CreateVector()
    for _ in range(12):
        residual.Apply(state.vec, defect)
        change.data = _condensed_inverse(jacobian.Assemble(), space, "umfpack") * defect
        state.vec.data -= change
        # Newton's method converges quadratically, so the next relative change is about this one squared.
        if change.Norm() ** 2 < problem.target / 10 * state.vec.Norm() ** 2:
            break
    return _at_points(mesh, ng.CF(tuple(state.components)))


SOLVERS: dict[str, Callable[..., Function]] = {
    "cube": cube,
    "cooling_square": cooling_square,
    "cantilever_2d": cantilever,
    "cantilever_3d": cantilever,
    "cylinder": cylinder,
}
