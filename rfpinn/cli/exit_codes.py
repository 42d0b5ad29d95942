"""This module defines the exit codes of every subcommand."""

from rfpinn.errors import InputError

DONE = 0
"""The command did what was asked."""

FAILED = 1
"""Something other than the input went wrong, such as a full disk or a rank that died."""

BAD_INPUT = 2
"""The input has a mistake, or asks for more memory than the machine has."""

NOT_CONVERGED = 3
"""The solve missed its tolerance or diverged. All files of the run are still written."""

_SIGNAL_OFFSET = 128
"""Shells report a process that a signal ended with this number plus the signal's."""


def for_signal(signal_number: int) -> int:
    return _SIGNAL_OFFSET + signal_number


def is_from_signal(exit_code: int) -> bool:
    return exit_code > _SIGNAL_OFFSET


def for_error(error: BaseException) -> tuple[int, str]:
    """Return the exit code for an exception, and the message to print."""
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, MemoryError):
        return FAILED, "ran out of memory; lower the numbers of features or points, or ask for a larger tol"
    if isinstance(error, OSError) and error.filename:
        # The readers of files raise an InputError, so this error comes from writing.
        return FAILED, f"cannot write {error.filename}: {error.strerror}"
    if isinstance(error, ChildProcessError):
        return FAILED, str(error)
    return FAILED, f"{type(error).__name__}: {error}"
