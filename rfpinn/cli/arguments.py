"""argparse, with mistakes reported like every other bad input."""

import argparse
import math
import re
from collections.abc import Container, Sequence
from typing import NoReturn

from rfpinn.errors import InputError


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def with_signed_values(argv: Sequence[str], options: Container[str]) -> list[str]:
    """A formula or a number may begin with a minus sign, which argparse would take for an option."""
    joined: list[str] = []
    for word in argv:
        if joined and joined[-1] in options:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def numbers(option: str, text: str) -> list[float]:
    try:
        found = [float(each) for each in text.split(",")]
    except ValueError:
        found = [math.nan]
    if not all(map(math.isfinite, found)):
        raise InputError(f"{option} takes numbers with commas between them, not '{text}'")
    return found


def pairs(option: str, items: Sequence[str]) -> dict[str, str]:
    """From NAME=VALUE, each given on its own or with commas between them."""
    parts = [each for item in items for each in re.split(r",\s*(?=\w+\s*=)", item)]
    for each in parts:
        if "=" not in each:
            raise InputError(f"{option} takes NAME=VALUE, not '{each}'")
    return {name.strip(): value.strip() for name, _, value in (each.partition("=") for each in parts)}
