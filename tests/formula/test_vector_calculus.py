"""The operators are compared with the textbook formulas of each coordinate system, evaluated by SymPy."""

import math

import numpy as np
import pytest
import sympy

from rfpinn.formula.coordinate_systems import CYLINDRICAL, SPHERICAL, CoordinateSystem
from rfpinn.formula.expression import const, coord, node, substitute
from rfpinn.formula.grammar import parse_value
from rfpinn.formula.program import evaluate
from rfpinn.formula.scope import Scope
from rfpinn.formula.tensors import entries

POINT = {"r": 1.3, "theta": 0.4, "z": 0.7}
r, theta, z = sympy.symbols("r theta z")


def values(text, names, system=CYLINDRICAL):
    scope = Scope()
    scope.coordinates = names
    scope.declared = {name: coord(axis) for axis, name in enumerate(names)}
    scope.coordinate_system = CoordinateSystem(names, system)
    point = np.array([[POINT[name] for name in names]])
    return [evaluate(entry, point)[0] for entry in entries(parse_value(text, scope))]


def expected(*formulas):
    return pytest.approx([float(formula.subs(POINT)) for formula in formulas], rel=1e-12)


def scalar_laplacian(f):
    return (r * f.diff(r)).diff(r) / r + f.diff(theta, 2) / r**2 + f.diff(z, 2)


@pytest.mark.parametrize("names", [["r", "theta", "z"], ["z", "theta", "r"]])
def test_cylindrical_operators_in_any_order_of_the_coordinates(names):
    v_r, v_theta, v_z = r**2 * sympy.sin(theta) * z, r * z**2 * sympy.cos(theta), r**3 * theta * z

    def ordered(*components):
        return [components[list(POINT).index(name)] for name in names]

    vector = str(ordered(v_r, v_theta, v_z))
    assert values(f"grad({v_r})", names) == expected(*ordered(v_r.diff(r), v_r.diff(theta) / r, v_r.diff(z)))
    assert values(f"div({vector})", names) == expected(
        (r * v_r).diff(r) / r + v_theta.diff(theta) / r + v_z.diff(z)
    )
    curl = ordered(
        v_z.diff(theta) / r - v_theta.diff(z),
        v_r.diff(z) - v_z.diff(r),
        ((r * v_theta).diff(r) - v_r.diff(theta)) / r,
    )
    assert values(f"curl({vector})", names) == expected(*curl)
    laplacian = ordered(
        scalar_laplacian(v_r) - (v_r + 2 * v_theta.diff(theta)) / r**2,
        scalar_laplacian(v_theta) - (v_theta - 2 * v_r.diff(theta)) / r**2,
        scalar_laplacian(v_z),
    )
    assert values(f"lap({vector})", names) == expected(*laplacian)


def test_an_axisymmetric_scalar_stands_for_a_swirl():
    swirl = r**2 * sympy.sin(z)
    assert values(f"curl({swirl})", ["r", "z"]) == expected(-swirl.diff(z), (r * swirl).diff(r) / r)


def test_spherical_operators():
    f = sympy.exp(r)
    divergence = (r**2 * f).diff(r) / r**2
    assert values("lap(exp(r))", ["r"], SPHERICAL) == expected((r**2 * f.diff(r)).diff(r) / r**2)
    assert values("div([exp(r)])", ["r"], SPHERICAL) == expected(divergence)
    assert values("lap([exp(r)])", ["r"], SPHERICAL) == expected(divergence.diff(r))
    assert values("grad([exp(r)])[phi, phi]", ["r"], SPHERICAL) == expected(f / r)


def test_the_spiral_r_equals_theta_has_its_normal_and_its_arc_length():
    polar = CoordinateSystem(["r", "theta"], CYLINDRICAL)
    in_coordinate_space = {node("normal", (), 0): const(0.5**0.5), node("normal", (), 1): const(-(0.5**0.5))}
    weight, *normal = (
        evaluate(substitute(formula, in_coordinate_space), np.array([[2.0, 2.0]]))[0]
        for formula in (polar.integration_weight(True), *polar.normal())
    )
    # At r = 2, a step dθ has the physical components (1, 2) dθ, and the length sqrt(2) dθ in coordinate space.
    assert weight == pytest.approx(math.sqrt(5 / 2))
    assert normal == pytest.approx(np.array([2, -1]) / math.sqrt(5))
