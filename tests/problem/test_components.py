"""The components, fitted constants and point sources to which a problem is compiled."""

import numpy as np
import pytest
from scipy.special import eval_legendre

from rfpinn.formula.expression import field
from rfpinn.formula.program import Program, evaluate

FLUX_FREE = "dn(u) = 0 on boundary"


@pytest.mark.parametrize(
    ("equation", "conditions", "keys", "names"),
    [
        ("lap(u) = i", [], {}, ("re(u)", "im(u)")),
        ("lap(u) = integral(u) + x*integral(u)", [], {}, ("u", "integral1")),
        ("lap(u) = x - 0.5", [FLUX_FREE, "average(u) = 0"], {}, ("u", "average1", "multiplier1")),
        (
            "lap(u) = G",
            ["u = 0 on boundary", "integral(u) = 1"],
            {"unknowns": {"G": 2}},
            ("u", "G", "integral1"),
        ),
    ],
)
def test_components(make, equation, conditions, keys, names):
    problem = make(equation, conditions, **keys)
    assert problem.component_names == names
    assert not problem.fitted_constants


def test_a_multiplier_joins_its_constraint_to_the_integrated_field(make):
    problem = make(["lap(u) = v", "lap(v) = 0"], [FLUX_FREE, "average(v) = 0"], fields="u v")
    assert problem.multipliers == {3: (2, 1)}
    assert problem.integrals[2].integrand is field(1)


def test_a_delta_is_scaled_by_the_slopes_of_its_arguments(make):
    problem = make("lap(u) = 3*delta(2*x - 1, 1 - 4*y)")
    (source,) = problem.point_sources
    assert (source.equation, source.point, source.strength.value) == (0, (0.5, 0.25), -3 / 8)
    assert problem.equations == make("lap(u) = 0").equations


@pytest.mark.parametrize("time", [0, 0.5, 1])
def test_a_kick_has_unit_area_within_the_time_span(make, time):
    problem = make("u_t = kick", on="t", define={"kick": f"delta(t - {time})"})
    pulse = problem.formula_of("kick")
    start, end = pulse.value.start, pulse.value.end
    assert 0 <= start <= time <= end <= 1
    assert evaluate(pulse, np.array([[(start + end) / 2]])) * (end - start) == pytest.approx(1)


def test_an_unknown_function_is_its_guess_plus_a_legendre_series(make):
    problem = make(
        "u_xx = a",
        on={"x": [1, 5]},
        unknowns={"a(x)": {"guess": 3, "degree": 4}},
        observations={"x": 2, "u": 0},
    )
    coefficients = np.random.default_rng(0).normal(size=5)
    x = np.linspace(1, 5, 9)
    series = sum(c * np.sqrt(2 * n + 1) * eval_legendre(n, (x - 3) / 2) for n, c in enumerate(coefficients))
    program = Program([problem.formula_of("a")])
    (values,) = program.run(program.bind(x[:, None]), {}, coefficients)
    assert values == pytest.approx(3 + 3 * series)
