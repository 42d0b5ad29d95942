"""Vectors, matrices, textbook spellings and further functions."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import rfpinn
from rfpinn import InputError
from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.grammar import Parser, parse_formula
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.program import Program, evaluate
from rfpinn.formula.tensors import map_entries


def value_of(problem, text, point):
    parser = Parser(text, problem.scope)
    value = parser.expression()
    parser.tokens.expect_end()
    return np.array(map_entries(lambda each: evaluate(expand_fluxes(each), np.array([point]))[0], value))


@pytest.fixture(scope="module")
def space(make):
    return make("lap(u) = 0", on="xyz", define={"F": "[x*y, y*z^2, x^3]", "g": "dq/dx + Δq", "q": "x^3*y"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("grad(F)", [[3, 2, 0], [0, 25, 30], [12, 0, 0]]),
        ("grad(F)[y, z]", 30), ("grad(F)[z]", [12, 0, 0]), ("F[y]", 75), ("trace(grad(F))", 28), ("∇·F", 28),
        ("curl(F)", [-30, -12, -2]), ("∇×F", [-30, -12, -2]), ("lap(F)", [0, 6, 12]), ("div(grad(F))", [0, 6, 12]),
        ("div(transpose(grad(F)))", [0, 1, 10]), ("div(x*identity)", [1, 0, 0]), ("F·∇F", [168, 2115, 72]),
        ("F·∇q", 816), ("x·∇q", [72, 16, 0]), ("∇²q", 36), ("Δq", 36), ("∆(2*q)", 72), ("laplacian(q)", 36), ("g", 72),
        ("dq/dx", 36), ("d2q/dx2", 36), ("d^2q/dx^2", 36), ("d²q/dx²", 36), ("∂²q/∂x∂y", 12), ("d3q/dx2dy", 12),
        ("∂q/∂x*y", 108), ("d/dx(y*dq/dx)", 108), ("(dq/dy)^2", 64), ("diff(q, x, 2)", 36), ("diff(q, x, 2, y)", 12),
        ("mod(-x, y)", 1), ("floor(z/x)", 2), ("heaviside(x - y) + 2*heaviside(x - 2)", 2), ("norm([x + 1, 4])", 5),
    ],
)  # fmt: skip
def test_each_spelling_has_its_value(space, text, expected):
    assert value_of(space, text, [2.0, 3.0, 5.0]) == pytest.approx(np.array(expected))


@given(st.integers(0, 2**32 - 1))
def test_the_algebra_agrees_with_numpy(space, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(-9, 9, (2, 3, 3))
    v, w = rng.integers(-9, 9, (2, 3))
    for text, expected in {
        "dot({a}, transpose({b}))": a @ b.T,
        "dot({a}, {v}) - dot({w}, {b})": a @ v - w @ b,
        "cross({v}, {w})": np.cross(v, w),
        "norm({a} - trace({b})*identity)": np.linalg.norm(a - np.trace(b) * np.eye(3)),
    }.items():
        written = text.format(a=a.tolist(), b=b.tolist(), v=v.tolist(), w=w.tolist())
        assert value_of(space, written, [0.0] * 3) == pytest.approx(expected)


@given(st.sampled_from("jyik"), st.sampled_from([0, 0.4, 1, 1.5, 2, 3]), st.floats(0.01, 20), st.floats(0, 5))
def test_bessel_functions_have_scipys_slopes_and_stay_in_their_bounds(space, kind, order, x, width):
    text = f"bessel{kind}({order}, x)"
    slope = getattr(special, f"{kind}vp")(order, x)
    assert value_of(space, f"dx({text})", [x, 0, 0]) == pytest.approx(slope, rel=1e-9, abs=1e-12)
    low, high = FormulaBounds(parse_formula(text, space.scope)).enclose(
        np.full((1, 3), x), np.full((1, 3), x + width)
    )
    values = getattr(special, f"{kind}v")(order, np.linspace(x, x + width))
    slack = 1e-12 * np.abs(values).max()
    assert low - slack <= values.min() and values.max() <= high + slack


def test_a_declared_name_wins_over_every_new_word(make):
    names = {"n": 2, "identity": 3, "du": 4, "dx": 8, "Δu": 5, "floor": 6, "e": 7, "i": 1}
    problem = make("lap(u) = 0", parameters=names)
    assert value_of(problem, "n*identity + du/dx + Δu + floor + e + i", [0, 0]) == 25.5


def test_vector_equations_and_chains_are_their_components(make):
    short = make(
        ["U·∇U + ∇p = ΔU", "div(U) = 0"],
        ["U = [1, 0] on y = 1", "u = v = 0 on rest"],
        fields="u v p",
        define={"U": "[u, v]"},
    )
    long = make(
        ["u_x*u + u_y*v + p_x = u_xx + u_yy", "v_x*u + v_y*v + p_y = v_xx + v_yy", "u_x + v_y = 0"],
        ["u = 1 on y = 1", "v = 0 on y = 1", "u = 0 on rest", "v = 0 on rest"],
        fields="u v p",
    )
    assert [each.residual for each in short.conditions] == [each.residual for each in long.conditions]
    ours, theirs = Program(short.equations), Program(long.equations)
    state = dict(zip(theirs.keys, np.random.default_rng(0).random(len(theirs.keys)), strict=True))
    point = np.zeros((1, 2))
    assert ours.run(ours.bind(point), state) == pytest.approx(theirs.run(theirs.bind(point), state))
    assert str(short).count("condition") == 2


def test_arguments_follow_the_order_of_the_domain(make):
    problem = make("du/dt = d2u/dx2", ["u(0, x) = cos(pi*x)", "u_x(t, 0) = du/dx(t, 1) = 0"], on="tx")
    assert rfpinn.solve(problem, 1e-8)(x=0.2, t=0.1) == pytest.approx(
        np.cos(0.2 * np.pi) * np.exp(-0.1 * np.pi**2)
    )


def test_a_vector_or_a_matrix_may_be_a_yaml_list():
    text = "domain: {x: [0, 1], y: [0, 1]}\nfields: u\nequations: div(dot(K, grad(u))) = 0\ndefine:\n  K: [[max(x, 2), 0], [1, y]]\n"
    Path("p.yaml").write_text(text)
    problem = rfpinn.Problem(**rfpinn.Problem.from_file("p.yaml").to_dict())
    assert value_of(problem, "K", [0.0, 0.5]).tolist() == [[2, 0], [1, 0.5]]
    Path("p.yaml").write_text(text.replace("1, y", "1, w"))
    with pytest.raises(InputError, match="line 5: unknown name 'w'"):
        rfpinn.Problem.from_file("p.yaml")


def test_primes(make):
    problem = make("u''(x) + u = 0", ["u(0) = 1", "u'(1) = 0"], on="x")
    assert rfpinn.solve(problem, 1e-9)(x=1) == pytest.approx(1 / np.cos(1))


def test_a_sawtooth_drives_a_tank(make):
    solution = rfpinn.solve(make("u' = mod(t, 0.3)", "u(0) = 0", on="t"), 1e-8)
    assert solution(t=1) == pytest.approx(3 * 0.045 + 0.005, rel=1e-7)


def test_a_laminate_keeps_its_flux_across_every_layer(make):
    problem = make("dx((1 + 9*mod(floor(6*x), 2))*u_x) = 0", ["u(0) = 0", "u(1) = 1"], on="x")
    assert rfpinn.solve(problem, 1e-8)(x=0.5) == pytest.approx(2.1 / 3.3)


@pytest.mark.parametrize(
    ("equation", "condition", "message"),
    [
        ("lap(u) = 15 W/m/K", "", "units are not read"),
        ("lap(u) = 2 x", "", r"write a product with \*"),
        ("lap(u) = u(1 - u)", "", r"write a product with \*"),
        ("lap(u) = e^x", "", r"write exp\(x\)"),
        ("lap(u) = j*u", "", "the imaginary unit is i"),
        ("lap(u) = max(u)", "", r"write maximum\(...\)"),
        ("uxx = 1", "", "did you mean 'u_xx'"),
        ("u'' = 1", "", "one coordinate; write u_x"),
        ("d2u/dx = 1", "", "order 2 above the line, and of order 1"),
        ("du/dz = 1", "", "'dz' is no derivative"),
        ("diff(u, 2) = 1", "", "diff takes"),
        ("lap(u) = u(0, y, t)", "", "only in a condition"),
        ("u_t + [1, 2]*grad(u) = 0", "", "adds a scalar to a vector"),
        ("grad(u) = [1, 2, 3]", "", "vector of length 3, and on the left a vector of length 2"),
        ("div(grad(grad(u)) + u) = 0", "", "multiply it by identity"),
        ("identity*grad(u) = 0", "", r"their product is dot\(a, b\)"),
        ("dot(identity, [u, 1, 2]) = 0", "", "sizes in dot do not fit"),
        ("[[u, 1], [2]] = 0", "", "rows of one length"),
        ("grad(u)[t] = 0", "", "named by a spatial coordinate"),
        ("[u, 1] = 0", "", "no field is left in a part"),
        ("lap(u) = besselj(x, 1)", "", "order comes first"),
        ("lap(u) = 0", "u = 0 on top", "as in 'y = 1'"),
        ("lap(u) = 0", "u = 0 on x = 1 - t/2", "cannot move"),
        ("lap(u) = 0", "u(0, y, t) = u(1, y, t)", "periodic in"),
        ("lap(u) = 0", "u(0) = 1", r"coordinates \(x, y, t\) in that order"),
    ],
)
def test_a_spelling_that_is_refused_is_shown_the_right_one(make, equation, condition, message):
    with pytest.raises(InputError, match=message):
        make(equation, [condition] if condition else [], on="xyt")


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ({"x": [0, "inf"]}, "ranges are finite"),
        ({"x": [0, np.inf]}, "ranges are finite"),
        ({"x": [0, "1 + t"], "t": [0, 1]}, "solve in the coordinate"),
        ({"x": [0, 1], "time": [0, 1]}, "rename 'time'"),
    ],
)
def test_a_domain_that_is_refused_is_shown_the_way_round(make, domain, message):
    with pytest.raises(InputError, match=message):
        make("u_t = u_xx", on=domain)
