"""This fuzzer mutates valid input at random. The parsers must accept each result, or raise an InputError.

python -m benchmarks.fuzz [--count 20000] [--seed 0]
"""

from __future__ import annotations

import argparse
import random
import re
import shutil
import sys
import tempfile
import traceback
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from rfpinn import InputError, Problem
from rfpinn.tables.outlines import read_outline
from rfpinn.tables.reading import read_all_columns, read_table
from rfpinn.tables.table import TableFile

_EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
_FRAGMENTS = [
    *"+-*/^()[]{},=<>&:;#%\"'\\\n\t .0ux_t−²é\0", "and", "or", " on ", "rest", "boundary", "domain", "hole", "where(", "dn(", "div(", "grad(",
    "lap(", "dx(", "sum(", "min(", "nx", "1e308", "1e-320", "nan", "null", "*a", "&a ", "- ", "dim: 2\n", "[]", "{}", "u_xy", "x < 0.5", "---\n",
    "∇", "·", "∂", "Δ", "d2u/dx2", "identity", "[x]", "[u, 1]", "n", "curl(", "trace(", "floor(", "besselj(", "diff(", "(0, y, t)",
    "i", "re(", "conj(", "integral(", "maximum(", "value(", "inside(", "delta(", "k(", "(t)", "rotate: 30", "vary: {m: [1, 2]}\n", "formula",
]  # fmt: skip
"""A mutation may insert one of these pieces of text."""

_VALID_INPUTS = {
    "formula": [
        "u_t - div(where(x < 0.5, 1, 2)*grad(u)) = atan2(y, 1 + x)^2",
        "dot([1, y], grad(u)) + min(u, 1)*lap(u) = -1e-3/(1 + t)",
        "∂u/∂t + [1, y]·∇u = div(dot([[2, x], [x, 1]], grad(u))) + transpose(grad([u, t]))[x, y]",
        "i*u_t + div(where(inside(hole), 2, k(u*conj(u) - i*im(u*conj(u))))*grad(u)) = abs(u)^2*exp(i*x)",
        "u_t = lap(u) - average(u on hole) + delta(x - 0.1, y - 0.2)*k(t) + delta(t - 0.5)",
    ],
    "place": [
        "dn(u) = nx on hole and (y > 0.5 or 0.1 < x <= 0.4)",
        "u = 1 at x = 0 and y = 0 or t = 0",
        "periodic in x",
        "u = y on rest",
        "u(0, y, t) = du/dx(1, y, t) = mod(t, 2)",
        "integral(u*x on y < 0.5) = value(u at x = 0 and y = 0)",
    ],
    "table": [
        "x,y,u\n0.5,1,2\n1,2e3,\n",
        "Title\nX [m];Y [m]\n0,5;1\n",
        "% x  y  u (1)\n0.5  1  2\n",
        "0 1\n2 3\n",
    ],
    "file": [path.read_text(encoding="utf-8") for path in sorted(_EXAMPLES.glob("*.yaml"))],
}
"""Mutations start from these equations, conditions with their places, tables of data and problem files."""

TARGETS = tuple(_VALID_INPUTS)


@dataclass
class Tally:
    """A Tally counts the inputs that were accepted or refused, and keeps the text and traceback of each crash."""

    accepted: int = 0
    refused: int = 0
    crashes: list[str] = field(default_factory=list)


def mutate(text: str, rng: random.Random) -> str:
    """Return the text after one to three edits, each of which deletes, inserts or replaces a few tokens."""
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(tokens) + 1)
        tokens[start : start + rng.choice([0, 1, 1, 4])] = rng.choice(
            [[], [rng.choice(_FRAGMENTS)], [rng.choice(tokens or ["x"])]]
        )
    return "".join(tokens)


def _read(target: str, text: str, path: Path) -> None:
    """Give the text to the parser of the target. A parser that reads a file finds the text at `path`."""
    path.write_text(text, encoding="utf-8")
    if target == "table":
        for read in (
            partial(read_table, required="xy", optional="ut"),
            partial(read_table, required="t"),
            partial(read_outline, names="xy"),
        ):
            with suppress(InputError):
                read(TableFile(path))
        read_all_columns(TableFile(path))
    elif target == "file":
        str(Problem.from_file(path))
    else:
        Problem(
            domain={name: [0, 1] for name in "xyt"},
            shapes={"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.2}}},
            geometry="domain - hole",
            fields="u",
            tables={"k": [[0, 1], [1, 2]]},
            equations=text if target == "formula" else "u_t = lap(u)",
            conditions=[text] if target == "place" else [],
        )


def fuzz(target: str, count: int, seed: int) -> Tally:
    """Try `count` mutated inputs on one of the `TARGETS`."""
    rng = random.Random(seed)
    tally = Tally()
    with tempfile.TemporaryDirectory() as folder:
        for table in _EXAMPLES.glob("*.csv"):
            shutil.copy(table, folder)
        for _ in range(count):
            text = mutate(rng.choice(_VALID_INPUTS[target]), rng)
            try:
                _read(target, text, Path(folder) / "input")
                tally.accepted += 1
            except InputError:
                tally.refused += 1
            except Exception:
                tally.crashes.append(f"{text!r}\n{traceback.format_exc(limit=-1)}")
    return tally


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    tallies = {target: fuzz(target, arguments.count, arguments.seed) for target in TARGETS}
    for name, tally in tallies.items():
        print(
            f"{name}: {tally.accepted} accepted, {tally.refused} refused, {len(tally.crashes)} crashed",
            *tally.crashes[:4],
            sep="\n",
        )
    sys.exit(any(tally.crashes for tally in tallies.values()))
