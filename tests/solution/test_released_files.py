"""Files of each released format version. Every later release must open them; never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

import rfpinn

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = {
    f"{version}/{name}": expected
    for version in ("v1", "v2")
    for name, expected in json.loads((FIXTURES / version / "expected.json").read_text()).items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_solution_opens_whole(name):
    solution, expected = rfpinn.load(FIXTURES / f"{name}.safetensors"), EXPECTED[name]
    # The ELM's terms cancel from 1e10 to 1, so the last bit of a processor's tanh shows in their sum.
    terms = load_file(FIXTURES / f"{name}.safetensors").get("coefficients", np.zeros(1))
    rounding = np.finfo(float).eps * np.abs(terms).max()
    slope = f"u_{solution.problem.coordinates[0]}"
    assert solution.evaluate("u", **expected["at"]) == pytest.approx(expected["u"], rel=1e-9, abs=rounding)
    assert solution.evaluate(slope, **expected["at"]) == pytest.approx(
        expected["u_x"], rel=1e-8, abs=rounding
    )
    assert solution.result.status == expected["status"]
    assert solution.result.cause == expected.get("cause")


@pytest.mark.parametrize(
    ("name", "problem", "arguments", "steps", "error"),
    [
        ("v1/ladder", "v1/layer", ["tol=1e-4"], 1, 3e-4),
        ("v1/windows", "v1/layer", ["tol=1e-4"], 5, 3e-4),
        ("v1/adam", "v1/layer", ["model=pinn", "model.width=4", "trainer.max_epochs=12"], 5, None),
        ("v2/features", "v1/layer", ["tol=1e-4"], 1, 3e-4),
        ("v2/steps", "v2/waves", ["tol=1e-6"], 2, 3e-6),
        ("v2/patches", "v2/hole", ["tol=1e-6"], 1, 3e-6),
        ("v2/adam", "v1/layer", ["model=pinn", "model.width=4", "trainer.max_epochs=12"], 5, None),
    ],
)
def test_a_released_checkpoint_resumes(train, name, problem, arguments, steps, error):
    shutil.copy(FIXTURES / f"{name}.ckpt", "old.ckpt")
    assert (
        train(f"pde={FIXTURES / problem}.yaml", "ckpt_path=old.ckpt", "output_dir=run", *arguments).code == 0
    )
    result = rfpinn.load("run").result
    history = np.genfromtxt("run/metrics.csv", delimiter=",", names=True)
    assert history["step"][0] == 1 and result.settings["steps"] > steps
    assert result.rel_l2 < error if error else history["loss"][-1] < history["loss"][0]
