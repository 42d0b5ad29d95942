"""Products, sparse and radial polynomials: their derivatives against differences, and their Jacobians against their values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.methods.lowrank.importance_sampling import fit_proposal_density, redraw_from_mixture
from rfpinn.models.structured.axis_polynomials import AxisPolynomials
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.terms import CODE_BASE, TermSum, boundary_bubble, canonical_terms
from rfpinn.numerics.linalg.column_selection import NormalEquations, backward_elimination, forward_selection
from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.operator import Physics
from rfpinn.problem.places import Clause

KINDS = ("products", "products in time", "terms", "terms in a box", "terms in a ball", "radial")
BALL = {"shapes": {"b": {"ball": {"center": [0.5] * 5, "radius": 1.5}}}, "geometry": "b"}


@pytest.fixture(scope="module")
def regions(make):
    keys = {"on": {"x": [-1, 2], "t": [0, 2]}, "dim": 5}
    return {"box": make("u_t = lap(u)", **keys).region, "ball": make("u_t = lap(u)", **keys, **BALL).region}


def drawn(kind, regions, rng):
    region = regions["ball" if kind.endswith("ball") else "box"]
    if kind.startswith("products"):
        shape = (5, 2, 4, 3) if kind.endswith("time") else (6, 2, 4, 1)
        part = ProductSum(rng.standard_normal(shape) / 2, rng.random(shape) < 0.7)
    elif kind == "radial":
        part = RadialSum(rng.integers(0, 4, (6, 2)), rng.standard_normal(6), 5)
    else:
        axes = np.array([rng.permutation(6)[:3] for _ in range(12)])
        terms = canonical_terms(CODE_BASE * axes + rng.integers(0, 4, axes.shape))
        part = TermSum(terms, rng.standard_normal(12), None if kind == "terms" else boundary_bubble(region))
    return AxisPolynomials.for_region(region), part, Clause().sample(region, 7, "uniform", rng).points


@given(st.sampled_from(KINDS), st.lists(st.integers(0, 5), max_size=3), st.integers(0, 5), st.integers(0, 99))
def test_one_more_derivative_is_the_slope_of_the_last(regions, kind, derivative, axis, seed):
    basis, part, points = drawn(kind, regions, np.random.default_rng(seed))
    ahead, behind = (
        part.values(basis.table(points + step * np.eye(6)[axis]), [tuple(sorted(derivative))])[0]
        for step in (1e-5, -1e-5)
    )
    slope, laplacian, *pure = part.values(
        basis.table(points),
        [tuple(sorted([*derivative, axis])), LAPLACIAN, *((each, each) for each in range(5))],
    )
    assert slope == pytest.approx(
        (ahead - behind) / 2e-5, abs=1e-6 * (np.abs(slope).max() + np.abs(ahead).max())
    )
    assert laplacian == pytest.approx(sum(pure))


@given(st.sampled_from(KINDS), st.integers(0, 99))
def test_the_jacobian_is_the_slope_along_the_parameters(regions, kind, seed):
    rng = np.random.default_rng(seed)
    basis, part, points = drawn(kind, regions, rng)
    weights = {
        each: rng.standard_normal(7) for each in [(), (1,), (5,), LAPLACIAN, (0, 3), (2, 2, 2), (1, 1, 4)]
    }
    table, change = basis.table(points), rng.standard_normal(len(part.parameters))

    def combined(step):
        values = part.with_parameters(part.parameters + step * change).values(table, list(weights))
        return sum(each * weight for each, weight in zip(values, weights.values(), strict=True))

    found = change @ part.jacobian(table, weights)
    assert found == pytest.approx((combined(1e-6) - combined(-1e-6)) / 2e-6, abs=1e-6 * np.abs(found).max())


@pytest.mark.parametrize("shape", ["box", "ball"])
def test_polynomials_are_orthonormal_inside_and_the_bubble_vanishes_outside(regions, shape):
    region, rng = regions[shape], np.random.default_rng(0)
    basis = AxisPolynomials.for_region(region)
    values = basis.table(Clause().sample(region, 2**16, "sobol", rng).points).polynomials(0, 3)[2]
    assert values @ values.T / 2**16 == pytest.approx(np.eye(4), abs=0.03)
    rim = Clause(("boundary",)).sample(region, 50, "uniform", rng).points
    assert boundary_bubble(region).values(basis.table(rim), [()])[0] == pytest.approx(0, abs=1e-12)


def test_selection_finds_the_columns_that_made_the_data():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((200, 40)) + rng.standard_normal((200, 1))
    residual = matrix[:, [3, 17, 30]] @ [1, -2, 0.5] + 1e-4 * rng.standard_normal(200)
    normal = NormalEquations.from_unscaled(matrix.T @ matrix, matrix.T @ residual, residual @ residual)
    chosen, square = forward_selection(normal, np.arange(40) == 0, 10, 0.0)
    assert square == pytest.approx(np.linalg.lstsq(matrix[:, chosen], residual)[1][0], rel=1e-2)
    assert np.flatnonzero(backward_elimination(normal, chosen, np.zeros(40), chosen, 1e-3)).tolist() == [
        3,
        17,
        30,
    ]


@pytest.mark.parametrize("on_boundary", [False, True])
def test_tilted_points_integrate_what_even_ones_never_hit(make, on_boundary):
    physics, rng = Physics(make("lap(u) = 0", "u = 0 on boundary", on="x", dim=60)), np.random.default_rng(0)
    rows = CollocationSampler(physics).rows(Points(6000, 6000, 1, "uniform"), rng)[on_boundary]

    def squares(some):
        return (0.1 + 1.8 * np.sin(np.pi * some.nodes.points) ** 2).prod(axis=1)

    crowded = redraw_from_mixture(physics, rows, [fit_proposal_density(physics, rows, squares, [], rng)], rng)
    assert squares(crowded) @ crowded.nodes.weights == pytest.approx(0.1 if on_boundary else 1, rel=0.25)
    assert squares(rows).mean() < (0.02 if on_boundary else 0.2)
