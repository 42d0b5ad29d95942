import math

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st

from rfpinn import InputError
from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.formula.expression import field, topological_order
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.program import Program, evaluate
from rfpinn.physics.operator import Physics
from rfpinn.problem.printing import format_formula

POINT = np.array([[0.3, 0.7]])


@pytest.fixture(scope="module")
def plane(make):
    return make("lap(u) = 0", parameters={"E": 2, "I": 3, "lambda": 5, "gamma": 7, "u_max": 11, "μ": 13})


def value(problem, text):
    return evaluate(expand_fluxes(parse_formula(text, problem.scope)), POINT)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^-1", 0.5), ("2^3^2", 512), ("2**3", 8), ("8/4/2", 1), ("1 - 2 - 3", -4), ("1e-3", 0.001), (".5", 0.5),
        ("E*I*lambda*gamma*u_max", 2310), ("\u00b5", 13), ("\u22122\u00d7x\u00b2", -0.18), ("atan2(y, -x)", math.atan2(0.7, -0.3)),
        ("erf(x)", math.erf(0.3)), ("min(x, y, 0.1) + max(x, y)", 0.8), ("where(0.2 < x <= 0.3 and y > 1 or y > 0.5, 1, 2)", 1),
        ("where(x > 0.5, 1, 2)", 2), ("dot([1, 2], grad(x*y))", 1.3), ("lap(x^2*y^3)", 2 * 0.343 + 0.09 * 4.2),
        ("dx(abs(x - 1))", -1), ("dy(max(x, y^2))", 1.4), ("sign(-x) + log10(100)", 1),
    ],
)  # fmt: skip
def test_formulas_have_their_usual_values(plane, text, expected):
    assert value(plane, text) == pytest.approx(expected, rel=1e-14)


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} / (2 + cos({})))".format, inner, inner)
        | st.builds("(2 + sin({}))**cos({})".format, inner, inner)
        | st.builds("atan2({}, 2 + sin({}))".format, inner, inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "atan", "erf", "asinh"]), inner)
        | st.builds(
            "{}(0.6 + sin({})/3)".format,
            st.sampled_from(["exp", "log", "sqrt", "asin", "acos", "atanh", "tan", "sinh", "cosh"]),
            inner,
        )
    ),
    max_leaves=5,
)


@given(FORMULAS)
def test_derivatives_agree_with_sympy(plane, text):
    x, y = sympy.symbols("x y", real=True)
    expected = float(sympy.sympify(text, {"x": x, "y": y}).diff(x, y).subs({x: 0.3, y: 0.7}))
    assert value(plane, f"dx(dy({text}))") == pytest.approx(expected, rel=1e-9, abs=1e-11)


@given(FORMULAS)
def test_partials_agree_with_sympy(plane, text):
    x, y = sympy.symbols("x y", real=True)
    slope = partials(
        parse_formula(text.replace("exp", "EXP").replace("x", "u_x").replace("EXP", "exp"), plane.scope)
    ).get(field(0, (0,)))
    assume(slope is not None)
    program = Program([slope])
    found = program.run(program.bind(POINT), {(0, (0,)): np.array([0.3])})[0]
    assert found == pytest.approx(
        float(sympy.sympify(text, {"x": x, "y": y}).diff(x).subs({x: 0.3, y: 0.7})), rel=1e-9, abs=1e-11
    )


@given(FORMULAS)
def test_a_formula_written_out_reads_back_the_same(plane, text):
    written = format_formula(parse_formula(f"1 - -dx({text})", plane.scope), plane)
    assume("..." not in written)
    assert value(plane, written) == pytest.approx(1 + value(plane, f"dx({text})"), rel=1e-9, abs=1e-9)


def test_subscripts_name_the_right_derivatives(make):
    scope = make("y_t = y_theta", on={"t": [0, 1], "theta": [0, 1]}, fields="y").scope
    assert parse_formula("y_tthetatheta", scope) is field(0, (0, 0, 1))
    with pytest.raises(InputError, match="more than one derivative"):
        make("u_xx = 0", on={"x": [0, 1], "xx": [0, 1]})


def test_the_laplacian_is_one_derivative_and_cost_is_linear_in_dimension(builtin):
    small, large = (Physics(builtin("poisson", dim=dim)).equations for dim in (50, 500))
    assert [key for key in large.keys if len(key[1]) == 2] == [(0, LAPLACIAN)]
    assert len(topological_order(large.partials_program.outputs)) < 10.5 * len(
        topological_order(small.partials_program.outputs)
    )


def test_unequal_diffusion_is_not_taken_for_a_laplacian(make):
    assert Physics(make("u_xx + 2*u_yy = 0")).equations.keys == [(0, (0, 0)), (0, (1, 1))]


@pytest.mark.parametrize(
    "text",
    ["__import__('os').system('touch ran')", "x.real", "[x for x in y]", "x if y else 1", "${oc.env:HOME}"],
)
def test_python_is_not_a_formula(plane, text, tmp_path):
    with pytest.raises(InputError):
        parse_formula(text, plane.scope)
    assert not (tmp_path / "ran").exists()
