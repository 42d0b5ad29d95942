"""Time to a given error, beside FastLSQ, pyRFM, DeepXDE, NGSolve and a Fourier code. `make bench` runs it."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import PROBLEMS, distance
from benchmarks.settings import AGREEING, REFERENCES, SETTINGS
from benchmarks.worker import Worker
from rfpinn.plotting.canvas import save_figure, subplot_grid
from rfpinn.reports.table_formats import Table

_SLOW_SECONDS = 8
"""A run that takes longer is made once."""
_SHOWN_SECONDS = (2e-3, 100)
_MANY_DIMENSIONS, _PATIENT_SECONDS = ("product_8d", "chain_10d", "heat_20d"), 20
Point = dict[str, Any]


def answers(workers: dict[str, Worker], problems: list[str], folder: Path) -> dict[str, Any]:
    """At each problem's test points. Those that take a solve are kept in the folder."""
    found = {}
    for name in problems:
        problem, path = PROBLEMS[name], folder / f"{name}.npy"
        if problem.exact is None and not path.exists():
            solver, settings = REFERENCES[name]
            np.save(path, workers[solver].ask(problem=name, seed=0, **settings)["values"])
        found[name] = np.load(path) if problem.exact is None else problem.exact(problem.test_points())
    return found


def measure(workers: dict[str, Worker], truths: dict[str, Any], repeats: int) -> list[Point]:
    """Medians over seeds. Solvers take turns within each repeat, so that all meet the same machine."""
    jobs = [
        (label, problem, settings)
        for problem in truths
        for label, by_problem in SETTINGS.items()
        for settings in by_problem.get(problem, [])
    ]
    runs: list[list[dict[str, float]]] = [[] for _ in jobs]
    for label in workers.keys() - {"deepxde"}:  # first calls load libraries
        problem, choices = next(iter(SETTINGS[label].items()))
        workers[label].ask(problem=problem, seed=0, **choices[0])
    for seed in range(repeats):
        for (label, problem, settings), done in zip(jobs, runs, strict=True):
            if not done or done[0]["seconds"] < _SLOW_SECONDS:
                answer = workers[label.partition(",")[0]].ask(problem=problem, seed=seed, **settings)
                answer["error"] = distance(answer.pop("values"), truths[problem])
                done.append(answer)
                print(label, problem, answer, file=sys.stderr, flush=True)
    return [
        {"solver": label, "problem": problem, "settings": settings, "repeats": len(done)}
        | {key: float(np.median([each[key] for each in done])) for key in done[0]}
        for (label, problem, settings), done in zip(jobs, runs, strict=True)
    ]


def fastest(points: list[Point], solver: str, problem: str, target: float) -> Point | None:
    """The quickest setting that reaches the target, or else the most accurate. rfpinn must have been asked for it."""
    tried = [each for each in points if (each["solver"], each["problem"]) == (solver, problem)]
    reached = [each for each in tried if each["error"] <= target and each["settings"].get("tol", 0) <= target]
    return (
        min(reached, key=lambda each: each["seconds"])
        if reached
        else min(tried, key=lambda each: each["error"], default=None)
    )


def summary(points: list[Point]) -> Table:
    rows = []
    for problem, target in [("elliptic", 1e-3), *((name, each.target) for name, each in PROBLEMS.items())]:
        ours = fastest(points, "rfpinn", problem, target)
        for solver in SETTINGS if target == PROBLEMS[problem].target else ("rfpinn", "deepxde"):
            if ours and (best := fastest(points, solver, problem, target)):
                ratio = (
                    f"{best['seconds'] / ours['seconds']:.3g}" if best["error"] <= target else "not reached"
                )
                figures = [f"{best['error']:.1e}", f"{best['seconds']:.3g}", ratio, round(best["peak_mb"])]
                rows.append([f"{problem} to {target:.0e}", solver, *figures])
    return Table(["problem", "solver", "error", "time, s", "time over rfpinn's", "peak MB"], rows)


def mean_slowness(points: list[Point]) -> float:
    """The geometric mean of our time over that of the mesh or Fourier code, when that too must check its answer."""
    ratios = []
    for point in points:
        problem = PROBLEMS[point["problem"]]
        ours = fastest(points, "rfpinn", problem.name, problem.target)
        if ours and point["solver"] in ("ngsolve" + AGREEING, "fourier" + AGREEING):
            ratios.append(ours["seconds"] / point["seconds"])
    return float(np.exp(np.log(ratios).mean()))


def steps(workers: dict[str, Worker], repeats: int) -> Table:
    pairs = [
        ("elliptic", "rf", "rfpinn", "rf_autograd"),
        ("elliptic", "elm", "rfpinn", "elm_autograd"),
        ("elliptic", "pinn", "deepxde", "pinn"),
        ("poisson_8d", "pinn", "deepxde", "pinn"),
    ]
    rows = []
    for problem, model, peer, theirs in pairs:
        times = [
            [
                workers[who].ask(problem=problem, step_of=what, steps=30)["seconds"]
                for who, what in (("rfpinn", model), (peer, theirs))
            ]
            for _ in range(repeats)
        ]
        ours, other = 1000 * np.median(times, axis=0)
        rows.append(
            [
                f"{model} on {problem}",
                f"{ours:.1f}",
                "autograd" if peer == "rfpinn" else peer,
                f"{other:.1f}",
                f"{other / ours:.1f}",
            ]
        )
    return Table(["Adam step", "ms", "against", "its ms", "ratio"], rows)


def pinn_at_equal_time(workers: dict[str, Worker], truths: dict[str, Any], points: list[Point]) -> Table:
    rows = []
    for name in (each for each in _MANY_DIMENSIONS if each in truths):
        ours = fastest(points, "rfpinn", name, PROBLEMS[name].target)
        assert ours is not None
        answers = [
            workers["rfpinn"].ask(problem=name, seed=0, pinn_seconds=each)
            for each in (ours["seconds"], _PATIENT_SECONDS)
        ]
        errors = [distance(each["values"], truths[name]) for each in answers]
        rows.append([name, f"{ours['seconds']:.2g}", *(f"{each:.1e}" for each in (ours["error"], *errors))])
    return Table(
        ["problem", "seconds", "our error", "the PINN's", f"the PINN's in {_PATIENT_SECONDS} s"], rows
    )


def draw(points: list[Point], path: Path) -> None:
    figure, plots = subplot_grid(3, 5)
    for plot, (problem, known) in zip(plots.ravel(), PROBLEMS.items(), strict=False):
        for index, solver in enumerate(each for each in SETTINGS if not each.endswith(AGREEING)):
            curve = [
                (point["seconds"], point["error"])
                for point in points
                if (point["solver"], point["problem"]) == (solver, problem)
            ]
            plot.loglog(*np.reshape(curve, (-1, 2)).T, "o-", color=f"C{index}", label=solver)
        plot.axhline(known.target, color="0.6", linestyle="--", linewidth=1)
        plot.set(title=problem, xlabel="seconds", ylabel="relative L2 error", xlim=_SHOWN_SECONDS)
        low, high = np.log10(plot.get_ylim())
        plot.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
        plot.tick_params(which="minor", labelleft=False)
    plots[-1, -1].set_axis_off()
    plots[-1, -1].legend(*plots[0, 0].get_legend_handles_labels(), loc="center")
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python of the peers' environment")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("outputs/bench"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    workers = {
        name: Worker(
            sys.executable if name == "rfpinn" else str(Path(arguments.peers).absolute()),
            name,
            arguments.threads,
        )
        for name in SETTINGS
        if "," not in name
    }
    for worker in workers.values():
        worker.wait_until_ready()
    truths = answers(workers, arguments.problems, arguments.out)
    points = measure(workers, truths, arguments.repeats)
    (arguments.out / "points.json").write_text(json.dumps(points, indent=1))
    draw(points, arguments.out / "speed.png")
    print(summary(points).markdown())
    print(
        f"geometric mean of our time over the mesh codes'{AGREEING}: {mean_slowness(points):.2g}", flush=True
    )
    print(pinn_at_equal_time(workers, truths, points).markdown())
    print(steps(workers, arguments.repeats).markdown())
    for worker in workers.values():
        worker.close()


if __name__ == "__main__":
    main()
