"""This module splits a formula into the factors that are written in it, so that equal ones can be cancelled.

It does no algebra beyond that: x² - 1 is one factor. The formula may be complex.
"""

from __future__ import annotations

from typing import TypeAlias

from rfpinn.formula.expression import ONE, Expr, apply, topological_order

Factors: TypeAlias = dict[Expr, int]
"""Factors stand for the product of the keys, each raised to the integer power that it maps to."""

_SPLIT_OPS = ("mul", "div", "pow", "add", "sub")


def factorise(formula: Expr) -> Factors:
    """Return the factors of a formula. A factor that both addends of a sum share is taken out of the sum."""
    factors: dict[Expr, Factors] = {}
    for part in topological_order([formula], lambda part: part.op in _SPLIT_OPS):
        if part.op not in _SPLIT_OPS:
            factors[part] = {} if part is ONE else {part: 1}
            continue
        left, right = part.args
        if part.op in ("add", "sub"):
            factors[part] = _factors_of_sum(part, factors[left], factors[right])
        elif part.op != "pow":
            factors[part] = multiply(factors[left], factors[right], 1 if part.op == "mul" else -1)
        elif right.op == "const" and right.value.is_integer():
            factors[part] = multiply({}, factors[left], int(right.value))
        else:
            factors[part] = {part: 1}
    return factors[formula]


def _factors_of_sum(total: Expr, left: Factors, right: Factors) -> Factors:
    shared = {base: power for base, power in left.items() if right.get(base) == power}
    if not shared:
        return {total: 1}
    rest = apply(total.op, product(multiply(left, shared, -1)), product(multiply(right, shared, -1)))
    return multiply(shared, {rest: 1})


def multiply(left: Factors, right: Factors, exponent: int = 1) -> Factors:
    """Return the factors of left * right^exponent, without those that cancel."""
    powers = {base: left.get(base, 0) + exponent * right.get(base, 0) for base in left | right}
    return {base: power for base, power in powers.items() if power}


def product(factors: Factors) -> Expr:
    """Return the formula that the factors stand for."""
    formula = ONE
    for base, power in factors.items():
        formula = formula * base**power if power > 0 else formula / base**-power
    return formula
