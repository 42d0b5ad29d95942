"""Integrals of derivatives that hold a delta because the solution, or its slope, jumps."""

import pytest

import rfpinn

STEP = {"k": "where(x < 0.4, 1, 3)"}


@pytest.mark.parametrize(
    ("equation", "conditions", "output", "expected"),
    [
        ("u_xx = 0", "u = x on boundary", "integral(dx(k*u_x))", 2),
        ("-dx(k*u_x) = delta(x - 0.7)", "u = 0 on boundary", "integral(dx(k*u_x))", -1),
        ("-u_xx = delta(x - 0.7)", "u = 0 on boundary", "integral(x*lap(u))", -0.7),
        ("-u_xx + u = delta(x)", "periodic in x", "1 + integral(u_xx)", 1),
        ("u_xxxx = delta(x - 0.3)", "u = u_xx = 0 on boundary", "integral(u*u_xxxx)", 0.21**2 / 3),
        ("dx(k*dx(u/k)) = 0", "u = 3*x on boundary", "integral(u_x)", 3),
        ("dx(k*u_x) = 0", "u = x on boundary", "average(u_xx on x < 0.5)", -20 / 9),
        ("dx(k*u_x) = 0", "u = x on boundary", "1 + integral(u_xx on x < 0.4) + integral(k*u_xx)", 1),
    ],
)
def test_on_an_interval(make, equation, conditions, output, expected):
    solution = rfpinn.solve(make(equation, conditions, on="x", define=STEP, outputs={"q": output}), tol=1e-6)
    assert solution.result.outputs["q"]["value"] == pytest.approx(expected, rel=1e-6)
    assert solution.evaluate(output) == pytest.approx(expected, rel=1e-6)


def test_on_a_flat_interface(make):
    condition = "u = x - 2/3*max(x - 0.4, 0) on boundary"
    problem = make("div(k*grad(u)) = 0", condition, define=STEP, outputs={"q": "integral(y*lap(u))"})
    assert rfpinn.solve(problem, tol=1e-6).result.outputs["q"]["value"] == pytest.approx(-1 / 3, rel=1e-6)
