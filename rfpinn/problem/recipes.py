"""The grammar of `geometry`."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from rfpinn.errors import suggestion
from rfpinn.formula import limits
from rfpinn.formula.tokens import Tokens
from rfpinn.geometry.solid import Recipe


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
