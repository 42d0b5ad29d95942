"""Exit codes."""

from rfpinn.errors import InputError

DONE, FAILED, BAD_INPUT, SHORT_OF_TOL = 0, 1, 2, 3


def for_signal(number: int) -> int:
    return 128 + number


def for_error(error: BaseException) -> tuple[int, str]:
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, MemoryError):
        return FAILED, "ran out of memory; lower the numbers of features or points, or ask for a larger tol"
    if isinstance(error, OSError) and error.filename:
        return FAILED, f"cannot write {error.filename}: {error.strerror}"
    if isinstance(error, ChildProcessError):
        return FAILED, str(error)
    return FAILED, f"{type(error).__name__}: {error}"
