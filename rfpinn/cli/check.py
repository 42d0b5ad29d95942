"""`rfpinn check`: a problem as it is understood, without solving it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser
from rfpinn.cli.groups import CONF, options


def run(argv: Sequence[str]) -> int:
    parser = Parser(
        prog="rfpinn check",
        description="Print a problem as it is understood, and draw its geometry and places.",
    )
    parser.add_argument("file", help="a problem file, or the name of a built-in problem")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the picture (default: outputs/NAME-check.png)"
    )
    arguments = parser.parse_args(argv)

    import numpy as np

    from rfpinn.files import require_writable
    from rfpinn.problem.problem import Problem
    from rfpinn.problem.writing import written_out
    from rfpinn.verify.diagnosis import diagnose

    path = (
        CONF / "pde" / f"{arguments.file}.yaml" if arguments.file in options("pde") else Path(arguments.file)
    )
    problem = Problem.from_file(path)
    print(f"{problem}\n\nwritten out, each equal to zero:")
    for formula in problem.formulas:
        print(f"  {written_out(formula, problem)}")
    for each in problem.sources:
        place = problem.describe(np.array(each.point))
        print(
            f"  with, in line {each.equation + 1}, a delta at {place} times {written_out(each.strength, problem)}"
        )
    for index, integral in problem.integrals.items():
        print(
            f"  where {problem.component_names[index]} is that of {written_out(integral.integrand, problem)}"
        )
    for warning in diagnose(problem):
        print(f"warning: {warning}", file=sys.stderr)

    from rfpinn.plotting.canvas import save_figure
    from rfpinn.plotting.sketch import sketch

    picture = arguments.out or Path("outputs") / f"{path.stem}-check.png"
    require_writable(picture.parent)
    save_figure(sketch(problem), picture)
    print(f"\npicture     {picture}")
    return exits.DONE
