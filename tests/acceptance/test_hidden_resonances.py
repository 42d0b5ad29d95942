"""A resonance is found also if a member is exactly singular, or if only a narrow peak of a coefficient reaches it."""

import pytest

import rfpinn

SPIKE = {"g": {"rows": [[0, 20], [0.61, 20], [0.612, 45], [0.614, 20], [1, 20]]}}


@pytest.mark.parametrize(
    ("equation", "condition", "limits", "value"),
    [
        ("u_xx - m*u = cos(pi*x)", "u_x = 0", [-1, 2], "0"),
        ("u_xx = 1", "dn(u) = m*u", [1, 3], "2"),
        ("u_xx = 0", "dn(u) = 2.1*sin(m)*u + 1e-8*x", [0.1, 3], r"1\.26\d*"),
        ("u_xx + g(m)*u = sin(pi*x)", "u = 0", [0, 1], r"0\.61\d+"),
        ("u_xx + (20 + 25*exp(-((m - 0.613)/0.001)^2))*u = sin(pi*x)", "u = 0", [0, 1], r"0\.61\d+"),
    ],
)
def test_the_singular_value_is_named(equation, condition, limits, value):
    problem = rfpinn.Problem(
        domain={"x": [0, 1]},
        fields="u",
        equations=equation,
        conditions=f"{condition} on boundary",
        tables=SPIKE,
        vary={"m": limits},
    )
    with pytest.raises(rfpinn.NotConverged, match=rf"no unique solution near m = ({value}|\S+e-\d\d),"):
        rfpinn.solve(problem, tol=1e-3)


@pytest.mark.parametrize(("start", "is_singular"), [(0, True), (0.1, False)])
def test_a_singular_end_of_the_range_is_warned_of(start, is_singular):
    problem = rfpinn.Problem(
        domain={"x": [0, 1]},
        fields="u",
        equations="u_xx - m*u = cos(pi*x)",
        conditions="u_x = 0 on boundary",
        vary={"m": [start, 2]},
    )
    warnings = rfpinn.solve(problem, tol=1e-3).result.warnings
    assert any("singular at an end" in warning for warning in warnings) == is_singular
