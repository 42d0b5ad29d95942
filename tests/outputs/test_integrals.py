"""Integrals and averages of known functions, against closed forms."""

import numpy as np
import pytest
from scipy.special import erf

import rfpinn
from rfpinn.models.piecewise import Elements, PiecewisePolynomial

E = np.e
DISC = {"shapes": {"disc": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}}}
FOUR_AXES = {name: [0, 1] for name in ("x", "y", "z", "w")}


def bilinear(x, y):
    return 1 + x * y


def gaussian(width, *offsets):
    """Return the formula of a Gaussian with unit integral."""
    squares = " + ".join(f"({offset})^2" for offset in offsets)
    return f"exp(-({squares})/{width}^2)/({width}*sqrt(pi))^{len(offsets)}"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(u)", (E - 1) / 2),
        ("average(u on x < 0.5)", E**0.5 - 1),
        ("integral(u on y = 1)", E - 1),
        ("integral(u on y = 0.3)", 0.3 * (E - 1)),
        ("average(u on boundary)", (E - 1 + 1 / 2 + E / 2) / 4),
        ("integral(dn(u) on boundary)", (E - 1) / 2),
        ("integral(1 on x < 0.6 or x > 0.4)", 1),
        ("integral((u - average(u))^2)", (E**2 - 1) / 6 - (E - 1) ** 2 / 4),
    ],
)
def test_a_smooth_integrand_on_each_kind_of_place(output_of, formula, expected):
    output = output_of(formula, lambda x, y: np.exp(x) * y)
    assert output.values.item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(1)", 1 - np.pi / 16),
        ("integral(u on disc)", np.pi / 2 / 16),
        ("integral(dn(u) on disc)", -np.pi / 4),
    ],
)
def test_a_square_with_a_round_hole(output_of, formula, expected):
    output = output_of(
        formula, lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2, geometry="domain - disc", **DISC
    )
    assert output.values.item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("place", "expected"), [("", 1 / 16), ("on z = 1", 1 / 4), ("on x = 0.5 and z = 0.5", 1 / 32)]
)
def test_a_volume_a_face_and_a_line_in_three_dimensions(output_of, place, expected):
    output = output_of(f"integral(u {place})", lambda x, y, z: x * y * z**3, on="xyz")
    assert output.values.item() == pytest.approx(expected, rel=1e-12)


def test_curved_coordinates_weigh_by_the_radius(output_of):
    output = output_of("average(u)", lambda r: r**2, on={"r": [0, 2]}, coordinates="spherical")
    assert output.values.item() == pytest.approx(3 / 5 * 4, rel=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_a_layer_of_the_function_is_resolved_by_refinement(output_of, seed):
    """With seed 1, the coarse and the fine rule are wrong by nearly the same amount in the cell beside the peak."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform(0.1, 0.9)
    width = 10 ** rng.uniform(-4, -2)
    output = output_of("integral(u)", lambda x: 1 / (width**2 + (x - centre) ** 2), on="x")
    expected = (np.arctan((1 - centre) / width) + np.arctan(centre / width)) / width
    error = output.quadrature_errors.item()
    assert error <= 1e-9 * expected
    assert output.values.item() == pytest.approx(expected, abs=error + 1e-12 * expected)


def test_cells_end_at_the_faces_between_elements(output_of):
    """With a loose accuracy nothing is refined, so the sum is exact only if the mesh follows the jump."""
    lo = np.array([[0.0], [0.37]])
    hi = np.array([[0.37], [1.0]])
    elements = Elements(lo, hi, np.zeros((2, 1), dtype=int), np.ones(2, dtype=int))
    step = PiecewisePolynomial(elements, np.array([[2.0, 5.0]]), np.zeros(1), np.zeros(0), 1)
    output = output_of("integral(u)", step, on="x", accuracy=1.0)
    assert output.values.item() == pytest.approx(2 * 0.37 + 5 * 0.63, rel=1e-14)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (f"integral(u*{gaussian(1e-5, 'x - 0.3', 'y - 0.41')})", 1.123),
        (f"average(u*(1 + {gaussian(1e-5, 'x - 0.3')}))", 1.25 + 1.15),
        (f"integral(dn(u)*{gaussian(1e-4, 'x - 0.3')} on y = 1)", 0.3),
        ("integral(u/sqrt(x))", 7 / 3),
    ],
    ids=["a spot", "a strip beside a broad part", "on a side", "a pole"],
)
def test_narrow_data_between_the_gauss_points_are_found(output_of, formula, expected):
    assert output_of(formula, bilinear, accuracy=1e-7).values.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(where(x < 0.37, u, 0))", 0.37 + 0.37**2 / 4),
        ("integral(floor(3*x))", 1),
        ("integral(where((x - 0.5)^2 + (y - 0.5)^2 < 0.09, u, 0))", 1.25 * np.pi * 0.09),
    ],
)
def test_jumps_of_the_data_need_no_refinement(output_of, formula, expected):
    assert output_of(formula, bilinear, accuracy=1.0).values.item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("level", [0.001, 0.26, 0.9])
def test_the_area_behind_a_front_is_within_its_error(output_of, level):
    output = output_of(f"integral(where(u < {level}, 1, 0))", lambda x, y: x**2 + y**2, accuracy=2e-4)
    area = np.pi / 4 * level
    assert abs(output.values.item() - area) <= output.quadrature_errors.item() <= 2.1e-3 * area


def test_a_divergent_integral_has_a_large_error(output_of):
    output = output_of("integral(u/x)", lambda x: 1 + x, on="x")
    assert output.quadrature_errors.item() > 1e-3 * max(output.values.item(), output.magnitudes.item())


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(u)", lambda t: 0.5 + t),
        ("integral(u on x < t)", lambda t: 1.5 * t**2),
        (f"integral(u*{gaussian(1e-2, 'x - 0.2 - t/2')})", lambda t: 0.2 + 1.5 * t),
        ("integral(abs(u - 1))", lambda t: (t**2 + (1 - t) ** 2) / 2),
    ],
    ids=["nothing moves", "the place", "a peak of the data", "a kink of the function"],
)
def test_what_moves_is_followed_at_every_instant(output_of, formula, expected):
    output = output_of(formula, lambda x, t: x + t, on="xt", accuracy=1e-5)
    assert output.values[0] == pytest.approx(expected(np.linspace(0, 1, 101)), abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("average(u)", (np.pi**0.5 / 2 * erf(1)) ** 4),
        ("integral(u on x < 0.3)", (np.pi**0.5 / 2) ** 4 * erf(1) ** 3 * erf(0.3)),
        ("integral(u on w = 1)", (np.pi**0.5 / 2 * erf(1)) ** 3 / E),
    ],
)
def test_sampling_in_four_dimensions_is_within_its_error(output_of, formula, expected):
    output = output_of(formula, lambda *axes: np.exp(-sum(axis**2 for axis in axes)), on=FOUR_AXES)
    assert abs(output.values.item() - expected) <= output.quadrature_errors.item() <= 1e-3 * expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(1 on x < 0.6 or x > 0.4)", 1),
        ("integral(1 on x < 0.5 or y < 0.5 or z < 0.5)", 7 / 8),
        ("integral(u on x < 0.6 or x < 0.3)", 0.18),
        ("average(u on x < 0.6 or x < 0.3)", 0.3),
        ("integral(1 on w = 1 and (x < 0.6 or x > 0.4))", 1),
        ("integral(u on x = 1 or y = 1)", 1.5),
    ],
)
def test_sampling_counts_the_overlap_of_clauses_once(output_of, formula, expected):
    output = output_of(formula, lambda x, y, z, w: x, on=FOUR_AXES)
    assert output.values.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", ["integral", "average"])
@pytest.mark.parametrize(("position", "expected"), [(0, -2), (0.5, 2), (1, 2)])
def test_a_sampled_slice_has_a_normal_inside_and_on_the_boundary(output_of, kind, position, expected):
    output = output_of(f"{kind}(dn(u) on y = {position})", lambda x, y, z, w: x + 2 * y, on=FOUR_AXES)
    # The normal of the boundary is a finite difference, which is inexact at the rare point close to an edge.
    assert abs(output.values.item() - expected) <= output.quadrature_errors.item() + 1e-12 <= 1e-4


def test_no_arc_is_lost_where_a_wall_is_tangent_at_the_side_of_a_cell(make):
    """A rounding error in the position of the tangent would lose an arc as long as its square root."""
    hole = {"shapes": {"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.2}}}, "geometry": "domain - hole"}
    solution = rfpinn.solve(make("lap(u) = 0", "u = x on boundary", **hole), 1e-4)
    assert solution.evaluate("integral(1 on hole)") == pytest.approx(0.4 * np.pi, abs=1e-10)
