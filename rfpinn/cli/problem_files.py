"""This module carries a user's problem file through Hydra and back.

On the way in, the file becomes a config node, so that an override such as `pde.parameters.a=2` can change it.
Hydra returns plain strings, which do not know their lines in the file. On the way out, the file is therefore
read again, and only the values that overrides changed are taken from the config. An error in any other
formula can then name its line.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from rfpinn.cli.escaping import escape_config
from rfpinn.formula.source import to_builtin_types
from rfpinn.problem.document import read_document

if TYPE_CHECKING:
    from rfpinn.problem.problem import Problem

SOURCE_FILE_KEY = "_file_"
"""A `pde` node that was made from a problem file holds the file's path under this key."""

PARAMETER_PREFIX = "pde.parameters."
"""An override whose key begins with this sets one of the problem's parameters."""


def is_problem_file_name(text: str) -> bool:
    return text.lower().endswith((".yaml", ".yml"))


def read_as_node(path: Path) -> dict[str, Any]:
    """Return a problem file's content as the `pde` node of a config. Nothing in it is escaped yet."""
    return to_builtin_types(read_document(path)) | {SOURCE_FILE_KEY: str(path)}


def build_problem(node: dict[str, Any], dim: int | None) -> Problem:
    """Return the problem that the `pde` node of a resolved config describes."""
    from rfpinn.problem.problem import from_spec

    spec = dict(node)
    if SOURCE_FILE_KEY not in spec:
        return from_spec(spec, Path(), dim)
    path = Path(spec.pop(SOURCE_FILE_KEY))
    # A run's saved config holds the whole problem, so it can be run again after the file is gone.
    if path.exists():
        document = read_document(path)
        spec = _apply_changes(document, original=_through_omegaconf(document), composed=spec)
    return from_spec(spec, path.parent, dim)


def _through_omegaconf(document: dict[str, Any]) -> Any:
    """Return the document as it comes back from Hydra when no override touches it."""
    config = OmegaConf.create(escape_config(to_builtin_types(document)))
    return OmegaConf.to_container(config, resolve=True)


def _apply_changes(document: Any, original: Any, composed: Any) -> Any:
    """Return `composed`, but take from `document` every part in which `composed` still equals `original`."""
    if composed == original:
        return document
    if not (isinstance(document, dict) and isinstance(composed, dict)):
        return composed
    # The document's keys equal the config's, but they know their lines too.
    located_keys = {key: key for key in document}
    return {
        located_keys.get(key, key): _apply_changes(document.get(key), original.get(key), value)
        for key, value in composed.items()
    }
