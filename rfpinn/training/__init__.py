"""This package runs the solvers in PyTorch Lightning. Its modules and its DataModule work in any Trainer.

`GradientModule` trains a model by gradient descent on a physics-informed loss, at the collocation points that
`CollocationData` draws. `GaussNewtonModule` takes the steps of `rfpinn.solve` as its training steps.

Read `gradient_module.py` first, and then its parts: `objective.py`, `optimizers.py`, `data.py`, `balancing.py`,
`network_builder.py` and `verdict.py`. After `gauss_newton_module.py`, read `solver_module.py` and
`checkpoint_format.py` for what the two modules share. The command line adds `callbacks.py` and
`checkpoint_io.py` to its Trainer, and logs to Weights & Biases through `tracking.py` and `dashboard.py`.
"""

from rfpinn.training.data import CollocationData
from rfpinn.training.gauss_newton_module import GaussNewtonModule
from rfpinn.training.gradient_module import GradientModule
from rfpinn.training.optimizers import LBFGS, SGD, Adam, AdamThenLBFGS

__all__ = ["LBFGS", "SGD", "Adam", "AdamThenLBFGS", "CollocationData", "GaussNewtonModule", "GradientModule"]
