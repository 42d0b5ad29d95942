"""Functions from tables."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import rfpinn
from rfpinn import InputError
from rfpinn.tables.interpolation import interpolate

ROWS = [[0, 1], [0.4, 3], [1, 2]]


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.sampled_from(["linear", "cubic", "step"]))
def test_a_table_passes_through_its_rows_in_any_order(seed, arguments, is_grid, kind):
    rng = np.random.default_rng(seed)
    points = rng.random((30, arguments))
    if is_grid:
        points = np.stack(np.meshgrid(*points[:4].T), axis=-1).reshape(-1, arguments)
    rows = rng.permutation(np.column_stack([points, rng.standard_normal(len(points))]))
    assert interpolate("f", rows, kind)(*rows.T[:-1]) == pytest.approx(rows[:, -1], abs=1e-6)


def test_each_interpolation_between_and_beyond_the_rows():
    rows, at = np.array([[x, x**3] for x in (0.0, 1, 2, 3)]), np.array([-1, 1.5, 9])
    assert interpolate("f", rows, "linear")(at) == pytest.approx([0, 4.5, 27])
    assert interpolate("f", rows, "cubic")(at) == pytest.approx([0, 3.375, 27])
    assert interpolate("f", rows, "step")(at) == pytest.approx([0, 1, 27])
    assert interpolate("f", rows, "cubic").derivative(0)(at) == pytest.approx([0, 6.75, 0])


def test_a_conductivity_from_a_file_obeys_kirchhoff_and_is_saved_whole(make):
    Path("k.csv").write_text("note,T [K],k\n" + "".join(f"a,{level},{k}\n" for level, k in ROWS))
    tables = {"k": {"file": "k.csv", "columns": ["T", "k"]}}
    rfpinn.solve(make("dx(k(u)*u_x) = 0", "u = x on boundary", on="x", tables=tables), 1e-7).save(
        "s.safetensors"
    )
    Path("k.csv").unlink()
    solution = rfpinn.load("s.safetensors")

    def potential(level):
        return quad(np.interp, 0, level, args=tuple(np.transpose(ROWS)), points=[0.4])[0]

    assert potential(solution(x=0.7)) == pytest.approx(0.7 * potential(1), rel=1e-6)
    assert solution.evaluate("k(u)*u_x", x=0.9) == pytest.approx(potential(1), rel=1e-5)


def test_steps_in_a_table_of_time_are_followed(make):
    tables = {"rate": {"rows": ROWS, "interpolation": "step"}}
    solution = rfpinn.solve(make("u_t = rate(t)", "u(0) = 0", on="t", tables=tables), 1e-9)
    assert solution(t=[0.4, 1]) == pytest.approx([0.4, 2.2], rel=1e-8)


def test_use_beyond_the_rows_holds_the_end_and_warns(make):
    solution = rfpinn.solve(make("u_x = f(2*x)", "u(0) = 0", on="x", tables={"f": ROWS}), 1e-8)
    assert solution(x=1) == pytest.approx(2.3 / 2 + 1, rel=1e-7)
    assert "the table f runs from 0 to 1, but is used at 2" in solution.result.warnings[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0, 1], [0, 2], [1, 3]], "in the table 'f', two rows have the argument 0"),
        ([[x, y, 1] for x in range(3) for y in range(3)][:-1], "the one for the arguments 2, 2 is missing"),
        ([[0, 1]], "at least two different values"),
        ([[0, 1], [1]], "all of one length"),
        ({"rows": ROWS, "interpolation": "cubik"}, "did you mean 'cubic'"),
        ([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]], "2 arguments"),
        ("absent.csv", "cannot read absent.csv"),
    ],
)
def test_a_bad_table_is_named(make, table, message):
    with pytest.raises(InputError, match=message):
        make("u_x = f(x)", "u(0) = 0", on="x", tables={"f": table})
