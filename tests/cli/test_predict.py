"""These tests cover `rfpinn predict` and `rfpinn check`, and which libraries the quick commands import."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import rfpinn


@pytest.fixture(scope="module")
def saved(make, tmp_path_factory):
    keys = {
        "shapes": {"n": {"box": {"x": [0.5, 1], "y": [0.5, 1]}}},
        "geometry": "domain - n",
        "parameters": {"k": 2},
    }
    path = tmp_path_factory.mktemp("run") / "solution.safetensors"
    rfpinn.solve(make("lap(T) = 0", "T = x^2 - y^2 on boundary", fields="T", **keys), 1e-9).save(path)
    return path


def test_points_come_back_in_order_at_full_precision(cli, saved):
    Path("in.csv").write_text("y;X\n0,1;0,3\n0,9;0,9\n1;0\n")
    done = cli("predict", saved.parent, "--points", "in.csv", "--expr", "-k*T_x", "--out", "new/out.csv")
    header, *rows = Path("new/out.csv").read_text().splitlines()
    values = np.array([row.split(",") for row in rows], dtype=float)
    assert done.code == 0 and header == "y,x,T,'-k*T_x" and "1 of 3 points" in done.err
    np.testing.assert_allclose(
        values, [[0.1, 0.3, 0.08, -1.2], [0.9, 0.9, np.nan, np.nan], [1, 0, -1, 0]], atol=1e-6
    )
    assert values[0, 2] == pytest.approx(rfpinn.load(saved)(x=0.3, y=0.1), rel=1e-13)


def test_a_grid_reads_back_from_npz_and_vtu(cli, saved):
    name = "where(x < 2, T, 0)"
    for suffix in ("npz", "vtu"):
        assert cli("predict", saved, "--grid", 5, "--expr", name, "--out", f"grid.{suffix}").code == 0
    arrays, mesh = np.load("grid.npz"), meshio.read("grid.vtu")
    inside = np.isfinite(arrays["T"])
    assert inside.sum() == 21 and arrays["T"][inside] == pytest.approx(
        (arrays["x"] ** 2 - arrays["y"] ** 2)[inside], abs=1e-7
    )
    np.testing.assert_array_equal(mesh.point_data[name], arrays["T"])
    x, y, _ = mesh.points[mesh.cells_dict["quad"]].T
    assert (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum() / 2 == pytest.approx(0.75)


def test_our_own_archive_serves_as_points_and_vectors_get_columns(cli, saved):
    assert cli("predict", saved, "--grid", "3,2", "--out", "grid.npz").code == 0
    assert cli("predict", saved, "--points", "grid.npz", "--expr", "grad(T)", "--out", "b.csv").code == 0
    header, *rows = Path("b.csv").read_text().splitlines()
    x, y, _, along, across = np.array([row.split(",") for row in rows], dtype=float)[:5].T
    assert header == "x,y,T,grad(T)[x],grad(T)[y]" and len(rows) == 6
    assert along == pytest.approx(2 * x, abs=1e-6) and across == pytest.approx(-2 * y, abs=1e-6)


def test_a_series_has_one_file_for_each_instant_and_cells_that_follow_the_rim(cli, make):
    keys = {"shapes": {"disc": {"ball": {"center": [0.5, 0.5], "radius": 0.5}}}, "geometry": "disc"}
    problem = make("u_t = lap(u)", "u = x^2 + 2*t on boundary or t = 0", on="xyt", **keys)
    rfpinn.solve(problem, 1e-6).save("disc")
    arguments = "--grid 30,20 --time 0,0.25 --expr -grad(u) --out out/disc.pvd"
    assert cli("predict", "disc", *arguments.split()).code == 0
    entries = ElementTree.parse("out/disc.pvd").findall("Collection/DataSet")
    assert [entry.get("timestep") for entry in entries] == ["0.0", "0.25"]
    mesh, area = meshio.read(Path("out") / entries[1].get("file")), 0
    for cells in mesh.cells_dict.values():
        x, y, z = mesh.points[cells].T
        area += (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum() / 2
        assert not z.any() and mesh.point_data["u"][cells.T] == pytest.approx(x**2 + 0.5, abs=1e-5)
        assert mesh.point_data["-grad(u)"][cells.T] == pytest.approx(
            np.stack([-2 * x, z, z], axis=-1), abs=1e-3
        )
    assert area == pytest.approx(np.pi / 4, rel=3e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--grid 5 --out a.xls", "extension"),
        ("--grid 1 --out a.csv", "--grid"),
        ("--grid 9999999 --out a.csv", "GiB"),
        ("--out a.csv", "--points"),
        ("--grid 3,4,5 --out a.csv", "one for each of x, y"),
        ("--grid 3 --time 1 --out a.csv", "has no t"),
        ("--grid 3 --expr Tx --out a.csv", "did you mean 'T_x'"),
    ],
)
def test_bad_input_is_named(cli, saved, arguments, message):
    done = cli("predict", saved, *arguments.split())
    assert done.code == 2 and message in done.err and not Path("a.csv").exists()


def test_light_commands_import_nothing_heavy(python, saved):
    script = f"""
import sys
from rfpinn.cli.main import main
def loaded():
    print("loaded", *sorted({{"numpy", "torch", "lightning", "wandb"}} & set(sys.modules)), file=sys.stderr)
main(["--help"]), main(["train", "--help"]), loaded()
main(["train", "model.featurs=1"]), main(["predict", r"{saved}", "--grid", "2", "--out", "a.csv"]), loaded()
"""
    assert [line for line in python("-c", script).err.splitlines() if line.startswith("loaded")] == [
        "loaded",
        "loaded numpy",
    ]


def test_check_shows_the_problem_without_solving(cli):
    Path("p.yaml").write_text(
        "domain: {x: [0, 1], y: [0, 1]}\nfields: u\ndefine: {k: 1 + x}\nequations: div(k*grad(u)) = 1\nconditions: u = 0 on x = 0\n"
    )
    done = cli("check", "p.yaml")
    assert (
        done.code == 0
        and "u_x + (1 + x)*u_xx + (1 + x)*u_yy - 1" in done.out
        and "has no condition" in done.err
    )
    assert [path.name for path in Path("outputs").iterdir()] == ["p-check.png"]
