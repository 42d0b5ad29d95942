"""`rfpinn predict`: evaluate a solution and export the values."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser, numbers, pairs, with_signed_values
from rfpinn.errors import InputError, suggestion


def _arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="rfpinn predict", description="Evaluate a solution at points, and write the values.")
    parser.add_argument("run", type=Path, help="a run's folder, or a solution file")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--points", type=Path, metavar="FILE", help="a table with a column for each coordinate"
    )
    where.add_argument("--grid", metavar="N[,N...]", help="points along every coordinate, or along each")
    parser.add_argument("--time", metavar="T[,T...]", help="the instants")
    parser.add_argument(
        "--expr",
        action="append",
        default=[],
        metavar="FORMULA",
        help='add a formula, such as "-k*grad(T)"; may be repeated',
    )
    parser.add_argument("--mode", type=int, metavar="K", help="of an eigenproblem, counted from 0")
    parser.add_argument(
        "--columns",
        action="append",
        default=[],
        metavar="NAME=HEADING",
        help="which column of --points is a coordinate",
    )
    parser.add_argument("--sheet", help="of a spreadsheet under --points")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .csv, .npz, .vtu or .pvd file"
    )
    return parser.parse_args(with_signed_values(argv, ("--expr", "--time")))


def run(argv: Sequence[str]) -> int:
    arguments = _arguments(argv)
    times = None if arguments.time is None else numbers("--time", arguments.time)

    from rfpinn.solution.prediction import Prediction
    from rfpinn.solution.solution import load
    from rfpinn.tables.table import TableFile

    solution = load(arguments.run)
    solution = solution if arguments.mode is None else solution.mode(arguments.mode)
    prediction, names = (
        Prediction(solution, arguments.expr, arguments.out, times),
        solution.problem.coordinates,
    )
    if arguments.points is None:
        if arguments.columns or arguments.sheet:
            raise InputError("--columns and --sheet belong to --points")
        count = prediction.on_grid(numbers("--grid", arguments.grid))
    else:
        headings = pairs("--columns", arguments.columns)
        for name in headings.keys() - names:
            raise InputError(f"--columns names '{name}', which is no coordinate{suggestion(name, names)}")
        count = prediction.at_points(TableFile(arguments.points, headings, arguments.sheet))
    for note in prediction.notes():
        print(f"warning: {note}", file=sys.stderr)
    print(f"wrote {count} points to {arguments.out}")
    return exits.DONE
