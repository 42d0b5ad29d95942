"""Steps and standard errors of parameters, against the closed forms of linear regression."""

import numpy as np
import pytest
from scipy.stats import linregress

from rfpinn.inverse.scaling import relative_parameter_change, typical_parameter_sizes
from rfpinn.inverse.sensitivity import Sensitivity
from rfpinn.numerics.communicator import SINGLE_PROCESS

X = np.linspace(0.05, 0.95, 40)
NOISE = np.random.default_rng(0).standard_normal(len(X))
LINE = np.column_stack([np.ones(len(X)), X])


@pytest.fixture(scope="module")
def problem(make):
    """Only the names of its two constants matter here."""
    observations = {"x": X, "u": X}
    return make(
        "u_xx = a*u + b", "u = 0 on boundary", on="x", unknowns={"a": 1, "b": 1}, observations=observations
    )


def regress(problem, design, data, labels=None, weight=1.0):
    """Fit design @ parameters = data by one step from zero. Return the parameters and their uncertainty."""
    labels = np.ones(len(data), dtype=int) if labels is None else labels
    scales = np.linalg.norm(design, axis=0)
    sensitivity = Sensitivity(
        problem, weight * design, scales, np.zeros((0, 2)), labels, weight, SINGLE_PROCESS
    )
    parameters = sensitivity.parameter_step(-weight * data, np.zeros(design.shape[1]))
    return parameters, sensitivity.uncertainty(weight * (design @ parameters - data), parameters)


@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e-9, 1), (1e7, 1e-4)])
def test_a_line_has_the_textbook_standard_errors_in_any_units(problem, unit, weight):
    data = 2 + 3 * X + 0.1 * NOISE
    parameters, uncertainty = regress(problem, LINE * [1, unit], data, weight=weight)
    expected = linregress(X, data)
    assert parameters * [1, unit] == pytest.approx([expected.intercept, expected.slope])
    assert np.multiply(uncertainty.stderr, [1, unit]) == pytest.approx(
        [expected.intercept_stderr, expected.stderr]
    )
    assert uncertainty.warnings == []


def test_each_field_has_its_own_noise(problem):
    """Each constant is the mean of one field, and so has the standard error of a mean."""
    precise = 1 + 1e-3 * NOISE[:20]
    rough = 5 + NOISE[20:]
    design = np.repeat(np.eye(2), 20, axis=0)
    _, uncertainty = regress(problem, design, np.append(precise, rough), labels=np.repeat([1, 2], 20))
    assert uncertainty.stderr == pytest.approx([values.std(ddof=1) / 20**0.5 for values in (precise, rough)])


def test_constants_with_the_same_effect_are_named_and_get_no_standard_error(problem):
    parameters, uncertainty = regress(problem, np.column_stack([X, X]), 4 * X)
    assert parameters == pytest.approx([2, 2])
    assert uncertainty.stderr == [None, None]
    assert "cannot tell a and b apart" in uncertainty.warnings[0]


def test_a_constant_without_effect_stays_put_and_leaves_the_other_its_standard_error(problem):
    parameters, uncertainty = regress(problem, LINE * [1, 0], NOISE)
    assert parameters == pytest.approx([NOISE.mean(), 0])
    assert uncertainty.stderr == [pytest.approx(NOISE.std(ddof=1) / len(X) ** 0.5), None]
    assert "do not determine b" in uncertainty.warnings[0]


def test_as_many_observations_as_constants_give_no_standard_errors(problem):
    _, uncertainty = regress(problem, LINE[[0, -1]], np.array([1.0, 2.0]))
    assert (uncertainty.stderr, uncertainty.warnings) == ([None, None], [])


def test_eliminating_the_fields_gives_the_fit_of_the_reduced_model(problem):
    """The equations say u = LINE @ parameters, and the lightly weighted observations say u = data."""
    data = 2 + 3 * X + 0.1 * NOISE
    weight = 1e-5
    field_jacobian = np.vstack([np.eye(len(X)), weight * np.eye(len(X))])
    partials = np.vstack([-LINE, 0 * LINE])
    projector = np.linalg.pinv(field_jacobian)
    labels = np.repeat([0, 1], len(X))
    sensitivity = Sensitivity.from_least_squares(
        problem, partials, -projector @ partials, field_jacobian.dot, labels, weight, SINGLE_PROCESS
    )

    def residual(parameters):
        without_fields = partials @ parameters - np.append(0 * data, weight * data)
        return without_fields - field_jacobian @ (projector @ without_fields)

    parameters = sensitivity.parameter_step(residual(np.zeros(2)), np.zeros(2))
    expected = linregress(X, data)
    assert parameters == pytest.approx([expected.intercept, expected.slope])
    stderr = sensitivity.uncertainty(residual(parameters), parameters).stderr
    assert stderr == pytest.approx([expected.intercept_stderr, expected.stderr])


def test_a_change_is_relative_to_the_value_unless_that_is_nearly_zero():
    sizes = typical_parameter_sizes(np.array([5.0, -20.0, 0.0]))
    changes = relative_parameter_change(np.array([-1.0, 0.01, 0.01]), np.array([4.0, 0.0, 0.0]), sizes)
    assert changes == pytest.approx([0.25, 0.5, 10])
