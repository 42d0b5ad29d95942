"""The objects that config nodes describe."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from rfpinn.errors import InputError, suggestion

AUTO = "auto"
_OURS = ("rfpinn.", "lightning.", "torch.")


def target_of(group: str, node: Mapping[str, Any]) -> Any:
    """What `_target_` names, which may lie in the working folder."""
    if not str(node["_target_"]).startswith(_OURS) and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # it stays, since spawned ranks must import the class too
    try:
        target = get_object(str(node["_target_"]))
    except (ImportError, ValueError) as error:
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        raise InputError(
            f"{group}._target_ names no class that can be imported: {node['_target_']}{cause}"
        ) from None
    if not callable(target):
        raise InputError(f"{group}._target_ names no class: {node['_target_']}")
    return target


def instantiate(
    group: str,
    node: Mapping[str, Any] | None,
    target: Any = None,
    offered: Mapping[str, Any] | None = None,
    **given: Any,
) -> Any:
    """`auto` leaves an argument at its default, or at what is `offered` to any class that takes it."""
    arguments = {key: value for key, value in (node or {}).items() if key != "_target_" and value != AUTO}
    if target is None and (node is None or node.get("_target_") is None):
        for key in arguments:
            raise InputError(f"'{group}.{key}' is not a setting of the chosen {group}")
        return None
    target = target or target_of(group, node or {})
    known = inspect.signature(target).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in known.values())
    for key, value in arguments.items():
        if key in given or key not in known and not takes_any:
            raise InputError(f"'{group}.{key}' is not a setting{suggestion(key, set(known) - set(given))}")
        if isinstance(value, dict) and "_target_" in value:
            arguments[key] = instantiate(f"{group}.{key}", value, offered=offered)
    arguments = {key: value for key, value in (offered or {}).items() if key in known} | arguments | given
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{group}: {error}; add it as +{group}.NAME=...") from None
    return target(**arguments)
