"""These tests choose quantities and views for problems that have not been solved."""

import numpy as np
import pytest

from rfpinn.errors import InputError
from rfpinn.plotting.quantities import default_quantities, formula_quantities
from rfpinn.plotting.request import read_request
from rfpinn.plotting.scene import Scene
from rfpinn.results.result import Result


def views(problem, formula=None, at=None, line=None, time=None, valid_until=None, is_brief=False):
    result = Result("finished", "", valid_until=valid_until)
    request = read_request(problem, None, result, formula, at, line, time)
    return Scene(request, is_brief).views(request.quantities[0])


@pytest.mark.parametrize(
    ("on", "options", "axes_by_row"),
    [
        ("t", {}, [[(0,)]]),
        ("xt", {}, [[(0, 1)], [(0,)] * 5]),
        ("xt", {"is_brief": True}, [[(0, 1)]]),
        ("xt", {"time": [0, 1]}, [[(0,)] * 2]),
        ("xt", {"at": {"x": 0.5}}, [[(1,)]]),
        ("xyt", {}, [[(0, 1)] * 4]),
        ("xyt", {"is_brief": True}, [[(0, 1)]]),
        ("xyt", {"formula": "y^2"}, [[(1,)]]),
        ("xy", {"line": ([0, 0], [1, 1])}, [[()]]),
        ("xy", {"line": ([0.5, 0], [0.5, 1])}, [[(1,)]]),
    ],
)
def test_the_free_coordinates_choose_the_views(make, on, options, axes_by_row):
    rows = views(make(f"u = {on[0]}", on=on), **options)
    assert [[view.axes for view in row] for row in rows] == axes_by_row


def test_instants_end_where_the_solve_stopped(make):
    (plane,), curves = views(make("u = x", on="xt"), valid_until=0.5)
    assert plane.points[:, 1].max() == 0.5
    assert curves[-1].title("u") == "u at t = 0.5"


def test_a_polar_plane_has_the_area_of_its_sector(make):
    problem = make("u = r", on={"r": [1, 2], "theta": [0, 2]}, coordinates="cylindrical")
    ((view,),) = views(problem)
    corners = view.positions[view.triangles]
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert view.is_true_to_scale and area == pytest.approx(3, rel=1e-4)


def test_the_time_cannot_be_given_twice(make):
    with pytest.raises(InputError, match="given twice"):
        views(make("u = x", on="xt"), at={"t": 0}, time=0)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("grad(u)", ["|grad(u)|"]),
        ("i*u", ["re(i*u)", "im(i*u)"]),
        ("[u, x, y]", ["[u, x, y][1]", "[u, x, y][2]", "[u, x, y][3]"]),
        ("grad([u, x])", [f"grad([u, x])[{row}, {column}]" for row in "xy" for column in "xy"]),
    ],
)
def test_a_formula_is_split_into_real_scalars(make, formula, names):
    assert [quantity.name for quantity in formula_quantities(formula, make("u = x"))] == names


def test_unrelated_fields_are_not_taken_for_a_vector(make):
    problem = make(["lap(u) = v", "lap(v) = 0"], "u = v = x on boundary", fields="u v")
    assert [quantity.name for quantity in default_quantities(problem)] == ["u", "v"]
