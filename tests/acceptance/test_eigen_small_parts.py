"""Small eigenvalues, small parts of complex ones, and modes that are easily skipped, against independent values."""

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq
from scipy.special import jn_zeros

import rfpinn
from rfpinn import InputError, NotConverged

PI = np.pi
SQUARES = (PI * np.arange(1, 3)) ** 2
HELD = "u = 0 on boundary"


@pytest.fixture
def solve(make):
    def run(equations, conditions=HELD, *, count=2, near=0, tol=1e-6, on="x", **more):
        wanted = {"name": "E", "count": count, "near": near}
        return rfpinn.solve(make(equations, conditions, on=on, eigenvalues=wanted, **more), tol)

    return run


def values(solution):
    return np.array([each["value"] for each in solution.result.eigenvalues])


def output(solution, name):
    return solution.result.outputs[name]["value"]


def within(truths, tol=1e-6):
    return pytest.approx(truths, rel=tol, abs=0)


@pytest.mark.parametrize("loss", [5e-5, 1e-11])
def test_a_loss_factor_reaches_the_result_the_outputs_and_the_saved_file(solve, loss):
    beam = solve(f"(1 + {loss}*i)*u_xxxx = E*u", "u = u_xx = 0 on boundary", outputs={"eta": "im(E)/re(E)"})
    assert output(beam, "eta") == within([loss, loss])
    beam.save("beam.safetensors")
    loaded = rfpinn.load("beam.safetensors")
    assert values(loaded).imag == within(loss * SQUARES**2)
    assert loaded.mode(1).evaluate("im(E)/re(E)") == within(loss)


def test_a_small_loss_may_enter_through_the_boundary(solve):
    # To first order, u_x = i ε u adds -i ε u(1)² to the eigenvalue, and u(1)² = 2.
    string = solve("-u_xx = E*u", ["u = 0 on x = 0", "u_x = 1e-9*i*u on x = 1"])
    assert values(string).imag == within([-2e-9, -2e-9])


def test_a_small_loss_splits_a_double_eigenvalue(solve):
    drum = solve("-lap(u) = E*(1 + 1e-9*i*x*y)*u", on="xy", count=3, tol=1e-3)
    coupling = (16 / (9 * PI**2)) ** 2
    losses = np.sort(-values(drum).imag / values(drum).real)
    assert losses == within(1e-9 * (0.25 + coupling * np.array([-1, 0, 1])), 1e-3)


def test_a_small_growth_rate_of_a_real_system(solve):
    string = solve(["v = E*u", "u_xx + 2e-9*v = E*v"], fields="u v", tol=1e-5)
    assert values(string).real == within([1e-9, 1e-9], 1e-5)


def test_a_real_operator_keeps_a_nearly_real_pair(solve):
    ring = solve("-u_xx + 1e-8*u_x + u = E*u", "periodic in x", count=3, tol=1e-4)
    assert np.sort(values(ring).imag) == within(2e-8 * PI * np.array([-1, 0, 1]), 1e-4)


def test_a_hermitian_problem_has_real_eigenvalues(solve):
    bloch = solve("-u_xx - 2*i*u_x + u = E*u", "periodic in x", count=3)
    assert values(bloch).dtype == float
    assert values(bloch) == within((2 * PI * np.array([0, -1, 1]) + 1) ** 2)
    assert not bloch.result.warnings


def test_an_output_of_a_part_that_is_lost_in_rounding_comes_with_a_warning(solve):
    string = solve("-u_xx = E*(1 + 1e-15*i)*u", count=1, outputs={"loss": "im(E)"})
    assert "imaginary part of eigenvalue 0 cannot be told from zero" in string.result.warnings[0]


@pytest.mark.parametrize(
    ("system", "lossless"), [("cylindrical", jn_zeros(0, 2) ** 2), ("spherical", SQUARES)]
)
def test_outputs_and_definitions_may_divide_by_the_imaginary_part(solve, system, lossless):
    cavity = solve(
        "-lap(u) = load*u",
        on="r",
        coordinates=system,
        define={"load": "E*(1 + 1e-8*i)", "Q": "-re(E)/im(E)"},
        outputs={"quality": "Q", "level": "log(-im(E))", "lifetime": "-1/im(sqrt(E))"},
    )
    assert output(cavity, "quality") == within([1e8, 1e8])
    assert output(cavity, "level") == within(np.log(1e-8 * lossless))
    assert output(cavity, "lifetime") == within(2e8 / np.sqrt(lossless))
    cavity.save("cavity.safetensors")
    assert rfpinn.load("cavity.safetensors").evaluate("Q") == within(1e8)


def test_a_quality_factor_without_loss_is_named_as_infinite(solve):
    with pytest.raises(NotConverged, match="'Q' is NaN or infinite"):
        solve("-u_xx = E*u", outputs={"Q": "re(E)/im(E)"})


def test_a_mistake_in_such_an_output_is_still_named(solve):
    with pytest.raises(InputError, match="wrong"):
        solve("-u_xx = E*(1 + i)*u", outputs={"Q": "re(E)/im(E)*wrong"})


def test_the_frequencies_of_rigid_motions_are_zero(solve):
    beam = solve(
        "175*u_xxxx = 0.785*E*u", "u_xx = u_xxx = 0 on boundary", count=3, outputs={"omega": "sqrt(E)"}
    )
    assert output(beam, "omega") == within([0, 0, 4.730040744862704**2 * np.sqrt(175 / 0.785)])


def test_a_defective_zero_eigenvalue_is_found_twice(solve):
    rod = solve(["v = E*u", "u_xx = E*v"], "u_x = 0 on boundary", fields="u v", count=4, tol=1e-4)
    assert np.sort(values(rod).imag) == within([-PI, 0, 0, PI], 1e-4)


def test_a_soft_spring_is_not_taken_for_none(solve):
    rod = solve("-u_xx = E*u", ["u_x = 0 on x = 0", "u_x = -1e-9*u on x = 1"], tol=1e-5)
    assert values(rod) == within([1e-9, PI**2], 1e-5)


def test_a_rate_of_escape_is_told_from_the_zero_beside_it(solve):
    noise = 0.015
    wells = solve(
        f"-{noise}*u_xx + (x^3 - x)*u_x = E*u", "u_x = 0 on boundary", on={"x": [-2.2, 2.2]}, tol=1e-3
    )
    # This is Kramers' rate with its first correction, which leaves an error of the order of the noise squared.
    rate = np.sqrt(2) / PI * np.exp(-0.25 / noise) * (1 - 1.5 * noise)
    assert values(wells) == within([0, rate], 5e-3)


def test_a_weak_narrow_absorber_makes_up_all_of_the_loss(solve):
    string = solve("-u_xx + 1e-3*i*exp(-((x - 0.37)/1e-3)^2)*u = E*u", count=1, tol=1e-4)
    assert values(string).imag == within([2e-6 * np.sqrt(PI) * np.sin(0.37 * PI) ** 2], 1e-4)


def test_a_field_that_is_small_in_every_mode_is_held_to_tol_of_itself(solve):
    equations = ["-u_xx = E*u + 1e-12*v", "-1e-5*v_xx + v = u"]
    conditions = ["u_x = v = 0 on x = 0", "u = v = 0 on x = 1"]
    x = np.array([1e-3, 3e-3])
    mode = solve(equations, conditions, fields="u v", count=1, tol=1e-4)(x=x)
    assert mode["v"] / mode["u"] == within(1 - np.exp(-x / np.sqrt(1e-5)), 1e-3)


def finite_difference_levels(potential, count, intervals=20_000):
    x = np.arange(1, intervals) / intervals
    off_diagonal = np.full(intervals - 2, -float(intervals**2))
    diagonal = 2 * intervals**2 + potential(x)
    return eigh_tridiagonal(
        diagonal, off_diagonal, eigvals_only=True, select="i", select_range=(0, count - 1)
    )


@pytest.mark.parametrize(("depth", "near"), [(3.4e5, -1e5), (2e5, -1e4)])
def test_a_narrow_well_holds_a_mode_where_the_others_vanish(solve, depth, near):
    wells = solve(
        f"-u_xx + (4e4*(x - 0.2)^2 - {depth}*exp(-((x - 0.8)/1e-3)^2))*u = E*u", near=near, tol=1e-4
    )
    levels = finite_difference_levels(
        lambda x: 4e4 * (x - 0.2) ** 2 - depth * np.exp(-(((x - 0.8) / 1e-3) ** 2)), 2
    )
    assert np.sort(values(wells)) == within(levels, 1e-3)


def test_a_deep_well_holds_short_waves_behind_a_barrier(solve):
    def end_value(energy):
        u, slope = 0.0, 1.0
        for length, potential in ((0.3, 0), (0.2, 1e4), (0.5, -1e5)):
            k = np.sqrt(energy - potential + 0j)
            cosine, sine = np.cos(k * length), np.sin(k * length)
            u, slope = u * cosine + slope * sine / k, slope * cosine - u * k * sine
        return u.real

    grid = np.linspace(-4001, 4000, 4000)
    changes = np.flatnonzero(np.diff(np.sign(end_value(grid))))
    levels = sorted((brentq(end_value, grid[index], grid[index + 1]) for index in changes), key=abs)
    wells = solve("-u_xx + where(x < 0.3, 0, where(x < 0.5, 1e4, -1e5))*u = E*u", count=6, tol=1e-4)
    assert values(wells) == within(levels[:6], 1e-4)
