import csv
import json
from pathlib import Path

import pytest

from rfpinn.reports.figures import comparison_figures
from rfpinn.reports.runs import read_run_groups


def write_run(index, overrides, mse, **job):
    folder = Path("sweep") / str(index)
    folder.mkdir(parents=True)
    (folder / "job.json").write_text(json.dumps({"overrides": overrides, "pde": "p", **job}))
    if mse is not None:
        features = int(overrides[0].partition("=")[2])
        result = {
            "status": "finished",
            "test_mse": mse,
            "rel_l2": mse**0.5,
            "solve_seconds": 1.0,
            "settings": {"features": features},
        }
        (folder / "result.json").write_text(json.dumps(result))


def table(name):
    return list(csv.DictReader(Path(f"sweep/report/{name}.csv").read_text().splitlines()))


def test_medians_ranges_slopes_and_failures(cli):
    for index, (features, factor) in enumerate(
        (features, factor) for features in (10, 100) for factor in (1, 2, 9)
    ):
        write_run(
            index, [f"model.features={features}", f"seed={factor}"], factor / features**3, paper_mse=0.5
        )
    write_run(10, ["model.features=0", "seed=1"], None, failure="no features")
    done = cli("report", "sweep")
    rows = table("table")
    assert [float(rows[0][name]) for name in ("test MSE", "lowest", "highest", "paper MSE")] == [
        2e-3,
        1e-3,
        9e-3,
        0.5,
    ]
    assert rows[2]["status"] == "1 failed" and "no features" in done.out
    assert float(table("rates")[0]["MSE slope"]) == pytest.approx(-3)
    assert {path.name for path in Path("sweep/report").glob("*.png")} == {
        "error_time.png",
        "convergence_p_features.png",
    }


def test_runs_that_differ_in_one_number_are_joined_in_its_order():
    for index, (features, model) in enumerate((n, model) for n in (100, 10, 1000) for model in ("rf", "elm")):
        write_run(index, [f"model.features={features}", f"model={model}"], 1 / features**2)
    (plot,) = dict(comparison_figures(read_run_groups([Path("sweep")]), []))["error_time"].axes
    assert [each.get_label().strip() for each in plot.containers] == ["model=rf", "model=elm"]
    assert list(plot.containers[0].lines[0].get_ydata()) == pytest.approx([0.1, 0.01, 0.001])


def test_names_stay_text_in_every_format(cli):
    name = r"=cmd|' $\frac{ & <b>_%"
    write_run(0, ["model.features=1", f"row={name}"], 1.0, pde=name)
    assert cli("report", "sweep").code == 0
    assert table("table")[0]["pde"] == "'" + name
    assert r"=cmd\|' \$\\frac{ \& \<b\>\_%" in Path("sweep/report/table.md").read_text()
    assert (
        r"\$\textbackslash{}frac\{ \& \textless{}b\textgreater{}\_\%"
        in Path("sweep/report/table.tex").read_text()
    )


def test_a_folder_without_runs_is_bad_input(cli):
    assert cli("report", ".").code == 2
