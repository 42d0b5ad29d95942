import math
import runpy

import numpy as np
import pytest

import rfpinn


@pytest.mark.parametrize(
    "name",
    [
        "cantilever_beam",
        "damped_spring",
        "pressurised_sphere",
        "insulated_wall",
        "kovasznay_flow",
        "struck_string",
    ],
)
def test_an_example_matches_its_closed_form(root, name):
    assert (
        rfpinn.solve(rfpinn.Problem.from_file(root / "examples" / f"{name}.yaml"), 1e-8).result.rel_l2 < 3e-8
    )


def test_the_fin_gives_back_the_coefficient_that_made_its_readings(root):
    fit = rfpinn.solve(rfpinn.Problem.from_file(root / "examples/fin_coefficient.yaml")).result.unknowns["h"]
    assert abs(fit["value"] - 45) < 3 * fit["stderr"] < 1


def test_the_plate_loses_the_heat_that_it_gains(root):
    solution = rfpinn.solve(rfpinn.Problem.from_file(root / "examples/cooled_plate.yaml"))
    share = (np.arange(400) + 0.5) / 400
    lost = 0.05 * solution.evaluate("k*T_x", x=0, y=0.05 * share).mean()
    rim = {"x": 0.06 + 0.01 * np.cos(2 * np.pi * share), "y": 0.025 + 0.01 * np.sin(2 * np.pi * share)}
    assert lost == pytest.approx(0.02 * np.pi * solution.evaluate("h*(350 - T)", **rim).mean(), rel=1e-4)


def test_the_python_example(root):
    solution = runpy.run_path(str(root / "examples/cooling_rod.py"))["solution"]
    assert solution(x=0.05, t=60) == pytest.approx(
        20 + 80 * math.exp(-45 / 7850 / 480 * (math.pi / 0.1) ** 2 * 60), rel=1e-8
    )


@pytest.mark.filterwarnings("ignore")
def test_the_own_network_example(root):
    result = runpy.run_path(str(root / "examples/own_network.py"))["solution"].result
    assert result.status == "converged" and result.rel_l2 < 1e-2
