"""`rfpinn predict`: evaluate a solution and export the values."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser
from rfpinn.errors import InputError, require_count


def run(argv: Sequence[str]) -> int:
    parser = Parser(prog="rfpinn predict", description="Evaluate a solution at points, and write the values.")
    parser.add_argument("run", type=Path, help="a run's folder, or a solution file")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--points", type=Path, metavar="FILE", help="a table with a column for each coordinate"
    )
    where.add_argument("--grid", type=int, metavar="N", help="N points along each coordinate")
    parser.add_argument(
        "--expr",
        action="append",
        default=[],
        metavar="FORMULA",
        help='add a column, such as "k*T_x"; may be repeated',
    )
    parser.add_argument("--mode", type=int, metavar="K", help="of an eigenproblem, counted from 0")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .csv, .npz or .vtu file")
    # A formula may begin with a minus sign, which argparse would take for an option.
    joined = list(argv)
    while "--expr" in joined[:-1]:
        index = joined.index("--expr")
        joined[index : index + 2] = [f"--expr={joined[index + 1]}"]
    arguments = parser.parse_args(joined)
    require_count("--grid", arguments.grid, least=2)

    import numpy as np

    from rfpinn.files import require_writable
    from rfpinn.memory import require_memory
    from rfpinn.solution import export
    from rfpinn.solution.solution import load
    from rfpinn.tables.delimited import read_table

    solution = load(arguments.run)
    solution = solution if arguments.mode is None else solution.mode(arguments.mode)
    problem, result = solution.problem, solution.result
    region, names = (
        problem.region,
        list(
            dict.fromkeys(
                [*problem.shown, *(each for each in arguments.expr if each not in problem.coordinates)]
            )
        ),
    )
    export.check_format(arguments.out, region)
    evaluator, notes = solution._evaluator(names), []
    names = evaluator.labels(names)
    if arguments.points is None:
        require_memory(
            float(min(arguments.grid**region.dim, 10**300)) * (region.dim + len(names) + 1),
            "--grid, or give --points",
        )
        points = export.grid_points(region, arguments.grid)
        columns = dict(zip(problem.coordinates, points.T, strict=True))
    else:
        if arguments.points.resolve() == arguments.out.resolve():
            raise InputError(f"--out would overwrite the points in {arguments.points}; choose another name")
        table = read_table(arguments.points, problem.coordinates, known=problem.fields)
        columns, points = (
            table.columns,
            np.column_stack([table.columns[name] for name in problem.coordinates]),
        )
        notes += table.notes(str(arguments.points))
    require_writable(arguments.out.parent)
    export.export(
        arguments.out,
        columns | dict(zip(names, evaluator(points), strict=True)),
        points,
        region,
        arguments.grid,
    )
    if evaluator.outside:
        notes.append(evaluator.complaint())
    if result.status in ("not_converged", "interrupted"):
        notes.append(f"this solution's status is {result.status}: {result.reason}")
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    print(f"wrote {len(points)} points to {arguments.out}")
    return exits.DONE
