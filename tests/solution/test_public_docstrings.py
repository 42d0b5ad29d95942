"""These tests keep the docstrings of the public API complete, and their example true."""

import doctest
import inspect

import pytest

import rfpinn
from rfpinn import Solution

METHODS = [
    Solution.__call__,
    Solution.evaluate,
    Solution.mode,
    Solution.plot,
    Solution.plot_diagnostics,
    Solution.save,
]


@pytest.mark.parametrize("public", [rfpinn.solve, rfpinn.load, rfpinn.Result, *METHODS])
def test_every_argument_is_described(public):
    names = [name for name in inspect.signature(public).parameters if name != "self"]
    assert [name for name in names if f"{name}: " not in public.__doc__] == []


def test_the_example_of_solve_prints_what_it_says():
    (example,) = doctest.DocTestFinder().find(rfpinn.solve)
    assert doctest.DocTestRunner().run(example) == (0, 3)
