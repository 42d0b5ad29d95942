"""`rfpinn check`: a problem as it is understood, without solving it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser
from rfpinn.cli.groups import CONF, options
from rfpinn.display import as_text
from rfpinn.errors import InputError

if TYPE_CHECKING:
    from rfpinn.problem.problem import Problem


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
    print(f"\n{as_text(_choice_of_method(problem))}")
    for warning in diagnose(problem):
        print(f"warning: {warning}", file=sys.stderr)

    from rfpinn.plotting.canvas import save_figure
    from rfpinn.plotting.sketch import sketch

    picture = arguments.out or Path("outputs") / f"{path.stem}-check.png"
    require_writable(picture.parent)
    save_figure(sketch(problem), picture)
    print(f"\npicture     {picture}")
    return exits.DONE


def _choice_of_method(problem: Problem) -> list[tuple[str, str]]:
    """Return labelled lines that say which method a solve with default settings starts with, and which refuse."""
    from rfpinn.methods.base import Request
    from rfpinn.methods.driver import DEFAULT_TOL
    from rfpinn.methods.selection import AUTO, refusals, select
    from rfpinn.models.random_features import RandomFeatures
    from rfpinn.numerics.clock import Clock
    from rfpinn.numerics.threads import numerics
    from rfpinn.physics.collocation import Points

    request = Request(RandomFeatures(), Points(), DEFAULT_TOL)
    try:
        with numerics():
            selection = select(problem, request, AUTO, seed=0, clock=Clock(None))
    except InputError as error:
        return [("method", f"none: {error}")]
    lines = [("method", ", then if need be ".join(method.name for method in selection.methods))]
    lines += [("why", reason) for reason in selection.reasons]
    for name, refusal in refusals(selection.context.physics.structure, request).items():
        if refusal is not None:
            lines.append(("refused", f"method={name} cannot take it, because {refusal}."))
    return lines
