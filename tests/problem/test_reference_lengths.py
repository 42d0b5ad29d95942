import pytest

STRIP = {"x": [0, 1000], "y": [0, 1]}
ELASTIC = "div(grad([u, v]) + 50*(u_x + v_y)*identity) = 0"


@pytest.mark.parametrize(
    ("equations", "keys", "lengths"),
    [
        ("lap(u) = 0", {"on": STRIP}, [1000, 1000]),
        (ELASTIC, {"on": STRIP, "fields": "u v"}, [1000, 1000]),
        ("1e-8*u_xx + u_yy = 0", {}, [1, 1]),
        ("1e4*u_xx + u_yy = 0", {"on": STRIP}, [1000, 10]),
        ("dx(1e6*u*u_x) + dy(u*u_y) = 0", {"on": STRIP}, [1000, 1]),
        ("1000*u_x = u_yy", {"on": STRIP}, [1000, 1]),
        ("lap(u) = 0", {"on": {"r": [1e-6, 1.001e-6], "theta": [0, 2]}, "coordinates": "polar"}, [2e-6, 2]),
    ],
    ids=["Laplace", "elasticity", "layer", "anisotropic", "nonlinear", "mixed orders", "polar"],
)
def test_the_reference_lengths_balance_the_highest_derivatives(make, equations, keys, lengths):
    assert make(equations, **keys).region.reference_lengths == pytest.approx(lengths, rel=1e-3)
