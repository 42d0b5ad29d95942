"""This module loads the YAML of a problem file as dictionaries, lists and `LocatedText` that knows its line.

Scalars stay text, so `1e-3`, `on` and `no` mean what they say. No YAML tag or `${...}` is acted on.

In YAML's flow style, a comma ends an entry even between round brackets, so `{a: f(x, y)}` arrives as
the pieces `f(x` and `y)`. The loader joins such pieces again, so that formulas need no quotes.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from rfpinn.errors import InputError
from rfpinn.files import read_text
from rfpinn.formula import limits
from rfpinn.formula.source import LocatedText, error_at

_ASCII_REPLACEMENTS = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\t", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
)
"""Word processors and web pages put these dashes, spaces and quotes in place of ASCII.
Each is replaced by one character, so that the columns in error messages stay right."""

_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
"""Markdown's code fences are ignored, because they come along when a problem is pasted from a page or a chat."""


def read_document(path: Path) -> dict[str, Any]:
    """Return the top-level mapping of a problem file. Its keys are not checked here."""
    text = _CODE_FENCE.sub("", read_text(path, limits.MAX_PROBLEM_BYTES))
    document = _Loader(text, str(path)).load()
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a problem file: it needs the keys domain, fields and equations")
    return document


class _Loader:
    """A loader builds one document from PyYAML's events, so that limits apply before any alias is expanded."""

    def __init__(self, text: str, file: str) -> None:
        self.file = file
        self.has_tab_indents = "\n\t" in text
        text = text.translate(_ASCII_REPLACEMENTS)
        self.lines = text.split("\n")
        self.events = yaml.parse(text, Loader=yaml.SafeLoader)
        self.node_count = 0
        """This counts the nodes read so far, with each alias counted as a copy of its anchor."""
        self.anchors: dict[str, tuple[Any, int]] = {}
        """Each anchor maps to its value and to the number of nodes in that value."""

    def load(self) -> Any:
        """Return the file's one document, or None if the file is empty."""
        try:
            documents = self._read_documents()
        except InputError:
            raise
        except yaml.MarkedYAMLError as error:
            assert error.problem_mark is not None
            advice = "; indent with spaces, not tabs" if self.has_tab_indents else ""
            position = self._text_at("", error.problem_mark)
            raise error_at(position, f"this is not valid YAML: {error.problem}{advice}") from None
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            raise InputError(f"{self.file} is not valid YAML: {str(error).splitlines()[0]}") from None
        if len(documents) > 1:
            raise error_at(documents[1], "a problem file holds one YAML document")
        return documents[0] if documents else None

    def _read_documents(self) -> list[Any]:
        documents = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                documents.append(self._read_node(next(self.events), depth=0))
        return [document for document in documents if document is not None]

    def _text_at(self, value: str, mark: Any, column_offset: int = 0) -> LocatedText:
        """Return the string, labelled with the position of one of PyYAML's marks."""
        line = min(mark.line, len(self.lines) - 1)
        return LocatedText(value).set_location(
            self.file, line + 1, mark.column + column_offset, self.lines[line]
        )

    def _read_node(self, event: Any, depth: int) -> Any:
        """Return the value that starts with the event, and consume the events of its children."""
        count_before = self.node_count
        self.node_count += 1
        position = self._text_at("", event.start_mark)
        if depth > limits.MAX_YAML_DEPTH:
            raise error_at(position, f"the file is nested deeper than the limit of {limits.MAX_YAML_DEPTH}")

        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise error_at(position, f"the alias *{event.anchor} names nothing that is complete above it")
            value, size = self.anchors[event.anchor]
            self.node_count += size
        elif event.tag is not None:
            raise error_at(position, "YAML tags are not allowed in a problem file")
        elif isinstance(event, yaml.ScalarEvent):
            value = self._read_scalar(event)
        else:
            value = self._read_collection(event, depth)

        if self.node_count > limits.MAX_YAML_NODES:
            message = (
                f"the file, with its aliases, has more than the limit of {limits.MAX_YAML_NODES} entries"
            )
            raise error_at(position, message)
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = (value, self.node_count - count_before)
        return value

    def _read_scalar(self, event: yaml.ScalarEvent) -> LocatedText | None:
        if event.style is None and event.value in ("", "~", "null"):
            return None
        is_quoted = event.style in ("'", '"')
        return self._text_at(event.value, event.start_mark, column_offset=int(is_quoted))

    def _read_collection(self, start: Any, depth: int) -> dict[str, Any] | list[Any]:
        children = []
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            children.append(self._read_node(event, depth + 1))
        if isinstance(start, yaml.MappingStartEvent):
            return self._build_mapping(children, is_flow_style=bool(start.flow_style))
        return _join_split_items(children) if start.flow_style else children

    def _build_mapping(self, children: list[Any], is_flow_style: bool) -> dict[str, Any]:
        """Pair alternating keys and values. A piece that YAML split off at a comma arrives as a key without a value."""
        mapping: dict[str, Any] = {}
        previous_key = ""
        unfinished_key = None
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, LocatedText):
                raise error_at(key or value, f"a key in {self.file} is not a name")
            if unfinished_key is not None:
                key = _join_at_comma(unfinished_key, key)
                unfinished_key = None

            may_be_piece = is_flow_style and value is None
            if may_be_piece and _has_open_bracket(mapping.get(previous_key)):
                # The piece continues a value, as in {a: f(x, y)}.
                mapping[previous_key] = _join_at_comma(mapping[previous_key], key)
            elif may_be_piece and _has_open_bracket(key):
                # The piece starts a key, as in {a(x, y): 1}.
                unfinished_key = key
            elif key in mapping:
                raise error_at(key, f"the key '{key}' is given twice", length=len(key))
            else:
                mapping[key] = value
                previous_key = key
        if unfinished_key is not None:
            message = "this key lacks a closing bracket and a value; write it as in {a(x, y): 1}"
            raise error_at(unfinished_key, message, length=len(unfinished_key))
        return mapping


def _join_split_items(items: list[Any]) -> list[Any]:
    """Return the items of a flow-style list, with the formulas that YAML split made whole again."""
    joined: list[Any] = []
    for item in items:
        if joined and _has_open_bracket(joined[-1]) and isinstance(item, LocatedText):
            joined[-1] = _join_at_comma(joined[-1], item)
        else:
            joined.append(item)
    return joined


def _has_open_bracket(entry: Any) -> bool:
    """Return whether the entry is text with an unclosed round bracket, and short enough to be a formula."""
    if not isinstance(entry, LocatedText):
        return False
    return entry.count("(") > entry.count(")") and len(entry) <= limits.MAX_FORMULA_LENGTH


def _join_at_comma(head: LocatedText, tail: LocatedText) -> LocatedText:
    """Join two pieces, with the file's own spacing if possible, so that error marks line up with the file."""
    separator = ", "
    if head.line == tail.line:
        gap = head.line_text[head.column + len(head) : tail.column]
        if gap.strip() == ",":
            separator = gap
    return LocatedText(f"{head}{separator}{tail}").set_location(
        head.file, head.line, head.column, head.line_text
    )
