"""A compiled formula as text, to show how it was understood."""

from __future__ import annotations

from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, walk
from rfpinn.problem.problem import Problem

_LONGEST = 400
_SIGNS = {
    "or": (" or ", 0),
    "and": (" and ", 1),
    "lt": (" < ", 2),
    "le": (" <= ", 2),
    "add": (" + ", 3),
    "sub": (" - ", 3),
    "mul": ("*", 4),
    "div": ("/", 4),
    "pow": ("^", 6),
}
_ATOM = 7


def written_out(formula: Expr, problem: Problem) -> str:
    """With parameters as numbers and every derivative taken."""
    names, texts = problem.coordinates, dict[Expr, tuple[str, int]]()
    functions = {each.formula: each.name for each in problem.functions}
    for function in problem.functions:
        slopes = {
            smooth_derivative(function.formula, axis): f"{function.name}_{name}"
            for axis, name in enumerate(names)
        }
        functions |= {slope: name for slope, name in slopes.items() if slope.has_state}

    def operand(each: Expr, least: int) -> str:
        text, binding = texts[each]
        return text if binding >= least else f"({text})"

    for each in walk([formula]):
        binding = _ATOM
        if each in functions:
            text = functions[each]
        elif each.op == "const":
            text, binding = f"{each.value:.12g}", 3 if each.value < 0 else _ATOM
        elif each.op in ("coord", "normal"):
            text = f"n{names[each.value]}" if each.op == "normal" else names[each.value]
        elif each.op == "unknown":
            text = list(problem.fitted)[each.value]
        elif each.op == "field":
            name, suffix = (
                problem.component_names[each.value[0]],
                "".join(names[axis] for axis in each.value[1]),
            )
            text = f"{name}_{suffix}" if suffix else name
        elif each.op == "given":
            text = f"{each.value.name}({', '.join(texts[arg][0] for arg in each.args)})"
        elif each.op == "mul" and each.args[1].op == "const" and each.args[1].value == -1:
            text, binding = f"-{operand(each.args[0], 4)}", 3
        elif each.op in _SIGNS:
            sign, binding = _SIGNS[each.op]
            left, right = (
                operand(each.args[0], binding + (each.op == "pow")),
                operand(each.args[1], binding + (each.op in ("sub", "div"))),
            )
            text = f"{left} - {right[1:]}" if each.op == "add" and right[0] == "-" else left + sign + right
        else:
            text = f"{f'd{names[each.value]}' if each.op == 'flux' else each.op}({', '.join(texts[arg][0] for arg in each.args)})"
        texts[each] = text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ...", binding
    return texts[formula][0]
