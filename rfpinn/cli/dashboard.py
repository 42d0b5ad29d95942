"""`rfpinn dashboard` publishes the W&B workspace that `rfpinn.training.dashboard` defines."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from rfpinn.cli import exit_codes
from rfpinn.cli.arguments import ArgumentParser


def run(argv: Sequence[str]) -> int:
    arguments = _parse_arguments(argv)

    from rfpinn.training.dashboard import build_dashboard, publish_dashboard

    if not arguments.dry_run:
        url = publish_dashboard(arguments.entity, arguments.project)
        print(url)
        return exit_codes.DONE
    for section in build_dashboard(arguments.entity, arguments.project).sections:
        # A panel of pictures has no title, so the key of its pictures stands in for one.
        titles = [panel.title or panel.media_keys[0] for panel in section.panels]
        print(f"{section.name}: {', '.join(titles)}")
    return exit_codes.DONE


def _parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = ArgumentParser(
        prog="rfpinn dashboard", description="Publish rfpinn's dashboard to a W&B project."
    )
    parser.add_argument("--entity", required=True, help="the W&B user or team")
    parser.add_argument("--project", default="rfpinn", help="the W&B project (default: rfpinn)")
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="build the dashboard and list its panels, without contacting W&B",
    )
    return parser.parse_args(argv)
