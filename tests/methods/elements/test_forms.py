"""These tests check both discrete forms against the formulas in their modules, and on polynomial solutions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy.linalg import eigh

from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.mesh.initial_mesh import build_initial_mesh
from rfpinn.methods.elements.forms.boundary_terms import numerical_rank
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.forms.least_squares import LeastSquares
from rfpinn.methods.elements.forms.penalty import penalty_margins, trace_inverse_constant
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.space.quadrature_basis import point_basis
from rfpinn.physics.collocation import CollocationSampler
from rfpinn.physics.fluxes import read_fluxes
from rfpinn.physics.operator import Physics
from rfpinn.physics.scales.estimate import estimate_scales
from rfpinn.problem.structure import Structure

HOLE = {"shapes": {"h": {"ball": {"center": [0.45, 0.55], "radius": 0.2}}}, "geometry": "domain - h"}


def form_of(problem):
    structure = Structure(problem)
    return WeakForm(structure, read_fluxes(structure))


def mesh_of(problem, dim, halvings):
    mesh = build_initial_mesh(Structure(problem), CutCellQuadrature(problem.region, dim))
    for _ in range(halvings):
        mesh = mesh.halved(np.ones(mesh.lo.shape, dtype=bool))
    return mesh


def scales_of(problem, offset, size):
    physics = Physics(problem)
    scales = estimate_scales(physics, CollocationSampler(physics), ())
    return replace(
        scales, offsets=np.full(physics.field_count, offset), sizes=np.full(physics.field_count, size)
    )


def galerkin_of(problem, degree, halvings=1, offset=0.0, size=1.0):
    mesh = mesh_of(problem, problem.region.space_dim, halvings)
    degrees = np.broadcast_to(degree, mesh.lo.shape).copy()
    return Galerkin(form_of(problem), mesh, degrees, scales_of(problem, offset, size))


def least_squares_of(problem, degree, halvings=1, offset=0.0, size=1.0):
    mesh = mesh_of(problem, problem.region.dim, halvings)
    return LeastSquares(
        Physics(problem), mesh, np.full(mesh.lo.shape, degree), scales_of(problem, offset, size)
    )


def at_rest(galerkin):
    return galerkin.linearise(np.zeros((galerkin.form.time_order + 1, 1, galerkin.dof_map.size)))


def assembled(galerkin):
    """Return the global matrix of the terms without a time derivative."""
    linearisation = at_rest(galerkin)
    size = galerkin.dof_map.size
    matrix = np.zeros((size + 1, size + 1))
    for batch_index, indices in enumerate(galerkin.dof_map.indices):
        np.add.at(
            matrix, (indices[:, :, None], indices[:, None]), linearisation.element_matrices(batch_index)[0]
        )
    return matrix[:size, :size]


def projected(method, function):
    """Return the DOFs of a function that maps the coordinates to a list of fields."""
    interior = method.interior.basis
    values = np.array(function(*interior.nodes.points.T)) - method.scales.offsets[:, None]
    return method.dof_map.project(interior, list(values[:, None]))


def polynomials(space, vector):
    """Return the polynomial on each element of a line, from left to right."""
    elements, _, _ = space.dof_labels
    mesh = space.mesh
    normalisation = np.sqrt(2 * np.arange(space.degrees.max() + 1) + 1)
    return [
        Legendre(vector[: space.size][elements == k] * normalisation, domain=[mesh.lo[k, 0], mesh.hi[k, 0]])
        for k in np.argsort(mesh.lo[:, 0])
    ]


def integral(polynomial):
    return polynomial.integ(lbnd=polynomial.domain[0])(polynomial.domain[1])


def trial_and_test(galerkin):
    """Return random trial and test vectors on a line of two elements, and the form's value on them."""
    assert len(galerkin.space.mesh) == 2
    trial, test = np.random.default_rng(0).standard_normal((2, galerkin.dof_map.size))
    return trial, test, test @ assembled(galerkin) @ trial


@pytest.mark.parametrize("velocity", [0.0, 7.0, -7.0])
def test_the_form_is_the_upwinded_symmetric_interior_penalty_form(make, velocity):
    k, degree, width = 1.5, 3, 0.5
    conditions = ["u = 0 at x = 0", "2*dn(u) + 5*u = 0 at x = 1"]
    galerkin = galerkin_of(make(f"-{k}*u_xx + ({velocity})*u_x = 0", conditions, on="x"), degree)
    trial, test, value = trial_and_test(galerkin)
    us, vs = polynomials(galerkin.space, trial), polynomials(galerkin.space, test)
    penalty = 2 * k * (degree + 1) * (degree + 2) / width

    expected = 0.0
    for u, v, normal in zip(us, vs, (1, -1), strict=True):
        expected += integral(k * u.deriv() * v.deriv() + velocity * u.deriv() * v)
        u_jump, v_jump = u(0.5) - trial[-1], v(0.5) - test[-1]
        expected += penalty * u_jump * v_jump - k * normal * (
            u.deriv()(0.5) * v_jump + v.deriv()(0.5) * u_jump
        )
        inflow, outflow = max(-velocity * normal, 0), max(velocity * normal, 0)
        expected += u_jump * (inflow * v(0.5) - outflow * test[-1])
    u, v = us[0], vs[0]
    expected += (penalty + max(velocity, 0)) * u(0) * v(0) + k * (u.deriv()(0) * v(0) + v.deriv()(0) * u(0))
    expected += k / 2 * 5 * us[1](1) * vs[1](1)
    assert value == pytest.approx(expected, rel=1e-9)


def test_the_form_of_a_beam_penalises_values_and_slopes(make):
    degree, width = 4, 0.5
    conditions = ["u_xx = 0 on boundary", "u_xxx = 0 on boundary"]
    galerkin = galerkin_of(make("u_xxxx = 0", conditions, on="x"), degree)
    trial, test, value = trial_and_test(galerkin)
    constant = (degree + 1) * (degree + 2) / width

    expected = 0.0
    us, vs = polynomials(galerkin.space, trial), polynomials(galerkin.space, test)
    for u, v, normal in zip(us, vs, (1, -1), strict=True):
        u_jump, v_jump = u(0.5) - trial[-2], v(0.5) - test[-2]
        u_kink, v_kink = normal * (u.deriv()(0.5) - trial[-1]), normal * (v.deriv()(0.5) - test[-1])
        expected += integral(u.deriv(2) * v.deriv(2))
        expected += normal * (u.deriv(3)(0.5) * v_jump + v.deriv(3)(0.5) * u_jump)
        expected -= u.deriv(2)(0.5) * v_kink + v.deriv(2)(0.5) * u_kink
        expected += 2 * constant**3 * u_jump * v_jump + 2 * constant * u_kink * v_kink
    assert value == pytest.approx(expected, rel=1e-9)


def test_a_wave_system_is_upwinded_along_its_characteristics(make):
    """The speeds are ±2, so |β| is 2 times the identity, and the extra upwinding adds 5%."""
    problem = make(
        ["u_t + v_x = 0", "v_t + 4*u_x = 0"], ["u = 0 at t = 0", "v = 0 at t = 0"], on="xt", fields="u v"
    )
    # The β / 2 of the face's two sides cancel between the traces, and their |β| / 2 add up.
    assert assembled(galerkin_of(problem, 2))[-2:, -2:] == pytest.approx(2.1 * np.eye(2))


def largest_trace_ratios(galerkin, surfaces):
    """Return max_v ∫_∂K v² / C ds over ∫_K v² dx for each element, from a generalised eigenproblem."""
    dof_map = galerkin.dof_map
    local_dofs = dof_map.gather(np.eye(dof_map.size)[None, : galerkin.space.size])

    def gram(basis, weights):
        table = dof_map.evaluate(basis, local_dofs, [(0, ())])[0, ()]
        return table * weights @ table.T

    mass = gram(galerkin.interior.basis, galerkin.interior.basis.nodes.weights)
    on_surface = sum(gram(basis, basis.nodes.weights / trace_inverse_constant(basis)) for basis in surfaces)
    elements, _, _ = galerkin.space.dof_labels
    selections = [np.ix_(elements == k, elements == k) for k in range(len(galerkin.space.mesh))]
    return np.array([eigh(on_surface[block], mass[block], eigvals_only=True)[-1] for block in selections])


@pytest.mark.parametrize("degree", [(1,), (4,), (9,), (2, 5)])
def test_the_trace_inequality_is_sharp_on_an_uncut_element(make, degree):
    dim = len(degree)
    domain = {"x": [0, 0.3], "y": [1, 3]} if dim == 2 else {"x": [0, 0.3]}
    galerkin = galerkin_of(make("lap(u) = 0", "u = 0 on boundary", on=domain), degree, halvings=0)
    space = galerkin.space
    surfaces = [surface.term.basis for surface in galerkin.surfaces]
    assert largest_trace_ratios(galerkin, surfaces) == pytest.approx(dim)
    assert penalty_margins(space, surfaces) == pytest.approx(2)


@pytest.fixture(scope="module")
def poisson_with_hole(make):
    return galerkin_of(make("-lap(u) = 1", "u = 0 on boundary", **HOLE), 3)


def test_the_margin_of_a_cut_element_exceeds_its_own_trace_constant(poisson_with_hole):
    space = poisson_with_hole.space
    surfaces = [
        poisson_with_hole.face.basis,
        point_basis(space, space.mesh.boundary_nodes(space.points_per_axis)),
    ]
    ratios = largest_trace_ratios(poisson_with_hole, surfaces)
    assert (1.3 * ratios[space.mesh.is_cut] > 2).any()
    expected = np.where(space.mesh.is_cut, np.maximum(1.3 * ratios, 2), 2)
    assert penalty_margins(space, surfaces) == pytest.approx(expected)


def test_the_matrix_of_poissons_equation_is_symmetric_and_positive_definite_on_cut_elements(
    poisson_with_hole,
):
    matrix = assembled(poisson_with_hole)
    # The symmetry rests on integration by parts, which the quadrature on a curved element obeys only approximately.
    assert np.abs(matrix - matrix.T).max() < 1e-4 * np.abs(matrix).max()
    assert np.linalg.eigvalsh(matrix + matrix.T)[0] > 0


def cubic(x, y):
    return [1 + x**3 - 2 * x * y**2 + y]


CUBIC = {"define": {"g": "1 + x^3 - 2*x*y^2 + y"}}
POLYNOMIAL_SOLUTIONS = {
    "nonlinear diffusion with advection": (
        "-div((1 + u^2)*grad(u)) + y*u_x = -div((1 + g^2)*grad(g)) + y*dx(g)",
        ["u = g on x = 0", "dn(u) + u^3 = dn(g) + g^3 on rest"],
        CUBIC,
        cubic,
    ),
    "cut elements": ("lap(u) = lap(g)", ["u = g on domain", "dn(u) = dn(g) on h"], CUBIC | HOLE, cubic),
    "plate": (
        "lap(lap(u)) = 0",
        ["u = g on boundary", "dn(u) = dn(g) on x = 0", "lap(u) = lap(g) on x = 1 or y = 0 or y = 1"],
        CUBIC,
        cubic,
    ),
    "Stokes flow with a pinned pressure": (
        ["-lap(u) + p_x = -1", "-lap(v) + p_y = -3", "u_x + v_y = 0"],
        ["u = y^2 on boundary", "v = x^2 on boundary", "p = 0 at x = 0 and y = 0"],
        {"fields": "u v p"},
        lambda x, y: [y**2, x**2, x - y],
    ),
    "two materials": (
        "div(where(x < 0.5, 1, 4)*grad(u)) = 0",
        ["u = 0 on x = 0", "u = 2.5 on x = 1", "dn(u) = 0 on rest"],
        {},
        lambda x, y: [np.minimum(4 * x, x + 1.5)],
    ),
}


@pytest.mark.parametrize("name", POLYNOMIAL_SOLUTIONS)
def test_the_galerkin_residual_vanishes_on_a_polynomial_solution(make, name):
    equations, conditions, keys, solution = POLYNOMIAL_SOLUTIONS[name]
    galerkin = galerkin_of(make(equations, conditions, **keys), 3, offset=0.7, size=2.0)
    exact = galerkin.with_traces(projected(galerkin, solution))[None]
    wrong = exact + 0.01 * np.random.default_rng(0).standard_normal(exact.shape)
    # Consistency may not depend on the state at which the test operators are frozen.
    linearisation = galerkin.linearise(wrong)
    assert np.abs(linearisation.residual(exact)).max() < 1e-8 * np.abs(linearisation.residual(wrong)).max()
    for jumps in linearisation.jumps(exact):
        assert np.abs(jumps.values[:, jumps.nodes.weights > 0]).max() < 1e-8


def test_the_galerkin_residual_vanishes_on_a_point_source_at_a_face(make):
    galerkin = galerkin_of(make("-u_xx = 2*delta(x - 0.5)", "u = 0 on boundary", on="x"), 2)
    exact = galerkin.with_traces(projected(galerkin, lambda x: [np.minimum(x, 1 - x)]))[None]
    linearisation = at_rest(galerkin)
    assert np.abs(linearisation.residual(0 * exact)).max() == pytest.approx(2)
    assert np.abs(linearisation.residual(exact)).max() < 1e-10


@pytest.mark.parametrize("name", POLYNOMIAL_SOLUTIONS)
def test_the_least_squares_residual_vanishes_on_a_polynomial_solution(make, name):
    equations, conditions, keys, solution = POLYNOMIAL_SOLUTIONS[name]
    method = least_squares_of(make(equations, conditions, **keys), 3, offset=0.7, size=2.0)
    constants = np.zeros(0)
    vector = projected(method, solution)[0]
    linearisation = method.linearise(vector, constants)
    without_traces = linearisation.residual(vector, constants)
    # The rows are linear in the traces, so one linear fit finds those of the solution.
    columns = np.column_stack(
        [linearisation.apply(unit) for unit in np.eye(len(vector))[method.space.size :]]
    )
    norms = np.linalg.norm(columns, axis=0)
    vector[method.space.size :] = -np.linalg.lstsq(columns / norms, without_traces)[0] / norms
    assert np.linalg.norm(linearisation.residual(vector, constants)) < 1e-8 * np.linalg.norm(without_traces)


@pytest.mark.parametrize("mode", [0, 1, 2, 3, 4])
def test_the_weak_norm_weighs_a_mode_of_the_residual_as_its_formula_says(make, mode):
    degree, width = 7, 0.5
    method = least_squares_of(make("3*u_xx = 0", "u = 0 on boundary", on="x"), degree, size=2.0)
    norm = method.linearise(np.zeros(method.dof_map.size), np.zeros(0)).norms[0]
    x = method.interior.basis.nodes.points[:, 0]
    residual = np.where(x < width, np.sqrt(2 * mode + 1) * Legendre.basis(mode, domain=[0, width])(x), 0)

    gain = 3 * 2.0 * ((degree + 1) / width) ** 2 * np.sqrt(1 + 0.2**2)
    energy = gain / (3 * 2.0)
    weight = max(((degree + 1) / (mode + 1)) ** 1.5 / 1.5, 1) if mode <= 3 else 1
    if mode <= 1:
        weight *= 100
    if mode == 0:
        weight *= np.sqrt(energy * width / (degree + 1) ** 2)
    assert np.linalg.norm(norm.weigh(residual[None])) == pytest.approx(
        weight * np.sqrt(energy * width) / gain
    )


def test_the_least_squares_jacobian_agrees_with_its_transpose_and_its_element_matrices(make):
    method = least_squares_of(make("lap(u) + u*u_x = 1", "dn(u) = u on boundary", **HOLE), 3, size=2.0)
    rng = np.random.default_rng(0)
    state, change = rng.standard_normal((2, method.dof_map.size))
    linearisation = method.linearise(state, np.zeros(0))
    rows = linearisation.apply(change)
    other_rows = rng.standard_normal(len(rows))
    assert linearisation.apply_transposed(other_rows) @ change == pytest.approx(other_rows @ rows)
    by_element = sum(
        np.sum((linearisation.element_jacobians(batch_index) @ local[0, 0, :, :, None]) ** 2)
        for batch_index, local in enumerate(method.dof_map.gather(change[None, None]))
    )
    assert by_element == pytest.approx(rows @ rows)


@pytest.mark.parametrize(
    ("conditions", "can_impose"),
    [
        (["u = 0 on boundary", "u_x = 0 on boundary"], True),
        (["u = 0 on boundary", "u_xx = 0 on boundary"], True),
        (["u = 0 on boundary", "u_xxx = 0 on boundary"], False),
        (["u_x = 0 on boundary", "2*u_x = 1 on boundary"], False),
    ],
)
def test_a_beam_takes_independent_conditions_but_not_a_value_with_its_own_flux(make, conditions, can_impose):
    terms = at_rest(galerkin_of(make("u_xxxx = 1", conditions, on="x"), 4)).terms
    (boundary,) = [term.boundary for term in terms if term.boundary]
    assert boundary.can_impose(2) == can_impose


def test_the_rank_does_not_depend_on_the_units_of_rows_and_columns():
    matrices = np.array([[[1.0, 2], [3, 4]], [[1, 2], [2, 4]], [[0, 0], [0, 0]]])
    assert numerical_rank(matrices * [1e-9, 1e3] * [[1e12], [1e-6]]).tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("u_t = u_xx", {"linear", "constant", "parabolic"}),
        ("u_t = (1 + t)*u_xx + u", {"linear", "parabolic", "reaction"}),
        ("u_t = dx(u*u_x)", {"parabolic", "degenerate", "reaction"}),
        ("u_t + u*u_x = 0", {"shocks", "reaction"}),
        ("u_tt = u_xx", {"linear", "constant"}),
    ],
)
def test_the_type_of_an_evolution_is_read_from_its_equation(make, equation, expected):
    form = form_of(make(equation, ["periodic in x", "u = 1 at t = 0"], on="xt"))
    flags = {
        "linear": form.is_linear,
        "constant": form.has_constant_jacobian,
        "parabolic": form.is_parabolic,
        "degenerate": form.may_degenerate,
        "shocks": form.can_form_shocks,
        "reaction": form.has_reaction_terms,
    }
    assert {name for name, is_set in flags.items() if is_set} == expected
