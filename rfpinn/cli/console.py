"""What a run prints: a live bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import math
import sys
import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from rfpinn.errors import counted
from rfpinn.problem.problem import Problem
from rfpinn.solution.result import Result

_LOG_SECONDS = 5.0


def show_problem(problem: Problem) -> None:
    print(f"{problem}\n", flush=True)


def _method(settings: dict[str, Any]) -> str:
    parts = [settings.get("method", "")]
    if "degrees" not in settings:
        parts += [f"{settings['features']} features"] if "features" in settings else []
    elif settings["degrees"][1]:
        lowest, highest = settings["degrees"]
        degrees = f"{lowest}" if lowest == highest else f"{lowest} to {highest}"
        parts.append(f"{counted(settings['patches'], 'box', 'boxes')} of degree {degrees}")
    if "windows" in settings:
        parts.append(counted(settings["windows"], "step"))
    return ", ".join(filter(None, parts))


def _with_error(value: complex | None, error: float | None) -> str:
    """With the digits that its error leaves, and one more."""
    if value is None:
        return "nan"
    digits = min(max(math.ceil(math.log10(abs(value) / error)) + 1, 2), 15) if value and error else 9
    return f"{value:.{digits}g}".replace("j", "i") + ("" if error is None else f" +- {error:.2g}")


def _output(entry: dict[str, Any]) -> str:
    values, errors, along = (
        entry["value"],
        entry["error"],
        [key for key in entry if key not in ("value", "error")],
    )
    if not along:
        return _with_error(values, errors)
    if along == ["mode"]:
        return ", ".join(map(_with_error, values, errors))
    place = ", ".join(f"{key} = {entry[key][-1]:g}" for key in along)
    return (
        f"{_with_error(values[-1], errors[-1])} at {place} (the last of {len(values)} points in result.json)"
    )


def show_result(result: Result, folder: Path, brief: bool) -> None:
    errors = [
        f"{label} {value:.1e}"
        for label, value in (("estimated", result.estimated_error), ("tol", result.tol))
        if value is not None
    ]
    true = (
        f"{result.rel_l2:.1e} relative L2, test MSE {result.test_mse:.1e}"
        if result.rel_l2 is not None and result.test_mse is not None
        else ""
    )
    lines = [
        (
            "status",
            result.status
            + (f": {result.reason}" if result.status in ("interrupted", "finished") and not brief else ""),
        )
    ]
    lines += [
        ("cause", result.cause or ""),
        ("error", ", ".join(errors) if result.estimated_error is not None else ""),
        ("true error", true),
    ]
    for name, each in result.unknowns.items():
        spread = "" if each["stderr"] is None else f" +- {each['stderr']:.2g}"
        value = math.nan if each["value"] is None else each["value"]
        if "degree" in each:
            lines.append(
                (
                    "unknown",
                    f"{name} is a function{spread and f', known to{spread}'}; its mean is {value:.6g}",
                )
            )
        else:
            lines.append(("unknown", f"{name} = {value:.9g}{spread}"))
    lines += [("eigenvalue", _with_error(each["value"], each["error"])) for each in result.eigenvalues]
    lines += [("output", f"{name} = {_output(each)}") for name, each in result.outputs.items()]
    lines += [("misfit", f"{name}: {value:.3g} (root mean square)") for name, value in result.misfit.items()]
    lines.append(("time", f"{result.solve_seconds:.2f} s"))
    if brief:
        print(f"    {folder.name}: " + "; ".join(text for _, text in lines if text), flush=True)
    else:
        lines += [
            ("model", f"{result.settings['model']} by {result.settings['solver']}"),
            ("method", _method(result.settings)),
            ("files", str(folder)),
        ]
        print("\n".join(f"{label:<11} {text}" for label, text in lines if text), flush=True)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if result.status == "not_converged":
        print(f"not converged: {result.reason}", file=sys.stderr, flush=True)


class Progress(Callback):
    """Fills as the estimate falls toward tol, or as the steps run out."""

    def __init__(self, tol: float | None) -> None:
        self.tol, self._estimate, self._shown = tol, math.nan, -math.inf
        self._bar: Any = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._steps = trainer.estimated_stepping_batches
        if trainer.is_global_zero and sys.stderr.isatty():
            from rich import console, progress

            columns = (
                progress.SpinnerColumn(),
                progress.BarColumn(24),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
            )
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=5
            )
            self._task = self._bar.add_task("starting", total=1)
            self._bar.start()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        share, text = (
            trainer.global_step / self._steps if self._steps > 0 else 0.0,
            f"step {trainer.global_step}: {module.label}",
        )
        if self.tol is not None and not module.takes_batches:
            self._estimate = module.metrics().get("estimated_error", self._estimate)
            if 0 < self._estimate < math.inf:
                share, text = (
                    math.log(self._estimate) / math.log(self.tol),
                    f"{text}, estimated error {self._estimate:.1e}, tol {self.tol:.0e}",
                )
        share = min(max(share, 0.0), 1.0)
        if self._bar is not None:
            self._bar.update(self._task, completed=min(share, 0.999), description=text)
        elif trainer.is_global_zero and (
            time.monotonic() - self._shown > _LOG_SECONDS
            or trainer.should_stop
            or trainer.global_step == self._steps
        ):
            self._shown = time.monotonic()
            print(
                f"[{'#' * round(20 * share):-<20}] {module.clock.seconds:5.1f} s  {text}",
                file=sys.stderr,
                flush=True,
            )

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, module)
