import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import rfpinn


@pytest.fixture(scope="module")
def solution(make):
    keys = {
        "shapes": {"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.2}}},
        "geometry": "domain - hole",
        "parameters": {"k": 3},
    }
    return rfpinn.solve(
        make("lap(u) = 0", "u = exp(x)*sin(y) on boundary", exact="exp(x)*sin(y)", **keys), 1e-10
    )


def test_coordinates_broadcast_and_keep_their_kind(solution):
    y = np.array([[0.0], [1.0]])
    assert solution(x=[0.1, 0.2, 0.9], y=y) == pytest.approx(np.exp([0.1, 0.2, 0.9]) * np.sin(y), abs=1e-9)
    found = solution(x=torch.tensor([0.25]), y=1)
    assert found.dtype == torch.float64 and found.item() == pytest.approx(np.exp(0.25) * np.sin(1))
    assert solution(x=[], y=0).shape == (0,)


def test_any_formula_can_be_evaluated(solution):
    assert solution.evaluate("k*u_xy + x", x=0.1, y=0.2) == pytest.approx(3 * np.exp(0.1) * np.cos(0.2) + 0.1)
    assert solution.evaluate("dn(u)", x=0.7, y=0.5) == pytest.approx(-np.exp(0.7) * np.sin(0.5))
    assert np.isnan(solution.evaluate("dn(u)", x=0.1, y=0.5))


def test_outside_is_nan_with_a_warning_and_the_boundary_is_inside(solution):
    with pytest.warns(RuntimeWarning, match="2 of 4 points"):
        assert np.isnan(solution(x=[0.5, 1.001, 1 + 1e-15, 0.7 - 1e-15], y=0.5)).tolist() == [
            True,
            True,
            False,
            False,
        ]


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"x": 1}, "'y' is missing"),
        ({"x": 1, "Y": 1}, "did you mean 'y'"),
        ({"x": [0, 1], "y": [0, 1, 1]}, "broadcast"),
    ],
)
def test_wrong_coordinates_are_named(solution, coordinates, message):
    with pytest.raises(rfpinn.InputError, match=message):
        solution(**coordinates)


def test_a_saved_solution_is_the_same_to_the_last_bit(solution):
    solution.save("größe 1.safetensors")
    loaded = rfpinn.load("größe 1.safetensors")
    assert loaded.evaluate("k*u_x", x=0.1, y=0.2) == solution.evaluate("k*u_x", x=0.1, y=0.2)
    assert loaded.result == solution.result


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not an rfpinn solution"),
        ({"format_version": "3"}, "upgrade rfpinn"),
        ({"kind": "os.system"}, "damaged"),
        ({"problem": "[]"}, "damaged"),
        ({"problem": json.dumps({"observations": "secrets.csv"})}, "names another file"),
    ],
)
def test_a_foreign_newer_or_damaged_file_gets_a_clear_error(solution, change, message):
    solution.save("s")
    with safe_open("s", "np") as file:
        save_file(load_file("s"), "changed", file.metadata() | change)
    with pytest.raises(rfpinn.InputError, match=message):
        rfpinn.load("changed")


@pytest.mark.parametrize("share", [0, 0.01, 0.99])
def test_a_truncated_file_gets_a_clear_error(solution, share):
    solution.save("s")
    Path("s").write_bytes(Path("s").read_bytes()[: int(share * Path("s").stat().st_size)])
    with pytest.raises(rfpinn.InputError, match="truncated"):
        rfpinn.load("s")


def test_the_plot_masks_the_hole(solution):
    figure = solution.plot()
    assert [plot.get_title() for plot in figure.axes] == ["u", "exact u", "|error|", "|residual|, patches"]
    assert figure.axes[0].images[0].get_array().mask.mean() == pytest.approx(np.pi * 0.04, rel=0.05)
    plt.close(figure)


@pytest.mark.parametrize(
    ("on", "title"), [("t", "v"), ("xt", "v at t = 0.9"), ("xyt", "v at t = 0.5"), ("xyz", "v at z = 0.5")]
)
def test_every_field_is_drawn_with_its_slice_labelled(make, on, title):
    solution = rfpinn.solve(
        make([f"u = {on[0]}", "v = 2*u"], on=on, fields="u v"), None, model=rfpinn.RandomFeatures(30)
    )
    assert title in [plot.get_title() for plot in solution.plot("picture.png").axes]
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


def test_observations_are_stored_as_arrays_and_come_back_whole(make):
    x = np.linspace(0, 1, 20_000)
    readings = {"x": x, "u": np.where(x < 0.9, x**2, np.nan)}
    problem = make("u_xx = k", "u = x on boundary", on="x", unknowns={"k": 1}, observations=readings)
    rfpinn.solve(problem, 1e-3).save("fitted.safetensors")
    with open("fitted.safetensors", "rb") as file:  # noqa: PTH123
        assert int.from_bytes(file.read(8), "little") < 5000  # the header, which has a limit
    assert rfpinn.load("fitted.safetensors").problem.to_dict() == problem.to_dict()
