"""Writing a finished solve. The solution goes first, and nothing after it can lose it."""

from __future__ import annotations

import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from rfpinn.cli import exits
from rfpinn.cli.console import show_result
from rfpinn.cli.folder import CHECKPOINT, RunFolder
from rfpinn.cli.job import Job
from rfpinn.files import strict_json, write_text
from rfpinn.models.archive import NeedsCode
from rfpinn.plotting.canvas import save_figure
from rfpinn.reports.figures import history_figure
from rfpinn.reports.layout import RESULT
from rfpinn.results.result import Result, headline_numbers
from rfpinn.solution.solution import Solution
from rfpinn.solution.storage import FILE_NAME
from rfpinn.training.callbacks import History
from rfpinn.training.tracking import WandbTracker
from rfpinn.verify.causes import INTERRUPTED, NOT_CONVERGED


def flat_config(job: Job) -> dict[str, Any]:
    """Columns for W&B. Settings go under `model_features` and the like, since a dot would nest them under `model`."""
    config = job.config
    flat = {
        **job.choices,
        "dim": job.problem.region.shape_dim,
        "seed": config["seed"],
        "tol": job.tol,
        "time_limit": job.time_limit,
        "row": config["row"],
    }
    flat |= {
        f"pde_{name}": str(value) if isinstance(value, complex) else value
        for name, value in job.problem.parameters.items()
    }
    flat |= {
        f"{group}_{key}": value
        for group in ("model", "solver", "data", "trainer")
        for key, value in config[group].items()
        if key != "_target_"
    }
    return flat | {"problem": str(job.problem)}


def write_outputs(
    job: Job,
    folder: RunFolder,
    solution: Solution,
    history: History,
    logger: Logger | None,
    troubles: list[str],
    received: int,
    brief: bool,
) -> int:
    path, troubles = folder.path, [each for each in troubles if each]
    real = {name: value for name, value in job.problem.parameters.items() if isinstance(value, float)}
    result = solution.result = replace(
        solution.result,
        settings={"pde": job.choices["pde"], **solution.result.settings, "threads": torch.get_num_threads()}
        | ({"parameters": real} if real else {}),
    )
    code = {NOT_CONVERGED: exits.SHORT_OF_TOL, INTERRUPTED: exits.for_signal(received or signal.SIGINT)}.get(
        result.status, exits.DONE
    )
    try:
        lost = _save_or_rescue(solution, path / FILE_NAME)
    except NeedsCode:
        lost = ""
        troubles.append(f"a solution file holds no code, so your module's weights are in {CHECKPOINT} alone")

    def attempt(name: str, write: Callable[[Path], object]) -> bool:
        try:
            write(path / name)
        except Exception as error:
            troubles.append(f"{name} could not be written: {getattr(error, 'strerror', None) or repr(error)}")
            return False
        return True

    def write_result(target: Path) -> None:
        write_text(
            target, strict_json(asdict(replace(result, warnings=result.warnings + troubles)), indent=2) + "\n"
        )

    known = len(troubles)
    attempt(RESULT, write_result)
    attempt("metrics.csv", history.write)
    if job.config["plots"]:
        attempt("solution.png", solution.plot)
        attempt("diagnostics.png", solution.plot_diagnostics)
        attempt("history.png", lambda target: save_figure(history_figure(history.rows, job.tol), target))
    show_result(replace(result, warnings=result.warnings + list(dict.fromkeys(troubles))), path, brief)
    # The verdict is out before any service is waited for.
    failures = _finish_logging(logger, solution, history, path, code)
    for failure in dict.fromkeys(failures):
        print(f"warning: {failure}", file=sys.stderr)
    troubles += failures
    if len(troubles) > known:
        attempt(RESULT, write_result)
    if not (path / RESULT).exists():
        lost = lost or f"cannot write {path / RESULT}; the solution itself is saved"
    if lost:
        print(f"error: {lost}", file=sys.stderr)
        code = exits.FAILED
    with suppress(OSError):
        folder.record(job.record | {"exit_code": code} | ({"failure": lost or result.reason} if code else {}))
    return exits.for_signal(received) if received and not lost else code


def _save_or_rescue(solution: Solution, target: Path) -> str:
    """What went wrong, if the solution is not where it belongs."""
    try:
        solution.save(target)
    except OSError as error:
        try:
            spare = Path(tempfile.mkdtemp(prefix="rfpinn-")) / FILE_NAME
            solution.save(spare)
        except OSError:
            return (
                f"cannot write {target} ({error.strerror}), nor to the temporary folder; the solution is lost"
            )
        return f"cannot write {target} ({error.strerror}); the solution was saved as {spare} instead"
    return ""


def _finish_logging(
    logger: Logger | None, solution: Solution, history: History, path: Path, code: int
) -> list[str]:
    """What went wrong."""
    if isinstance(logger, WandbTracker):
        _track(logger, solution, history, path, code)
        return logger.failures
    if logger is not None:
        figures = {key: value for key, value in asdict(solution.result).items() if isinstance(value, float)}
        figures |= _numbers(solution.result)
        if isinstance(logger, TensorBoardLogger):
            # Its writer is opened again here, and would replace a file that was begun in the same second.
            time.sleep(1 - time.time() % 1)
        try:
            logger.log_metrics(figures, solution.result.settings["steps"])
            logger.finalize("success" if code == exits.DONE else "failed")
        except Exception as error:
            return [f"the logger failed ({type(error).__name__}: {error})"]
    return []


def _numbers(result: Result) -> dict[str, float]:
    numbers = headline_numbers(asdict(result))
    errors = {f"errors/{name}": error for name, (_, error) in numbers.items() if error is not None}
    return {name: value for name, (value, _) in numbers.items()} | errors


def _track(tracker: WandbTracker, solution: Solution, history: History, path: Path, code: int) -> None:
    result = solution.result
    if not tracker.has_logged:
        for row in history.rows:
            tracker.log_metrics(row)
    tracker.log_hyperparams(
        {"features": None}
        | {
            key: value
            for key, value in result.settings.items()
            if key not in ("model", "solver", "points", "parameters", "method_reasons")
        }
    )
    summary = {key: value for key, value in asdict(result).items() if not isinstance(value, dict | list)}
    summary |= _numbers(result)
    for name, each in result.outputs.items():
        if isinstance(each["value"], list) and not any(isinstance(value, complex) for value in each["value"]):
            tracker.log_table(f"curves/{name}", list(each), list(zip(*each.values(), strict=True)))
    tracker.finish(
        summary,
        [path / f"{name}.png" for name in ("solution", "diagnostics", "history")],
        path / FILE_NAME,
        code,
    )
