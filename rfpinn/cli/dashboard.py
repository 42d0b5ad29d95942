"""`rfpinn dashboard`: publish the W&B workspace."""

from __future__ import annotations

from collections.abc import Sequence

from rfpinn.cli import exits
from rfpinn.cli.arguments import Parser


def run(argv: Sequence[str]) -> int:
    parser = Parser(prog="rfpinn dashboard", description="Publish rfpinn's dashboard to a W&B project.")
    parser.add_argument("--entity", required=True, help="the W&B user or team")
    parser.add_argument("--project", default="rfpinn")
    parser.add_argument(
        "--dry-run", action="store_true", help="build it and list its panels, without contacting W&B"
    )
    arguments = parser.parse_args(argv)

    from rfpinn.training.dashboard import build_dashboard, publish_dashboard

    if arguments.dry_run:
        for section in build_dashboard(arguments.entity, arguments.project).sections:
            print(
                f"{section.name}: {', '.join(panel.title or panel.media_keys[0] for panel in section.panels)}"
            )
    else:
        print(publish_dashboard(arguments.entity, arguments.project))
    return exits.DONE
