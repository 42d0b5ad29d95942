"""A solve that is resumed with a larger `tol` makes the checks that an unbroken one would."""

from itertools import islice

import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal

import rfpinn
from rfpinn.methods import checkpoint
from rfpinn.methods.base import Request
from rfpinn.methods.driver import Driver
from rfpinn.verify import causes


def new_driver(problem, tol):
    return Driver(problem, Request(rfpinn.RandomFeatures(), rfpinn.Points(), tol), 60, 0, "elements")


def checkpoints(problem, tol):
    """Yield the checkpoint after each step of a solve."""
    driver = new_driver(problem, tol)
    while not driver.done:
        driver.step()
        yield checkpoint.write(driver.progress)


def resumed(problem, saved, tol):
    driver = new_driver(problem, tol)
    driver.progress = checkpoint.read(saved, driver.selection)
    driver.reopen()
    while not driver.done:
        driver.step()
    assert driver.progress.verdict == causes.WITHIN_TOL
    return driver.result()


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_a_small_output_meets_tol_from_every_checkpoint(make, tol):
    conditions = ["u = 1 on x = 0", "u = 0 on x = 1"]
    problem = make("u_xx = 400*u", conditions, on="x", outputs={"leak": "value(-u_x at x = 1)"})
    leak = 20 / np.sinh(20)
    for saved in checkpoints(problem, 1e-5):
        result = resumed(problem, saved, tol)
        (slope,) = result.function.derivatives(np.ones((1, 1)), [(0, (0,))]).values()
        assert -slope[0] == pytest.approx(leak, rel=tol, abs=0)
        assert result.estimate > 0.99 * result.output_errors["leak"][0] / leak
        assert not result.warnings


def test_a_mode_in_a_narrow_well_is_not_skipped(make):
    equation = "-u_xx + (4e4*(x - 0.2)^2 - 2e5*exp(-((x - 0.8)/1e-3)^2))*u = E*u"
    problem = make(equation, "u = 0 on boundary", on="x", eigenvalues={"name": "E", "near": -1e4, "count": 1})
    x, h = np.linspace(0, 1, 50_001, retstep=True)
    potential = 4e4 * (x - 0.2) ** 2 - 2e5 * np.exp(-(((x - 0.8) / 1e-3) ** 2))
    off_diagonal = np.full(len(x) - 1, -1 / h**2)
    lowest = eigvalsh_tridiagonal(2 / h**2 + potential, off_diagonal, select="i", select_range=(0, 0))

    for saved in islice(checkpoints(problem, 1e-8), 2):
        (mode,) = resumed(problem, saved, 1e-2).function.eigenfunctions
        assert mode.unknowns == pytest.approx(lowest, rel=1e-2)
