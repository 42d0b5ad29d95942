"""Making the command line fit for Hydra: problem files as options, paths as they are typed, errors in plain words."""

from __future__ import annotations

import re
import time
import uuid
from collections.abc import Container, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from rfpinn.cli.groups import CONF
from rfpinn.errors import InputError, require_choice, suggestion
from rfpinn.formula.source import plain
from rfpinn.problem.document import read_document

_PATH_KEYS = ("output_dir", "hydra.run.dir", "hydra.sweep.dir", "ckpt_path")
_OWN_SEARCH_PATH = ("--config-dir", "-cd", "--config-path", "-cp", "hydra.searchpath")
_CONFIG_FLAGS = ("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd")
_HYDRA_FLAGS = (*_CONFIG_FLAGS, "--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun")
"""Those that take a value. Any other `--key=value` is an override, as `wandb agent` writes them."""
_AS_IN_OUR_CONFIG = (
    "hydra.run.dir=.",
    "hydra.sweep.dir=${output_dir}",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "++hydra.callbacks.sweep._target_=rfpinn.cli.sweep.SweepGuard",
)
_OPTIONAL_GROUPS = ("logger", "callbacks", "experiment")


def _spelled_out(argv: Sequence[str]) -> list[str]:
    """With each flag apart from its value, and without the dashes of `wandb agent`."""
    found = []
    for argument in argv:
        key, has_value, value = argument.partition("=")
        if has_value and key in _HYDRA_FLAGS:
            found += [key, value]
        elif has_value and key.startswith("--"):
            found.append(f"{key[2:]}={'null' if value == 'None' else value}")
        else:
            found.append(argument)
    return found


def _with_own_config(overrides: list[str], flags: list[str], keys: Container[str]) -> list[str]:
    """A user's primary config need not have our keys, nor our settings for Hydra. It may use our groups."""
    for index, flag in enumerate(flags[:-1]):
        if flag in ("--config-path", "-cp") and "://" not in flags[index + 1]:
            path = Path(flags[index + 1]).expanduser().resolve()  # Hydra would look beside our source
            if not path.is_dir():
                raise InputError(f"{flag} takes the folder that holds a config, and {path} is none")
            flags[index + 1] = str(path)
    if not {"--config-dir", "-cd"} & set(flags):
        flags += ["--config-dir", str(CONF)]
    forced = ["++" + each if each.partition("=")[0] in keys else each for each in overrides]
    return [*_AS_IN_OUR_CONFIG, *forced, *flags]


def prepare(argv: Sequence[str], groups: Mapping[str, Sequence[str]], keys: Container[str]) -> list[str]:
    """`keys` are those of our config that hold single values."""
    argv = _spelled_out(argv)
    sweeping = "-m" in argv or "--multirun" in argv
    extended = any(argument.startswith(_OWN_SEARCH_PATH) for argument in argv)
    has_own_config = bool({"--config-path", "-cp"} & set(argv))
    flags, overrides, aliases = list[str](), list[str](), dict[str, str]()
    for before, argument in pairwise(["", *argv]):
        key, is_override, value = argument.partition("=")
        key = key.lstrip("+") if key.lstrip("+") == "callbacks" and not has_own_config else key
        if argument.startswith("~"):
            overrides.append(argument)
        elif not is_override or key.startswith("-") or before in _CONFIG_FLAGS:
            if argument.lower().endswith((".yaml", ".yml")) and not flags:
                raise InputError(f"to solve a problem file, write pde={argument}")
            flags.append(argument)
        elif key in _PATH_KEYS:
            path = str(Path(_unquoted(value)).expanduser())
            if key.startswith("hydra."):  # Hydra's own keys interpolate, and ours are taken as typed
                overrides.append(
                    f"output_dir={_quoted(path.replace('${hydra.', '${hydra:'), interpolates=True)}"
                )
            elif value != "null":
                overrides.append(f"{key}={_quoted(path)}")
        elif key in _OPTIONAL_GROUPS and value in ("null", "[]"):
            overrides += [f"~{key}"] if key == "logger" else []
        elif key == "callbacks" and value.startswith("["):
            overrides.append(f"{key}={value}")
        elif (
            key in groups
            and value != "null"
            and not re.match(r"\w+\(", value)
            or key == "pde"
            and _is_file_name(_unquoted(value))
        ):
            choices = [
                _option(key, each, groups[key], aliases, sweeping, extended)
                for each in _choices(value, sweeping)
            ]
            overrides.append(f"{key}={','.join(choices)}")
        else:
            overrides.append(f"{key}={_ascii_safe(value)}")
    if not any(each.startswith("output_dir=") for each in overrides):
        overrides.append(f"output_dir=outputs/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:6]}")
    return _with_own_config(overrides, flags, keys) if has_own_config else [*overrides, *flags]


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def _escaped(text: str) -> str:
    """OmegaConf would expand `${...}`."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quoted(text: str, interpolates: bool = False) -> str:
    text = text if interpolates else _escaped(text)
    return "'" + re.sub(r"(\\*)('|$)", lambda match: match[1] * 2 + ("\\'" if match[2] else ""), text) + "'"


def _ascii_safe(value: str) -> str:
    """Quote a formula such as 2*(a + 1), which Hydra's grammar would refuse."""
    is_hydras = value[:1] in "'\"[{" or re.match(
        r"(range|choice|glob|interval|sort|shuffle|tag|int|float|str|bool)\(|\$\{", value
    )
    return value if is_hydras or not re.search(r"[()^]|[^\x00-\x7f]", value) else _quoted(value)


def _is_file_name(value: str) -> bool:
    return value.lower().endswith((".yaml", ".yml"))


def _choices(value: str, sweeping: bool) -> list[str]:
    whole = _unquoted(value)
    if _is_file_name(whole) and (Path(whole).is_file() or not sweeping):
        return [whole]
    return [_unquoted(each.strip()) for each in re.findall(r"""\s*'[^']*'|\s*"[^"]*"|[^,]+""", value)] or [""]


def _option(
    group: str, choice: str, known: Sequence[str], aliases: dict[str, str], sweeping: bool, extended: bool
) -> str:
    """The name under which Hydra will find the choice. In a sweep, a bad choice fails only its own jobs."""
    node: dict[str, Any] = {}
    try:
        if group == "pde" and _is_file_name(choice):
            path = Path(choice).expanduser()
            node = plain(read_document(path)) | {"_file_": str(path)}
        elif choice in known or extended:
            return choice
        else:
            require_choice(group, choice, [*known, "the path of a .yaml file"] if group == "pde" else known)
    except InputError as error:
        if not sweeping or group == "experiment":
            raise
        node = {"_error_": str(error)}
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", Path(choice).stem if group == "pde" else choice)
    if stem == "problem":
        stem = re.sub(r"[^A-Za-z0-9_]+", "_", Path(choice).resolve().parent.name)
    alias = (
        stem
        if re.match(r"[A-Za-z]", stem) and stem.lower() not in ("null", "true", "false", "inf", "nan")
        else f"file_{stem}"
    )
    while alias in known or aliases.setdefault(f"{group}/{alias}", choice) != choice:
        alias += "_file"
    ConfigStore.instance().store(name=alias, node=OmegaConf.create(inert(node)), group=group)
    return alias


def inert(entry: Any) -> Any:
    """An entry on which neither Hydra nor OmegaConf will act."""
    if isinstance(entry, dict):
        return {key: inert(value) for key, value in entry.items() if key != "defaults"}
    if isinstance(entry, list):
        return [inert(value) for value in entry]
    return ("" if entry == "???" else _escaped(entry)) if isinstance(entry, str) else entry


def file_entries(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A problem file as read, and as Hydra hands it back if nothing overrides it."""
    document = read_document(path)
    untouched: Any = OmegaConf.to_container(OmegaConf.create(inert(plain(document))), resolve=True)
    return document, untouched


def explain(error: Exception, conf: Path) -> str:
    """Hydra's error as one line."""
    text = str(error)
    if match := re.match(r"Could not override '([^']*)'", text):
        key = match[1]
        if key.startswith("pde.parameters."):
            return f"the problem has no parameter '{key.removeprefix('pde.parameters.')}'"
        known = [*_keys(conf / "config.yaml"), *(path.name for path in conf.iterdir() if path.is_dir())]
        known += [
            f"{path.parent.name}.{name}"
            for path in conf.glob("*/*.yaml")
            if path.parent.name != "experiment"
            for name in _keys(path)
        ]
        if key in known:
            return f"'{key}' is not a setting of the chosen {key.partition('.')[0]}"
        advice = (
            f"; add an argument of Lightning's Trainer as +{key}=..." if key.startswith("trainer.") else ""
        )
        return f"unknown key '{key}'{suggestion(key, known)}{advice}"
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"'{match[1]}' lists several values; add -m to sweep over them"
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("See http")]
    advice = "; arguments are written KEY=VALUE" if "expecting" in text or "missing EQUAL" in text else ""
    if "hydra/launcher/submitit" in text:
        advice = "; Slurm needs the 'slurm' extra: run pip install \".[slurm]\" in rfpinn's source folder"
    return (lines[0] if lines else type(error).__name__) + advice


def _keys(path: Path) -> list[str]:
    indent = "(?:  )?" if path.parent.name == "model" else ""
    return re.findall(rf"^{indent}([a-z]\w*):", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
