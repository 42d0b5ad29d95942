"""The words, numbers and signs of one formula."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.source import fault

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_RAISED}](?:(?![{_RAISED}])[\w\u0300-\u036f])*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    rf"|(?P<raised>[{_RAISED}]+)|(?P<sign>\*\*|<=|>=|==|[-+*/^()\[\],=<>&≤≥'∂∇])|(?P<space>\s+)"
)
_TYPOGRAPHY = str.maketrans("−–×·⋅∗′’∆", "--****''Δ")
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "==": "="}
_UNIT = re.compile(r"[nuμmckMG]?(m|g|s|K|W|J|N|Pa|V|A|Hz|mol|L|l|Ω|S|F|bar)|min|h|rad|deg|degC|C|ft|in|psi")
_NO_UNITS = "; units are not read, so write all numbers in one system of units, and the unit in a # comment"


def normal_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", str(name))


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    length: int


class Tokens:
    """A cursor over a formula, whose errors point into it."""

    def __init__(self, entry: Any, declared: Container[str] = ()) -> None:
        self.declared = declared
        if isinstance(entry, bool) or not isinstance(entry, str | int | float):
            found = (
                "nothing"
                if entry is None
                else "a list"
                if isinstance(entry, list)
                else "a mapping"
                if isinstance(entry, dict)
                else repr(entry)
            )
            raise fault(entry, f"expected a number or a formula, but found {found}")
        self.source = entry if isinstance(entry, str) else str(entry)
        if len(self.source) > limits.FORMULA_LENGTH:
            raise fault(entry, f"the formula is longer than the limit of {limits.FORMULA_LENGTH} characters")
        self.items = list(self._scan(self.source.translate(_TYPOGRAPHY)))
        self.position = self.nesting = 0

    def _scan(self, text: str) -> Iterator[Token]:
        start = 0
        while start < len(text):
            match = _TOKEN.match(text, start)
            if match is None:
                advice = {"°": _NO_UNITS, "∞": "; ranges are finite", "″": "; write two primes, as in u''"}
                message = f"the character {text[start]!r} has no meaning in a formula"
                raise fault(self.source, message + advice.get(text[start], ""), start)
            kind, word, length = str(match.lastgroup), normal_name(match.group()), len(match.group())
            if kind == "raised":
                yield from (Token("sign", "^", start, length), Token("number", word, start, length))
            elif kind != "space":
                yield Token(kind, _SPELLINGS.get(word, word), start, length)
            start = match.end()
        yield Token("end", "", start, 1)

    def peek(self, ahead: int = 0) -> Token:
        return self.items[min(self.position + ahead, len(self.items) - 1)]

    def next(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def take(self, *texts: str) -> Token | None:
        return self.next() if self.peek().text in texts else None

    def skip_to(self, end: int) -> None:
        while self.peek().start < end and self.peek().kind != "end":
            self.position += 1

    def written(self, token: Token) -> str:
        """As it stands in the source, where a dot and a cross still differ."""
        return self.source[token.start : token.start + token.length]

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.unexpected(f"'{text}'")

    def finish(self) -> None:
        if self.peek().kind != "end":
            raise self.unexpected("the end")

    def unexpected(self, wanted: str) -> InputError:
        token = self.peek()
        found = "the end" if token.kind == "end" else f"'{token.text}'"
        follows_value = self.position > 0 and (self.peek(-1).kind == "number" or self.peek(-1).text == ")")
        product = (
            follows_value and (token.kind == "name" or token.text == "(") and token.text not in ("on", "at")
        )
        advice = "; write a product with *" if product else ""
        if product and _UNIT.fullmatch(token.text) and token.text not in self.declared:
            advice = _NO_UNITS
        return self.error(token, f"expected {wanted}, but found {found}{advice}")

    def error(self, token: Token, message: str) -> InputError:
        return fault(self.source, message, token.start, token.length)

    @contextmanager
    def blaming(self, token: Token) -> Iterator[None]:
        """Give a place to errors that have none."""
        try:
            yield
        except InputError as error:
            if "\n" in str(error):
                raise
            raise self.error(token, str(error)) from None

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.nesting += 1
        if self.nesting > limits.NESTING:
            raise self.error(self.peek(), f"the formula is nested deeper than the limit of {limits.NESTING}")
        yield
        self.nesting -= 1
