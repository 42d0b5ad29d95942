"""Complex fields, integrals, fields of time alone, families and unknown functions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rfpinn
from rfpinn import InputError

COMPLEX = {
    "sin({})": np.sin,
    "cos({})": np.cos,
    "tanh({})": np.tanh,
    "exp({})": np.exp,
    "conj({})": np.conj,
    "log(3 + i + {})": lambda z: np.log(3 + 1j + z),
    "sqrt({} + 2*i)": lambda z: np.sqrt(z + 2j),
    "({})^3": lambda z: z**3,
    "(1 - i)/(4 + {})": lambda z: (1 - 1j) / (4 + z),
    "i*abs({})": lambda z: 1j * np.abs(z),
    "re({}) + i": lambda z: z.real + 1j,
    "angle(5 + {})*i": lambda z: np.angle(5 + z) * 1j,
}


@pytest.fixture(scope="module")
def wave(make):
    return rfpinn.solve(make("u_xx + 9*u = 0", ["u(0) = 1", "u_x = 3*i*u on x = 1"], on="x"), 1e-9)


def test_a_complex_wave_and_its_file(wave):
    wave.save("s.safetensors")
    x = np.linspace(0, 1, 7)
    assert rfpinn.load("s.safetensors")(x=x) == pytest.approx(np.exp(3j * x), abs=1e-8)
    assert wave.evaluate("abs(u)", x=x).dtype == float


@given(st.lists(st.sampled_from(list(COMPLEX)), min_size=1, max_size=3))
def test_complex_formulas_and_their_slopes_are_numpys(wave, chain):
    x, text = 0.4 + np.array([0, -1e-6, 1e-6]), "(x + i*x^2)"
    truth = x + 1j * x**2
    for each in chain:
        text, truth = each.format(f"({text})"), COMPLEX[each](truth)
    assert wave.evaluate(text, x=0.4) == pytest.approx(truth[0], rel=1e-10)
    assert wave.evaluate(f"dx({text})", x=0.4) == pytest.approx(
        (truth[2] - truth[1]) / 2e-6, rel=1e-6, abs=1e-8
    )


def test_a_declared_i_stays_real(make):
    problem = make("u_x = i", "u(0) = 0", on="x", parameters={"i": 2})
    assert rfpinn.solve(problem)(x=[1]).tolist() == pytest.approx([2.0])


def test_schroedingers_equation(make):
    exact = "exp(-4*(x - 0.5)^2/(1 + 8*i*t))/sqrt(1 + 8*i*t)"
    problem = make("i*u_t = -u_xx/2", f"u = {exact} on boundary or t = 0", on="xt", exact=exact)
    assert rfpinn.solve(problem, 1e-6).result.rel_l2_centered < 1e-6


def test_a_mean_fixes_what_fluxes_leave_free(make):
    conditions = ["dn(u) = 0 on boundary", "average(u) = 2"]
    problem = make("-lap(u) = pi^2*cos(pi*x)", conditions, exact="2 + cos(pi*x)")
    assert rfpinn.solve(problem, 1e-7).result.rel_l2_centered < 1e-7


def test_a_constraint_hides_no_imbalance(make):
    with pytest.raises(rfpinn.NotConverged) as short:
        rfpinn.solve(make("-u_xx = 1", ["dn(u) = 0 on boundary", "average(u) = 0"], on="x"))
    assert short.value.solution.result.cause in ("contradiction", "no_solution")


def test_a_nonlinear_nonlocal_term(make):
    """With u = c x (1 - x), the equation reads 2 c (1 + c/6) = 24."""
    problem = make("-(1 + integral(u))*u_xx = 24", "u = 0 on boundary", on="x", exact="6*x*(1 - x)")
    assert rfpinn.solve(problem, 1e-8).result.rel_l2 < 1e-8


def test_a_tank_and_a_wall_share_one_decay(make):
    conditions = ["A_t = u_x - (1 + tan(1))*A on x = 0", "u = A on x = 0", "u_x = 0 on x = 1"]
    conditions += ["u = cos(1 - x) at t = 0", "A(0) = cos(1)"]
    solution = rfpinn.solve(make("u_t = u_xx", conditions, on="xt", fields="u A(t)"), 1e-7)
    assert solution.evaluate("A", t=[0.5, 1]) == pytest.approx(np.cos(1) * np.exp([-0.5, -1]), rel=1e-6)


def test_a_family_holds_for_every_value_and_has_its_slope(make):
    problem = make("lap(u) = m^2*u", ["u(0) = 1", "dn(u) = 0 on x = 1"], on="x", vary={"m": [0.5, 4]})
    solution, m = rfpinn.solve(problem, 1e-7), np.array([0.6, 2, 3.9])
    assert solution(x=1, m=m) == pytest.approx(1 / np.cosh(m), rel=1e-4)
    assert solution.evaluate("u_m", x=1, m=2) == pytest.approx(-np.tanh(2) / np.cosh(2), rel=1e-4)


def test_a_coefficient_is_recovered_from_noisy_readings(make):
    rng, truth = np.random.default_rng(0), "1 + 0.5*sin(2*x + 1)*cos(3*y)"
    x, y = rng.random((2, 2500))
    u = np.sin(np.pi * x) * np.sin(np.pi * y) + x
    problem = make(
        f"div(a*grad(u)) = div(({truth})*grad(sin(pi*x)*sin(pi*y) + x))",
        "u = x on boundary",
        unknowns={"a(x, y)": 1},
        observations={"x": x, "y": y, "u": u * (1 + 0.01 * rng.standard_normal(2500))},
    )
    solution = rfpinn.solve(problem, 1e-3)
    found, wanted = solution.evaluate("a", x=x, y=y), solution.evaluate(truth, x=x, y=y)
    assert np.linalg.norm(found - wanted) < 0.05 * np.linalg.norm(wanted)
    assert solution.result.misfit["u"] == pytest.approx(0.01 * np.sqrt(np.mean(u**2)), rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equations": "u_xx = maximum(u)"}, "stands only under 'outputs'"),
        ({"equations": "u_xx = u_m", "vary": {"m": [0, 1]}}, "derivative along a parameter"),
        ({"conditions": "u = 0 on m = 0", "vary": {"m": [0, 1]}}, "has no boundary"),
        ({"equations": "u_xx = a", "unknowns": {"a(x)": 1}}, "fitted to 'observations'"),
        ({"fields": "u A(s)"}, "the arguments of A are different coordinates"),
        ({"equations": "u_xx = max(i*u, 0)"}, "max takes real numbers"),
    ],
)
def test_bad_input_is_named(make, keys, message):
    with pytest.raises(InputError, match=message):
        make(**{"equations": "u_xx = 1", "conditions": "u = 0 on boundary", "on": "x"} | keys)
