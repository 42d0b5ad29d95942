import json
from pathlib import Path

import pytest

from rfpinn.reports.convergence import find_series
from rfpinn.reports.runs import Run, RunGroup, group_labels, lines_along, main_swept_key, read_run_groups
from rfpinn.reports.trends import find_trends, reported_numbers


def run(overrides="", status="converged", settings=None, **result):
    return Run(
        Path(), {"overrides": overrides.split()}, {"status": status, "settings": settings or {}, **result}
    )


def group(*arguments, **keywords):
    return RunGroup([run(*arguments, **keywords)])


def test_seeds_and_housekeeping_do_not_part_a_group_and_folders_sort_as_numbers():
    jobs = {"10": "a=2", "2": "a=1 b=1 seed=0", "3": "b=1 +a=1 seed=1 logger.project=p"}
    for name, overrides in jobs.items():
        Path(name).mkdir()
        Path(name, "job.json").write_text(json.dumps({"overrides": overrides.split()}))
    groups = read_run_groups([Path(), Path("2")])
    assert [[run.folder.name for run in group.runs] for group in groups] == [["2", "3"], ["10"]]


def test_labels_name_only_what_differs():
    groups = [group("dim=2"), group("dim=2 pde.parameters.k=3"), group("dim=2 row=fast")]
    assert group_labels(groups) == ["default", "k=3", "fast"]


def test_lines_follow_the_numeric_override():
    groups = [
        group("model=rf n=100"),
        group("n=20 model=rf"),
        group("model=rf n=auto"),
        group("model=elm n=5"),
    ]
    assert main_swept_key(groups) == "n"
    lines = [[member.overrides["n"] for member in line] for _, line in lines_along(groups, "n")]
    assert lines == [["20", "100"], ["auto"], ["5"]]


def test_a_trend_goes_by_the_value_that_the_solve_used():
    groups = [
        group(overrides, settings={"parameters": {"k": k}}, outputs={"q": {"value": 2 * k, "error": None}})
        for overrides, k in [("pde.parameters.k=2*pi", 6.28), ("", 1.0), ("pde.parameters.k=3", 3.0)]
    ]
    (trend,) = find_trends(groups)
    assert trend.parameter_values == [1, 3, 6.28]
    assert [reported_numbers(member)["q"][0] for member in trend.groups] == [2, 6, 12.56]


def test_reported_numbers_are_medians_of_the_successful_runs_with_their_largest_error():
    samples = [("converged", 1, 0.3), ("finished", 2, None), ("converged", 9, 0.1), ("not_converged", 50, 7)]
    runs = [
        run(status=status, outputs={"q": {"value": value, "error": error}})
        for status, value, error in samples
    ]
    assert reported_numbers(RunGroup(runs)) == {"q": (2, 0.3)}


def test_each_method_gets_its_own_rate():
    groups = [
        group(
            f"data.interior={count} model.sigma={order}",
            settings={"points": {"interior": count}, "model": "rf", "solver": "lm", "dim": 2},
            test_mse=5 * count**-order,
        )
        for order in (1, 4)
        for count in (400, 100, 1600)
    ]
    first, second = find_series(groups)
    assert (first.varied, first.sizes, first.name) == ("points", [100, 400, 1600], "rf lm d=2 model.sigma=1")
    assert [first.slope, second.slope] == pytest.approx([-1, -4])
