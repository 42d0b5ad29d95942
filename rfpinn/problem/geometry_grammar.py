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
from rfpinn.formula.tokens import TokenStream
from rfpinn.geometry.csg import CsgTree


def parse_geometry(entry: Any, shape_names: Collection[str]) -> CsgTree:
    """Return the tree of the geometry. A leaf is a shape's name, and a node is (operator, left, right)."""
    tokens = TokenStream(entry)
    if len(tokens.items) > 2 * limits.MAX_FORMULA_DEPTH:  # Each shape comes with one operator.
        raise tokens.error(tokens.peek(), f"a geometry is limited to {limits.MAX_FORMULA_DEPTH} shapes")
    tree = _parse_union(tokens, shape_names)
    tokens.expect_end()
    return tree


def _parse_union(tokens: TokenStream, shape_names: Collection[str]) -> CsgTree:
    tree = _parse_intersection(tokens, shape_names)
    while operator := tokens.accept("+", "-"):
        tree = (operator.text, tree, _parse_intersection(tokens, shape_names))
    return tree


def _parse_intersection(tokens: TokenStream, shape_names: Collection[str]) -> CsgTree:
    tree = _parse_atom(tokens, shape_names)
    while tokens.accept("&"):
        tree = ("&", tree, _parse_atom(tokens, shape_names))
    return tree


def _parse_atom(tokens: TokenStream, shape_names: Collection[str]) -> CsgTree:
    if tokens.accept("("):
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
