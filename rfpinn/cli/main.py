"""This module is the entry point of the `rfpinn` command.

Each subcommand is a module of this package with a function `run(argv)` that returns the exit code.
The module is imported only when its subcommand runs.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import FrameType

import rfpinn
from rfpinn.cli import exit_codes
from rfpinn.errors import InputError, require_choice

COMMANDS = {
    "train": "solve a problem, or sweep with -m",
    "check": "show how a problem file is understood and which method would solve it",
    "predict": "evaluate and export a solution",
    "plot": "draw a solution, or any formula of it",
    "report": "make tables and plots from finished runs",
    "dashboard": "publish the W&B dashboard",
}
"""This table maps each subcommand, which is also the name of its module, to its line in the help."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, given without the program's name, and return its exit code."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = arguments[0] if arguments else ""
    # The flag may follow a subcommand, because the files in scripts/ always pass one.
    if "--version" in arguments[:2]:
        print(f"rfpinn {rfpinn.__version__}")
        return exit_codes.DONE
    if command in ("", "-h", "--help"):
        print(_usage())
        return exit_codes.DONE if command else exit_codes.BAD_INPUT
    _escape_unprintable_characters()
    with _exit_on_sigterm():
        return _run_command(command, arguments[1:])


def _usage() -> str:
    lines = "\n".join(f"  {name:<10} {purpose}" for name, purpose in COMMANDS.items())
    return f"usage: rfpinn COMMAND [--help] ...\n       rfpinn --version\n\ncommands:\n{lines}"


def _run_command(command: str, argv: Sequence[str]) -> int:
    """Run a subcommand. An error that is not a bug in rfpinn is reported in one line, without a traceback."""
    try:
        require_choice("command", command, COMMANDS)
        exit_code: int = import_module(f"rfpinn.cli.{command}").run(argv)
    except KeyboardInterrupt:
        exit_code = exit_codes.for_signal(signal.SIGINT)
    except BrokenPipeError:
        # The reader of the output has gone, as `head` does. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        exit_code = exit_codes.FAILED
    except (InputError, OSError, MemoryError) as error:
        exit_code, message = exit_codes.for_error(error)
        print(f"error: {message}", file=sys.stderr)
    return exit_code


def _escape_unprintable_characters() -> None:
    """Keep a Greek name in a problem from crashing a console whose encoding lacks the letter."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into SystemExit, so that `finally` blocks still release locks and remove temporary files."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Python lets only the main thread install a signal handler.
        return
    previous_handler = signal.signal(signal.SIGTERM, _raise_system_exit)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def _raise_system_exit(signal_number: int, frame: FrameType | None) -> None:
    raise SystemExit(exit_codes.for_signal(signal_number))
