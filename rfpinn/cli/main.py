"""The `rfpinn` command. Each subcommand is imported only when it runs."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import rfpinn
from rfpinn.cli import exits
from rfpinn.errors import InputError, suggestion

COMMANDS = {
    "train": "solve a problem, or sweep with -m",
    "check": "show a problem file as it is understood, without solving",
    "predict": "evaluate and export a solution",
    "plot": "draw a solution, or any formula of it",
    "report": "tables and plots from finished runs",
    "dashboard": "publish the W&B dashboard",
}


def _usage() -> str:
    lines = "\n".join(f"  {name:<10} {purpose}" for name, purpose in COMMANDS.items())
    return f"usage: rfpinn COMMAND [--help] ...\n       rfpinn --version\n\ncommands:\n{lines}"


def _terminate(number: int, frame: Any) -> None:
    raise SystemExit(exits.for_signal(number))


def main(argv: Sequence[str] | None = None) -> int:
    command, *rest = list(sys.argv[1:] if argv is None else argv) or [""]
    if "--version" in (command, *rest[:1]):
        print(f"rfpinn {rfpinn.__version__}")
        return exits.DONE
    if command in ("", "-h", "--help"):
        print(_usage())
        return exits.DONE if command else exits.BAD_INPUT
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Greek name must not crash a console that lacks it
            stream.reconfigure(errors="backslashreplace")
    listening = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if listening else None
    try:
        if command not in COMMANDS:
            raise InputError(
                f"unknown command '{command}' (choose from {', '.join(COMMANDS)}){suggestion(command, COMMANDS)}"
            )
        code: int = import_module(f"rfpinn.cli.{command}").run(rest)
    except KeyboardInterrupt:
        code = exits.for_signal(signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = exits.FAILED
    except (InputError, OSError, MemoryError) as error:
        code, message = exits.for_error(error)
        print(f"error: {message}", file=sys.stderr)
    finally:
        if listening:
            signal.signal(signal.SIGTERM, before)
    return code
