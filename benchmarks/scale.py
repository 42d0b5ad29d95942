"""This benchmark measures how time and memory grow with size, how well time limits are kept, and start-up times.

It needs Linux.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import rfpinn
from benchmarks.problems import chain_spec
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.base import Request
from rfpinn.methods.context import Context
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.discretisation import Discretisation
from rfpinn.methods.elements.method import ElementMethod
from rfpinn.methods.elements.steady.nonlinear_solve import build_system
from rfpinn.methods.selection import select
from rfpinn.numerics.clock import Clock
from rfpinn.numerics.threads import solver_environment
from rfpinn.problem.problem import from_spec

ROOT = Path(__file__).resolve().parents[1]


def median_seconds(action: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def run_python(*arguments: object) -> tuple[float, float]:
    """Run a new Python process, and return its seconds and its peak memory in GB. It may exit for bad input."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"WANDB_MODE": "offline"},
    )
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 2):
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def builtin(name: str, **arguments: object) -> rfpinn.Problem:
    return rfpinn.Problem.from_file(ROOT / "conf/pde" / f"{name}.yaml", **arguments)  # type: ignore[arg-type]


def start_up(scratch: Path) -> None:
    """Print the time and memory of whole commands, beside those of importing torch and Lightning."""
    train = ["scripts/train.py", "model=rf", "pde=poisson", "dim=8", "overwrite=true"]
    commands = {
        "import torch": ["-c", "import torch"],
        "import lightning": ["-c", "import lightning"],
        "train --help": ["scripts/train.py", "--help"],
        "a mistyped option": ["scripts/train.py", "model.featurs=3"],
        "the headline run": [*train, f"output_dir={scratch}/run"],
        "predict": ["scripts/predict.py", scratch / "run", "--grid", 2, "--out", scratch / "out.csv"],
    }
    runs = [[run_python(*arguments) for arguments in commands.values()] for _ in range(3)]
    for name, (spent, peak) in zip(commands, np.median(runs, axis=0), strict=True):
        print(f"{name}: {spent:.2f} s, {peak:.2f} GB")
    print(
        "the headline run's solve: {solve_seconds:.2f} s, test MSE {test_mse:.1e}".format(
            **json.loads((scratch / "run/result.json").read_text())
        )
    )


def many_points(scratch: Path) -> None:
    """Print the cost of a fit at up to a million collocation points, and of evaluating it at ten million."""
    for count in (100_000, 1_000_000):
        folder = scratch / str(count)
        _, peak = run_python(
            "scripts/train.py",
            "pde=elliptic",
            "model.features=600",
            f"data.interior={count}",
            "tol=null",
            f"output_dir={folder}",
        )
        result = json.loads((folder / "result.json").read_text())
        print(f"{count} points: {result['solve_seconds']:.1f} s, {peak:.2f} GB, error {result['rel_l2']:.1e}")
    spent, peak = run_python("scripts/predict.py", folder, "--grid", 3163, "--out", scratch / "grid.npz")
    print(f"predict at ten million points: {spent:.1f} s, {peak:.2f} GB")


def print_growth(label: str, sizes: Sequence[int], times: Sequence[float]) -> None:
    """Print the times, and the exponent p of the power law time = c size^p that fits them best."""
    power = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    print(
        f"{label} {list(sizes)}: {', '.join(f'{seconds:.2g}' for seconds in times)} s, or a power of {power:.2f}"
    )


def set_up_elements(problem: rfpinn.Problem) -> tuple[Context, Discretisation]:
    """Return what the element method prepares for a problem before its first solve, which includes the mesh."""
    selection = select(
        problem, Request(rfpinn.RandomFeatures(), rfpinn.Points(), 1e-5), "elements", 0, Clock(None)
    )
    assert isinstance(selection.first, ElementMethod)
    return selection.context, selection.first.discretisation


def many_dimensions() -> None:
    """Print how the time of a random-feature fit of fixed size grows with the dimension."""
    dims = (125, 250, 500, 1000)
    model = rfpinn.RandomFeatures(300, sigma=0.01)
    points = rfpinn.Points(1000, 500)
    problems = [from_spec(builtin("poisson", dim=dim).to_dict() | {"exact": None}) for dim in dims]
    times = [
        median_seconds(partial(rfpinn.solve, problem, None, model=model, points=points), 1)
        for problem in problems
    ]
    print_growth("a fit of 300 features in dimensions", dims, times)


def structure_in_dimensions() -> None:
    """Print how the time to a tolerance grows with the dimension, for solutions that are products or sums of pairs."""
    product = rfpinn.Problem.from_file(ROOT / "benchmarks/files/product_8d.yaml").to_dict()
    for name, tol, specs in (
        ("a product of sines", 1e-4, [product | {"dim": dim} for dim in (6, 12, 25, 50)]),
        ("a chain of pairs", 1e-3, [chain_spec(dim) for dim in (10, 25, 50, 100)]),
    ):
        results = [rfpinn.solve(from_spec(spec), tol).result for spec in specs]
        print_growth(
            f"{name} in dimensions",
            [spec["dim"] for spec in specs],
            [result.solve_seconds for result in results],
        )
        print(f"  errors at tol {tol:g}: {', '.join(f'{result.rel_l2_centered:.1e}' for result in results)}")


def many_elements() -> None:
    """Print how the time of one Newton step grows with the number of elements in a uniform mesh."""
    context, discretisation = set_up_elements(builtin("elliptic"))
    sides = (8, 16, 32, 64)

    def newton_step(side: int) -> None:
        corners = np.indices((side, side)).reshape(2, -1).T
        mesh = Mesh(discretisation.initial_mesh.cut_quadrature, corners / side, (corners + 1) / side, [])
        with solver_environment():
            system = build_system(
                context, discretisation, Layout(mesh, np.full(corners.shape, 8)), context.scales, False
            )
            system.linearise(np.zeros(system.size)).correction(np.zeros(system.size))

    times = [median_seconds(partial(newton_step, side)) for side in sides]
    print_growth("one Newton step at degree 8 on elements", [side**2 for side in sides], times)


def many_steps() -> None:
    """Print how the time of a time-dependent solve grows with the number of its time slabs."""
    results = [
        rfpinn.solve(
            rfpinn.Problem(
                domain={"x": [0, 1], "t": [0, end]},
                fields=["u"],
                equations=["u_t = u_xx + where(x < 0.5, sin(20*t), 0)"],
                conditions=["u = 0 on boundary", "u = 0 at t = 0"],
            )
        ).result
        for end in (10, 40, 160)
    ]
    print_growth(
        "steps in time",
        [result.settings["windows"] for result in results],
        [result.solve_seconds for result in results],
    )


def many_shapes() -> None:
    """Print how the time to read a problem and build its initial mesh grows with the number of holes."""

    def load(count: int) -> Mesh:
        holes = {
            f"h{index}": {"ball": {"center": [index % 20 + 0.5, index // 20 + 0.5], "radius": 0.2}}
            for index in range(count)
        }
        return set_up_elements(
            rfpinn.Problem(
                domain={"x": [0, 20], "y": [0, count // 20]},
                shapes=holes,
                geometry=" - ".join(["domain", *holes]),
                fields=["u"],
                equations=["-lap(u) = 1"],
                conditions=["u = 0 on boundary"],
            )
        )[1].initial_mesh

    counts = (20, 60, 200)
    print_growth(
        "reading and the initial mesh, with holes",
        counts,
        [median_seconds(partial(load, count)) for count in counts],
    )


def time_limits() -> None:
    """Print how long solves that cannot finish within their time limit really take."""
    bar = rfpinn.Problem.from_file(ROOT / "benchmarks/files/cantilever_3d.yaml")
    for name, problem, model, tol in (
        ("elements in 3-D", bar, rfpinn.RandomFeatures(), 1e-6),
        (
            "global features",
            builtin("allen_cahn", parameters={"a": 20}),
            rfpinn.RandomFeatures(patches=False),
            1e-8,
        ),
    ):
        for limit in (3, 20):
            try:
                result = rfpinn.solve(problem, tol, model=model, time_limit=limit).result
            except rfpinn.NotConverged as failure:
                result = failure.solution.result
            print(f"a limit of {limit} s on {name}: {result.solve_seconds:.1f} s, {result.cause}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        start_up(Path(temporary))
        many_points(Path(temporary))
    many_dimensions()
    structure_in_dimensions()
    many_elements()
    many_steps()
    many_shapes()
    time_limits()
