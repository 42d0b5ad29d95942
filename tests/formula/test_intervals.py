import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfpinn import InputError
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.operations import UNARY_FUNCTIONS
from rfpinn.formula.program import evaluate

FORMS = [
    *(f"{name}(A)" for name in UNARY_FUNCTIONS),
    *(f"(A {sign} B)" for sign in "+-*/^"),
    *(f"{name}(A, B)" for name in ("min", "max", "atan2")),
    *(f"(A)^({power})" for power in (2, 3, -1, -2, 0.5, -0.9, 1000)),
    "where(A < B, A, 2)",
    "where(A <= 1 and B > 0 or x < y, B, A)",
]
TEXTS = st.recursive(
    st.sampled_from(["x", "y", "(x - 0.3)", "(7*y)"]),
    lambda inner: st.builds(
        lambda form, first, second: form.replace("A", first).replace("B", second),
        st.sampled_from(FORMS),
        inner,
        inner,
    ),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def scope(make):
    return make("lap(u) = 0").scope


def assert_encloses(formula):
    rng = np.random.default_rng(0)
    lo = rng.uniform(-2, 2, (200, 2))
    hi = lo + 10 ** rng.uniform(-3, 0.7, (200, 2))
    low, high = FormulaBounds(formula).enclose(lo, hi)
    for shares in rng.random((20, 2)):
        values = evaluate(formula, lo + shares * (hi - lo))
        known = np.isfinite(values)
        slack = 1e-9 * np.abs(values[known])
        assert (low[known] <= values[known] + slack).all() and (values[known] - slack <= high[known]).all()


@pytest.mark.parametrize("form", FORMS)
def test_each_operation_stays_within_its_bounds(scope, form):
    assert_encloses(parse_formula(form.replace("A", "(x + y/2)").replace("B", "(3*y)"), scope))


@given(TEXTS)
def test_any_formula_stays_within_its_bounds(scope, text):
    try:
        formula = parse_formula(text, scope)
    except InputError:  # such as a division by x - x
        return
    assert_encloses(formula)


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("exp(-((x - 0.37)/1e-9)^2)", 0, 1),
        ("sin(2*x)^10000000", 0, 1),
        ("1/(1 + (x - 0.5)*(x - 0.5))", 0.8, 1),
        ("abs(x - 0.5)^(-0.9)", 2**0.9, np.inf),
        ("where(x < 2, y, 9)", 0, 1),
    ],
)
def test_a_variable_that_appears_once_gives_the_exact_range(scope, text, low, high):
    found = FormulaBounds(parse_formula(text, scope)).enclose(np.zeros((1, 2)), np.ones((1, 2)))
    assert np.ravel(found) == pytest.approx([low, high])
