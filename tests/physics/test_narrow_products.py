"""These tests check which products of the data are searched as a whole for narrow features."""

import numpy as np
import pytest

from rfpinn.formula.program import evaluate
from rfpinn.physics.narrow.products import find_localised_products
from rfpinn.problem.places import Clause

ALONG_X = "exp(-((x - 0.3)/1e-4)^2)"
ALONG_Y = "exp(-((y - 0.7)/1e-4)^2)"


def products_in(make, source):
    problem = make(f"lap(u) = {source}", "u = 0 on boundary")
    return find_localised_products(problem.region, [Clause()], problem.equations)


@pytest.mark.parametrize(
    "source",
    [
        f"{ALONG_X}*{ALONG_Y}",
        f"1 + 5*{ALONG_X}*u/3*cos(x)*{ALONG_Y}",
        f"{ALONG_X}/(2*(1 + ((y - 0.7)/1e-4)^2))",
        f"{ALONG_X}*{ALONG_Y}/sqrt(x)",
    ],
    ids=["two peaks", "among other factors", "a quotient", "beside a pole"],
)
def test_peaks_along_different_coordinates_are_multiplied(make, source):
    (product,) = products_in(make, source)
    assert evaluate(product, np.array([[0.3, 0.7], [0.3, 0.1], [0.9, 0.7]])) == pytest.approx(
        [1, 0, 0], abs=1e-6
    )


@pytest.mark.parametrize(
    "source",
    [f"{ALONG_X} + {ALONG_Y}", f"{ALONG_X}*exp(y)", f"{ALONG_X}*where(y > 0.9, 1, 0)", "exp(x)*exp(y)"],
    ids=["a sum", "a broad factor", "a switch", "smooth"],
)
def test_factors_that_cannot_hide_each_other_are_left_alone(make, source):
    assert products_in(make, source) == []
