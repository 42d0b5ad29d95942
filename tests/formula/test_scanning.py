from itertools import product

import pytest

from rfpinn import InputError
from rfpinn.formula import limits
from rfpinn.formula.grammar import parse_formula
from rfpinn.formula.leibniz import match_derivative
from rfpinn.formula.scope import Scope
from rfpinn.formula.source import LocatedText
from rfpinn.formula.subscripts import subscript_axes
from rfpinn.formula.tokens import TokenStream


def test_typography_is_reduced_to_one_spelling():
    assert [token.text for token in TokenStream("−x¹² × 1e-3**y ≤ .5").items] == [
        *["-", "x", "^", "12", "*", "1e-3", "^", "y", "<=", ".5"],
        "",
    ]


def test_an_error_underlines_its_token_in_the_line_of_the_file():
    entry = LocatedText("2 + sqrt(-1)").set_location("rod.yaml", 7, 3, "k: 2 + sqrt(-1)")
    with pytest.raises(InputError, match="^rod.yaml, line 7: a constant") as caught:
        parse_formula(entry, Scope())
    assert str(caught.value).splitlines()[1:] == ["    k: 2 + sqrt(-1)", "           ^^^^"]


def test_calls_may_nest_right_up_to_the_limit():
    depth = limits.MAX_NESTING - 1
    assert parse_formula("abs(" * depth + "2" + ")" * depth, Scope()).value == 2
    with pytest.raises(InputError, match="nested deeper"):
        parse_formula("abs(" * (depth + 1) + "2" + ")" * (depth + 1), Scope())


@pytest.mark.parametrize(
    ("text", "derivative"),
    [
        ("du/dx + 1", ("u", (0,), 5)),
        ("d^3v/dy^2 dx", ("v", (1, 1, 0), 12)),
        ("∂²/∂x∂y(u)", (None, (0, 1), 7)),
        ("du/dx2", ("u", (2,), 6)),
        ("d/2", None),
    ],
)
def test_a_fraction_gives_its_operand_its_axes_and_its_end(text, derivative):
    assert match_derivative(text, 0, ["x", "y", "x2"]) == derivative


def test_subscripts_agree_with_a_search_of_all_spellings():
    names = ["a", "ab", "ba", "bb"]
    readings = {}
    for order in range(1, 6):
        for axes in product(range(len(names)), repeat=order):
            readings.setdefault("".join(names[axis] for axis in axes), set()).add(tuple(sorted(axes)))
    for subscript in map("".join, product("ab", repeat=5)):
        derivatives = readings.get(subscript, {()})
        if len(derivatives) == 1:
            assert {subscript_axes(subscript, names)} == derivatives
        else:
            with pytest.raises(InputError, match="more than one derivative"):
                subscript_axes(subscript, names)
