"""These tests follow outputs, eigenvalues and each kind of problem through every subcommand."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import rfpinn

EXAMPLES = ["heat_loss", "beam_modes", "quench_tank", "every_fin", "hidden_source", "loaded_beam"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_kind_is_checked_trained_drawn_and_exported(cli, root, name):
    file = root / "examples" / f"{name}.yaml"
    assert cli("check", file).code == 0
    done = cli("train", f"pde={file}", "logger=csv", "tol=1e-4", "output_dir=run")
    assert done.code == 0 and "could not be written" not in done.err and Path("run/solution.png").exists()
    solution = rfpinn.load("run")
    assert all(f"{key} = " in done.out for key in solution.result.outputs)
    assert cli("predict", "run", "--grid", 5, "--out", "grid.npz").code == 0
    table, first = np.load("grid.npz"), solution.problem.fields[0]
    assert table[first] == pytest.approx(
        solution.evaluate(first, **{key: table[key] for key in solution.problem.coordinates})
    )


def test_predict_takes_a_mode_and_splits_complex_fields(cli, train):
    Path("ring.yaml").write_text(
        "domain: {x: [0, 1]}\nfields: u\neigenvalues: {name: E, count: 2, near: 5}\n"
        "equations: -u_xx - 2*i*u_x = E*u\nconditions: periodic in x\n"
    )
    assert train("pde=ring.yaml", "output_dir=run").code == 0
    assert cli("predict", "run", "--mode", 1, "--grid", 5, "--out", "mode.npz").code == 0
    mode = np.load("mode.npz")["re(u)"] + 1j * np.load("mode.npz")["im(u)"]
    assert mode / mode[0] == pytest.approx(np.exp(-2j * np.pi * np.linspace(0, 1, 5)), abs=1e-4)


def test_a_sweep_tabulates_and_plots_an_output_against_its_parameter(cli, train, root):
    assert (
        train(
            "-m", f"pde={root}/examples/loaded_beam.yaml", "pde.parameters.a=1,2,3", "output_dir=sweep"
        ).code
        == 0
    )
    assert cli("report", "sweep").code == 0
    rows = list(csv.DictReader(Path("sweep/report/outputs.csv").read_text().splitlines()))
    assert {float(row["a"]): float(row["moment"]) for row in rows} == pytest.approx(
        {1: 1500, 2: 2000, 3: 1500}, rel=1e-4
    )
    assert Path("sweep/report/outputs_a.png").exists()


def test_numbers_and_curves_reach_wandb(cli, root):
    done = cli("train", f"pde={root}/examples/quench_tank.yaml", "tol=1e-3", "plots=false", "output_dir=run")
    assert done.code == 0 and "W&B" not in done.err
    (table,) = Path("run/wandb").glob("offline-run-*/files/media/table/curves/*.json")
    assert [row[1] for row in json.loads(table.read_text())["data"]] == rfpinn.load("run").result.outputs[
        "centre"
    ]["value"]
    assert b"outputs/centre" in next(Path("run/wandb").glob("offline-run-*/*.wandb")).read_bytes()


@pytest.mark.parametrize("name", ["beam_modes", "quench_tank", "twisted_bar"])
def test_a_resumed_solve_gives_the_same_numbers(train, root, name):
    arguments = f"pde={root}/examples/{name}.yaml", "tol=1e-6"
    assert train(*arguments, "output_dir=whole").code == 0
    assert train(*arguments, "output_dir=parts", "trainer.max_steps=1").code in (0, 3)
    assert train(*arguments, "output_dir=parts", "resume=true", "trainer.max_steps=1000").code == 0
    whole, parts = (rfpinn.load(folder).result.outputs for folder in ("whole", "parts"))
    for key, output in whole.items():
        assert parts[key]["value"] == pytest.approx(output["value"], rel=1e-9)


def test_a_confirming_pass_resumes_with_the_pass_that_it_confirms(train):
    Path("melt.yaml").write_text(
        "domain: {t: [0, 1]}\nfields: u\nequations: dt(u + tanh((u - 0.43)/1e-3)/2) = 2\nconditions: u(0) = 0\n"
    )
    arguments = "pde=melt.yaml", "tol=1e-3"
    assert train(*arguments, "output_dir=whole").code == 0
    steps = torch.load("whole/last.ckpt", weights_only=True)["global_step"]
    assert train(*arguments, "output_dir=parts", f"trainer.max_steps={steps - 1}").code == 3
    assert train(*arguments, "output_dir=parts", "resume=true", "trainer.max_steps=1000").code == 0
    whole, parts = map(rfpinn.load, ("whole", "parts"))
    assert parts.result.estimated_error == pytest.approx(whole.result.estimated_error, rel=1e-9)
    assert parts(t=1.0) == pytest.approx(1, abs=1e-3)
