"""These tests check the errors of outputs on functions of x whose integrals are known in closed form."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest

from rfpinn.numerics.threads import solver_environment
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.causes import Cause
from rfpinn.verify.output_errors import OutputCheck, check_outputs
from rfpinn.verify.small_outputs import ZeroLevels


@dataclass
class ClosedForm:
    """This discrete function has one field, and gives only its values."""

    formula: Any
    unknowns = np.zeros(0)

    def derivatives(self, points, keys):
        return {key: self.formula(points[:, 0]) for key in keys}


class Halves:
    """These two elements meet at x = 0.5."""

    locator = SimpleNamespace(locate=lambda points: (points[:, 0] > 0.5).astype(int))

    def __len__(self):
        return 2


def shifted(shift):
    """Return a function whose integral is 2 + shift."""
    return lambda x: 4 * x + shift


def check(make, functions, output="integral(u)", estimate=1e-7, shared_error=0.0, levels=None) -> OutputCheck:
    """Check an output of the base function against the others, with a tol of 1e-6 and a margin of 2."""
    problem = make("u_xx = 0", "u = 4*x on boundary", on="x", outputs={"q": output})
    base, *others = map(ClosedForm, functions)
    with solver_environment():
        return check_outputs(problem, 1e-6, Candidate(base, estimate), others, 2.0, shared_error, levels)


def test_an_output_that_is_less_accurate_than_the_fields_raises_the_estimate(make):
    checked = check(make, [shifted(0), shifted(1e-3)])
    candidate = checked.candidate
    assert candidate.output_values["q"] == pytest.approx([2])
    assert candidate.output_errors["q"] == pytest.approx([1.5 * 2 * 1e-3])
    assert candidate.estimate == pytest.approx(1.5e-3)
    assert "output 'q'" in candidate.worst
    assert checked.max_error == pytest.approx(1.5e-3 / 2)


def test_an_output_that_is_more_accurate_leaves_the_estimate(make):
    candidate = check(make, [shifted(0), shifted(1e-10)]).candidate
    assert (candidate.estimate, candidate.worst, candidate.objection) == (1e-7, "", None)


def test_the_highest_modes_count_where_two_values_agree_by_accident(make):
    candidate = check(make, [shifted(0), shifted(0), shifted(1e-2)]).candidate
    assert candidate.output_errors["q"] == pytest.approx([1.5 * 2 * 1e-3])


def test_an_error_that_all_solutions_share_is_added(make):
    candidate = check(make, [shifted(0), shifted(0)], shared_error=1e-4).candidate
    assert candidate.estimate == pytest.approx(1e-4)


def test_values_are_not_kept_while_the_fields_miss_tol(make):
    candidate = check(make, [shifted(0), shifted(1e-3)], estimate=1e-2).candidate
    assert candidate.output_errors and not candidate.output_values


@pytest.mark.parametrize("estimate", [0.5, np.nan])
def test_the_outputs_of_a_poor_solution_are_not_checked(make, estimate):
    checked = check(make, [shifted(0), shifted(1)], estimate=estimate)
    assert not checked.candidate.output_errors and checked.max_error == 0


def test_a_small_output_passes_for_zero_only_with_a_warning(make):
    candidate = check(make, [shifted(-2 + 1e-7), shifted(-2)]).candidate
    assert candidate.estimate == pytest.approx(4e-7, rel=0.02)
    assert "'q' cannot be told from zero" in candidate.warnings[0]
    assert not candidate.inaccurate_outputs[0].is_nonzero


def test_below_its_zero_level_a_small_output_is_held_to_its_own_value(make):
    levels = ZeroLevels(lowered={"q": 1e-12})
    candidate = check(make, [shifted(-2 + 1e-7), shifted(-2 + 1.01e-7)], levels=levels).candidate
    assert candidate.estimate == pytest.approx(0.03, rel=1e-3)
    assert candidate.inaccurate_outputs[0].is_nonzero and not candidate.warnings


def test_an_undefined_output_is_an_objection(make):
    candidate = check(make, [shifted(0), shifted(0)], "sqrt(1 - integral(u))").candidate
    assert candidate.objection.cause is Cause.SINGULAR and "'q' is NaN" in candidate.objection.reason


@pytest.mark.parametrize(("estimate", "objects"), [(1e-7, True), (1e-5, False)])
def test_a_failed_quadrature_is_an_objection_once_the_fields_meet_tol(make, estimate, objects):
    candidate = check(make, [shifted(0), shifted(0)], "integral(u^-0.999)", estimate=estimate).candidate
    assert (candidate.objection is not None and "integrated only to" in candidate.objection.reason) == objects


@pytest.mark.parametrize("local_fraction", [0, 0.6, 1])
def test_the_error_goes_to_the_elements_whose_highest_modes_explain_it(make, local_fraction):
    """The highest modes are a multiple of 2x, which has a quarter of its integral in the left element."""

    def truncated(x):
        return 4 * x + 1e-3 - local_fraction * 1e-3 * 2 * x

    checked = check(make, [shifted(0), shifted(1e-3), truncated])
    local, pollution = checked.error_indicators(Halves())
    squared_error = checked.max_error**2
    assert local / squared_error == pytest.approx(local_fraction**2 * np.array([0.25, 0.75]), abs=0.08)
    assert local.sum() / squared_error == pytest.approx(local_fraction**2)
    assert pollution / squared_error == pytest.approx(1 - local_fraction**2, abs=1e-9)
