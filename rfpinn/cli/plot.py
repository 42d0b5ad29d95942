"""`rfpinn plot`: draw a solution."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser, numbers, pairs, with_signed_values
from rfpinn.errors import InputError


def run(argv: Sequence[str]) -> int:
    parser = Parser(prog="rfpinn plot", description="Draw a solution's fields, or any formula of them.")
    parser.add_argument("run", type=Path, help="a run's folder, or a solution file")
    parser.add_argument(
        "--expr",
        action="append",
        metavar="FORMULA",
        help='what to draw, such as "-k*grad(T)"; may be repeated',
    )
    parser.add_argument(
        "--at", action="append", default=[], metavar="NAME=VALUE", help="a slice, such as z=0.5"
    )
    parser.add_argument("--line", metavar="X,Y:X,Y", help="along the line between two points")
    parser.add_argument("--time", metavar="T[,T...]", help="the instants")
    parser.add_argument("--mode", type=int, metavar="K", help="of an eigenproblem, counted from 0")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="a .png, .svg, .pdf or .jpg, or a .gif through time",
    )
    arguments = parser.parse_args(with_signed_values(argv, ("--expr", "--time", "--line")))
    at, line = {}, None
    for name, text in pairs("--at", arguments.at).items():
        at[name], *others = numbers("--at", text)
        if others:
            raise InputError(f"--at gives {name} one value, not '{text}'")
    if arguments.line is not None:
        if arguments.line.count(":") != 1:
            raise InputError(
                f"--line takes two points with a colon between them, as in 0,0:1,0.5, not '{arguments.line}'"
            )
        start, end = (numbers("--line", each) for each in arguments.line.split(":"))
        line = start, end

    from rfpinn.files import require_writable
    from rfpinn.solution.solution import load

    solution = load(arguments.run)
    solution = solution if arguments.mode is None else solution.mode(arguments.mode)
    require_writable(arguments.out.parent)
    time = None if arguments.time is None else numbers("--time", arguments.time)
    solution.plot(arguments.out, formula=arguments.expr, at=at, line=line, time=time)
    print(f"wrote {arguments.out}")
    return exits.DONE
