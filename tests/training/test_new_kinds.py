"""Gradient solvers take each kind of problem, or refuse it in one line."""

import pytest
from lightning.pytorch import Trainer

import rfpinn
from rfpinn.training import LBFGS, CollocationData, GradientModule

pytestmark = pytest.mark.filterwarnings("ignore")
ENDS = "u = 0 on boundary"
TAKEN = {
    "complex": {
        "equations": "u_xx = -4*u",
        "conditions": "u = exp(2*i*x) on boundary",
        "exact": "exp(2*i*x)",
    },
    "sphere": {
        "equations": "lap(u) = -6",
        "conditions": ENDS,
        "on": "r",
        "coordinates": "spherical",
        "exact": "1 - r^2",
    },
    "family": {"equations": "u_xx = -2*m", "conditions": ENDS, "vary": {"m": [1, 2]}, "exact": "m*x*(1 - x)"},
    "table": {
        "equations": "u_xx = f(x)",
        "conditions": ENDS,
        "tables": {"f": [[0, 0], [1, 6]]},
        "exact": "x^3 - x",
    },
    "tank": {
        "equations": "u_t = u_xx",
        "conditions": ["A_t = 2 + u_x on x = 0", "u = A + x^2 on boundary", "u = x^2 at t = 0", "A(0) = 0"],
        "on": "xt",
        "fields": "u A(t)",
        "exact": {"u": "x^2 + 2*t", "A": "2*t"},
    },
}
REFUSED = {
    "an eigenproblem": {"equations": "-u_xx = E*u", "eigenvalues": {"name": "E"}},
    "an integral": {"equations": "u_xx = 1 + integral(u)"},
    "a delta": {"equations": "u_xx = delta(x - 0.5)"},
    "curved or slanted jump": {"equations": "div(where(x < y, 1, 2)*grad(u)) = 1", "on": "xy"},
    "an unknown function": {
        "equations": "u_xx = a",
        "unknowns": {"a(x)": 1},
        "observations": {"x": [0.5], "u": [1]},
    },
    "cannot take k": {"equations": "u_xx = k(u)", "tables": {"k": [[0, 1], [1, 2]]}},
}


def trained(problem):
    module = GradientModule(problem, rfpinn.RandomFeatures(60), LBFGS())
    trainer = Trainer(
        max_epochs=60, enable_progress_bar=False, logger=False, enable_checkpointing=False, accelerator="cpu"
    )
    trainer.fit(module, datamodule=CollocationData(problem, interior=128, boundary=64, initial=32))
    return module.solution()


@pytest.mark.parametrize("kind", TAKEN)
def test_a_kind_is_trained(make, kind):
    assert trained(make(**{"on": "x"} | TAKEN[kind])).result.rel_l2 < (0.1 if kind == "tank" else 0.01)


def test_outputs_are_computed_after_training(make):
    solution = trained(make("u_xx = -2", ENDS, on="x", outputs={"area": "integral(u)"}))
    assert solution.result.outputs["area"] == {"value": pytest.approx(1 / 6, rel=1e-2), "error": None}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_kind_is_refused_in_one_line(make, kind):
    with pytest.raises(rfpinn.InputError, match=kind) as refusal:
        trained(make(**{"on": "x", "conditions": ENDS} | REFUSED[kind]))
    assert "\n" not in str(refusal.value) and "solver=gauss_newton" in str(refusal.value)
