"""The grammar of formulas and of geometry. Text is parsed here and never executed."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from rfpinn.errors import suggestion
from rfpinn.formula import limits
from rfpinn.formula.expression import ZERO, Expr, const
from rfpinn.formula.scope import Scope, Value, elementwise, scalar
from rfpinn.formula.tokens import Token, Tokens
from rfpinn.geometry.solid import Recipe

KEYWORDS = ("on", "at", "and", "or")


class Parser:
    """Recursive descent, from the loosest binding to the tightest."""

    def __init__(self, entry: Any, scope: Scope) -> None:
        self.tokens, self.scope = Tokens(entry), scope

    def _apply(self, token: Token, op: str, *values: Value) -> Value:
        with self.tokens.blaming(token):
            return elementwise(op, *values)

    def _balanced(self, token: Token, op: str, terms: list[Value]) -> Value:
        half = len(terms) // 2
        if not half:
            return terms[0]
        return self._apply(
            token, op, self._balanced(token, op, terms[:half]), self._balanced(token, op, terms[half:])
        )

    def test(self) -> Value:
        start, options = self.tokens.peek(), [[self._comparison()]]
        while word := self.tokens.take("and", "or"):
            if word.text == "or":
                options.append([])
            options[-1].append(self._comparison())
        return self._balanced(start, "or", [self._balanced(start, "and", parts) for parts in options])

    def _comparison(self) -> Value:
        start, left = self.tokens.peek(), self.sum()
        return self._balanced(start, "and", self.inequalities(left) or [left])

    def inequalities(self, left: Value) -> list[Value]:
        """The links of a chain such as `0 < x <= 1`, whose first operand is already read."""
        links = []
        while sign := self.tokens.take("<", "<=", ">", ">="):
            right = self.sum()
            pair = (left, right) if sign.text[0] == "<" else (right, left)
            links.append(self._apply(sign, "le" if "=" in sign.text else "lt", *pair))
            left = right
        return links

    def sum(self) -> Value:
        start, terms = self.tokens.peek(), [self._product()]
        while sign := self.tokens.take("+", "-"):
            term = self._product()
            terms.append(term if sign.text == "+" else self._apply(sign, "mul", term, const(-1)))
        return self._balanced(start, "add", terms)

    def number(self) -> Expr:
        """A scalar that is not a comparison."""
        start, value = self.tokens.peek(), self.sum()
        with self.tokens.blaming(start):
            return scalar(elementwise("add", value, ZERO))

    def equation(self) -> Expr:
        """Left side minus right side."""
        left, sign = self.number(), self.tokens.peek()
        self.tokens.expect("=")
        return scalar(self._apply(sign, "sub", left, self.number()))

    def _product(self) -> Value:
        value = self._signed()
        while sign := self.tokens.take("*", "/"):
            value = self._apply(sign, "mul" if sign.text == "*" else "div", value, self._signed())
        return value

    def _signed(self) -> Value:
        with self.tokens.nested():
            if sign := self.tokens.take("+", "-"):
                return self._apply(sign, "mul", self._signed(), const(-1 if sign.text == "-" else 1))
            base = self._atom()
            return self._apply(sign, "pow", base, self._signed()) if (sign := self.tokens.take("^")) else base

    def _atom(self) -> Value:
        token = self.tokens.peek()
        if self.tokens.take("("):
            value = self.test()
            self.tokens.expect(")")
            return value
        with self.tokens.blaming(token):
            if self.tokens.take("["):
                return [scalar(item) for item in self._list("]")]
            if token.kind == "number":
                return const(float(self.tokens.next().text))
            if token.kind != "name" or token.text in KEYWORDS:
                raise self.tokens.unexpected("a number, a name or '('")
            self.tokens.next()
            return (
                self.scope.call(token.text, self._list(")"))
                if self.tokens.take("(")
                else self.scope.value(token.text)
            )

    def _list(self, closing: str) -> list[Value]:
        items = [self.test()]
        while self.tokens.take(","):
            items.append(self.test())
        self.tokens.expect(closing)
        return items


def parse_formula(entry: Any, scope: Scope) -> Expr:
    parser = Parser(entry, scope)
    value = parser.number()
    parser.tokens.finish()
    return value


def parse_geometry(entry: Any, shapes: Collection[str]) -> Recipe:
    """Names joined by `+` and `-` from the left; `&` binds tighter."""
    tokens = Tokens(entry)
    if len(tokens.items) > 2 * limits.FORMULA_DEPTH:
        raise tokens.error(tokens.peek(), f"a geometry is limited to {limits.FORMULA_DEPTH} shapes")

    def union() -> Recipe:
        recipe = intersection()
        while sign := tokens.take("+", "-"):
            recipe = (sign.text, recipe, intersection())
        return recipe

    def intersection() -> Recipe:
        recipe = atom()
        while tokens.take("&"):
            recipe = ("&", recipe, atom())
        return recipe

    def atom() -> Recipe:
        if tokens.take("("):
            with tokens.nested():
                recipe = union()
            tokens.expect(")")
            return recipe
        if tokens.peek().kind != "name":
            raise tokens.unexpected("a shape's name")
        token = tokens.next()
        if token.text not in shapes:
            raise tokens.error(token, f"unknown shape '{token.text}'{suggestion(token.text, shapes)}")
        return token.text

    recipe = union()
    tokens.finish()
    return recipe
