"""`rfpinn report`: tables and plots from finished runs."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser


def run(argv: Sequence[str]) -> int:
    parser = Parser(
        prog="rfpinn report",
        description="Tables (console, Markdown, CSV, LaTeX) and plots from finished runs.",
    )
    parser.add_argument(
        "sweeps", nargs="+", type=Path, metavar="SWEEP", help="the folder of a sweep or of a run"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FOLDER", help="default: report/ in the first sweep's folder"
    )
    parser.add_argument("--wandb", action="store_true", help="also log the table and plots to W&B")
    parser.add_argument("--project", help="the W&B project; default: W&B's own setting, or rfpinn")
    parser.add_argument("--entity", help="the W&B user or team")
    arguments = parser.parse_args(argv)

    from rfpinn.files import require_writable, write_text
    from rfpinn.plotting.canvas import save_figure
    from rfpinn.reports import tables
    from rfpinn.reports.convergence import find_series
    from rfpinn.reports.figures import comparison_figures, output_figures
    from rfpinn.reports.runs import gather
    from rfpinn.reports.trends import find_trends

    groups = gather(arguments.sweeps)
    folder = arguments.out or arguments.sweeps[0] / "report"
    require_writable(folder)
    table, series, outputs = tables.comparison(groups), find_series(groups), tables.outputs(groups)
    for name, each in {
        "table": table,
        "rates": tables.rates(series) if series else None,
        "outputs": outputs,
    }.items():
        if each is None:
            continue
        print(f"{each.console()}\n")
        for suffix, text in (("md", each.markdown()), ("csv", each.csv()), ("tex", each.latex())):
            write_text(folder / f"{name}.{suffix}", text)
    pictures = []
    for name, figure in (*comparison_figures(groups, series), *output_figures(groups, find_trends(groups))):
        pictures.append(folder / f"{name}.png")
        save_figure(figure, pictures[-1])
    for line in tables.failures(groups):
        print(line)
    print(f"files       {folder}")
    if not arguments.wandb:
        return exits.DONE

    from rfpinn.cli.launch import quiet
    from rfpinn.training.tracking import WandbTracker

    tracker, name = WandbTracker(arguments.project, arguments.entity), arguments.sweeps[0].resolve().name
    with quiet(None):
        tracker.start(
            folder,
            f"report {name}",
            name,
            {"sweeps": [each.name for each in arguments.sweeps]},
            job_type="report",
        )
        tracker.log_table("comparison", table.columns, table.values)
        if outputs is not None:
            tracker.log_table("outputs", outputs.columns, outputs.values)
        tracker.finish({}, pictures)
    for failure in tracker.failures:
        print(f"error: {failure}", file=sys.stderr)
    return exits.FAILED if tracker.failures else exits.DONE
