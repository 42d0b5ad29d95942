"""argparse, with mistakes reported like every other bad input."""

import argparse
from typing import NoReturn

from rfpinn.errors import InputError


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")
