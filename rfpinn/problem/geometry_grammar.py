"""This module parses the entry `geometry`, which combines named shapes by constructive solid geometry.

    union        = intersection { ("+" | "-") intersection }
    intersection = atom { "&" atom }
    atom         = NAME | "(" union ")"

The operators are union (+), difference (-) and intersection (&). All associate to the left.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from rfpinn.errors import suggestion
from rfpinn.formula import limits
from rfpinn.formula.tokens import Tokens
from rfpinn.geometry.solid import Recipe


def parse_geometry(entry: Any, shape_names: Collection[str]) -> Recipe:
    """Return the tree of the geometry. A leaf is a shape's name, and a node is (operator, left, right)."""
    tokens = Tokens(entry)
    if len(tokens.items) > 2 * limits.FORMULA_DEPTH:  # Each shape comes with one operator.
        raise tokens.error(tokens.peek(), f"a geometry is limited to {limits.FORMULA_DEPTH} shapes")
    tree = _parse_union(tokens, shape_names)
    tokens.finish()
    return tree


def _parse_union(tokens: Tokens, shape_names: Collection[str]) -> Recipe:
    tree = _parse_intersection(tokens, shape_names)
    while operator := tokens.take("+", "-"):
        tree = (operator.text, tree, _parse_intersection(tokens, shape_names))
    return tree


def _parse_intersection(tokens: Tokens, shape_names: Collection[str]) -> Recipe:
    tree = _parse_atom(tokens, shape_names)
    while tokens.take("&"):
        tree = ("&", tree, _parse_atom(tokens, shape_names))
    return tree


def _parse_atom(tokens: Tokens, shape_names: Collection[str]) -> Recipe:
    if tokens.take("("):
        with tokens.nested():
            tree = _parse_union(tokens, shape_names)
        tokens.expect(")")
        return tree
    if tokens.peek().kind != "name":
        raise tokens.unexpected("a shape's name")
    name = tokens.next()
    if name.text not in shape_names:
        raise tokens.error(name, f"unknown shape '{name.text}'{suggestion(name.text, shape_names)}")
    return name.text
