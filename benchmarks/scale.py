"""How time and memory grow, where the time goes, and how long commands take to start. Linux only."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.linalg import blas

import rfpinn
from rfpinn.models.expansion import Space
from rfpinn.models.patches import Patches
from rfpinn.physics.mesh import Mesh
from rfpinn.physics.rows import Rows
from rfpinn.solvers import dense
from rfpinn.solvers.newton import Newton
from rfpinn.solvers.resources import Clock, numerics
from rfpinn.solvers.spectrum import first_spectrum
from rfpinn.solvers.work import Work

ROOT = Path(__file__).resolve().parents[1]


def seconds(action: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def command(*arguments: object) -> tuple[float, float]:
    """Seconds and peak GB of a new Python process."""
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
    train = ["scripts/train.py", "model=rf", "pde=poisson", "dim=8", "overwrite=true"]
    commands = {
        "import torch": ["-c", "import torch"],
        "import lightning": ["-c", "import lightning"],
        "train --help": ["scripts/train.py", "--help"],
        "a mistyped option": ["scripts/train.py", "model.featurs=3"],
        "the headline run": [*train, f"output_dir={scratch}/run"],
        "predict": ["scripts/predict.py", scratch / "run", "--grid", 2, "--out", scratch / "out.csv"],
    }
    runs = [[command(*each) for each in commands.values()] for _ in range(3)]
    for name, (spent, peak) in zip(commands, np.median(runs, axis=0), strict=True):
        print(f"{name}: {spent:.2f} s, {peak:.2f} GB")
    print(
        "the headline run's solve: {solve_seconds:.2f} s, test MSE {test_mse:.1e}".format(
            **json.loads((scratch / "run/result.json").read_text())
        )
    )


def many_points(scratch: Path) -> None:
    for count in (100_000, 1_000_000):
        folder = scratch / str(count)
        _, peak = command(
            "scripts/train.py",
            "pde=elliptic",
            "model.features=600",
            f"data.interior={count}",
            "tol=null",
            f"output_dir={folder}",
        )
        result = json.loads((folder / "result.json").read_text())
        print(f"{count} points: {result['solve_seconds']:.1f} s, {peak:.2f} GB, error {result['rel_l2']:.1e}")
    spent, peak = command("scripts/predict.py", folder, "--grid", 3163, "--out", scratch / "grid.npz")
    print(f"predict at ten million points: {spent:.1f} s, {peak:.2f} GB")


def one_step(work: Work, space: Space, rows: list[Rows]) -> float:
    def step() -> None:
        with numerics():
            Newton(work, work.system(space, rows), work.scales.rest, linear=True).step()

    return seconds(step)


def many_dimensions() -> None:
    for dim in (125, 250, 500, 1000):
        work = Work(
            builtin("poisson", dim=dim),
            rfpinn.RandomFeatures(sigma=0.01),
            rfpinn.Points(),
            None,
            0,
            Clock(None),
        )
        space = work.model.draw(work.region, 300, first_spectrum(work, 300), work.rng)
        print(
            f"one step in {dim} dimensions, 300 features, 1500 points: {one_step(work, space, work.scatter.rows(rfpinn.Points(1000, 500, 1), work.rng)):.2f} s"
        )


def many_patches() -> None:
    work = Work(builtin("elliptic"), rfpinn.RandomFeatures(), rfpinn.Points(), None, 0, Clock(None))
    for side in (8, 16, 32):
        mesh = Mesh.cut_at(work.region, dict.fromkeys((0, 1), np.arange(1, side) / side))
        space = Patches(mesh.lo, mesh.hi, work.modes(10), 2)
        print(
            f"one step on {len(mesh)} patches of {space.width}: {one_step(work, space, mesh.rows(work.physics, space)):.2f} s"
        )


def factorisation_share() -> None:
    square, real = np.asfortranarray(np.random.default_rng(0).random((2500, 2500))), dense._qr
    product_rate = 2 * 2500**3 / seconds(lambda: blas.dgemm(1.0, square, square)) / 1e9
    for name, arguments, tol in (("elliptic", {}, 1e-8), ("allen_cahn", {"parameters": {"a": 10}}, 1e-6)):
        spent = np.zeros(2)

        def timed(matrix: np.ndarray, spent: np.ndarray = spent) -> object:
            (rows, columns), start = matrix.shape, time.perf_counter()
            factored = real(matrix)
            spent += (time.perf_counter() - start, 2 * rows * columns**2 - 2 * columns**3 / 3)
            return factored

        with patch.object(dense, "_qr", timed):
            total = sum(
                rfpinn.solve(builtin(name, **arguments), tol, seed=seed).result.solve_seconds
                for seed in range(2)
            )
        print(
            f"QR in {name}: {spent[0] / total:.0%} of the solve, at {spent[1] / spent[0] / 1e9:.0f} GFLOP/s; a matrix product runs at {product_rate:.0f}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        start_up(Path(temporary))
        many_points(Path(temporary))
    many_dimensions()
    many_patches()
    factorisation_share()
