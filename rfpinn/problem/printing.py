"""This module prints a compiled formula, so that users can see how their text was understood."""

from __future__ import annotations

from typing import NamedTuple

from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, topological_order
from rfpinn.problem.problem import Problem

_MAX_LENGTH = 400
"""The text of every subformula is cut off at this length. Shared subformulas could make it grow exponentially."""

# These are the precedences, from the loosest binding to the tightest.
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(7)

_INFIX_OPERATORS = {
    "or": (" or ", _OR),
    "and": (" and ", _AND),
    "lt": (" < ", _COMPARISON),
    "le": (" <= ", _COMPARISON),
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "pow": ("^", _POWER),
}
"""Each infix operation maps to its sign and its precedence."""


class _Printed(NamedTuple):
    """This is the text of a subformula, with the precedence of its outermost operation."""

    text: str
    precedence: int = _ATOM

    def as_operand(self, min_precedence: int) -> str:
        return self.text if self.precedence >= min_precedence else f"({self.text})"


def format_formula(formula: Expr, problem: Problem) -> str:
    """Return the formula as text, with parameters replaced by numbers and derivatives expanded."""
    function_names = _unknown_function_names(problem)
    printed: dict[Expr, _Printed] = {}
    for part in topological_order([formula]):
        if part in function_names:
            result = _Printed(function_names[part])
        else:
            result = _print_operation(part, [printed[operand] for operand in part.args], problem)
        if len(result.text) > _MAX_LENGTH:
            result = _Printed(f"{result.text[:_MAX_LENGTH]} ...", result.precedence)
        printed[part] = result
    return printed[formula].text


def _unknown_function_names(problem: Problem) -> dict[Expr, str]:
    """Map the series of each unknown function, and its first derivatives, to names such as `a` and `a_x`."""
    names = {function.formula: function.name for function in problem.unknown_functions}
    for function in problem.unknown_functions:
        for axis, coordinate in enumerate(problem.coordinates):
            derivative = smooth_derivative(function.formula, axis)
            if derivative.has_state:
                names[derivative] = f"{function.name}_{coordinate}"
    return names


def _print_operation(part: Expr, operands: list[_Printed], problem: Problem) -> _Printed:
    if part.op == "const":
        return _Printed(f"{part.value:.12g}", _SUM if part.value < 0 else _ATOM)
    if part.op in ("coord", "normal", "unknown", "field"):
        return _Printed(_symbol_name(part, problem))
    if part.op == "mul" and part.args[1].op == "const" and part.args[1].value == -1:
        return _Printed(f"-{operands[0].as_operand(_PRODUCT)}", _SUM)
    if part.op in _INFIX_OPERATORS:
        return _print_infix(part.op, *operands)

    function = part.op
    if part.op == "given":
        function = part.value.name
    elif part.op == "flux":
        function = f"d{problem.coordinates[part.value]}"
    return _Printed(f"{function}({', '.join(operand.text for operand in operands)})")


def _symbol_name(symbol: Expr, problem: Problem) -> str:
    coordinates = problem.coordinates
    if symbol.op == "coord":
        return coordinates[symbol.value]
    if symbol.op == "normal":
        return f"n{coordinates[symbol.value]}"
    if symbol.op == "unknown":
        return list(problem.fitted_constants)[symbol.value]
    index, derivative = symbol.value
    name = problem.component_names[index]
    suffix = "".join(coordinates[axis] for axis in derivative)
    return f"{name}_{suffix}" if suffix else name


def _print_infix(op: str, left: _Printed, right: _Printed) -> _Printed:
    sign, precedence = _INFIX_OPERATORS[op]
    # At equal precedence, only (a^b)^c, a - (b + c) and a/(b*c) and their like need brackets.
    left_text = left.as_operand(precedence + 1 if op == "pow" else precedence)
    right_text = right.as_operand(precedence + 1 if op in ("sub", "div") else precedence)
    if op == "add" and right_text.startswith("-"):
        return _Printed(f"{left_text} - {right_text[1:]}", precedence)
    return _Printed(left_text + sign + right_text, precedence)
