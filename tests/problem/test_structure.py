"""The orders, the kind of evolution, the interfaces and the breakpoints that follow from a problem."""

import numpy as np
import pytest

from rfpinn.problem.structure import Structure

HEAT = "u_t = u_xx"
ENDS = "u = 0 on boundary"


def disc(x, y, radius):
    return {"ball": {"center": [x, y], "radius": radius}}


@pytest.fixture
def structure(make):
    return lambda *arguments, **keys: Structure(make(*arguments, **keys))


@pytest.mark.parametrize(
    ("equations", "fields", "along_x", "along_y", "in_time"),
    [
        ("u_t + u_x = 0", "u", [1], [0], [1]),
        ("u_tt + lap(lap(u)) = 0", "u", [4], [4], [2]),
        ("u_xxy = u_xt", "u", [2], [1], [1]),
        ("u_t = dx(where(x < 0.5, 1, 2)*u_x)", "u", [2], [0], [1]),
        (["u_t = v_xxx", "v = u_y"], "u v", [0, 3], [1, 0], [1, 0]),
    ],
)
def test_orders_are_counted_by_component_and_axis(structure, equations, fields, along_x, along_y, in_time):
    result = structure(equations, on="xyt", fields=fields)
    assert (result.orders_along(0), result.orders_along(1), result.time_orders) == (along_x, along_y, in_time)


def test_derivatives_in_boundary_conditions_do_not_raise_the_order(structure):
    result = structure(HEAT, ["u_tt + u_xxx = 0 on x = 0"], on="xt")
    assert (result.orders_along(0), result.time_orders) == ([2], [1])


def test_a_condition_may_be_the_evolution_equation_of_a_uniform_field(structure):
    conditions = ["A_t = u_x on x = 0", "u = A on boundary", "u = 1 at t = 0", "A = 1 at t = 0"]
    result = structure(HEAT, conditions, on="xt", fields="u A(t)")
    assert result.uniform_components == [1]
    assert result.time_orders == [1, 1]
    assert result.initial_condition_counts == (2, 2)
    assert [result.is_uniform_equation(condition) for condition in result.problem.conditions] == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("equation", "conditions", "keys", "expected"),
    [
        (HEAT, ["u = x at t = 0"], {}, True),
        ("u_tt = u_xx", ["u = x at t = 0", "u_t = 0 at t = 0"], {}, True),
        ("u_tt = u_xx", ["u = x at t = 0", "u = 0 at t = 1"], {}, False),
        (HEAT, ["u = x at t = 1"], {}, False),
        (HEAT, ["periodic in t"], {}, False),
        (HEAT, [], {}, False),
        ("u_xx = t", ["u = 0 at t = 0"], {}, False),
        ("u_t = k*u_xx", ["u = x at t = 0"], {"unknowns": {"k": 1}}, False),
        (HEAT, ["u = x at t = 0"], {"observations": {"x": [0.5], "t": [0.5], "u": [1]}}, False),
    ],
)
def test_only_initial_value_problems_can_be_stepped(structure, equation, conditions, keys, expected):
    assert structure(equation, [*conditions, ENDS], on="xt", **keys).is_initial_value_problem == expected


@pytest.mark.parametrize(
    ("equations", "fields", "conditions", "expected"),
    [
        ("u_tt = u_xx", "u", ["u = x at t = 0"], (2, 1)),
        ("u_tt = u_xx", "u", ["periodic in t"], (2, 2)),
        (HEAT, "u", ["u = 0 on boundary or t = 0"], (1, 1)),
        (HEAT, "u", ["u = 0 on boundary and t = 0", "u = 0 at x = 0.5 and t = 0"], (1, 0)),
        (["u_t + v_t = u_xx", "u = v"], "u v", ["u = x at t = 0"], (1, 1)),
        (["u_t = v", "u_t = v_xx"], "u v", [], (1, 0)),
        ("i*u_t = u_xx", "u", ["u = x at t = 0"], (2, 2)),
    ],
)
def test_initial_conditions_needed_and_given(structure, equations, fields, conditions, expected):
    assert structure(equations, conditions, on="xt", fields=fields).initial_condition_counts == expected


@pytest.mark.parametrize(
    ("source", "condition", "along_x", "along_y"),
    [
        ("sin(9*x*y)", ENDS, [], []),
        ("abs(x - 0.25) + max(y, 0.5)", ENDS, [0.25], [0.5]),
        ("floor(4*x)", ENDS, [0.25, 0.5, 0.75], []),
        ("where(cos(y) < 0.8, 1, 0)", ENDS, [], [np.arccos(0.8)]),
        ("abs(x - 0.3) + abs(10*x - 3) + abs(x - 1) + abs(y - 2)", ENDS, [0.3], []),
        ("where((x - 0.3)^2 < 1e-14, 1, 0)", ENDS, [0.3 - 1e-7, 0.3 + 1e-7], []),
        ("abs(x - y) + abs(u - 0.5)", ENDS, [], []),
        ("delta(x - 0.2, 2*y - 1)", ENDS, [0.2], [0.5]),
        ("integral(u on x < 0.4)", ENDS, [0.4], []),
        ("1", "u = 0 on y = 0.25 and x + y > 1", [0.75], [0.25]),
        ("1", "u = abs(x - 0.3) + abs(y - 0.6) on y = 0", [0.3], []),
        ("1", "u = 0 at x = 0.3 and y = 0.6", [], []),
    ],
)
def test_breakpoints(structure, source, condition, along_x, along_y):
    x, y = structure(f"lap(u) = {source}", [condition]).breakpoints
    assert x == pytest.approx(along_x, abs=1e-12)
    assert y == pytest.approx(along_y, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_breakpoints_are_the_roots_of_a_random_polynomial(structure, seed):
    roots = np.sort(np.random.default_rng(seed).uniform(-0.5, 1.5, 7))
    polynomial = "*".join(f"(x - ({root}))" for root in roots)
    (breakpoints,) = structure(f"u_xx = abs({polynomial})", on="x").breakpoints
    assert breakpoints == pytest.approx(roots[(roots > 0) & (roots < 1)], abs=1e-14)


@pytest.mark.parametrize(
    ("condition", "is_slit", "has_interfaces"),
    [
        ("u = 0 on y = 0.5 and x > 0.5", True, False),
        ("dn(u) = 0 on y = 0.5 and x > 0.5", True, True),
        ("dn(u) = 0 on y = 1", False, False),
        ("u = 0 at x = 0.5 and y = 0.5", False, False),
    ],
)
def test_slits(structure, condition, is_slit, has_interfaces):
    result = structure("lap(u) = 1", [condition])
    assert result.is_on_slit(result.problem.conditions[0]) == is_slit
    assert result.has_interfaces == result.uses_normal_on_slit == has_interfaces


def test_a_reentrant_side_is_no_slit(structure):
    corner = {"corner": {"box": {"x": [0.5, 1], "y": [0.5, 1]}}}
    result = structure(
        "lap(u) = 1", ["u = 0 on y = 0.5 and x > 0.5"], shapes=corner, geometry="domain - corner"
    )
    assert result.slits == []


@pytest.mark.parametrize(
    ("second", "expected"),
    [(disc(0.7, 0.7, 0.1), False), (disc(0.4, 0.3, 0.1), True), (disc(0.95, 0.7, 0.1), True)],
    ids=["apart", "overlapping", "across the boundary"],
)
def test_only_separate_inclusions_have_no_cross_points(structure, second, expected):
    equation = "div(where(inside(a) or inside(b), 9, 1)*grad(u)) = 1"
    result = structure(equation, shapes={"a": disc(0.3, 0.3, 0.1), "b": second})
    assert result.may_have_cross_points == expected


@pytest.mark.parametrize(
    ("equation", "keys", "feature"),
    [
        ("lap(u) = E*u", {"eigenvalues": {"name": "E"}}, "an eigenproblem"),
        ("lap(u) = average(u)", {}, "an integral in an equation or a condition"),
        ("u_t = u_xx + delta(t - 0.5)", {"on": "xt"}, "a delta"),
        ("div(where(x < y, 1, 2)*grad(u)) = 1", {}, "a derivative across a curved or slanted jump"),
        ("div(where(x < 0.5, 1, 2)*grad(u)) = where(x < y, 1, 2)", {}, None),
    ],
)
def test_features_that_need_the_galerkin_method(structure, equation, keys, feature):
    assert structure(equation, **keys).feature_needing_galerkin == feature
