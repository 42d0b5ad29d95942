"""This module splits the text of one formula into tokens, and gives parsers a cursor over them.

Typographic variants are reduced to one spelling here, so a parser sees `x²` as `x ^ 2`, and both `×` and `·`
as `*`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from rfpinn.errors import InputError
from rfpinn.formula import limits
from rfpinn.formula.source import error_at

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

NAME_PATTERN = re.compile(rf"[^\W\d{_SUPERSCRIPTS}](?:(?![{_SUPERSCRIPTS}])[\w\u0300-\u036f])*")
"""A name starts with a letter of any script or an underscore. Digits and combining accents may follow too.

A superscript digit ends the name, because it is an exponent.
"""

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME_PATTERN.pattern})"
    rf"|(?P<superscript>[{_SUPERSCRIPTS}]+)"
    r"|(?P<sign>\*\*|<=|>=|==|[-+*/^()\[\],=<>&≤≥'∂∇])"
    r"|(?P<space>\s+)"
)
"""The name of the group that matches is the kind of the token."""

_TYPOGRAPHY = str.maketrans("−–×·⋅∗′’∆", "--****''Δ")
"""Look-alike characters are replaced one for one before scanning, so positions in the source stay valid."""

_CANONICAL_SIGNS = {"**": "^", "≤": "<=", "≥": ">=", "==": "="}

_PHYSICAL_UNIT = re.compile(
    r"[nuμmckMG]?(m|g|s|K|W|J|N|Pa|V|A|Hz|mol|L|l|Ω|S|F|bar)|min|h|rad|deg|degC|C|ft|in|psi"
)
"""Common units are recognised only to explain why a formula such as `5 mm` is refused."""

_UNITS_ADVICE = (
    "; units are not read, so write all numbers in one system of units, and the unit in a # comment"
)

_CHARACTER_ADVICE = {
    "°": _UNITS_ADVICE,
    "∞": "; ranges are finite",
    "″": "; write two primes, as in u''",
}
"""The message that refuses one of these characters ends with this advice."""


def normalise_name(name: str) -> str:
    """Return the NFKC form of the name, in which look-alikes such as the micro sign and the Greek mu are equal."""
    return unicodedata.normalize("NFKC", str(name))


class Token(NamedTuple):
    """A Token is one number, name or sign of a formula, or the mark of its end."""

    kind: str
    """The kind is "number", "name", "sign" or "end"."""
    text: str
    """The text is in its canonical spelling, and is empty at the end."""
    start: int
    """The token starts at this index of the source."""
    length: int
    """The token covers this many characters of the source."""


class TokenStream:
    """`TokenStream` is a cursor over the tokens of one formula. The errors that it makes point into the formula."""

    def __init__(self, entry: Any, declared: Container[str] = ()) -> None:
        """Scan `entry`, a string or a number. A name in `declared` is never taken for a unit in a message."""
        if isinstance(entry, bool) or not isinstance(entry, str | int | float):
            raise error_at(entry, f"expected a number or a formula, but found {_describe_entry(entry)}")
        self.source = entry if isinstance(entry, str) else str(entry)
        if len(self.source) > limits.MAX_FORMULA_LENGTH:
            raise error_at(
                entry, f"the formula is longer than the limit of {limits.MAX_FORMULA_LENGTH} characters"
            )
        self.items = list(_scan(self.source))
        """The list holds every token, and closes with one of the kind "end"."""
        self.position = 0
        """This is the index in `items` of the next token to be read."""
        self._declared = declared
        self._nesting_depth = 0

    def peek(self, ahead: int = 0) -> Token:
        """Return the next token, or the one `ahead` places from it, without consuming anything."""
        return self.items[min(self.position + ahead, len(self.items) - 1)]

    def next(self) -> Token:
        """Consume the next token and return it."""
        self.position += 1
        return self.peek(-1)

    def accept(self, *texts: str) -> Token | None:
        """Consume and return the next token if it is one of `texts`, and otherwise return None."""
        return self.next() if self.peek().text in texts else None

    def expect(self, text: str) -> None:
        """Consume the next token, which must be `text`."""
        if not self.accept(text):
            raise self.unexpected(f"'{text}'")

    def expect_end(self) -> None:
        """Raise an error unless every token has been consumed."""
        if self.peek().kind != "end":
            raise self.unexpected("the end")

    def skip_to(self, index: int) -> None:
        """Consume the tokens that start before this index of the source."""
        while self.peek().start < index and self.peek().kind != "end":
            self.position += 1

    def source_text(self, token: Token) -> str:
        """Return the token as the user wrote it, which tells `·` from `×`."""
        return self.source[token.start : token.start + token.length]

    def error(self, token: Token, message: str) -> InputError:
        """Return an error that underlines the token."""
        return error_at(self.source, message, token.start, token.length)

    def unexpected(self, expected: str) -> InputError:
        """Return an error which says that the next token is not what was `expected`."""
        token = self.peek()
        actual = "the end" if token.kind == "end" else f"'{token.text}'"
        return self.error(token, f"expected {expected}, but found {actual}{self._juxtaposition_advice()}")

    def _juxtaposition_advice(self) -> str:
        """Return advice if the next token directly follows a value, as in `2x` or `5 mm`."""
        token = self.peek()
        follows_value = self.position > 0 and (self.peek(-1).kind == "number" or self.peek(-1).text == ")")
        starts_value = (token.kind == "name" or token.text == "(") and token.text not in ("on", "at")
        if not (follows_value and starts_value):
            return ""
        if _PHYSICAL_UNIT.fullmatch(token.text) and token.text not in self._declared:
            return _UNITS_ADVICE
        return "; write a product with *"

    @contextmanager
    def errors_at(self, token: Token) -> Iterator[None]:
        """Make any InputError from this block point at the token, unless it points somewhere already."""
        try:
            yield
        except InputError as error:
            has_location = "\n" in str(error)  # Only a quoted excerpt gives a message a second line.
            if has_location:
                raise
            raise self.error(token, str(error)) from None

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Count one level of a parser's recursion, and refuse the formula before Python's stack overflows."""
        self._nesting_depth += 1
        if self._nesting_depth > limits.MAX_NESTING:
            raise self.error(
                self.peek(), f"the formula is nested deeper than the limit of {limits.MAX_NESTING}"
            )
        yield
        self._nesting_depth -= 1


def _scan(source: str) -> Iterator[Token]:
    text = source.translate(_TYPOGRAPHY)
    start = 0
    while start < len(text):
        match = _TOKEN.match(text, start)
        if match is None:
            advice = _CHARACTER_ADVICE.get(text[start], "")
            raise error_at(
                source, f"the character {text[start]!r} has no meaning in a formula{advice}", start
            )
        kind = str(match.lastgroup)
        spelling = normalise_name(match.group())  # This also turns superscripts into ordinary digits.
        length = len(match.group())
        if kind == "superscript":
            yield Token("sign", "^", start, length)
            yield Token("number", spelling, start, length)
        elif kind != "space":
            yield Token(kind, _CANONICAL_SIGNS.get(spelling, spelling), start, length)
        start = match.end()
    yield Token("end", "", start, length=1)


def _describe_entry(entry: Any) -> str:
    if entry is None:
        return "nothing"
    if isinstance(entry, list):
        return "a list"
    if isinstance(entry, dict):
        return "a mapping"
    return repr(entry)
