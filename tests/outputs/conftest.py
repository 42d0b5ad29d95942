"""Outputs of functions that are given in closed form, so that no problem has to be solved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

from rfpinn.numerics.threads import solver_environment
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.measured_output import measure_output


@dataclass
class ClosedForm:
    """This `DiscreteFunction` has one field, and takes its first derivatives by the complex step."""

    formula: Any
    unknowns = np.zeros(0)

    def derivatives(self, points, keys):
        return {key: self._derivative(points, key[1]) for key in keys}

    def _derivative(self, points, axes):
        if not axes:
            return self.formula(*points.T)
        (axis,) = axes
        shifted = points.astype(complex)
        shifted[:, axis] += 1e-30j
        return self.formula(*shifted.T).imag / 1e-30


@pytest.fixture(scope="session")
def output_of(make):
    """Measure an output for each of some functions u, which are Python callables or discrete functions."""

    def run(formula, *functions, on="xy", accuracy=1e-9, valid_until=None, **keys):
        if "t" in on:
            problem = make(
                "u_t = lap(u)", "u = 0 on boundary or t = 0", on=on, outputs={"a": formula}, **keys
            )
        else:
            problem = make("lap(u) = 0", "u = 0 on boundary", on=on, outputs={"a": formula}, **keys)
        functions = [ClosedForm(function) if callable(function) else function for function in functions]
        with solver_environment():
            return measure_output(
                ReductionEvaluator(problem, functions, accuracy, valid_until), problem.outputs["a"]
            )

    return run
