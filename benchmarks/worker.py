"""This module runs one solver in a process of its own, so that imports stay out of the timings.

A `Worker` in the parent writes each request as a line of JSON, and `serve` in the child answers with another. A
request names a `problem`. With a `seed` and the solver's settings, it asks for a solve, whose answer has `seconds`,
`peak_mb` and the `values` at the test points. With a model's name as `step_of` and a number of `steps`, it asks for
the `seconds` of one Adam step.
"""

from __future__ import annotations

import gc
import importlib
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks.problems import PROBLEMS, Benchmark, distance

_COMPARED_POINTS = 500
"""Two solves are compared at this many of the test points, to see whether they agree."""


class Worker:
    """A Worker is a child process that runs `benchmarks.peers.with_<solver>` under the given Python."""

    def __init__(self, python: str, solver: str, threads: int) -> None:
        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
        if solver == "ngsolve":
            # NGSolve threads over elements, and a threaded BLAS inside them slows it fivefold.
            limits["OPENBLAS_NUM_THREADS"] = "1"
        command = [python, "-m", "benchmarks.worker", solver]
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | limits,
            cwd=Path(__file__).parents[1],
        )

    def wait_until_ready(self) -> None:
        assert self.process.stdout
        self.process.stdout.readline()

    def ask(self, **request: Any) -> dict[str, Any]:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(request), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            raise RuntimeError(f"the worker died on {request}")
        time.sleep(0.2)  # The worker's idle threads spin for a moment, and would slow the next solver.
        return json.loads(answer)

    def close(self) -> None:
        self.process.communicate()


def memory_mb(name: str) -> float:
    """Return this process's current (VmRSS) or peak (VmHWM) resident memory in MB. This needs Linux."""
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _solve(
    runner: ModuleType, problem: Benchmark, seed: int, ladder: list[Any] | None = None, **settings: Any
) -> Callable[[Any], Any]:
    """Solve the problem, and return the solution as a function of points.

    A `ladder` is a list of ever finer settings. They are tried in turn until two successive solves agree to the
    problem's target, as a user without the answer must do.
    """
    if ladder is None:
        return runner.solve(problem, seed, **settings)
    points = problem.test_points()[:_COMPARED_POINTS]
    previous_values = None
    for finer_settings in ladder:
        function = runner.solve(problem, seed, **finer_settings)
        values = function(points)
        if previous_values is not None and distance(previous_values, values) <= problem.target:
            break
        previous_values = values
    return function


def serve(solver: str) -> None:
    """Answer the requests on stdin until it closes."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Some solvers print, which would corrupt the answers.
    runner = importlib.import_module(f"benchmarks.peers.with_{solver}")
    print("ready", file=answers, flush=True)
    for line in sys.stdin:
        request = json.loads(line)
        problem = PROBLEMS[request.pop("problem")]
        if "step_of" in request:
            answer = {"seconds": runner.step_seconds(problem, request["step_of"], request["steps"])}
        else:
            gc.collect()
            Path("/proc/self/clear_refs").write_text("5")  # This resets the peak memory.
            start = time.perf_counter()
            function = _solve(runner, problem, **request)
            answer = {"seconds": time.perf_counter() - start, "peak_mb": memory_mb("VmHWM")}
            answer["values"] = np.asarray(function(problem.test_points())).tolist()
            del function
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
