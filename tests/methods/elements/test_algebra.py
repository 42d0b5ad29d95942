"""These tests check the factorisation, the initial state and the test for rounding on single meshes."""

import numpy as np
import pytest

from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.mesh.initial_mesh import build_initial_mesh
from rfpinn.methods.elements.algebra import elimination
from rfpinn.methods.elements.algebra.initial_values import project_initial_conditions
from rfpinn.methods.elements.algebra.rounding_check import locked_by_rounding
from rfpinn.methods.elements.algebra.systems import GalerkinSystem
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.linalg.two_level import TwoLevelSolver
from rfpinn.physics.collocation import CollocationSampler
from rfpinn.physics.fluxes import read_fluxes
from rfpinn.physics.operator import Physics
from rfpinn.physics.scales.estimate import estimate_scales

POINTS = np.linspace(0.05, 0.95, 6)


def system_of(problem, degree, base_elimination=None) -> GalerkinSystem:
    """Return the Galerkin system on the first mesh, halved once along each axis."""
    physics = Physics(problem)
    structure = physics.structure
    mesh = build_initial_mesh(structure, CutCellQuadrature(problem.region, problem.region.space_dim))
    mesh = mesh.halved(np.ones(mesh.lo.shape, dtype=bool))
    scales = estimate_scales(physics, CollocationSampler(physics))
    galerkin = Galerkin(
        WeakForm(structure, read_fluxes(structure)), mesh, np.full(mesh.lo.shape, degree), scales
    )
    return GalerkinSystem(galerkin, Clock(None), base_elimination)


def values_of(system: GalerkinSystem, dofs, field=0):
    return system.to_function(dofs).derivatives(POINTS[:, None], [(field, ())])[field, ()]


def test_one_correction_solves_a_linear_problem(make):
    system = system_of(make("u_xx = 6*x", "u = 5 + x^3 on boundary", on="x"), 3)
    rest = np.zeros(system.size)
    assert values_of(system, system.linearise(rest).correction(rest)) == pytest.approx(5 + POINTS**3)


def test_an_enriched_skeleton_is_solved_by_iterating_on_the_base_factors(make, monkeypatch):
    monkeypatch.setattr(elimination, "_MIN_ITERATIVE_FLOPS", 0)
    problem = make("-lap(u) = 1", "u = 0 on boundary", on="xyz")
    base = system_of(problem, 1)
    enriched = system_of(problem, 2, base.linearise(np.zeros(base.size)).elimination)
    jacobian = enriched.linearise(np.zeros(enriched.size))
    assert isinstance(jacobian.elimination.solver.solve_shared.__self__, TwoLevelSolver)
    change = np.random.default_rng(0).standard_normal(enriched.size)
    assert jacobian.round_trip(change) == pytest.approx(change, abs=0.02)


@pytest.mark.parametrize(("contrast", "is_locked"), [(1e6, False), (1e18, True)])
def test_rounding_holds_a_stiff_inclusion_fixed(make, contrast, is_locked):
    equation = f"-div(where(x > 0.3 and x < 0.7, {contrast}, 1)*grad(u)) = 1"
    system = system_of(make(equation, "u = 0 on boundary", on="x"), 3)
    verdict = locked_by_rounding(system.scheme, system.linearise(np.zeros(system.size)).round_trip)
    assert (verdict is not None and "rounding holds u fixed" in verdict.reason) == is_locked


def test_implicit_initial_conditions_are_solved(make):
    conditions = [
        "u + v = 1 + x + x^2 at t = 0",
        "u^3 = (1 + x)^3 at t = 0",
        "u_x = 0 on boundary",
        "v_x = 0 on boundary",
    ]
    system = system_of(make(["u_t = u_xx", "v_t = v_xx"], conditions, fields="u v", on="xt"), 2)
    (state,) = project_initial_conditions(system.scheme)
    assert values_of(system, state, field=0) == pytest.approx(1 + POINTS)
    assert values_of(system, state, field=1) == pytest.approx(POINTS**2)


def test_an_initial_rate_may_depend_on_the_initial_slope(make):
    conditions = ["u = x^3 at t = 0", "u_t = -u_x at t = 0", "u = (x - t)^3 on boundary"]
    system = system_of(make("u_tt = u_xx", conditions, on="xt"), 3)
    _, rate = project_initial_conditions(system.scheme)
    assert values_of(system, rate) - system.scales.offsets[0] == pytest.approx(-3 * POINTS**2)


def test_too_few_initial_conditions_give_no_state(make):
    system = system_of(make("u_tt = u_xx", ["u = x at t = 0", "u = x on boundary"], on="xt"), 2)
    assert project_initial_conditions(system.scheme) is None


def test_the_initial_state_holds_the_heat_that_a_boundary_stores(make):
    """The end x = 1 has the capacity 2, so the heat is ∫u + 2 u(1). Only that end starts at u = 1."""
    conditions = ["u = where(x < 1, 0, 1) at t = 0", "u_x = 0 at x = 0", "2*u_t + u_x = 0 at x = 1"]
    system = system_of(make("u_t = u_xx", conditions, on="xt"), 3)
    function = system.to_function(project_initial_conditions(system.scheme)[0])
    nodes = system.scheme.interior.basis.nodes
    inside, end = (
        function.derivatives(points, [(0, ())])[0, ()] for points in (nodes.points, np.ones((1, 1)))
    )
    assert nodes.weights @ inside + 2 * end[0] == pytest.approx(2)
