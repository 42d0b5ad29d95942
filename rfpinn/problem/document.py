"""A problem file's YAML as dictionaries, lists and placed text.

Scalars stay text, so `1e-3`, `on` and `no` mean what they say, and no tag or `${...}` is acted on.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from rfpinn.errors import InputError
from rfpinn.files import read_text
from rfpinn.formula import limits
from rfpinn.formula.source import Text, fault

# What word processors and web pages put in place of ASCII, mapped one for one to keep columns true.
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\u2010\u2011\u00a0\u2009\u202f\u201c\u201d\u2018\u2019\t", "----   \"\"'' "
)
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
"""Comes along when a problem is pasted from a page or a chat."""


def read_document(path: Path) -> dict[str, Any]:
    text = _FENCE.sub("", read_text(path, limits.PROBLEM_BYTES))
    document = _Builder(text, str(path)).build()
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a problem file: it needs the keys domain, fields and equations")
    return document


class _Builder:
    """Reads the parser's events, so that limits hold before anything is expanded."""

    def __init__(self, text: str, file: str) -> None:
        self.text, self.file = text.translate(_TYPOGRAPHY), file
        self.has_tabs = "\n\t" in text
        self.lines = self.text.split("\n")
        self.events = yaml.parse(self.text, Loader=yaml.SafeLoader)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.nodes = 0

    def build(self) -> Any:
        try:
            roots = [
                self._node(next(self.events), 0)
                for event in self.events
                if isinstance(event, yaml.DocumentStartEvent)
            ]
        except yaml.MarkedYAMLError as error:
            assert error.problem_mark is not None
            advice = "; indent with spaces, not tabs" if self.has_tabs else ""
            raise fault(
                self._placed("", error.problem_mark),
                f"this is not valid YAML: {error.problem}{advice}",
            ) from None
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self.file} is not valid YAML: {str(error).splitlines()[0]}") from None
        roots = [root for root in roots if root is not None]
        if len(roots) > 1:
            raise fault(roots[1], "a problem file holds one YAML document")
        return roots[0] if roots else None

    def _placed(self, value: str, mark: Any, skip: int = 0) -> Text:
        line = min(mark.line, len(self.lines) - 1)
        return Text(value).placed(self.file, line + 1, mark.column + skip, self.lines[line])

    def _node(self, event: Any, depth: int) -> Any:
        before = self.nodes
        self.nodes += 1
        here = self._placed("", event.start_mark)
        if depth > limits.YAML_DEPTH:
            raise fault(here, f"the file is nested deeper than the limit of {limits.YAML_DEPTH}")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise fault(here, f"the alias *{event.anchor} names nothing that is complete above it")
            value, size = self.anchors[event.anchor]
            self.nodes += size
        elif event.tag is not None:
            raise fault(here, "YAML tags are not allowed in a problem file")
        elif isinstance(event, yaml.ScalarEvent):
            empty = event.style is None and event.value in ("", "~", "null")
            value = None if empty else self._placed(event.value, event.start_mark, event.style in ("'", '"'))
        else:
            items = []
            while not isinstance(inner := next(self.events), yaml.CollectionEndEvent):
                items.append(self._node(inner, depth + 1))
            value = (
                self._mapping(items, bool(event.flow_style))
                if isinstance(event, yaml.MappingStartEvent)
                else self._sequence(items, event.flow_style)
            )
        if self.nodes > limits.YAML_NODES:
            raise fault(
                here, f"the file, with its aliases, has more than the limit of {limits.YAML_NODES} entries"
            )
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.nodes - before
        return value

    def _sequence(self, items: list[Any], flow: bool) -> list[Any]:
        result: list[Any] = []
        for item in items:
            if flow and result and _is_open(result[-1]) and isinstance(item, Text):
                result[-1] = _rejoin(result[-1], item)
            else:
                result.append(item)
        return result

    def _mapping(self, items: list[Any], flow: bool) -> dict[str, Any]:
        result: dict[str, Any] = {}
        last, head = "", None
        for key, value in zip(items[::2], items[1::2], strict=True):
            if not isinstance(key, Text):
                raise fault(key or value, f"a key in {self.file} is not a name")
            key, head = key if head is None else _rejoin(head, key), None
            if flow and value is None and _is_open(result.get(last)):
                result[last] = _rejoin(result[last], key)
            elif flow and value is None and _is_open(key) and key is not items[-2]:
                head = key
            elif key in result:
                raise fault(key, f"the key '{key}' is given twice", length=len(key))
            else:
                result[key], last = value, key
        return result


def _is_open(entry: Any) -> bool:
    """YAML splits `{a: f(x, y)}` at the comma, which leaves a bracket open."""
    return (
        isinstance(entry, Text)
        and entry.count("(") > entry.count(")")
        and len(entry) <= limits.FORMULA_LENGTH
    )


def _rejoin(head: Text, tail: Text) -> Text:
    gap = head.written[head.column + len(head) : tail.column] if head.line == tail.line else ""
    return Text(f"{head}{gap if gap.strip() == ',' else ', '}{tail}").placed(
        head.file, head.line, head.column, head.written
    )
