"""A solved problem, to evaluate, plot and save."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, require_count, suggestion
from rfpinn.formula.expression import Expr
from rfpinn.models.expansion import Trial
from rfpinn.models.piecewise import Eigenmodes
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.solution import storage
from rfpinn.solution.evaluation import Evaluator
from rfpinn.solution.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """Made by `solve`, `load` or a Lightning module. The public attributes are `problem` and `result`."""

    def __init__(self, problem: Problem, trial: Trial, result: Result) -> None:
        self.problem, self.result, self._trial = problem, result, trial

    def __repr__(self) -> str:
        estimate = self.result.estimated_error
        return f"<Solution of {', '.join(self.problem.fields)}: {self.result.status}" + (
            ">" if estimate is None else f", estimated error {estimate:.1e}>"
        )

    def __call__(self, /, **coordinates: Any) -> Any:
        """The field at the broadcast coordinates, or a dictionary of fields if there are several."""
        values = self._at(self.problem.shown, coordinates)
        return values[0] if len(values) == 1 else dict(zip(self.problem.shown, values, strict=True))

    def evaluate(self, formula: str, /, **coordinates: Any) -> Any:
        """Any formula of the problem's names, such as "k*T_x" or "average(T)", at the coordinates that it depends on."""
        return self._at([formula], coordinates)[0]

    def mode(self, index: int) -> Solution:
        """That of `result.eigenvalues[index]`. The integral of its square is one."""
        modes = self._trial
        if not isinstance(modes, Eigenmodes):
            raise InputError(
                "this solution has no modes: that takes a solved problem with the key 'eigenvalues'"
            )
        require_count("the mode's index", index, least=0, optional=False)
        if index >= len(modes.each):
            raise InputError(
                f"the modes are numbered from 0 to {len(modes.each) - 1}, so there is no {index}"
            )
        outputs = {
            name: {"value": [each["value"][index]], "error": [each["error"][index]], "mode": [0]}
            for name, each in self.result.outputs.items()
        }
        result = replace(self.result, eigenvalues=[self.result.eigenvalues[index]], outputs=outputs)
        own = Eigenmodes(modes.patches, modes.coefficients[[index]], modes.eigenvalues[[index]])
        return Solution(self.problem, own, result)

    def _evaluator(self, formulas: Sequence[str | Expr]) -> Evaluator:
        return Evaluator(self.problem, self._trial, formulas, self.result)

    def _at(self, formulas: Sequence[str], coordinates: Mapping[str, Any]) -> list[Any]:
        torch, evaluator = sys.modules.get("torch"), self._evaluator(formulas)
        tensors = [each for each in coordinates.values() if torch and isinstance(each, torch.Tensor)]
        columns = self._columns(coordinates, evaluator)
        points: Any
        values: Any
        if torch and tensors:
            from rfpinn.solution.differentiable import differentiable

            parts = [torch.as_tensor(each, dtype=torch.float64, device=tensors[0].device) for each in columns]
            points = torch.stack(torch.broadcast_tensors(*parts), dim=-1)
            axes = [axis for axis, each in enumerate(parts) if each.requires_grad]
            values = differentiable(points.reshape(-1, len(columns)), evaluator, self._evaluator, axes)
        else:
            points = np.stack(np.broadcast_arrays(*columns), axis=-1)
            values = evaluator(points.reshape(-1, len(columns)))
        if evaluator.outside:
            warnings.warn(evaluator.complaint(), RuntimeWarning, stacklevel=3)
        return [each.reshape(points.shape[:-1])[()] for each in evaluator.joined(values)]

    @cached_property
    def _anywhere(self) -> Array:
        """A point of the region, at the first instant."""
        region = self.problem.region
        inside = Clause().sample(region, 1, "uniform", np.random.default_rng(0)).points[0]
        return np.append(inside[: region.shape_dim], region.lo[region.shape_dim :])

    def _columns(self, given: Mapping[str, Any], evaluator: Evaluator) -> list[Any]:
        """An array or a tensor for each coordinate, in their order."""
        torch, names, columns = sys.modules.get("torch"), self.problem.coordinates, {}
        for name, value in given.items():
            try:
                values = value if torch and isinstance(value, torch.Tensor) else np.array(value, dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"the coordinate '{name}' must be numbers") from None
            parts = [each for each in names if each.startswith(name) and each[len(name) :].isdigit()]
            if name in names:
                columns[name] = values
            elif not parts:
                raise InputError(f"'{name}' is not a coordinate of this problem{suggestion(name, names)}")
            elif tuple(values.shape[-1:]) != (len(parts),):
                raise InputError(
                    f"'{name}' needs {len(parts)} components along its last axis, but has shape {tuple(values.shape)}"
                )
            else:
                columns.update({part: values[..., index] for index, part in enumerate(parts)})
        for axis, name in enumerate(names):
            if name not in columns and evaluator.depends_on(axis):
                raise InputError(f"the coordinate '{name}' is missing")
            if name not in columns:
                columns[name] = self._anywhere[axis]
        shapes = [tuple(each.shape) for each in columns.values()]
        try:
            np.broadcast_shapes(*set(shapes))
        except ValueError:
            raise InputError(
                f"the coordinates' shapes do not broadcast: {', '.join(map(str, shapes))}"
            ) from None
        return [columns[name] for name in names]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw every field. With a path the picture is written there; without, it is a pyplot figure, for `plt.show()`."""
        from rfpinn.solution.canvas import save_figure
        from rfpinn.solution.plots import plot_solution

        figure = plot_solution(self.problem, self._trial, self.result, managed=path is None)
        if path is not None:
            save_figure(figure, Path(path))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file that holds the problem too."""
        storage.save(Path(path), self.problem, self._trial, self.result)


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a solution file, or the one in a run's folder. No code in it is run."""
    return Solution(*storage.load(Path(path)))
