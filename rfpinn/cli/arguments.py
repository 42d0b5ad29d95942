"""This module parses the flags of every subcommand but `train`, and raises an InputError for any mistake."""

import argparse
import math
import re
from collections.abc import Container, Sequence
from typing import NoReturn

from rfpinn.errors import InputError

_COMMA_BEFORE_ASSIGNMENT = re.compile(r",\s*(?=\w+\s*=)")
"""This pattern matches a comma that `NAME=` follows. Any other comma is part of a value."""


class ArgumentParser(argparse.ArgumentParser):
    """This ArgumentParser raises an InputError where argparse's own would print the usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def attach_values(argv: Sequence[str], flags: Container[str]) -> list[str]:
    """Rewrite `--flag value` as `--flag=value` for the given flags.

    A formula or a number may begin with a minus sign, and argparse would then take it for another flag.
    """
    attached: list[str] = []
    for argument in argv:
        if attached and attached[-1] in flags:
            attached[-1] += f"={argument}"
        else:
            attached.append(argument)
    return attached


def parse_numbers(flag: str, text: str) -> list[float]:
    """Parse finite numbers that are separated by commas. The flag's name is used in the error message."""
    message = f"{flag} takes numbers with commas between them, not '{text}'"
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(message) from None
    if not all(math.isfinite(number) for number in numbers):
        raise InputError(message)
    return numbers


def parse_assignments(flag: str, texts: Sequence[str]) -> dict[str, str]:
    """Parse the values of a repeatable flag, each of the form `NAME=VALUE` or `NAME=VALUE,NAME=VALUE,...`."""
    assignments = {}
    for text in texts:
        for assignment in _COMMA_BEFORE_ASSIGNMENT.split(text):
            name, equals_sign, value = assignment.partition("=")
            if not equals_sign:
                raise InputError(f"{flag} takes NAME=VALUE, not '{assignment}'")
            assignments[name.strip()] = value.strip()
    return assignments
