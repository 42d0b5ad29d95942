"""These tests check the moments, the error scales, the errors of parameters and the floor that a residual sets."""

from dataclasses import replace

import numpy as np
import pytest

from rfpinn.inverse.uncertainty import Uncertainty
from rfpinn.models.discrete_function import Constant
from rfpinn.numerics.quadrature import gauss_rule
from rfpinn.physics.scales.field_scales import Scales
from rfpinn.problem.components import Role
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.causes import Cause
from rfpinn.verify.comparison import Comparison
from rfpinn.verify.estimate import Moments, updated_scales
from rfpinn.verify.parameter_errors import with_parameter_errors
from rfpinn.verify.residual_floor import residual_floor

WAVE = np.sqrt(2) * np.sin(2 * np.pi * np.arange(64) / 64)
"""These samples have the mean 0 and the standard deviation 1."""


@pytest.fixture(scope="module")
def components(make):
    return make(["u_xx = v", "v_xx = u"], fields="u v", on="x").components


def scales_for(components, offsets=(0.0, 0.0), sizes=(1.0, 1.0), may_be_constant=True):
    return Scales(
        offsets=np.array(offsets),
        sizes=np.array(sizes),
        initial_sizes=np.array(sizes),
        may_be_constant=np.full(len(components), may_be_constant),
        unknowns=np.zeros(0),
        frequencies=np.ones(1),
        components=components,
    )


def assess(scales, values, errors):
    """Return the error scales and the estimate of sampled fields, each of which is off by a constant."""
    values = np.array(values)
    comparison = Comparison(values, values + np.array(errors)[:, None])
    error, error_scales = comparison.relative_error(comparison.mean_square_difference, scales)
    return error_scales, error


def test_a_weighted_comparison_gives_the_integrals_of_closed_forms(components):
    rule = gauss_rule(5)
    x = rule.nodes
    comparison = Comparison(np.array([300 + x, 10 * x]), np.array([300 + x - x**2, 9 * x]), 7 * rule.weights)
    assert comparison.rms_difference == pytest.approx([5**-0.5, 3**-0.5])
    scales = scales_for(components, offsets=(300.0, 0.0))
    error, error_scales = comparison.relative_error(4 * comparison.mean_square_difference, scales)
    assert error_scales.sizes == pytest.approx(np.array([1, 10]) / np.sqrt(12))
    assert error == pytest.approx(2 * np.sqrt(12 / 5))


def test_a_comparison_evaluates_both_functions_at_the_points():
    first, second = (Constant(np.array(offsets), np.zeros(0)) for offsets in ([1.0, 2.0], [4.0, 2.0]))
    comparison = Comparison.at_points(first, second, np.zeros((3, 1)), field_count=2)
    assert comparison.values.tolist() == [[1, 1, 1], [2, 2, 2]]
    assert comparison.rms_difference.tolist() == [3, 0]


def test_the_moments_of_parts_add_up_to_those_of_the_whole():
    rng = np.random.default_rng(0)
    values = rng.normal(5, 2, (2, 30))
    enriched = values + rng.normal(0, 0.1, values.shape)
    offsets = np.array([4.0, -1.0])
    integrands = np.array(
        [values - offsets[:, None], (values - offsets[:, None]) ** 2, 9 * (values - enriched) ** 2]
    )
    whole = Moments(10, *integrands[..., :10].sum(axis=2)) + Moments(20, *integrands[..., 10:].sum(axis=2))
    assert whole.mean == pytest.approx(values.mean(axis=1) - offsets)
    assert whole.standard_deviation == pytest.approx(values.std(axis=1))
    assert whole.rms_error == pytest.approx(3 * np.linalg.norm(values - enriched, axis=1) / np.sqrt(30))


def test_the_worst_field_sets_the_estimate_and_an_offset_hides_nothing(components):
    scales = scales_for(components, offsets=(300.0, 0.0))
    error_scales, estimate = assess(scales, [300 + 2 * WAVE, 100 * WAVE], errors=[1e-3, 1e-2])
    assert error_scales.sizes == pytest.approx([2, 100])
    assert estimate == pytest.approx(5e-4)
    assert error_scales.warnings("uv") == []


def test_a_constant_field_is_measured_against_its_initial_size_with_a_warning(components):
    scales = scales_for(components, sizes=(1.0, 40.0))
    error_scales, estimate = assess(scales, [WAVE, 7 + 1e-10 * WAVE], errors=[0, 4e-9])
    assert error_scales.sizes == pytest.approx([1, 40])
    assert estimate == pytest.approx(1e-10, rel=1e-3, abs=0)
    (warning,) = error_scales.warnings("uv")
    assert warning.startswith("v is constant") and "relative to 40" in warning


@pytest.mark.parametrize(("error", "may_be_constant"), [(1e-14, True), (1e-9, False)])
def test_a_faint_field_is_not_constant_if_it_is_resolved_or_driven(components, error, may_be_constant):
    scales = scales_for(components, may_be_constant=may_be_constant)
    _, estimate = assess(scales, [WAVE, 1e-10 * WAVE], errors=[0, error])
    assert estimate == pytest.approx(error / 1e-10)


@pytest.mark.parametrize(("value", "is_trivial"), [(0.0, True), (1.0, False)])
def test_only_zero_is_the_trivial_solution(components, value, is_trivial):
    error_scales, estimate = assess(scales_for(components), [0 * WAVE, value + 0 * WAVE], errors=[0, 0])
    assert error_scales.is_trivial == is_trivial
    assert ("trivial" in error_scales.warnings("uv")[0]) == is_trivial
    assert estimate == 1e-16


def test_a_vanishing_imaginary_part_is_measured_against_the_real_part(components):
    parts = [replace(components[0], complex_partner=1), replace(components[1], complex_partner=0)]
    error_scales, _ = assess(scales_for(parts), [5 * WAVE, 0 * WAVE], errors=[0, 0])
    assert error_scales.sizes == pytest.approx([5, 0.05])
    assert error_scales.warnings("uv") == []


@pytest.mark.parametrize(
    ("role", "value", "scale"), [(Role.CONSTANT, -3, 3), (Role.CONSTANT, 0, 0.01), (Role.INTEGRAL, 3, 10)]
)
def test_a_number_is_measured_against_its_magnitude(components, role, value, scale):
    scales = scales_for([components[0], replace(components[1], role=role)], sizes=(1.0, 10.0))
    error_scales, _ = assess(scales, [WAVE, value + 0 * WAVE], errors=[0, 0])
    assert error_scales.sizes[1] == pytest.approx(scale)


def test_an_undefined_error_is_infinite(components):
    _, estimate = assess(scales_for(components), [WAVE, WAVE], errors=[0, np.nan])
    assert estimate == np.inf


@pytest.mark.parametrize(("estimate", "sizes"), [(0.1, [2, 3]), (0.5, [1, 1])])
def test_only_a_roughly_right_solution_updates_the_scales(components, estimate, sizes):
    scales = scales_for(components)
    error_scales, _ = assess(scales, [2 * WAVE, 3 * WAVE], errors=[0, 0])
    assert updated_scales(
        scales, error_scales, Candidate(scales.rest_state, estimate)
    ).sizes == pytest.approx(sizes)


def inverse_problem(make, unknowns):
    observations = {"x": np.linspace(0, 1, 9), "u": np.zeros(9)}
    return make("u_xx = k", "u = 0 on boundary", on="x", unknowns=unknowns, observations=observations)


@pytest.mark.parametrize(
    ("tol", "stderr", "is_joint", "estimate"),
    [
        (1e-3, 4e-4, False, 1.5e-4 / 3),
        (1e-6, 4e-4, False, 1.5e-4 / 10),
        (1e-9, 4e-4, False, 1.5e-4 / 100),
        (1e-3, 1e-2, False, 1e-8),
        (1e-3, None, False, 1e-8),
        (1e-3, 1e-2, True, 1.5e-4 / 3),
    ],
)
def test_the_change_of_a_constant_counts_unless_noise_hides_it(make, tol, stderr, is_joint, estimate):
    """The constant moves by 3e-4 from 2, which is a relative change of 1.5e-4."""
    candidate = Candidate(Constant(np.zeros(1), np.array([2.0])), 1e-8, warnings=["old"])
    uncertainty = Uncertainty([stderr], ["new"], [])
    problem = inverse_problem(make, {"k": 1})
    checked = with_parameter_errors(problem, candidate, np.array([2.0003]), uncertainty, tol, is_joint)
    assert checked.estimate == pytest.approx(estimate)
    assert checked.stderr == [None if stderr is None else pytest.approx(np.hypot(stderr, 3e-4))]
    assert checked.warnings == ["old", "new"]


@pytest.mark.parametrize(("truncation_error", "is_too_short"), [(1e-4, False), (1e-2, True)])
def test_an_unknown_function_is_judged_as_a_whole(make, truncation_error, is_too_short):
    """The function is x, with the standard deviation 1/√12, and it changes by the constant 1e-4."""
    problem = inverse_problem(make, {"k(x)": {"guess": "x", "degree": 3}})
    (function,) = problem.unknown_functions
    change = np.linalg.lstsq(function.basis_values, np.full(len(function.basis_values), 1e-4))[0]
    candidate = Candidate(Constant(np.zeros(1), np.zeros(4)), 1e-8)
    uncertainty = Uncertainty([1e-6] * 4, [], [truncation_error])
    checked = with_parameter_errors(problem, candidate, change, uncertainty, 1e-3, False)
    assert checked.estimate == pytest.approx(1e-4 * np.sqrt(12), rel=0.02)
    assert checked.stderr == pytest.approx([1e-4] * 4, rel=1e-3)
    assert (checked.objection is not None and checked.objection.cause is Cause.SETTINGS) == is_too_short


@pytest.mark.parametrize(
    ("base", "enriched", "floor"),
    [
        pytest.param(1e-2, 1e-3, 2e-3, id="a large residual falls"),
        pytest.param(1e-2, 9e-3, 2e-2, id="a large residual stagnates"),
        pytest.param(1e-2, 5e-2, 2e-2, id="a large residual grows"),
        pytest.param(5e-4, 5e-4, 5e-4, id="a smaller residual is discounted"),
        pytest.param(1e-6, 1e-6, 3e-7, id="the discount is limited"),
        pytest.param(1e-6, 5e-6, 3e-8, id="a small residual grows by bad luck"),
    ],
)
def test_a_residual_sets_a_floor(base, enriched, floor):
    assert residual_floor(base, enriched) == pytest.approx(floor)
