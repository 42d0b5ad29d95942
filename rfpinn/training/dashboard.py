"""The W&B dashboard, defined in code."""

from __future__ import annotations

from typing import Any

from rfpinn.errors import InputError, import_extra
from rfpinn.training.tracking import has_key


def build_dashboard(entity: str, project: str) -> Any:
    """The workspace, built without contacting the service."""
    spaces = import_extra("wandb_workspaces.workspaces", "dashboard")
    panels = import_extra("wandb_workspaces.reports.v2", "dashboard")
    error = panels.SummaryMetric("rel_l2")
    against = {
        "time": panels.SummaryMetric("solve_seconds"),
        "features": panels.Config("features"),
        "dimension": panels.Config("dim"),
    }
    accuracy = [
        panels.ScatterPlot(title=f"Error against {name}", x=x, y=error, log_x=True, log_y=True)
        for name, x in against.items()
    ]
    accuracy.append(
        panels.ScatterPlot(
            title="True against estimated error",
            x=panels.SummaryMetric("estimated_error"),
            y=panels.SummaryMetric("rel_l2_centered"),
            log_x=True,
            log_y=True,
        )
    )
    curves = [
        panels.LinePlot(title="Residuals", x="seconds", metric_regex="^residual/.*", log_y=True),
        panels.LinePlot(title="Estimated error", x="seconds", y=["estimated_error"], log_y=True),
        panels.LinePlot(title="Loss", x="step", y=["loss", "validation/loss"], log_y=True),
    ]
    pictures = [panels.MediaBrowser(media_keys=[name]) for name in ("solution", "history")]
    sections = {"Accuracy": accuracy, "Residuals": curves, "Pictures": pictures}
    return spaces.Workspace(
        name="rfpinn",
        entity=entity,
        project=project,
        sections=[spaces.Section(name=name, panels=each, is_open=True) for name, each in sections.items()],
    )


def publish_dashboard(entity: str, project: str) -> str:
    """Save the workspace to W&B, and return its address."""
    workspace = build_dashboard(entity, project)
    if not has_key():
        raise InputError("publishing the dashboard needs a W&B key: run 'wandb login' or set WANDB_API_KEY")
    try:
        return str(workspace.save().url)
    except Exception as error:
        raise InputError(
            f"W&B did not accept the dashboard ({type(error).__name__}: {str(error)[:200]})"
        ) from None
