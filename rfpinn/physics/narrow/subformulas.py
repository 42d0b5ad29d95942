"""This module picks the parts of a formula that could have a narrow feature. They are called *sharp*.

A sum or a product of smooth functions is smooth. A narrow feature needs an operation such as exp, tanh, a
division or a comparison. Each such operation is searched by itself, since interval bounds on a small subformula
are far tighter than those on the whole formula. `products.py` adds the products whose factors hide each other.
"""

from __future__ import annotations

from collections.abc import Sequence

from rfpinn.formula.calculus import jump_predicates
from rfpinn.formula.expression import ONE, Expr, find_nodes, topological_order
from rfpinn.formula.operations import BESSEL_FUNCTIONS, UNARY_FUNCTIONS
from rfpinn.problem.level_sets import SignedDistance

_MAX_SMOOTH_POWER = 8
"""A whole power from 0 up to this one counts as a product, and is not searched."""
_NEVER_NARROW = frozenset({"sin", "cos", "besselj", "abs"})
"""These functions are not searched. A fast wave is everywhere, so any points see it, and abs adds only a kink."""
_SHARP_OPERATIONS = (
    frozenset({*UNARY_FUNCTIONS, *BESSEL_FUNCTIONS, "div", "atan2", "lt", "le", "min", "max"}) - _NEVER_NARROW
)
"""These operations, and some powers, can turn smooth arguments into a narrow feature."""


def may_be_sharp(formula: Expr) -> bool:
    """Return whether the outermost operation of the formula can make a narrow feature."""
    if formula.op == "pow":
        exponent = formula.args[1]
        is_product = exponent.op == "const" and exponent.value in range(_MAX_SMOOTH_POWER + 1)
        return not is_product
    return formula.op in _SHARP_OPERATIONS


def find_sharp_subformulas(formulas: Sequence[Expr]) -> list[Expr]:
    """Return the distinct subformulas that depend on the coordinates alone and could have a narrow feature."""
    candidates = []
    for subformula in topological_order(formulas):
        if subformula.op == "floor":  # It jumps wherever a comparison switches.
            subformula = jump_predicates(subformula)[-1]
        if subformula.op == "div":  # The numerator is a factor, and is searched by itself.
            subformula = ONE / subformula.args[1]
        if may_be_sharp(subformula) and subformula.axes and not subformula.has_state:
            candidates.append(subformula)
    return [candidate for candidate in dict.fromkeys(candidates) if can_be_bounded(candidate)]


def can_be_bounded(formula: Expr) -> bool:
    """Return whether interval bounds on the formula shrink with a cell.

    The normal has no bounds, and a table has none that shrink. Tables are covered in other ways: elements end at
    the rows of a gridded table, and the survey puts a cell around each row of a scattered one.
    """
    if find_nodes([formula], "normal"):
        return False
    return all(isinstance(leaf.value, SignedDistance) for leaf in find_nodes([formula], "given"))
