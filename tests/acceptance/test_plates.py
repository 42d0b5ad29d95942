import numpy as np
import pytest
from numpy.polynomial.legendre import Legendre, leggauss

import rfpinn

EDGE = {
    "nn": "nx^2*u_xx + 2*nx*ny*u_xy + ny^2*u_yy",
    "ntt": "nx*(ny^2*u_xxx - 2*nx*ny*u_xxy + nx^2*u_xyy) + ny*(ny^2*u_xxy - 2*nx*ny*u_xyy + nx^2*u_yyy)",
    "M": "nu*lap(u) + (1 - nu)*nn",
    "V": "dn(lap(u)) + (1 - nu)*ntt",
}
LOADED = "lap(lap(u)) = 1"
FREE = "M = V = 0 on rest"
CANTILEVER = ["u = u_x = 0 on x = 0", FREE]
HINGED = ["u = M = 0 on x = 0 or y = 0", FREE]
CORNER = "at x = 1 and y = 1"
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.fixture
def plate(make):
    def build(equation, conditions, nu=0.3, **keys):
        return make(equation, conditions, **{"define": EDGE, "parameters": {"nu": nu}, **keys})

    return build


def isotropic(nu):
    return np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]])


def ritz_cantilever(vertices, stiffness, point, degree=14):
    """Return the deflection at a point of a convex polygon under a unit load, clamped along x = 0.

    Ritz's method minimises the energy, whose density is κᵀ D κ / 2 for κ = (u_xx, u_yy, 2 u_xy).
    """
    nodes, weights = leggauss(degree + 4)
    s, t = (grid.ravel() for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    triangles = [np.array(vertices[k : k + 2], dtype=float) for k in range(1, len(vertices) - 1)]
    points = np.vstack([np.column_stack([s, (1 - s) * t]) @ sides for sides in triangles])
    areas = np.concatenate(
        [np.outer(weights, weights).ravel() / 4 * (1 - s) * np.linalg.det(sides) for sides in triangles]
    )

    def table(at, dx, dy):
        modes = [Legendre.basis(k, [0, 1]) for k in range(degree + 1)]
        along_x = [(mode * Legendre.identity([0, 1]) ** 2).deriv(dx)(at[:, 0]) for mode in modes]
        along_y = [mode.deriv(dy)(at[:, 1]) for mode in modes]
        return np.array([along_x[i] * along_y[j] for i in range(degree + 1) for j in range(degree + 1 - i)]).T

    basis = np.linalg.inv(np.linalg.qr(table(points, 0, 0) * np.sqrt(areas)[:, None], mode="r"))
    curvatures = [table(points, 2, 0) @ basis, table(points, 0, 2) @ basis, 2 * table(points, 1, 1) @ basis]
    matrix = sum(
        stiffness[a, b] * curvatures[a].T @ (areas[:, None] * curvatures[b]) for a, b in np.ndindex(3, 3)
    )
    coefficients = np.linalg.solve(matrix, areas @ table(points, 0, 0) @ basis)
    return (table(np.array([point], dtype=float), 0, 0) @ basis @ coefficients)[0]


@pytest.mark.parametrize(
    ("vertices", "nu"), [(SQUARE, 0.0), (SQUARE, 0.5), ([[0, 0], [1, 0.2], [0.9, 0.7], [0, 1]], 0.3)]
)
def test_a_cantilever_plate_agrees_with_ritz(plate, vertices, nu):
    problem = plate(LOADED, CANTILEVER, nu, shapes={"outline": {"polygon": vertices}}, geometry="outline")
    x, y = vertices[1]
    deflection = ritz_cantilever(vertices, isotropic(nu), (x, y))
    assert rfpinn.solve(problem, 1e-3)(x=x, y=y) == pytest.approx(deflection, rel=1e-3)


def test_an_anisotropic_plate_agrees_with_ritz(make):
    moments = {
        "A": "3*u_xx + 0.4*u_yy + u_xy",
        "B": "0.4*u_xx + u_yy + 0.4*u_xy",
        "T": "0.5*u_xx + 0.2*u_yy + 1.2*u_xy",
    }
    conditions = [
        CANTILEVER[0],
        "A = dx(A) + 2*dy(T) = 0 on x = 1",
        "B = dy(B) + 2*dx(T) = 0 on y = 0 or y = 1",
    ]
    problem = make("-2 = -2*(dx(dx(A)) + 2*dx(dy(T)) + dy(dy(B)))", conditions, define=moments)
    deflection = ritz_cantilever(SQUARE, np.array([[3, 0.4, 0.5], [0.4, 1, 0.2], [0.5, 0.2, 0.6]]), (1, 1))
    assert rfpinn.solve(problem, 1e-3)(x=1, y=1) == pytest.approx(deflection, rel=1e-3)


# A force P at the free corner of a plate with two hinged edges twists it into P x y / (2 (1 - ν)).
# By reciprocity, a unit load deflects that corner by 1 / (8 (1 - ν)).
CORNERS = {
    "implied": (LOADED, HINGED, 1 / 5.6),
    "stated": (LOADED, [*HINGED, f"u_xy = 0 {CORNER}"], 1 / 5.6),
    "a stated force": ("lap(lap(u)) = 0", [*HINGED, f"2*(1 - nu)*u_xy = 1 {CORNER}"], 1 / 1.4),
    "a point load": ("lap(lap(u)) = delta(x - 1, y - 1)", HINGED, 1 / 1.4),
    "a spring": (LOADED, [*HINGED, f"2*(1 - nu)*u_xy + 1.4*u = 0 {CORNER}"], 1 / 11.2),
    "three legs": (LOADED, [FREE, "u = 0 at (x = 0 and y = 0) or (x = 1 and y = 0) or (x = 0 and y = 1)"], 1 / 5.6),
    "complex": ("(1 + i)*lap(lap(u)) = 1", HINGED, 1 / 5.6 / (1 + 1j)),
}  # fmt: skip


@pytest.mark.parametrize("name", CORNERS)
def test_a_free_corner_bears_the_force_that_it_is_given(plate, name):
    equation, conditions, deflection = CORNERS[name]
    solution = rfpinn.solve(plate(equation, conditions), 1e-4, method="elements")
    assert solution(x=1, y=1) == pytest.approx(deflection, rel=1e-4)


def test_a_damped_plate_twists_in_time(plate):
    force = "2*(1 - nu)*(sin(t) + 0.1*cos(t))*delta(x - 1, y - 1)"
    conditions = [*HINGED, "u = 0 at t = 0", "u_t = x*y at t = 0"]
    problem = plate(
        f"u_tt + lap(lap(u + 0.1*u_t)) = {force} - x*y*sin(t)", conditions, on="xyt", exact="x*y*sin(t)"
    )
    assert rfpinn.solve(problem, 1e-4).result.rel_l2_centered < 1e-4


def test_a_plate_with_a_reentrant_corner_bears_pure_twist(plate):
    # For u = x y, each corner bears a force of the size 2 (1 - ν), and the signs alternate along the boundary.
    forces = "delta(x - 1, y - 0.5) - delta(x - 0.5, y - 0.5) + delta(x - 0.5, y - 1)"
    keys = {"shapes": {"notch": {"box": {"x": [0.5, 1], "y": [0.5, 1]}}}, "geometry": "domain - notch"}
    problem = plate(f"lap(lap(u)) = 2*(1 - nu)*({forces})", HINGED, exact="x*y", **keys)
    assert rfpinn.solve(problem, 1e-6).result.rel_l2_centered < 1e-6


@pytest.mark.parametrize(
    ("conditions", "frequencies"),
    [(CANTILEVER, [3.4710, 8.5062, 21.284]), ([FREE], [0, 0, 0, 13.4682, 19.5961, 24.2702])],
)
def test_square_plates_have_their_known_frequencies(plate, conditions, frequencies):
    problem = plate("lap(lap(u)) = L*u", conditions, eigenvalues={"name": "L", "count": len(frequencies)})
    found = [entry["value"] for entry in rfpinn.solve(problem, 1e-3).result.eigenvalues]
    assert found == pytest.approx(np.square(frequencies), rel=1e-3, abs=1e-6)


POLAR = {
    "rr": "u_rr",
    "tt": "u_r/r + diff(u, theta, 2)/r^2",
    "rt": "dr(u_theta/r)",
    "m": "rr + tt",
}
SECTOR = [
    "u = u_theta = 0 on theta = 0",
    "rr + 0.3*tt = dr(m) + 0.7*dtheta(rt)/r = 0 on r = 1 or r = 2",
    "tt + 0.3*rr = dtheta(m)/r + 0.7*dr(rt) = 0 on theta = 1",
]


def test_a_sector_needs_its_polar_coordinates_declared(make):
    equation = "dr(r*dr(m))/r + diff(m, theta, 2)/r^2 = 1"
    keys = {"on": {"r": [1, 2], "theta": [0, 1]}, "define": POLAR}
    solution = rfpinn.solve(make(equation, SECTOR, coordinates="polar", **keys), 1e-3)
    assert solution(r=2, theta=1) == pytest.approx(0.7547, rel=1e-3)  # This is from Ritz's method in x and y.
    with pytest.raises(rfpinn.InputError, match="coordinates: polar"):
        rfpinn.solve(make(equation, SECTOR, **keys), 1e-3)


def test_methods_without_a_weak_form_refuse_a_free_corner(plate):
    with pytest.raises(rfpinn.InputError, match="free corner"):
        rfpinn.solve(plate(LOADED, CANTILEVER), 1e-2, method="features")
    with pytest.raises(rfpinn.InputError, match="state the corner's condition"):
        rfpinn.solve(plate("lap(lap(u)) = q", CANTILEVER, vary={"q": [1, 2]}), 1e-2)


def test_a_plate_with_a_field_for_its_moment_is_refused_at_a_free_corner(make):
    conditions = [
        "u = m = 0 on x = 0 or y = 0",
        "m - 0.7*u_yy = m_x + 0.7*u_xyy = 0 on x = 1",
        "m - 0.7*u_xx = m_y + 0.7*u_xxy = 0 on y = 1",
    ]
    with pytest.raises(rfpinn.InputError, match="one equation of fourth order"):
        rfpinn.solve(make(["m = lap(u)", "lap(m) = 1"], conditions, fields="u m"), 1e-2)


def test_a_load_where_a_free_edge_meets_a_periodic_side_is_borne_in_full(plate):
    conditions = ["periodic in y", "M = V = 0 on x = 0 or x = 1"]
    problem = plate("lap(lap(u)) + 100*u = delta(x, y - 1)", conditions, outputs={"borne": "integral(100*u)"})
    assert rfpinn.solve(problem, 1e-2).result.outputs["borne"]["value"] == pytest.approx(1, rel=1e-6)
