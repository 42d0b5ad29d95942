"""Weights & Biases, which must never prompt and never cost a finished solve."""

from __future__ import annotations

import netrc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch.loggers import Logger

from rfpinn.errors import require_choice

MODES = ("online", "offline", "disabled")


def has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError, UnicodeError):
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    return False


def choose_mode(asked: str | None) -> str:
    """Online only with a key, since without one W&B would prompt for it."""
    if asked is not None:
        require_choice("logger.mode", asked, MODES)
    mode = asked or os.environ.get("WANDB_MODE") or "online"
    return "disabled" if mode == "disabled" else "online" if mode == "online" and has_key() else "offline"


class WandbTracker(Logger):
    """One W&B run. Whatever fails in it becomes an entry of `failures`."""

    def __init__(
        self,
        project: str = "rfpinn",
        entity: str | None = None,
        mode: str | None = None,
        tags: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.project, self.entity, self.tags, self.mode = project, entity, list(tags), choose_mode(mode)
        self.failures = (
            ["W&B has no key, so the run was kept offline"] if mode == "online" != self.mode else []
        )
        self.has_logged = False
        self._run: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}  # spawned ranks do not log; their parent does afterwards

    @property
    def name(self) -> str:
        return self.project

    @property
    def version(self) -> str:
        return ""

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failures = [*self.failures[:2], f"W&B failed ({type(error).__name__}: {str(error)[:200]})"]

    def start(
        self, folder: Path, name: str, group: str | None, config: Mapping[str, Any], job_type: str = "solve"
    ) -> None:
        with self._guarded():
            import wandb

            settings = wandb.Settings(
                silent=True,
                console="off",
                disable_git=True,
                save_code=False,
                x_disable_stats=True,
                x_disable_meta=True,
                x_save_requirements=False,
            )
            self._run = wandb.init(
                project=self.project,
                entity=self.entity,
                dir=str(folder),
                name=name,
                group=group,
                job_type=job_type,
                tags=self.tags,
                config=dict(config),
                mode=self.mode,  # type: ignore[arg-type]
                settings=settings,
                reinit="create_new",
            )

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        if self._run is not None:
            with self._guarded():
                self._run.config.update(dict(params), allow_val_change=True)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self._run is not None:
            self.has_logged = True
            with self._guarded():
                self._run.log({**metrics, **({} if step is None else {"step": step + 1})})

    def log_table(self, name: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        with self._guarded():
            import wandb

            self.log_metrics({name: wandb.Table(columns=list(columns), data=[list(row) for row in rows])})

    def finish(
        self,
        summary: Mapping[str, Any],
        pictures: Sequence[Path] = (),
        solution: Path | None = None,
        exit_code: int = 0,
    ) -> None:
        run, self._run = self._run, None
        if run is None:
            return
        import wandb

        with self._guarded():
            run.summary.update(dict(summary))
            run.log({path.stem: wandb.Image(str(path)) for path in pictures if path.exists()})
            if solution is not None and solution.exists():
                artifact = wandb.Artifact(f"solution-{run.id}", type="solution")
                artifact.add_file(str(solution), skip_cache=True, policy="immutable")
                run.log_artifact(artifact)
        with self._guarded():  # without this, the jobs of a sweep would share one run
            run.finish(exit_code=exit_code)
