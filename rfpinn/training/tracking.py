"""Weights & Biases, which must never prompt, never wait without bound, and never cost a finished solve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from rfpinn.errors import InputError, require_choice, require_positive

MODES = ("online", "offline", "disabled")
_DEFAULT_PROJECT = "rfpinn"


def has_key() -> bool:
    """Wherever W&B looks for one. It neither prompts nor asks the service."""
    import wandb

    return bool(wandb.login(prompt=False, verify=False))


class WandbTracker(Logger):
    """One W&B run. What is left `None` is W&B's own setting. Whatever fails becomes an entry of `failures`.

    `timeout` is the most seconds to wait for the service, at the start and again at the end.
    """

    def __init__(
        self,
        project: str | None = None,
        entity: str | None = None,
        mode: str | None = None,
        tags: str | Sequence[str] = (),
        timeout: float = 20.0,
    ) -> None:
        super().__init__()
        if mode is not None:
            require_choice("logger.mode", mode, MODES)
        require_positive("logger.timeout", timeout, optional=False)
        tags = list(tags) if isinstance(tags, list | tuple) else [] if tags is None else [tags]  # type: ignore[list-item]
        if not all(isinstance(each, str | int | float) for each in tags):
            raise InputError(
                f"logger.tags is a word, or a list of words such as [baseline,small], not {tags!r}"
            )
        self.project, self.entity, self.mode, self.timeout = project, entity, mode, timeout
        self.tags = [str(each) for each in tags]
        self.failures: list[str] = []
        self.has_logged = False
        self._run: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}  # spawned ranks do not log; their parent does afterwards

    @property
    def name(self) -> str:
        return str(self.project or _DEFAULT_PROJECT)

    @property
    def version(self) -> str:
        return ""

    @contextmanager
    def _guarded(self, consequence: str = "") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            self.failures = [*self.failures[:2], f"W&B failed ({cause}){consequence}"]

    def start(
        self, folder: Path, name: str, group: str | None, config: Mapping[str, Any], job_type: str = "solve"
    ) -> None:
        arguments = {
            "dir": str(
                folder.absolute()
            ),  # W&B writes from a process of its own, which may have started elsewhere
            "name": name,
            "group": group,
            "job_type": job_type,
            "config": dict(config),
        }
        mode = "offline"
        with self._guarded(", so the run was kept offline"):
            mode = self._resolved_mode()
            if mode == "online":
                mode = "offline"
                self._run = self._init("online", arguments)
        if self._run is None:
            with self._guarded():
                self._run = self._init(mode, arguments)

    def _resolved_mode(self) -> str:
        """Online only with credentials, since without them W&B would prompt."""
        import wandb

        mode = self.mode or wandb.setup().settings.mode
        if mode in ("offline", "dryrun", "disabled"):
            return "disabled" if mode == "disabled" else "offline"
        if has_key():
            return "online"
        if self.mode == "online":
            self.failures.append("W&B has no key, so the run was kept offline")
        return "offline"

    def _init(self, mode: Any, arguments: Mapping[str, Any]) -> Any:
        import wandb

        own = wandb.setup().settings
        settings = wandb.Settings(
            silent=True,
            console="off",
            disable_git=True,
            save_code=False,
            init_timeout=self.timeout,
            finish_timeout=self.timeout,
            finish_timeout_raises=True,
            x_disable_stats=True,
            x_disable_meta=True,
            x_save_requirements=False,
        )
        return wandb.init(
            **{
                **arguments,
                "name": own.run_name or arguments["name"],
                "group": own.run_group or arguments["group"],
            },
            project=self.project or own.project or _DEFAULT_PROJECT,
            entity=self.entity,
            tags=self.tags or None,
            mode=mode,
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
        # Without this, the jobs of a sweep would share one run.
        with self._guarded(f"; upload the run later with: wandb sync {Path(run.dir).parent}"):
            run.finish(exit_code=exit_code)
