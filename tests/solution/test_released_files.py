"""Files of format version 1. Every later release must open them; never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rfpinn

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_version_1_solution_opens_whole(name):
    solution, expected = rfpinn.load(FIXTURES / f"{name}.safetensors"), EXPECTED[name]
    assert solution(**expected["at"]) == pytest.approx(expected["u"], rel=1e-9)
    assert solution.evaluate("u_x", **expected["at"]) == pytest.approx(expected["u_x"], rel=1e-8)
    assert solution.result.status == expected["status"]


@pytest.mark.parametrize(
    ("name", "arguments", "steps", "error"),
    [
        ("ladder", ["tol=1e-4"], 1, 3e-4),
        ("windows", ["tol=1e-4"], 5, 3e-4),
        ("adam", ["model=pinn", "model.width=4", "trainer.max_epochs=12"], 5, None),
    ],
)
def test_a_version_1_checkpoint_resumes(train, name, arguments, steps, error):
    shutil.copy(FIXTURES / f"{name}.ckpt", "old.ckpt")
    assert (
        train(f"pde={FIXTURES / 'layer.yaml'}", "ckpt_path=old.ckpt", "output_dir=run", *arguments).code == 0
    )
    result = rfpinn.load("run").result
    history = np.genfromtxt("run/metrics.csv", delimiter=",", names=True)
    assert history["step"][0] == 1 and result.settings["steps"] > steps
    assert result.rel_l2 < error if error else history["loss"][-1] < history["loss"][0]
