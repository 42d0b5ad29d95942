import math
import runpy

import numpy as np
import pytest
from scipy.special import jn_zeros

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


def solved(root, name, tol=1e-6):
    return rfpinn.solve(rfpinn.Problem.from_file(root / "examples" / f"{name}.yaml"), tol)


@pytest.mark.parametrize(
    ("name", "output", "truth"),
    [
        ("loaded_beam", "under_load", 2000 * 1.5**2 * 2.5**2 / (3 * 3.5e5 * 4)),
        ("loaded_beam", "moment", 2000 * 1.5 * 2.5 / 4),
        ("twisted_bar", "stiffness", 8 * np.pi / 5),
        ("twisted_bar", "peak_shear", 8 / 5),
        (
            "beam_modes",
            "hertz",
            np.array([1.875104069, 4.694091133, 7.854757438]) ** 2
            / (0.18 * np.pi)
            * np.sqrt(210e3 / 12 / 7850),
        ),
        ("every_fin", "efficiency", np.tanh(np.linspace(0.2, 4, 101)) / np.linspace(0.2, 4, 101)),
        ("wave_packet", "position", np.linspace(0, 3, 101)),
    ],
)
def test_an_example_gives_the_textbook_number(root, name, output, truth):
    assert solved(root, name).result.outputs[output]["value"] == pytest.approx(
        truth, rel=3e-6, abs=3e-6 * np.max(truth)
    )


def test_the_fibres_conduct_as_rayleigh_says(root):
    share, contrast = np.pi / 16, 11 / 9
    truth = 1 + 2 * share / (contrast - share - 0.305827 * share**4 / contrast)
    assert solved(root, "fibre_composite", 1e-5).result.outputs["conductivity"]["value"] == pytest.approx(
        truth, rel=1e-5
    )


def test_the_duct_needs_the_pressure_gradient_of_its_series(root):
    odd = np.arange(1, 200, 2)
    conductance = (1 - 192 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()) * 0.02**4 / (12 * 0.1)
    assert solved(root, "duct_flow", 1e-5).result.unknowns["G"]["value"] == pytest.approx(
        1e-4 / conductance, rel=1e-5
    )


def test_the_pipe_loses_what_its_insulation_conducts(root):
    outputs = solved(root, "heat_loss").result.outputs
    rows = np.loadtxt(root / "examples/mineral_wool.csv", delimiter=",", skiprows=2)
    levels = np.linspace(outputs["skin"]["value"], 250, 100_001)
    conducted = 2 * np.pi * np.interp(levels, *rows.T).mean() * np.ptp(levels) / np.log(0.09 / 0.05)
    assert outputs["loss"]["value"] == pytest.approx(conducted, rel=1e-5)


def test_the_ball_and_its_bath_keep_their_heat(root):
    heat = solved(root, "quench_tank", 1e-5).evaluate("integral(rho_c*T) + bath*W", t=[10, 300])
    assert heat == pytest.approx(3.8e6 * 4 / 3 * np.pi * 0.02**3 * 400 + 800 * 20, rel=1e-5)


def test_the_hidden_source_is_found(root):
    x = np.linspace(0.1, 0.9, 9)
    assert solved(root, "hidden_source", 1e-4)(x=x)["q"] == pytest.approx(
        30 * np.sin(np.pi * x) ** 2, abs=1.5
    )


def test_the_drum_sounds_the_zeros_of_bessel_functions(root):
    zeros = [jn_zeros(order, 2)[index] for order, index in [(0, 0), (1, 0), (1, 0), (2, 0), (2, 0), (0, 1)]]
    found = solved(root, "drum_modes", 1e-4).result.eigenvalues
    assert [each["value"] for each in found] == pytest.approx(np.square(zeros), rel=1e-4)
