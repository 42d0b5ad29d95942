"""A mesh-free PDE solver on random features: write the equation, name the accuracy.

Names are imported on first use, so that the command line starts at once and `load` stays light.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rfpinn.errors import InputError, RfpinnError
    from rfpinn.models.autograd import divergence, gradient, laplacian, partial
    from rfpinn.models.elm import ELM
    from rfpinn.models.pinn import PINN
    from rfpinn.models.random_features import RandomFeatures
    from rfpinn.models.regression import feature_map, regress
    from rfpinn.models.structured.settings import Products, SparsePolynomials
    from rfpinn.physics.collocation import Points
    from rfpinn.problem.problem import Problem
    from rfpinn.results.result import Result
    from rfpinn.solution.solution import Solution, load
    from rfpinn.solution.solve import Interrupted, NotConverged, solve

__all__ = [
    "ELM",
    "PINN",
    "InputError",
    "Interrupted",
    "NotConverged",
    "Points",
    "Problem",
    "Products",
    "RandomFeatures",
    "Result",
    "RfpinnError",
    "Solution",
    "SparsePolynomials",
    "divergence",
    "feature_map",
    "gradient",
    "laplacian",
    "load",
    "partial",
    "regress",
    "solve",
]
__version__ = "0.1.0"

_HOMES = {
    "errors": ("InputError", "RfpinnError"),
    "models.autograd": ("divergence", "gradient", "laplacian", "partial"),
    "models.elm": ("ELM",),
    "models.pinn": ("PINN",),
    "models.random_features": ("RandomFeatures",),
    "models.regression": ("feature_map", "regress"),
    "models.structured.settings": ("Products", "SparsePolynomials"),
    "physics.collocation": ("Points",),
    "problem.problem": ("Problem",),
    "results.result": ("Result",),
    "solution.solution": ("Solution", "load"),
    "solution.solve": ("Interrupted", "NotConverged", "solve"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rfpinn.{module}"), name)
    raise AttributeError(f"module 'rfpinn' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
