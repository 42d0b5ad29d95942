"""The estimated scales match closed forms, and change with the units as the fields do."""

import numpy as np
import pytest

from rfpinn.physics.collocation import CollocationSampler, Points
from rfpinn.physics.narrow.survey import survey_narrow_data
from rfpinn.physics.operator import Physics
from rfpinn.physics.scales.estimate import estimate_scales
from rfpinn.physics.scales.residual_scales import estimate_eigenvalue_scale, estimate_residual_scales


def scales_of(problem):
    physics = Physics(problem)
    return estimate_scales(
        physics, CollocationSampler(physics), survey_narrow_data(physics, ends_at_breaks=False).narrow_data
    )


def rows_of(physics):
    return CollocationSampler(physics).rows(Points(64, 32, 16), np.random.default_rng(0))


def heated_bar(make, length=1.0, origin=0.0, time=1.0, degree=1.0, zero=0.0, strain=1.0, factor=1.0):
    """A temperature T drives a displacement w. The arguments are units, and a factor on the heat equation."""
    return make(
        [
            "F*S*T_t = F*(L^2*T_xx + 30*D*sin(7*(x - O)/L) - 0.01*(T - Z)^2/D)",
            "L^2*w_xx = W*L*T_x/D",
        ],
        [
            "T = Z + D*(20 + 5*t/S) at x = O",
            "-L*dn(T) = 2*(T - Z) at x = O + L",
            "T = Z + 20*D at t = 0",
            "w = 0 on boundary",
        ],
        on={"x": ["O", "O + L"], "t": [0, "S"]},
        fields="T w",
        parameters={
            "L": length,
            "O": origin * length,
            "S": time,
            "D": degree,
            "Z": zero * degree,
            "W": strain,
            "F": factor,
        },
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_change_of_units_changes_the_scales_as_it_changes_the_fields(make, seed):
    rng = np.random.default_rng(seed)
    length, time, degree, strain, factor = 10 ** rng.uniform(-8, 8, 5)
    zero = rng.uniform(-300, 300)
    original = Physics(heated_bar(make))
    converted = Physics(heated_bar(make, length, rng.uniform(-3, 3), time, degree, zero, strain, factor))
    before = scales_of(original.problem)
    after = scales_of(converted.problem)

    units = np.array([degree, strain])
    assert after.offsets / units - [zero, 0] == pytest.approx(before.offsets, abs=1e-8)
    assert after.sizes / units == pytest.approx(before.sizes, rel=1e-5)
    assert after.frequencies == pytest.approx(before.frequencies, rel=1e-5)
    residual_units = np.array([factor * degree, strain])
    assert estimate_residual_scales(
        converted, rows_of(converted)[0], after
    ) / residual_units == pytest.approx(
        estimate_residual_scales(original, rows_of(original)[0], before), rel=1e-5
    )


@pytest.mark.parametrize(
    ("equation", "conditions", "offset"),
    [
        ("u_xx = 0", ["u = 300 at x = 0", "u = 310 at x = 1"], 305),
        ("u_xx = 0", ["u = 300 at x = 0", "dn(u) = 20 - u at x = 1"], 300),
        ("u_xx = 1", "dn(u) = 20 - u on boundary", 20),
        ("u_xx = 1", "dn(u) = 16 - u^4 on boundary", 2),
        ("u_xx = 1", "dn(u) = 16e80 - u^4 on boundary", 2e20),
        ("u_xx = 1", "log(1e9*u) = 0 on boundary", 1e-9),
        ("u_xx = 3*(u - 7)", "dn(u) = 1 on boundary", 7),
    ],
    ids=[
        "Dirichlet",
        "Dirichlet before Robin",
        "Robin",
        "radiation",
        "large root",
        "small logarithm",
        "reaction",
    ],
)
def test_the_offset_is_the_value_that_the_data_imply(make, equation, conditions, offset):
    assert scales_of(make(equation, conditions, on="x")).offsets == pytest.approx([offset])


def test_a_size_balances_the_source_against_half_a_wave(make):
    # With k = π/L, the balance of -3 u'' = 5 is 3 k² size = 5.
    scales = scales_of(make("-3*u_xx = 5", "u = 0 on boundary", on={"x": [0, 2]}))
    assert scales.sizes == pytest.approx([5 / (3 * (np.pi / 2) ** 2)])


def test_a_point_source_counts_as_if_it_were_spread_over_the_region(make):
    on = {"x": [0, 4]}
    point = scales_of(make("-u_xx = 8*delta(x - 1)", "u = 0 on boundary", on=on))
    uniform = scales_of(make("-u_xx = 2", "u = 0 on boundary", on=on))
    assert point.sizes == pytest.approx(uniform.sizes)


def test_an_unforced_field_takes_its_size_from_the_field_that_drives_it(make):
    problem = make(["u_xx = 1", "v_xx = 50*u"], ["u = 0 on boundary", "v = 0 on boundary"], "x", "u v")
    assert scales_of(problem).sizes == pytest.approx([1 / np.pi**2, 50 / np.pi**4])


def test_the_frequency_of_the_data_refers_to_scaled_coordinates(make):
    scales = scales_of(make("lap(u) = sin(10*pi*x)", "u = 0 on boundary", on={"x": [0, 4], "y": [0, 1]}))
    assert scales.frequencies == pytest.approx([10 * np.pi * 4 / 2, 0], rel=0.05)


@pytest.mark.parametrize(
    ("source", "may_be_constant"),
    [
        ("0", True),
        ("x", False),
        ("exp(-(x - 0.3)^2/1e-14)", False),
        ("where(abs(x - 0.3) < 1e-5, 1, 0)", False),
    ],
)
def test_a_field_with_varying_data_cannot_be_constant(make, source, may_be_constant):
    scales = scales_of(make(f"u_xx = {source}", "u = 2 on boundary", on="x"))
    assert scales.may_be_constant.tolist() == [may_be_constant]


def test_the_eigenvalue_scale_of_a_string_is_its_lowest_eigenvalue(make):
    string = make("-5*u_xx = 2*lam*u", "u = 0 on boundary", on={"x": [0, 3]}, eigenvalues={"name": "lam"})
    physics = Physics(string)
    lowest = 5 / 2 * (np.pi / 3) ** 2
    assert estimate_eigenvalue_scale(physics, rows_of(physics), scales_of(string)) == pytest.approx(lowest)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("source", "condition", "may_be_constant"),
    [
        ("log(u)", "dn(u) = 0", True),
        ("(x - 0.5)*log(u)", "dn(u) = 0", True),
        ("sqrt(u)", "u = 0", True),
        ("sqrt(u) + x", "u = 0", False),
        ("sqrt(u - 1) + x", "u = 1", False),
    ],
)
def test_a_partial_that_is_infinite_at_rest_hides_no_varying_data(make, source, condition, may_be_constant):
    scales = scales_of(make(f"u_xx = {source}", f"{condition} on boundary", on="x"))
    assert scales.may_be_constant.tolist() == [may_be_constant]


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("equations", "true_size"),
    [
        (["u_t = 1", "v_t = U*u^2"], 1 / 3),
        (["u_t = 1 - 1e8*u^2", "v_t = 1e8*U*u^2"], 1),
        (["u_t = 1", "v_t^3 = U^3*u"], 3 / 4),
        (["u_t = 1", "v_t = U*exp(-((t - 0.3)/1e-7)^2)"], 1.8e-7),
        (["u_t = 1", "v_t = where(0.3 < t < 0.30001, U, 0)"], 1e-5),
    ],
    ids=["square", "saturated square", "cube of the rate", "narrow pulse", "short switch"],
)
def test_a_field_that_seems_undriven_at_rest_gets_a_size_in_its_own_unit(make, equations, true_size, unit):
    problem = make(equations, "u = v = 0 at t = 0", on="t", fields="u v", parameters={"U": unit})
    assert 0.01 < scales_of(problem).sizes[1] / (unit * true_size) < 10
