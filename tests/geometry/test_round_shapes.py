import numpy as np
import pytest
from scipy.special import j1, jn_zeros

import rfpinn


def rod(make, end):
    shapes = {"rod": {"cylinder": {"from": [0, 0, 0], "to": end, "radius": 1}}}
    return make("-lap(u) = 1", ["u = 0 on rod"], on="xyz", shapes=shapes, geometry="rod")


@pytest.mark.parametrize("end", [[0, 2, 0], [2 / 3, 4 / 3, 4 / 3]], ids=["upright", "slanted"])
def test_the_middle_of_a_heated_rod_is_as_warm_as_its_series_says(make, end):
    zeros = jn_zeros(0, 20)
    expected = 0.25 - (2 / (zeros**3 * j1(zeros) * np.cosh(zeros))).sum()
    found = rfpinn.solve(rod(make, end), 1e-2, time_limit=100)(
        **dict(zip("xyz", np.divide(end, 2), strict=True))
    )
    assert found == pytest.approx(expected, rel=5e-3)


def test_an_elliptic_membrane_has_the_stress_of_nafems_le1(make):
    shapes = {
        name: {"ellipse": {"center": [0, 0], "radii": radii}}
        for name, radii in (("outer", [3.25, 2.75]), ("inner", [2, 1]))
    }
    problem = make(
        "div(S) = 0",
        ["dot(U, n) = S[x, y] = 0 on x = 0 or y = 0", "dot(S, n) = 10*n on outer", "dot(S, n) = 0 on inner"],
        on={"x": [0, 3.25], "y": [0, 2.75]},
        fields="u v",
        shapes=shapes,
        geometry="(domain & outer) - inner",
        define={"U": ["u", "v"], "S": "(grad(U) + transpose(grad(U)))/2 + 3/7*div(U)*identity"},
    )
    assert rfpinn.solve(problem, 1e-6).evaluate("S[y, y]", x=2, y=0) == pytest.approx(92.7, rel=2e-3)


@pytest.mark.parametrize(
    ("on", "shape", "message"),
    [
        ("xy", {"ellipse": {"center": [0, 0], "radii": [1, 0]}}, "must be positive"),
        ("xy", {"ellipse": {"center": [0, 0], "radii": [1]}}, "list of 2 numbers"),
        ("xy", {"cylinder": {"from": [0, 0], "to": [1, 1], "radius": 1}}, "three spatial coordinates"),
        (
            "xyz",
            {"cylinder": {"from": [0, 0, 1], "to": [0, 0, 1], "radius": 1}},
            "ends of a cylinder must differ",
        ),
    ],
)
def test_a_shape_that_cannot_be_is_named(make, on, shape, message):
    with pytest.raises(rfpinn.InputError, match=message):
        make("lap(u) = 1", on=on, shapes={"a": shape})
