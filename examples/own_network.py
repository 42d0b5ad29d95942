"""This example trains a plain torch module as a PINN, in a Lightning Trainer that the script builds itself."""

import torch
from lightning.pytorch import Trainer

import rfpinn
from rfpinn.training import LBFGS, CollocationData, GradientModule


class SineNetwork(torch.nn.Module):
    """A SineNetwork maps coordinates, scaled to [-1, 1], to one column of order one for each field."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = torch.nn.Linear(1, 16), torch.nn.Linear(16, 1)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return self.output(torch.sin(2 * self.hidden(points)))


problem = rfpinn.Problem(
    domain={"x": [0, 1]},
    fields=["u"],
    equations=["-u_xx + u = (1 + pi^2)*sin(pi*x)"],
    conditions=["u = 0 on boundary"],
    exact={"u": "sin(pi*x)"},
)
torch.manual_seed(0)
module = GradientModule(problem, SineNetwork(), LBFGS(), tol=1e-2)
data = CollocationData(problem, interior=64)
trainer = Trainer(accelerator="cpu", max_epochs=20, logger=False, enable_checkpointing=False)
trainer.fit(module, datamodule=data)

solution = module.solution()
print(solution, f"true error {solution.result.rel_l2:.1e}")
