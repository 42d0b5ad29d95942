"""The grammar of formulas. Text is parsed here and never executed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula.complex_parts import real_parts
from rfpinn.formula.expression import ZERO, Expr, const, coord
from rfpinn.formula.leibniz import fraction_at
from rfpinn.formula.scope import Scope
from rfpinn.formula.tensors import Value, described, elementwise, entries, number, shape_of, stacked
from rfpinn.formula.tokens import Token, Tokens

KEYWORDS = ("on", "at", "and", "or")
_DOTS = ("·", "⋅")
Pinned = frozenset[tuple[int, float]]
"""The axes that an argument list such as `(0, t)` fixes, with their values."""


class Equality(NamedTuple):
    residuals: list[Expr]
    """Left side minus right side, for each component, and for its real and imaginary parts."""
    places: set[Pinned]


class Parser:
    """Recursive descent, from the loosest binding to the tightest."""

    def __init__(self, entry: Any, scope: Scope) -> None:
        self.tokens, self.scope = Tokens(entry, scope.declared), scope
        self._places: set[Pinned] | None = None
        """While a side of a condition is read, the places that its arguments have named."""
        self._mixing: Token | None = None
        """The last sign that added a field to every component of a vector."""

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
        if any(len(entries(each)) > 1 for each in terms) and any(
            isinstance(each, Expr) and each.has_field for each in terms
        ):
            self._mixing = start
        return self._balanced(start, "add", terms)

    def number(self) -> Expr:
        """A scalar that is not a comparison."""
        start, value = self.tokens.peek(), self.sum()
        with self.tokens.blaming(start):
            return number(value)

    def equalities(self, may_name_places: bool = False) -> list[Equality]:
        """In a chain such as `u = v = 0`, each side equals the last."""
        sides, signs = [self.side(may_name_places)], []
        while sign := self.tokens.take("="):
            signs.append(sign)
            sides.append(self.side(may_name_places))
        if not signs:
            raise self.tokens.unexpected("'='")
        right, places = sides[-1]
        return [
            Equality(self._residuals(sign, left, right), own | places)
            for sign, (left, own) in zip(signs, sides, strict=False)
        ]

    def side(self, may_name_places: bool) -> tuple[Value, set[Pinned]]:
        self._places, self._mixing = set() if may_name_places else None, None
        start, value = self.tokens.peek(), self.sum()
        if self._mixing and len(entries(value)) > 1:
            raise self.tokens.error(
                self._mixing, "this adds a scalar to a vector; the product of two vectors is dot(a, b)"
            )
        places, self._places = self._places or set(), None
        return self._apply(start, "add", value, ZERO), places

    def _residuals(self, sign: Token, left: Value, right: Value) -> list[Expr]:
        left, right = (entries(each)[0] if len(entries(each)) == 1 else each for each in (left, right))
        if shape_of(left) != shape_of(right) and left is not ZERO and right is not ZERO:
            raise self.tokens.error(
                sign, f"on the right this is {described(right)}, and on the left {described(left)}"
            )
        differences = entries(self._apply(sign, "sub", left, right))
        with self.tokens.blaming(sign):
            residuals = dict.fromkeys(part for each in differences for part in real_parts(each))
        return [each for each in residuals if each is not ZERO] or [ZERO]

    def _product(self) -> Value:
        value = self._signed()
        while sign := self.tokens.take("*", "/"):
            advects = self.tokens.written(sign) in _DOTS and self.tokens.peek().text == "∇"
            factor = self._signed()
            if advects and isinstance(value, list) and isinstance(factor, list):
                with self.tokens.blaming(sign):
                    value = self.scope.frame.dot(factor, value)
            else:
                value = self._apply(sign, "mul" if sign.text == "*" else "div", value, factor)
        return value

    def _signed(self) -> Value:
        with self.tokens.nested():
            if sign := self.tokens.take("+", "-"):
                return self._apply(sign, "mul", self._signed(), const(-1 if sign.text == "-" else 1))
            base = self._suffixed()
            return self._apply(sign, "pow", base, self._signed()) if (sign := self.tokens.take("^")) else base

    def _suffixed(self) -> Value:
        """An atom with its primes, components and arguments."""
        start, value = self.tokens.peek(), self._atom()
        while True:
            token = self.tokens.peek()
            with self.tokens.blaming(token):
                if self.tokens.take("'"):
                    value = self._primed(value)
                elif self.tokens.take("["):
                    value = self.scope.frame.component(value, self._names())
                elif (
                    token.text == "("
                    and start.text != "("
                    and _holds_field(value)
                    and self.tokens.peek(-1).text != ")"
                ):
                    self.tokens.next()
                    self._pin(self._list(")"), self.scope.signatures.get(start.text, self.scope.arguments))
                else:
                    return value

    def _primed(self, value: Value) -> Value:
        names = self.scope.coordinates
        if len(names) != 1:
            example = f"; write u_{names[0]} or du/d{names[0]}" if names else ""
            raise InputError(f"a prime is a derivative only where there is one coordinate{example}")
        return self.scope.differentiated(value, [0])

    def _names(self) -> list[str]:
        names = [self.tokens.next().text]
        while self.tokens.take(","):
            names.append(self.tokens.next().text)
        self.tokens.expect("]")
        return names

    def _pin(self, args: list[Value], names: Sequence[str]) -> None:
        fixed = set()
        usage = f"arguments are the coordinates ({', '.join(names[:8])}) in that order, each by name or as a constant"
        if len(args) != len(names):
            raise InputError(f"{usage}; write a product with *")
        for name, arg in zip(names, map(number, args), strict=True):
            axis = self.scope.coordinates.index(name)
            if arg.op == "const":
                fixed.add((axis, arg.value))
            elif arg is not coord(axis):
                raise InputError(f"{usage}; write a product with *")
        if fixed and self._places is None:
            raise InputError("a value at a fixed place can stand only in a condition")
        if fixed and self._places is not None:
            self._places.add(frozenset(fixed))

    def _atom(self) -> Value:
        token, scope = self.tokens.peek(), self.scope
        if self.tokens.take("("):
            value = self.test()
            self.tokens.expect(")")
            return value
        with self.tokens.blaming(token):
            if self.tokens.take("["):
                value = stacked(self._list("]"))
                scope.frame.note_vector(value)
                return value
            if token.kind == "number":
                return const(float(self.tokens.next().text))
            if token.text not in scope.declared and (operated := self._operated(token)) is not None:
                return operated
            if token.kind != "name" or token.text in KEYWORDS:
                raise self.tokens.unexpected("a number, a name or '('")
            self.tokens.next()
            is_word = token.text in scope.words and token.text not in (*scope.declared, *scope.tables)
            if is_word and self.tokens.take("("):
                return self._word(token.text)
            if self.tokens.peek().text == "(" and (
                scope.is_function(token.text) or not self._names_field(token.text)
            ):
                self.tokens.next()
                return scope.call(token.text, self._list(")"))
            return scope.value(token.text)

    def _word(self, name: str) -> Value:
        """What stands inside it names no place of the condition around it."""
        places, self._places = self._places, None
        value = self.scope.words[name](self)
        self.tokens.expect(")")
        self._places = places
        return value

    def _names_field(self, name: str) -> bool:
        try:
            return _holds_field(self.scope.value(name))
        except InputError:
            return False

    def _operated(self, token: Token) -> Value | None:
        """What a derivative written as a fraction, a nabla or a delta gives, if one starts here."""
        tokens, scope = self.tokens, self.scope
        is_d = token.text[:1] in ("d", "∂") and not self._names_field(token.text)
        fraction = fraction_at(tokens.source, token.start, scope.coordinates) if is_d else None
        if fraction is not None:
            tokens.skip_to(fraction.end)
            operand = self._operand() if fraction.operand is None else scope.value(fraction.operand)
            return scope.differentiated(operand, fraction.axes)
        if tokens.take("Δ"):
            return scope.frame.lap(self._operand())
        if not tokens.take("∇"):
            return None
        if tokens.take("^"):
            tokens.expect("2")
            return scope.frame.lap(self._operand())
        if sign := tokens.take("*"):
            return (scope.frame.curl if tokens.written(sign) == "×" else scope.frame.div)(self._operand())
        if tokens.peek().text == ")":
            raise InputError("∇ needs an operand; write (U·∇)V as U·∇V")
        return scope.frame.grad(self._operand())

    def _operand(self) -> Value:
        with self.tokens.nested():
            return self._suffixed()

    def _list(self, closing: str) -> list[Value]:
        items = [self.test()]
        while self.tokens.take(","):
            items.append(self.test())
        self.tokens.expect(closing)
        return items


def _holds_field(value: Value) -> bool:
    return any(each.has_field for each in entries(value))


def parse_value(entry: Any, scope: Scope) -> Value:
    """Of any shape, and perhaps a comparison."""
    parser = Parser(entry, scope)
    value = parser.test()
    parser.tokens.finish()
    return value


def parse_formula(entry: Any, scope: Scope) -> Expr:
    parser = Parser(entry, scope)
    value = parser.number()
    parser.tokens.finish()
    return value
