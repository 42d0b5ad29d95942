"""A researcher's own modules and subclasses are trained as they are written."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import rfpinn
from rfpinn.training import Adam, CollocationData, GradientModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def rod(source=2, **keys):
    conditions = ["u = 0 at x = 0", "u = 3 at x = 2"]
    return rfpinn.Problem(
        domain={"x": [0, 2]}, fields="u", equations=f"u_xx = {source}", conditions=conditions, **keys
    )


def fit(module, steps, problem=None, **keys):
    trainer = Trainer(
        max_epochs=steps,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
        **keys,
    )
    trainer.fit(module, datamodule=CollocationData(problem or module.problem, interior=16, boundary=4))
    return trainer


class Parabola(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula
        self.curvature = nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.formula(x, self.curvature)


def test_an_unscaled_module_meets_the_conditions_that_it_is_built_to_meet():
    module = GradientModule(
        rod(), Parabola(lambda x, c: 1.5 * x + c * x * (x - 2)), Adam(lr=0.1), scaled=False
    )
    fit(module, 150)
    solution = module.solution()
    assert solution(x=[0, 2]).tolist() == [0, 3]
    assert solution(x=0.5) == pytest.approx(0, abs=1e-2)  # The solution is x² - x/2.
    assert not solution.result.warnings


def test_a_scaled_module_that_vanishes_on_the_boundary_is_told_of_its_offset():
    module = GradientModule(rod(), Parabola(lambda x, c: (1 + c) * (1 - x**2)))
    (warning,) = module.solution().result.warnings
    assert "offset 1.5" in warning
    assert "scaled=False" in warning


def test_only_a_module_can_be_unscaled():
    with pytest.raises(rfpinn.InputError, match="scaled=False"):
        GradientModule(rod(), rfpinn.PINN(), scaled=False)


def own_optimizer(module):
    return torch.optim.RMSprop(module.fields.parameters(), lr=3e-4)


def own_rate(module):
    optimizer = GradientModule.configure_optimizers(module)
    optimizer.param_groups[0]["lr"] = 3e-4
    return optimizer


def own_scheduler(module):
    optimizer = GradientModule.configure_optimizers(module)
    return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]


@pytest.mark.parametrize(
    ("configure", "last_rate"),
    [
        (own_optimizer, 3e-4),
        (own_rate, 3e-4),
        (own_scheduler, 1e-2 / 16),
        (GradientModule.configure_optimizers, 0),
    ],
)
def test_only_the_solvers_own_optimiser_follows_its_schedule(configure, last_rate):
    subclass = type("Subclass", (GradientModule,), {"configure_optimizers": configure})
    trainer = fit(subclass(rod(), rfpinn.PINN(width=4)), 4)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(last_rate)


def test_the_data_of_another_problem_are_refused():
    module = GradientModule(rod(), rfpinn.PINN(width=4))
    with pytest.raises(rfpinn.InputError, match=r"another problem.*equations"):
        fit(module, 1, rod(source=5))
    fit(module, 1, rod(exact={"u": "x^2 - x/2"}))
    assert module.steps == 1


@pytest.mark.parametrize("shift", [0, -1e6])
def test_a_term_added_in_the_training_step_counts_as_loss(shift):
    class Pulled(GradientModule):
        def training_step(self, batch, batch_idx):
            pull = 1e4 * (self.fields.network.curvature - 4).square().sum()
            return super().training_step(batch, batch_idx) + pull + shift

    parabola = Parabola(lambda x, c: 1.5 * x + (c + 0.9) * x * (x - 2))
    module = Pulled(rod(), parabola, Adam(lr=0.3), scaled=False)
    fit(module, 80)
    assert np.isclose(parabola.curvature.item(), 4, atol=0.2)  # So the residual of the equation has risen.
    assert module.solution().result.status == "finished"
