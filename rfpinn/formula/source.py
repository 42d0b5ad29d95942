"""Text that remembers where it was written, so that an error can point at it."""

from __future__ import annotations

from typing import Any

from rfpinn.errors import InputError


class Text(str):
    """A string from line `line` of `file`, which reads `written` and holds it from `column` on."""

    file: str = ""
    line: int = 0
    column: int = 0
    written: str = ""

    def placed(self, file: str, line: int, column: int, written: str) -> Text:
        self.file, self.line, self.column, self.written = file, line, column, written
        return self


def fault(entry: Any, message: str, offset: int = 0, length: int = 1) -> InputError:
    """An error that shows `entry`, or the first text inside it, with a mark `offset` characters in."""
    while isinstance(entry, dict | list | tuple) and entry:
        entry = next(iter(entry))
    if not isinstance(entry, str):
        return InputError(message)
    prefix, shown = "", str(entry)
    if isinstance(entry, Text) and entry.file:
        prefix = f"{entry.file}, line {entry.line}: "
        if entry.written.startswith(entry, entry.column):
            shown, offset = entry.written, entry.column + offset
    start = max(offset - 70, 0)
    shown = "".join(char if char.isprintable() else " " for char in shown[start : start + 120])
    return InputError(
        f"{prefix}{message}\n    {shown}\n    {' ' * (offset - start)}{'^' * max(min(length, 40), 1)}"
    )


def as_formula(entry: Any) -> Any:
    """YAML reads `[u, v]` as a list, which this turns back into text. Anything else is left as it is."""
    if not isinstance(entry, list):
        return entry
    parts = [as_formula(each) for each in entry]
    text = Text(f"[{', '.join(map(str, parts))}]")
    if parts and isinstance(parts[0], Text):
        return text.placed(parts[0].file, parts[0].line, max(parts[0].column - 1, 0), parts[0].written)
    return text


def plain(entry: Any) -> Any:
    """The entry in built-in types only."""
    if isinstance(entry, dict):
        return {str(key): plain(value) for key, value in entry.items()}
    if isinstance(entry, list | tuple):
        return [plain(value) for value in entry]
    if hasattr(entry, "tolist"):
        return plain(entry.tolist())
    return entry if entry is None or isinstance(entry, int | float) else "".join(str(entry))
