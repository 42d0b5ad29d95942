"""Lightning modules and the DataModule, which work in any Trainer."""

from rfpinn.training.data import CollocationData
from rfpinn.training.descent import GradientModule
from rfpinn.training.least_squares import GaussNewtonModule
from rfpinn.training.optimizers import LBFGS, SGD, Adam, AdamThenLBFGS

__all__ = ["LBFGS", "SGD", "Adam", "AdamThenLBFGS", "CollocationData", "GaussNewtonModule", "GradientModule"]
